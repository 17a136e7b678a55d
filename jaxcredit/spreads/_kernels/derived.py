"""What a result computes from its model on demand: forecasts, curves at other maturities, and draws of the factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves.filter_types import FilterState
from jaxcredit.filters import LinearGaussian, kalman_sample
from jaxcredit.spreads._model.affine import AffineSpreads, model_at
from jaxcredit.spreads._model.records import ByMaturity, CellMask, Curves, FactorLaw, FactorPaths, Gaps
from jaxcredit.spreads._model.robust import QuotedCurve, RobustSpreads


@cached_jit_unoptimized
def forecast_moments(model: AffineSpreads, state: FactorLaw, horizons: Float[Array, " time"]) -> tuple[Curves, Curves]:
    """The spreads' mean and standard deviation, noise included, `horizons` years after the factors' law is `state`."""
    steps = model._transitions(horizons, len(horizons))
    _, loadings, noise_variance = model._measurement()
    carried = loadings * steps.decay[:, None]  # how each future spread depends on today's factors
    shock_variances = steps.variance + steps.variance_slope * state.mean
    variance = jnp.einsum("tnj,jk,tnk->tn", carried, state.covariance, carried) + shock_variances @ loadings.T**2
    return model.spread_curve(steps.shift + steps.decay * state.mean), jnp.sqrt(variance + noise_variance)


@cached_jit
def robust_forecasts(model: RobustSpreads, origins: FilterState, gap: Scalar, steps: int) -> tuple[Curves, Curves]:
    """From each of the filter's states, the location and scale of a fresh curve `steps` dates on.

    The filter is run on over empty dates, which are `gap` years apart.
    """
    step = model._make_filter_step(model._error_constants())
    nothing = jnp.zeros_like(model.maturities)
    empty = QuotedCurve(spreads=nothing, used=nothing > 0, gap=gap)

    def from_origin(origin: FilterState) -> tuple[ByMaturity, ByMaturity]:
        _, history = jax.lax.scan(lambda state, _: step(state, empty), origin, length=steps)
        fresh = 0  # the component of the predictive mixture in which the curve is not stale
        return history.output.locations[-1, :, fresh], history.output.scales[-1, :, fresh]

    return jax.lax.map(from_origin, origins)


@cached_jit_unoptimized
def curves_at(model: AffineSpreads, factors: FactorPaths, years: ByMaturity) -> Curves:
    """`model.spread_curve`, compiled."""
    return model.spread_curve(factors, years)


class SubsetFits(NamedTuple):
    """Some steps of a forward search."""

    estimates: Float[Array, "*step entry"]  # the parameters
    subset: Bool[Array, "*step time"]  # the dates that the smoother uses
    weights: Float[Array, "*step time"]  # of each date's factors in their mean


@cached_jit_unoptimized
def curves_along_search(
    template: AffineSpreads, fits: SubsetFits, spreads: Curves, gaps: Gaps, years: ByMaturity
) -> Float[Array, "step maturity"]:
    """Each step's curve at `years`, from its own model and the weighted mean of its smoothed factors."""

    def curve(fit: SubsetFits) -> ByMaturity:
        model = model_at(template, fit.estimates)
        factors = model._smooth(spreads, gaps, ~jnp.isnan(spreads) & fit.subset[:, None]).smoothed
        return model.spread_curve(fit.weights @ factors, years)

    return jax.lax.map(curve, fits)


def draw_factors(
    key: PRNGKeyArray, model: AffineSpreads, spreads: Curves, gaps: Gaps, used: CellMask
) -> dict[str, FactorPaths]:
    """A path given the spreads: exact for Vasicek, and for CIR under the Gaussian steps that its filter assumes."""
    steps = model._run(spreads, gaps, used).step
    offset, loadings, noise_variance = model._measurement()
    identity = jnp.eye(model.factors)
    normal_model = LinearGaussian(
        initial_mean=model.theta,
        initial_covariance=jnp.diag(model._start().covariance),
        transition=steps.transition[:, None] * identity,
        state_covariance=steps.state_covariance[:, None] * identity,
        loadings=loadings,
        noise_covariance=noise_variance,
        drift=steps.drift,
        offset=offset,
    )
    return {"factor": kalman_sample(key, normal_model, jnp.where(used, spreads, jnp.nan))}
