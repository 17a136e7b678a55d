"""The quadrature filter's grid and recursion, which give the paper's likelihood with no simulation noise.

With the clock integrated out, the intensity's step is normal inverse Gaussian, and the state is the one number h. A
fixed grid of nodes hᵢ can then carry its law, as a finite Markov chain with the transition matrix M would. Given the
predicted probabilities πᵢ, and the density L(hᵢ) of a date's quotes:

    likelihood = Σ πᵢ L(hᵢ)
    filteredᵢ  = πᵢ L(hᵢ) / likelihood
    next πⱼ    = Σ filteredᵢ Mᵢⱼ

The grid resolves both one step of the intensity and one date's quotes. It is fine over the range where the quotes put
the intensity, and widens in a margin at each end. `grid_scales`, `make_mesh` and `place_nodes` make it in turn. Their
`xp` is NumPy, or `jax.numpy` inside compiled code.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model.local_moments import VARIANCE_FLOOR
from jaxcredit.numerics.bayes import bayes_rule
from jaxcredit.processes.internal import business_clock

if TYPE_CHECKING:
    from jaxcredit.cds._model.intensity import TimeChangedCIR

ByDate = Float[Array, " time"]
ByNode = Float[Array, " node"]

FEWEST_NODES = 32
MOST_NODES = 2048  # unless the user asks for more. M then takes 32 MB, and every date reads all of it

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

_START_MARGIN = 1e-3  # 10 bp, so that the first intensity's prior is vague even for the tightest name

_LEAST_RANGE = 1e-12  # of the implied intensities, all of which may be zero


class IntensityGrid(NamedTuple):
    """Intensities, with their weights in the trapezoid rule."""

    nodes: Float[Array, " node"]
    widths: Float[Array, " node"]


class GridScales(NamedTuple):
    """All that a grid takes from the model and the quotes."""

    low: Scalar  # the ends of the fine range
    high: Scalar
    margin: Scalar  # the width of each coarse margin
    step_factor: Scalar  # a step calls for a spacing of this times √h
    quote_intercept: Scalar  # the quotes call for a spacing of this plus `quote_slope` times h
    quote_slope: Scalar


class Mesh(NamedTuple):
    """Far more intensities than the grid has, with the spacing that is called for at each."""

    points: Float[Array, " point"]
    spacing: Float[Array, " point"]
    u: Float[Array, " point"]  # ∫ dh / spacing(h) up to each. The last is the number of nodes needed


def grid_scales(model: "TimeChangedCIR", implied: ByDate, std_devs: ByDate, dt: Scalar, xp: ModuleType) -> GridScales:
    """From the intensities that the dates' quotes imply on their own, lowest first, and their standard deviations."""
    sigma = model.sigma
    # Below zero h has the drift μ and the variance σ² ε. It goes about σ² ε / 2μ deep, or as far as a year takes it.
    excursion = xp.minimum(sigma**2 * VARIANCE_FLOOR / (2 * model.mu), sigma * xp.sqrt(VARIANCE_FLOOR))
    low = implied[0] - _STD_DEVS_BELOW * std_devs[0]
    high = implied[-1] + _STD_DEVS_ABOVE * std_devs[-1]
    long_day = xp.maximum(dt, 1 / model.alpha)  # the clock's tail falls off over a business time of about 1 / α
    long_step = sigma * xp.sqrt(xp.maximum(high, VARIANCE_FLOOR) * long_day)

    # On the clock, the mode of a step is narrower than its standard deviation by about √(α Δ).
    share = xp.clip(_SPACING_FOR_MODE * xp.sqrt(model.alpha * dt), _FINEST_SPACING_FOR_STEP, _WIDEST_SPACING_FOR_STEP)

    # An implied intensity's standard deviation grows about linearly with it. A line below all dates serves each.
    slope = xp.maximum((std_devs[-1] - std_devs[0]) / xp.maximum(implied[-1], _LEAST_RANGE), 0)
    line_factor = _SPACING_FOR_QUOTES * xp.min(std_devs / (std_devs[0] + slope * implied))
    return GridScales(
        low=xp.where(low > 0, low, -_EXCURSIONS_INSIDE * excursion),
        high=high,
        margin=_STEPS_OUTSIDE * long_step + _EXCURSIONS_OUTSIDE * excursion,
        step_factor=share * sigma * xp.sqrt(dt),
        quote_intercept=line_factor * std_devs[0],
        quote_slope=line_factor * slope,
    )


def make_mesh(scales: GridScales, xp: ModuleType) -> Mesh:
    first = xp.arcsinh((scales.low - scales.margin) / VARIANCE_FLOOR)
    last = xp.arcsinh((scales.high + scales.margin) / VARIANCE_FLOOR)
    points = VARIANCE_FLOOR * xp.sinh(xp.linspace(first, last, _MESH_POINTS))
    positive_part = xp.maximum(points, 0)
    for_step = scales.step_factor * xp.sqrt(xp.hypot(positive_part, VARIANCE_FLOOR))
    for_quotes = scales.quote_intercept + scales.quote_slope * positive_part
    distance_outside = xp.maximum(xp.maximum(scales.low - points, points - scales.high), 0)
    spacing = (for_step**-2 + for_quotes**-2) ** -0.5 + _MARGIN_GROWTH * distance_outside
    increments = xp.diff(points) * (1 / spacing[1:] + 1 / spacing[:-1]) / 2
    return Mesh(points=points, spacing=spacing, u=xp.append(0.0, xp.cumsum(increments)))


def place_nodes(mesh: Mesh, count: int, xp: ModuleType) -> IntensityGrid:
    """Nodes at equal steps of u. The trapezoid rule in u then has the weights spacing · Δu."""
    nodes = xp.interp(xp.linspace(0, mesh.u[-1], count), mesh.u, mesh.points)
    widths = xp.interp(nodes, mesh.points, mesh.spacing) * mesh.u[-1] / (count - 1)
    return IntensityGrid(nodes=nodes, widths=widths)


def transition_matrix(
    model: "TimeChangedCIR", grid: IntensityGrid, dt: Scalar, clocked: bool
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


def start_variance(rough_intensity: Scalar) -> Scalar:
    """Of the first intensity, whose prior is normal around the first quote over 1 − recovery."""
    return (rough_intensity + _START_MARGIN) ** 2


def filter_on_grid(
    grid: IntensityGrid,
    matrix: Float[Array, "node node"],
    start: tuple[Scalar, Scalar],
    log_densities: Callable[[Any], ByNode],
    dates: Any,
) -> tuple[ByDate, ByDate]:
    """Each date's log-likelihood, and its filtered mean of max(h, 0).

    Args:
        grid: The hᵢ.
        matrix: M.
        start: The mean and variance of the first intensity, whose prior is normal.
        log_densities: From one row of `dates` to log L(hᵢ).
        dates: A pytree with one row a date.
    """

    def step(predicted: ByNode, date: Any) -> tuple[ByNode, tuple[Scalar, Scalar]]:
        log_likelihood, filtered = bayes_rule(predicted, log_densities(date))
        return filtered @ matrix, (log_likelihood, filtered @ jnp.maximum(grid.nodes, 0.0))

    mean, variance = start
    _, by_date = lax.scan(step, norm.pdf(grid.nodes, mean, jnp.sqrt(variance)) * grid.widths, dates)
    return by_date
