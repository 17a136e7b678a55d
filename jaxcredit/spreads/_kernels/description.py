"""Compiled pieces behind a result's tables and forecasts."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcredit._base.types import Array
from jaxcredit.filters import _factor_kalman
from jaxcredit.spreads._model.affine import AffineSpreads, model_at


@eqx.filter_jit
def moments_ahead(model: AffineSpreads, state: _factor_kalman.Gaussian, horizons: Array) -> tuple[Array, Array]:
    future = jax.vmap(_factor_kalman.predict, (None, 0))(state, model._onward(horizons, len(horizons)))
    _, loadings, noise = model._measurement()
    variance = jnp.einsum("nj,tjk,nk->tn", loadings, future.covariance, loadings) + noise
    return model.spread_curve(future.mean), jnp.sqrt(variance)


@eqx.filter_jit
def curves_along(template: AffineSpreads, along: tuple[Array, ...], spreads: Array, gaps: Array, years: Array) -> Array:
    def curve(step: tuple[Array, ...]) -> Array:
        entries, subset, weights = step
        model = model_at(template, entries)
        factors = model._smooth(spreads, gaps, ~jnp.isnan(spreads) & subset[:, None]).smoothed
        return model.spread_curve(weights @ factors, years)

    return jax.lax.map(curve, along)
