"""Fitting by Fisher scoring, with starting values from the data."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.filters.internal import factor_kalman
from jaxcredit.inference.internal_kernels import (
    Constraint,
    Coordinates,
    Evaluation,
    Fixed,
    Objective,
    Power,
    Real,
    map_parameters,
    replace_fields,
    with_derivatives,
)
from jaxcredit.spreads._model.affine import CIR, AffineSpreads, Curves, TermPremium, deviation


class KalmanObjective(Objective):
    """Its data are the spreads, the gap after each date, and the cells to use."""

    def evaluate(self, point: Coordinates) -> Evaluation:
        """With Fisher's information, which unlike the outer product is good on a handful of dates."""
        used = self.data[2].T.ravel()

        def errors(point: Coordinates) -> tuple[Array, Array]:
            steps = self.decode(point)._run(*self.data)
            return steps.error.T.ravel(), steps.error_variance.T.ravel()

        (error, variance), (d_error, d_variance) = with_derivatives(errors, point)
        precision = used / variance
        value = -(jnp.where(used, jnp.log(2 * jnp.pi * variance), 0.0) + error**2 * precision).sum() / 2
        means, variances = d_error * jnp.sqrt(precision), d_variance * precision
        gradient = variances @ (error**2 * precision - 1) / 2 - means @ (error * jnp.sqrt(precision))
        return Evaluation(value, gradient, means @ means.T + variances @ variances.T / 2)

    def on(self, *data: Any) -> "KalmanObjective":
        return KalmanObjective(self.parameter_map, self.model, data, self.likelihood)


def _terms(model: AffineSpreads, spreads: Curves, gaps: Array, used: Array) -> Float[Array, " time"]:
    return factor_kalman.log_likelihood_terms(model._run(spreads, gaps, used), used)


def pose(
    template: AffineSpreads, spreads: Curves, gaps: Array, fixed: Fixed = (), shared: Collection[str] = ()
) -> KalmanObjective:
    """The likelihood in coordinates scaled to the data, with a first guess as its model."""
    seen = ~jnp.isnan(spreads)
    last_seen = jax.lax.cummax(jnp.where(seen, jnp.arange(len(spreads))[:, None], 0), axis=0)
    changes = jnp.abs(spreads[1:] - jnp.take_along_axis(spreads, last_seen, axis=0)[:-1])
    moves = jnp.nanmean(changes, axis=0)
    means = jnp.nanmean(spreads, axis=0)
    level = jnp.maximum(jnp.abs(means).mean(), moves.min())
    volatility = moves.min() / jnp.sqrt(gaps.mean())

    factors, span = template.factors, template.maturities
    kappa = 0.2 * 5.0 ** jnp.arange(factors) if factors < 4 else jnp.geomspace(0.05, 10, factors)
    slope = (means[-1] - means[0]) / jnp.maximum(span[-1] - span[0], 1.0)
    guess = {"kappa": kappa, "noise": jnp.full_like(moves, moves.mean()) if "noise" in shared else moves}
    scales: dict[str, Constraint] = {"noise": deviation(moves.min())}
    if isinstance(template, CIR):
        theta, volatility = level / factors, volatility / jnp.sqrt(level)
        scales["theta"], premium = Power(0.0, 1e-5, 1e3, level), -jnp.clip(2 * slope / level, -0.5, 0.5)
    else:
        theta, premium = means[0] / factors, -2 * slope / volatility / factors
        scales |= {"theta": Real(level), "risk_premium": TermPremium(level, span.mean())}
    scales["sigma"] = deviation(volatility)
    guess |= {
        n: jnp.full(factors, v) for n, v in {"theta": theta, "sigma": volatility, "risk_premium": premium}.items()
    }
    parameter_map, model = map_parameters(replace_fields(template, guess), fixed, shared, scales)
    return KalmanObjective(parameter_map, model, (spreads, gaps, seen), _terms)


@cached_jit_unoptimized
def scattered_starts(
    template: AffineSpreads,
    spreads: Array,
    gaps: Array,
    fixed: Fixed,
    shared: Collection[str],
    known: AffineSpreads | None,
    key: PRNGKeyArray,
    count: int,
) -> tuple[KalmanObjective, Array]:
    """Starts around the first guess. The likelihood has a peak for each set of maturities that is fitted closely."""
    objective = pose(template, spreads, gaps, fixed, shared)
    guess, parameter_map = objective.model, objective.parameter_map

    def one(key: PRNGKeyArray) -> Coordinates:
        shifts, order = jr.split(key)
        scales = jnp.exp(jr.normal(shifts, (2, guess.factors)))
        close = jr.permutation(order, len(guess.noise)) < guess.factors
        moved = {"kappa": guess.kappa * scales[0], "sigma": guess.sigma * scales[1] ** 0.5}
        moved["noise"] = guess.noise * jnp.where(close, 0.1, 2.0)
        return parameter_map.encode(replace_fields(guess, moved))

    given = jnp.stack([parameter_map.encode(each) for each in (guess, known) if each is not None])
    return objective, jnp.concatenate([given, jax.vmap(one)(jr.split(key, count))])[:count]


@cached_jit_unoptimized
def slowest_first(objective: KalmanObjective, point: Coordinates) -> Coordinates:
    parameter_map, model = objective.parameter_map, objective.decode(point)
    return jnp.clip(parameter_map.encode(parameter_map.relabelled(model, model.relabel())), *parameter_map.box)
