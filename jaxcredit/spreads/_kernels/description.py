"""Compiled pieces behind a result's tables and forecasts."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxcredit._base.programs import brief_program
from jaxcredit._base.types import Array
from jaxcredit.filters import LinearGaussian, _factor_kalman, kalman_sample
from jaxcredit.spreads._model.affine import AffineSpreads, model_at


@brief_program
def moments_ahead(model: AffineSpreads, state: _factor_kalman.Gaussian, horizons: Array) -> tuple[Array, Array]:
    future = jax.vmap(_factor_kalman.predict, (None, 0))(state, model._onward(horizons, len(horizons)))
    _, loadings, noise = model._measurement()
    variance = jnp.einsum("nj,tjk,nk->tn", loadings, future.covariance, loadings) + noise
    return model.spread_curve(future.mean), jnp.sqrt(variance)


@brief_program
def curves_along(template: AffineSpreads, along: tuple[Array, ...], spreads: Array, gaps: Array, years: Array) -> Array:
    def curve(step: tuple[Array, ...]) -> Array:
        entries, subset, weights = step
        model = model_at(template, entries)
        factors = model._smooth(spreads, gaps, ~jnp.isnan(spreads) & subset[:, None]).smoothed
        return model.spread_curve(weights @ factors, years)

    return jax.lax.map(curve, along)


def draw_factors(key: PRNGKeyArray, model: AffineSpreads, spreads: Array, gaps: Array, used: Array) -> dict[str, Array]:
    """A path given the spreads: exact for Vasicek, and for CIR under the Gaussian steps that its filter assumes."""
    steps, onward = model._run(spreads, gaps, used), model._onward(gaps, len(spreads))
    shocks, identity = onward.variance + onward.variance_slope * steps.filtered.mean, jnp.eye(model.factors)
    offset, loadings, noise = model._measurement()
    moves = (onward.decay[:, None] * identity, shocks[:, None] * identity)
    linear = LinearGaussian(model.theta, steps.predicted.covariance[0], *moves, loadings, noise, onward.shift, offset)
    return {"factor": kalman_sample(key, linear, jnp.where(used, spreads, jnp.nan))}


@brief_program
def curves_at(model: AffineSpreads, factors: Array, years: Array) -> Array:
    return model.spread_curve(factors, years)
