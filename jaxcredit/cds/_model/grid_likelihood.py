"""The likelihood of the paper's model by the quadrature filter, where the model and the quotes may both be traced.

The grid has a set number of nodes, and is placed inside the compiled code. The likelihood does not depend on where the
nodes lie, but for the quadrature's error, so the grid is not differentiated. Its scales are rounded, which holds it
still while the parameters move a little: the derivatives are then exactly those of the value.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model import default_table, intensity_grid
from jaxcredit.cds._model.default_table import DefaultTable, LegWeights
from jaxcredit.cds._model.intensity_grid import ByDate, ByNode, GridScales
from jaxcredit.cds._model.local_moments import VARIANCE_FLOOR
from jaxcredit.cds._model.schedule import QUARTER
from jaxcredit.inference.internal_kernels import replace_fields

if TYPE_CHECKING:
    from jaxcredit.cds._model.intensity import ContractTerms, TimeChangedCIR

# The nodes needed over the nodes used. At this, the trapezoid rule misses a normal's integral by up to 0.5%.
MOST_COARSENING = 2

# The default table, which is made once for a set of parameters and so can afford to be fine.
_EXTRA_TIME_NODES = 8
_INTENSITY_NODES = 28
_CLOCK_NODES = 48
_LEAST_TOP = 5.0  # an expected life of ten weeks
_HEADROOM = 8  # the top is at least this many times the highest intensity that a quote suggests
_JUST_INSIDE = 0.99  # of the top, at which prices have no slope
_GAUSS_NEWTON_STEPS = 16

_LARGEST_ALPHA = 1e12  # stands for infinity in a step's density. A day's step then has an excess kurtosis of 1e-9
# In logs, what the grid's scales are rounded to: the ends of its range, its margins, and its spacings.
_END_UNIT = 0.25
_MARGIN_UNIT = 2.0
_SPACING_UNIT = 0.5


class GridLikelihood(NamedTuple):
    terms: ByDate  # NaN if the grid is too coarse
    nodes_needed: Scalar


class _LogQuotes(NamedTuple):
    values: Float[Array, "*time maturity"]  # zero where missing
    observed: Bool[Array, "*time maturity"]


@cached_jit
def log_likelihood_terms(
    model: "TimeChangedCIR", spreads: Float[Array, "time maturity"], contracts: "ContractTerms", dt: Scalar, nodes: int
) -> GridLikelihood:
    observed = ~jnp.isnan(spreads)
    quotes = _LogQuotes(values=jnp.log(jnp.where(observed, spreads, 1.0)), observed=observed)
    rough_intensities = jnp.where(observed, spreads, 0.0) / (1 - contracts.recovery)
    table, legs = _prices(model, contracts, highest_rough=lax.stop_gradient(rough_intensities.max()))

    mesh = _mesh_for(*lax.stop_gradient((model, table, legs, quotes, dt)))
    grid = intensity_grid.place_nodes(mesh, nodes, jnp)
    log_spreads = table.log_spreads(legs, grid.nodes, floored=True)

    def log_densities(date: _LogQuotes) -> ByNode:
        """Equation 6."""
        errors = jnp.where(date.observed[:, None], date.values[:, None] - log_spreads, 0.0)
        log_constant = date.observed.sum() * jnp.log(2 * jnp.pi * model.noise**2)
        return -((errors**2).sum(axis=0) / model.noise**2 + log_constant) / 2

    clocked_model = replace_fields(model, {"alpha": jnp.minimum(model.alpha, _LARGEST_ALPHA)})
    first_guess = rough_intensities.ravel()[jnp.argmax(observed.ravel())]
    terms, _ = intensity_grid.filter_on_grid(
        grid,
        matrix=intensity_grid.transition_matrix(clocked_model, grid, dt, clocked=True),
        start=(first_guess, intensity_grid.start_variance(first_guess)),
        log_densities=log_densities,
        dates=quotes,
    )
    nodes_needed = mesh.u[-1]
    validity = jnp.where(nodes_needed <= MOST_COARSENING * nodes, 1.0, jnp.nan)  # a factor, to reach derivatives too
    return GridLikelihood(terms=validity * jnp.where(observed.any(axis=1), terms, 0.0), nodes_needed=nodes_needed)


def _prices(
    model: "TimeChangedCIR", contracts: "ContractTerms", highest_rough: Scalar
) -> tuple[DefaultTable, LegWeights]:
    longest_possible = contracts.most_coupons * QUARTER
    shares_of_longest = default_table.time_nodes(longest_possible, _EXTRA_TIME_NODES) / longest_possible
    times = shares_of_longest * contracts.maturity.max()
    highest = jnp.maximum(_LEAST_TOP, _HEADROOM * highest_rough)
    table = default_table.table_for(model, times, highest, _INTENSITY_NODES, _CLOCK_NODES)
    legs = default_table.traced_leg_weights(
        contracts.maturity, contracts.rate, contracts.recovery, contracts.most_coupons, times
    )
    return table, legs


def _mesh_for(
    model: "TimeChangedCIR", table: DefaultTable, legs: LegWeights, quotes: _LogQuotes, dt: Scalar
) -> intensity_grid.Mesh:
    log_spreads_at = partial(table.log_spreads, legs, floored=True)

    def implied_by(date: _LogQuotes) -> tuple[Scalar, Scalar]:
        """The intensity that fits a date's quotes best, and its standard deviation."""
        intensity = default_table.fit_intensity(
            log_spreads_at, *date, lowest=0.0, highest=_JUST_INSIDE * table.highest, steps=_GAUSS_NEWTON_STEPS
        )
        slopes = default_table.linearize_errors(log_spreads_at, *date, intensity).slopes
        return intensity, model.noise / jnp.linalg.norm(slopes)

    quoted = quotes.observed.any(axis=1)
    rows = jnp.where(quoted, jnp.arange(len(quoted)), jnp.argmax(quoted))  # a date with no quotes repeats another
    implied, std_devs = jax.vmap(implied_by)(jax.tree.map(lambda by_date: by_date[rows], quotes))
    order = jnp.argsort(implied)
    scales = intensity_grid.grid_scales(model, implied[order], std_devs[order], dt, jnp)
    return intensity_grid.make_mesh(_rounded(scales), jnp)


def _rounded(scales: GridScales) -> GridScales:
    """The range is rounded outward, and each spacing to the nearest step."""

    def upward(intensity: Scalar, unit: float) -> Scalar:
        return VARIANCE_FLOOR * jnp.sinh(unit * jnp.ceil(jnp.arcsinh(intensity / VARIANCE_FLOOR) / unit))

    def to_nearest(spacing: Scalar) -> Scalar:
        return jnp.exp(_SPACING_UNIT * jnp.round(jnp.log(spacing) / _SPACING_UNIT))

    return GridScales(
        low=-upward(-scales.low, _END_UNIT),
        high=upward(scales.high, _END_UNIT),
        margin=upward(scales.margin, _MARGIN_UNIT),
        step_factor=to_nearest(scales.step_factor),
        quote_intercept=to_nearest(scales.quote_intercept),
        quote_slope=to_nearest(scales.quote_slope),
    )
