"""Compiled pieces behind a result's tables and forecasts."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.filters import LinearGaussian, kalman_sample
from jaxcredit.filters.internal import factor_kalman
from jaxcredit.spreads._model.affine import AffineSpreads, model_at


@cached_jit_unoptimized
def moments_ahead(model: AffineSpreads, state: factor_kalman.Gaussian, horizons: Array) -> tuple[Array, Array]:
    future = jax.vmap(factor_kalman.predict, (None, 0))(state, model._onward(horizons, len(horizons)))
    _, loadings, noise = model._measurement()
    variance = jnp.einsum("nj,tjk,nk->tn", loadings, future.covariance, loadings) + noise
    return model.spread_curve(future.mean), jnp.sqrt(variance)


@cached_jit_unoptimized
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


@cached_jit_unoptimized
def curves_at(model: AffineSpreads, factors: Array, years: Array) -> Array:
    return model.spread_curve(factors, years)
