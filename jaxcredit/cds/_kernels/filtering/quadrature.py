"""The quadrature filter: with the clock integrated out the state is one number, which a fixed grid can carry."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.price_table import Dates, Quotes
from jaxcredit.cds._model.intensity import VARIANCE_FLOOR, TimeChangedCIR
from jaxcredit.processes.internal import business_clock

MOST_NODES = 2048


class Grid(NamedTuple):
    nodes: Float[Array, " node"]
    widths: Float[Array, " node"]


class Steps(NamedTuple):
    """What a filter finds at each date."""

    log_likelihood: Array
    intensity: Array  # the filtered mean, in business time, with negative values as zero
    clock: Array  # the filtered mean of the business time that passed
    ess: Array


def make_grid(model: TimeChangedCIR, quotes: Quotes, clocked: bool, nodes: int | None = None) -> tuple[Grid, int]:
    """A grid spaced like the narrower of one step and one date's quotes, and how many nodes that wants.

    It is fine where the quotes put the intensity, and widens beyond.
    """
    best, precision = map(np.asarray, price_table.survey(model, quotes, clocked))
    order = np.argsort(best)[precision[np.argsort(best)] > 0]
    best, blur = best[order], precision[order] ** -0.5
    sigma, dt, mu = float(model.sigma), float(quotes.dt), float(model.mu)
    # The peak of a step on the clock is narrower than its deviation, by √(αΔ).
    peak = np.clip(1.5 * np.sqrt(float(model.alpha) * dt), 0.2, 0.8)
    excursion = min(sigma**2 * VARIANCE_FLOOR / (2 * mu), sigma * np.sqrt(VARIANCE_FLOOR))
    low, high = best[0] - 8 * blur[0], best[-1] + 6 * blur[-1]
    low = max(low, -4 * excursion) if low > 0 else -4 * excursion
    reach = 12 * sigma * np.sqrt(max(high, VARIANCE_FLOOR) * max(dt, 1 / float(model.alpha))) + 10 * excursion

    ends = np.arcsinh(np.array([low - reach, high + reach]) / VARIANCE_FLOOR)
    fine = VARIANCE_FLOOR * np.sinh(np.linspace(ends[0], ends[1], 20_000))
    step = peak * sigma * np.sqrt(np.hypot(np.maximum(fine, 0), VARIANCE_FLOOR) * dt)
    # The blur grows about linearly in the intensity; its lower envelope serves every date.
    line = blur[0] + np.maximum(fine, 0) * max((blur[-1] - blur[0]) / max(best[-1], 1e-12), 0)
    quoted = 0.9 * line * np.min(blur / np.interp(best, fine, line))
    spacing = (step**-2 + quoted**-2) ** -0.5 + 0.15 * np.maximum(np.maximum(low - fine, fine - high), 0)
    index = np.concatenate([[0], np.cumsum(np.diff(fine) * (1 / spacing[1:] + 1 / spacing[:-1]) / 2)])
    wanted = 64 * int(np.ceil(index[-1] / 64))
    count = nodes or min(wanted, MOST_NODES)
    places = np.interp(np.linspace(0, index[-1], count), index, fine)
    return Grid(places, np.interp(places, fine, spacing) * index[-1] / (count - 1)), wanted


def transition_matrix(model: TimeChangedCIR, grid: Grid, dt: Array, clocked: bool) -> Float[Array, "node node"]:
    """The trapezoid rule off the diagonal. Each row's mass and mean are then made exact next to the diagonal."""
    change = grid.nodes - grid.nodes[:, None]
    drift, variance = model._local(grid.nodes[:, None])
    if clocked:
        log_density = business_clock.step_log_density(change, drift, variance, dt, model.alpha)
    else:
        log_density = norm.logpdf(change, drift * dt, jnp.sqrt(variance * dt))
    count = len(grid.nodes)
    matrix = jnp.exp(log_density) * grid.widths * (1 - jnp.eye(count))
    # Where the grid is coarse a step cannot reach the next node, and the drift would be lost.
    gaps = jnp.diff(grid.nodes)
    short = drift[:-1, 0] * dt - (matrix * change).sum(axis=1)[:-1]
    coarse = gaps**2 > 4 * variance[:-1, 0] * dt
    matrix += jnp.append(jnp.where(coarse & (short > 0), short / gaps, 0.0), 0.0)[:, None] * jnp.eye(count, k=1)
    leaving = matrix.sum(axis=1)
    return (matrix + jnp.diag(jnp.maximum(1 - leaving, 0.0))) / jnp.maximum(leaving, 1.0)[:, None]


@cached_jit
def run_filter(model: TimeChangedCIR, quotes: Quotes, grid: Grid, clocked: bool) -> Steps:
    matrix = transition_matrix(model, grid, quotes.dt, clocked)
    defaults = price_table.defaults_at(price_table.tabulate_model(model, quotes, clocked), quotes, grid.nodes)

    def step(predicted: Array, date: Dates) -> tuple[Array, tuple[Array, Array]]:
        log_joint = jnp.log(predicted + 1e-300) + price_table.date_log_likelihood(date, defaults, model.noise)
        top = lax.stop_gradient(log_joint.max())
        joint = jnp.exp(log_joint - top)
        filtered = joint / joint.sum()
        term = jnp.where(date.seen.any(), top + jnp.log(joint.sum()), 0.0)
        return filtered @ matrix, (term, filtered @ jnp.maximum(grid.nodes, 0.0))

    first = norm.pdf(grid.nodes, quotes.start[0], jnp.sqrt(quotes.start[1])) * grid.widths
    terms, means = lax.scan(step, first, quotes.by_date())[1]
    return Steps(terms, means, None, None)
