"""The quadrature filter: the likelihood of the paper's model, with no simulation noise, and differentiable.

With the clock integrated out, the intensity's step is normal inverse Gaussian, and the state is the one number h. A
fixed grid of nodes hᵢ can then carry its law, as a finite Markov chain with the transition matrix M would. Given the
predicted probabilities πᵢ, and the density L(hᵢ) of a date's quotes:

    likelihood = Σ πᵢ L(hᵢ)
    filteredᵢ  = πᵢ L(hᵢ) / likelihood
    next πⱼ    = Σ filteredᵢ Mᵢⱼ

`make_grid` places the nodes in NumPy, for one model. The rest is compiled, and holds the grid fixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.filtering.output import IntensityFilterOutput
from jaxcredit.cds._kernels.pricing.tabulated_quotes import (
    DatedQuotes,
    TabulatedQuotes,
    date_log_likelihood,
    implied_intensities,
)
from jaxcredit.cds._model.intensity import VARIANCE_FLOOR, TimeChangedCIR
from jaxcredit.processes.internal import business_clock

FEWEST_NODES = 32
MOST_NODES = 2048  # unless the user asks for more. M then takes 32 MB, and every date reads all of it

_NODE_MULTIPLE = 64  # the number of nodes is rounded up to this, so that similar data share a compiled program
_MESH_POINTS = 20_000  # of the fine mesh on which the spacing is worked out: several for each node

# How far the grid reaches. None of these is critical; each is a generous number of its own scale.
_STD_DEVS_BELOW = 8  # the lowest implied intensity
_STD_DEVS_ABOVE = 6  # the highest
_EXCURSIONS_INSIDE = 4  # below zero, where the quotes allow an intensity of zero
_STEPS_OUTSIDE = 12  # the coarse margin at each end has this many steps...
_EXCURSIONS_OUTSIDE = 10  # ...and this many excursions

# How fine it is. The trapezoid rule integrates a normal almost exactly at a spacing under its standard deviation.
_SPACING_FOR_QUOTES = 0.9  # in standard deviations of an implied intensity
_WIDEST_SPACING_FOR_STEP = 0.8  # in standard deviations of a step
_SPACING_FOR_MODE = 1.5  # in widths of the sharp mode that a step has on a bursty clock...
_FINEST_SPACING_FOR_STEP = 0.2  # ...but no finer than this many standard deviations, to bound the cost
_MARGIN_GROWTH = 0.15  # in the margins, each gap is wider than the last by this share

_LEAST_RANGE = 1e-12  # of the implied intensities, all of which may be zero
_TINY = 1e-300  # keeps a logarithm finite


class IntensityGrid(NamedTuple):
    """Intensities, with their weights in the trapezoid rule."""

    nodes: Float[Array, " node"]
    widths: Float[Array, " node"]


class GridChoice(NamedTuple):
    grid: IntensityGrid
    nodes_needed: int  # for the spacing that the model and the quotes call for


def make_grid(model: TimeChangedCIR, quotes: TabulatedQuotes, clocked: bool, nodes: int | None = None) -> GridChoice:
    """A grid that resolves both one step of the intensity and one date's quotes, with `nodes` nodes if that is given.

    It is fine over the range where the quotes put the intensity, and widens in a margin at each end.
    """
    implied, std_devs = _sorted_implied_intensities(model, quotes, clocked)
    sigma = float(model.sigma)
    alpha = float(model.alpha)
    dt = float(quotes.dt)

    # Below zero h has the drift μ and the variance σ² ε. It goes about σ² ε / 2μ deep, or as far as a year takes it.
    excursion = min(sigma**2 * VARIANCE_FLOOR / (2 * float(model.mu)), sigma * np.sqrt(VARIANCE_FLOOR))
    low = implied[0] - _STD_DEVS_BELOW * std_devs[0]
    if low <= 0:
        low = -_EXCURSIONS_INSIDE * excursion
    high = implied[-1] + _STD_DEVS_ABOVE * std_devs[-1]
    long_day = max(dt, 1 / alpha)  # the clock's tail falls off over a business time of about 1 / α
    margin = _STEPS_OUTSIDE * sigma * np.sqrt(max(high, VARIANCE_FLOOR) * long_day) + _EXCURSIONS_OUTSIDE * excursion

    first, last = np.arcsinh(np.array([low - margin, high + margin]) / VARIANCE_FLOOR)
    mesh = VARIANCE_FLOOR * np.sinh(np.linspace(first, last, _MESH_POINTS))
    for_step = _spacing_for_step(mesh, sigma, alpha, dt)
    for_quotes = _spacing_for_quotes(mesh, implied, std_devs)
    distance_outside = np.maximum(np.maximum(low - mesh, mesh - high), 0)
    spacing = (for_step**-2 + for_quotes**-2) ** -0.5 + _MARGIN_GROWTH * distance_outside
    return _place_nodes(mesh, spacing, nodes)


def _sorted_implied_intensities(
    model: TimeChangedCIR, quotes: TabulatedQuotes, clocked: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the dates that have quotes, lowest first, and their standard deviations."""
    implied = implied_intensities(model, quotes, clocked)
    values = np.asarray(implied.values)
    precisions = np.asarray(implied.precisions)
    order = np.argsort(values)
    order = order[precisions[order] > 0]
    return values[order], precisions[order] ** -0.5


def _spacing_for_step(mesh: np.ndarray, sigma: float, alpha: float, dt: float) -> np.ndarray:
    """On the clock, the mode of a step is narrower than its standard deviation by about √(α Δ)."""
    share = np.clip(_SPACING_FOR_MODE * np.sqrt(alpha * dt), _FINEST_SPACING_FOR_STEP, _WIDEST_SPACING_FOR_STEP)
    return share * sigma * np.sqrt(np.hypot(np.maximum(mesh, 0), VARIANCE_FLOOR) * dt)


def _spacing_for_quotes(mesh: np.ndarray, implied: np.ndarray, std_devs: np.ndarray) -> np.ndarray:
    """An implied intensity's standard deviation grows about linearly with it. A line below all dates serves each."""
    slope = max((std_devs[-1] - std_devs[0]) / max(implied[-1], _LEAST_RANGE), 0)
    line = std_devs[0] + np.maximum(mesh, 0) * slope
    return _SPACING_FOR_QUOTES * line * np.min(std_devs / np.interp(implied, mesh, line))


def _place_nodes(mesh: np.ndarray, spacing: np.ndarray, nodes: int | None) -> GridChoice:
    """Nodes at equal steps of u(h) = ∫ dh / spacing(h). The trapezoid rule in u then has the weights spacing · Δu."""
    u = np.concatenate([[0], np.cumsum(np.diff(mesh) * (1 / spacing[1:] + 1 / spacing[:-1]) / 2)])
    needed = _NODE_MULTIPLE * int(np.ceil(u[-1] / _NODE_MULTIPLE))
    count = nodes or min(needed, MOST_NODES)
    intensities = np.interp(np.linspace(0, u[-1], count), u, mesh)
    widths = np.interp(intensities, mesh, spacing) * u[-1] / (count - 1)
    return GridChoice(IntensityGrid(nodes=intensities, widths=widths), nodes_needed=needed)


def transition_matrix(
    model: TimeChangedCIR, grid: IntensityGrid, dt: Scalar, clocked: bool
) -> Float[Array, "node node"]:
    """M. Off the diagonal it is the step's density times the width of the node that the step reaches.

    The diagonal takes the rest of each row's probability, so the sharp mode of that density need not be resolved.
    """
    count = len(grid.nodes)
    change = grid.nodes - grid.nodes[:, None]
    drift, variance = model._local_moments(grid.nodes[:, None])
    if clocked:
        log_density = business_clock.step_log_density(change, drift, variance, dt, model.alpha)
    else:
        log_density = norm.logpdf(change, drift * dt, jnp.sqrt(variance * dt))
    matrix = jnp.exp(log_density) * grid.widths * (1 - jnp.eye(count))

    # Where the next node is over two standard deviations away, a step cannot reach it, and an upward drift would be
    # lost. That node is given the probability which restores the step's mean.
    gaps = jnp.diff(grid.nodes)
    coarse = gaps**2 > 4 * variance[:-1, 0] * dt
    lost_drift = drift[:-1, 0] * dt - (matrix * change).sum(axis=1)[:-1]
    to_next_node = jnp.where(coarse & (lost_drift > 0), lost_drift / gaps, 0.0)
    matrix += jnp.append(to_next_node, 0.0)[:, None] * jnp.eye(count, k=1)

    leaving = matrix.sum(axis=1)
    return (matrix + jnp.diag(jnp.maximum(1 - leaving, 0.0))) / jnp.maximum(leaving, 1.0)[:, None]


@cached_jit
def run_filter(
    model: TimeChangedCIR, quotes: TabulatedQuotes, grid: IntensityGrid, clocked: bool
) -> IntensityFilterOutput:
    matrix = transition_matrix(model, grid, quotes.dt, clocked)
    defaults = quotes.table(quotes.tabulate(model, clocked)).default_probabilities(grid.nodes)

    def step(predicted: Array, date: DatedQuotes) -> tuple[Array, IntensityFilterOutput]:
        log_joint = jnp.log(predicted + _TINY) + date_log_likelihood(date, defaults, model.noise)
        largest = lax.stop_gradient(log_joint.max())  # taken out, so that the sum cannot underflow
        joint = jnp.exp(log_joint - largest)
        filtered = joint / joint.sum()
        return filtered @ matrix, IntensityFilterOutput(
            log_likelihood=jnp.where(date.observed.any(), largest + jnp.log(joint.sum()), 0.0),
            intensity=filtered @ jnp.maximum(grid.nodes, 0.0),
        )

    prior = norm.pdf(grid.nodes, quotes.start_mean, jnp.sqrt(quotes.start_variance)) * grid.widths
    _, output = lax.scan(step, prior, quotes.by_date())
    return output
