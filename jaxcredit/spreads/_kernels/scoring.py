"""The paper's likelihood as an objective for Fisher scoring, and starting values from the data."""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters.internal import Innovations
from jaxcredit.inference.internal_kernels import (
    Constraint,
    Coordinates,
    Fixed,
    Real,
    map_parameters,
    replace_fields,
)
from jaxcredit.spreads._model.affine import CIR, AffineSpreads
from jaxcredit.spreads._model.constraints import TermPremium, positive_mean, standard_deviation
from jaxcredit.spreads._model.records import ByFactor, ByMaturity, CellMask, Curves, Gaps
from jaxcredit.statespace.internal_kernels import FisherObjective

_LARGEST_CIR_PREMIUM = 0.5  # of the first guess, whose formula holds only for a gentle slope
# A random start fits as many maturities closely as there are factors. These multiply the first guess of the noise.
_CLOSE_NOISE = 0.1
_LOOSE_NOISE = 2.0


def _innovations(model: AffineSpreads, spreads: Curves, gaps: Gaps, used: CellMask) -> Innovations:
    return model._run(spreads, gaps, used).as_innovations()


def _log_likelihood_terms(model: AffineSpreads, spreads: Curves, gaps: Gaps, used: CellMask) -> Float[Array, " time"]:
    """Those of the log-likelihood (8) of Bellini and Riani."""
    return _innovations(model, spreads, gaps, used).log_likelihood_terms()


class _CurveStatistics(NamedTuple):
    """The rough sizes that set the first guess and the scale of the coordinates."""

    means: ByMaturity
    mean_changes: ByMaturity  # the mean absolute change from one quote to the next
    level: Scalar  # the size of a typical spread; positive even if the spreads average zero
    volatility: Scalar  # a year, from the maturity that changes least and so has the least noise
    slope: Scalar  # of the mean curve, per year of maturity


def _curve_statistics(spreads: Curves, gaps: Gaps, maturities: ByMaturity) -> _CurveStatistics:
    rows = jnp.arange(len(spreads))[:, None]
    last_observed_row = jax.lax.cummax(jnp.where(~jnp.isnan(spreads), rows, 0), axis=0)
    last_quotes = jnp.take_along_axis(spreads, last_observed_row, axis=0)
    mean_changes = jnp.nanmean(jnp.abs(spreads[1:] - last_quotes[:-1]), axis=0)
    means = jnp.nanmean(spreads, axis=0)
    return _CurveStatistics(
        means=means,
        mean_changes=mean_changes,
        level=jnp.maximum(jnp.abs(means).mean(), mean_changes.min()),
        volatility=mean_changes.min() / jnp.sqrt(gaps.mean()),
        slope=(means[-1] - means[0]) / jnp.maximum(maturities[-1] - maturities[0], 1.0),
    )


def _first_speeds(factors: int) -> ByFactor:
    """Values of κ that lie well apart, so that the factors do not start out as copies of each other."""
    if factors < 4:
        return 0.2 * 5.0 ** jnp.arange(factors)
    return jnp.geomspace(0.05, 10, factors)


def build_objective(
    template: AffineSpreads, spreads: Curves, gaps: Gaps, fixed: Fixed = (), shared: Collection[str] = ()
) -> FisherObjective:
    """The likelihood in coordinates that are scaled to the data. Its model is a first guess.

    The guess of ν matches the mean curve's slope, which at short maturities is −σν/2 for each Vasicek factor and −νθ/2
    for each CIR factor.
    """
    statistics = _curve_statistics(spreads, gaps, template.maturities)
    factors = template.factors
    level = statistics.level
    constraints: dict[str, Constraint] = {"noise": standard_deviation(statistics.mean_changes.min())}
    if isinstance(template, CIR):
        theta = level / factors
        sigma = statistics.volatility / jnp.sqrt(level)
        risk_premium = -jnp.clip(2 * statistics.slope / level, -_LARGEST_CIR_PREMIUM, _LARGEST_CIR_PREMIUM)
        constraints["theta"] = positive_mean(level)
    else:
        theta = statistics.means[0] / factors
        sigma = statistics.volatility
        risk_premium = -2 * statistics.slope / sigma / factors
        constraints["theta"] = Real(level)
        constraints["risk_premium"] = TermPremium(level, template.maturities.mean())
    constraints["sigma"] = standard_deviation(sigma)

    noise = statistics.mean_changes
    if "noise" in shared:
        noise = jnp.full_like(noise, noise.mean())
    guess = {
        "theta": jnp.full(factors, theta),
        "kappa": _first_speeds(factors),
        "sigma": jnp.full(factors, sigma),
        "risk_premium": jnp.full(factors, risk_premium),
        "noise": noise,
    }
    parameter_map, model = map_parameters(replace_fields(template, guess), fixed, shared, constraints)
    data = (spreads, gaps, ~jnp.isnan(spreads))
    return FisherObjective(parameter_map, model, data, _log_likelihood_terms, innovations=_innovations)


compiled_build_objective = cached_jit(build_objective)  # for use outside other compiled code


@cached_jit_unoptimized
def objective_and_starts(
    template: AffineSpreads,
    spreads: Curves,
    gaps: Gaps,
    *,
    fixed: Fixed,
    shared: Collection[str],
    warm_start: AffineSpreads | None,
    key: PRNGKeyArray,
    count: int,
) -> tuple[FisherObjective, Float[Array, "start coordinate"]]:
    """The objective and `count` starts: the first guess, then any `warm_start`, then random ones around the guess.

    The likelihood has a local maximum for each set of maturities that the factors fit closely. So each random start
    picks such a set, as well as its own κ and σ.
    """
    objective = build_objective(template, spreads, gaps, fixed, shared)
    guess = objective.model
    encode = objective.parameter_map.encode

    def random_start(key: PRNGKeyArray) -> Coordinates:
        scale_key, order_key = jr.split(key)
        kappa_scale, variance_scale = jnp.exp(jr.normal(scale_key, (2, guess.factors)))
        fitted_closely = jr.permutation(order_key, len(guess.noise)) < guess.factors
        fields = {
            "kappa": guess.kappa * kappa_scale,
            "sigma": guess.sigma * variance_scale**0.5,
            "noise": guess.noise * jnp.where(fitted_closely, _CLOSE_NOISE, _LOOSE_NOISE),
        }
        return encode(replace_fields(guess, fields))

    given_starts = jnp.stack([encode(model) for model in (guess, warm_start) if model is not None])
    random_starts = jax.vmap(random_start)(jr.split(key, count))
    return objective, jnp.concatenate([given_starts, random_starts])[:count]


@cached_jit_unoptimized
def slowest_first(objective: FisherObjective, point: Coordinates) -> Coordinates:
    """The same point with its factors in order of κ, unless that would move a fixed value to another factor."""
    parameter_map = objective.parameter_map
    model = objective.decode(point)
    ordered = parameter_map.relabelled(model, model.relabel())
    return jnp.clip(parameter_map.encode(ordered), *parameter_map.box)
