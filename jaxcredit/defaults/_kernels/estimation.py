"""The compiled work of a fit: the likelihood's terms, the starting points, and the order of the regimes.

An `Objective` here holds a `SwitchingCounts` and its `CountArrays`. A point is a vector of the free parameters in the
optimiser's coordinates, which `objective.decode` turns into a model.
"""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.defaults._model import filtering
from jaxcredit.defaults._model.records import ByDate, ByRegime, CountArrays
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference.internal_kernels import Coordinates, Maximization, Objective, ParameterMap, replace_fields

Starts = Float[Array, "start coordinate"]

# These only spread the random starts over plausible models. No maximum depends on them.
_LEVEL_WINDOW = 7  # dates in the moving average: enough to smooth Poisson noise, and shorter than a typical regime
_LEVEL_FLOOR = 0.1  # times the mean rate, added so that a level of zero has a logarithm
_HIGHEST_MEMORY = 0.95  # a and a + b start between this and −0.5, and more often near this
_MEMORY_RANGE = 1.45
_HIGHEST_STAY = 0.99  # the weight on staying in a regime starts between this and 0.59, and more often near this
_STAY_RANGE = 0.4
_HIGHEST_LOG_DISPERSION = 4  # φ starts between 1 and 55
_DRAWS_A_REGIME = 5  # for its level, a, a + b, the weight on staying, and φ

_INSET = 1e-3  # how far inside its bounds a coordinate that runs from 0 to 1 starts


def terms_with_gaps(model: SwitchingCounts, *arrays: Array | None) -> ByDate:
    """Each date's term of the log-likelihood."""
    return filtering.run_filter(model, CountArrays(*arrays)).log_likelihood


def terms_without_gaps(model: SwitchingCounts, *arrays: Array | None) -> ByDate:
    """The same, faster, for counts that are missing only at the end."""
    return filtering.run_filter(model, CountArrays(*arrays), has_gaps=False).log_likelihood


def arrays_of(objective: Objective) -> CountArrays:
    return CountArrays(*objective.data)


class MaximizationOnCounts(Maximization):
    """A maximisation in which each item's own series takes the place of the objective's."""

    def with_counts(self, counts: ByDate) -> CountArrays:
        """An item's own data: these counts, at the objective's covariates and exposure."""
        arrays = arrays_of(self.objective)._replace(counts=counts)
        return arrays._replace(terms=filtering.count_terms(self.objective.model, arrays))

    def objective_for(self, own_data: CountArrays) -> Objective:
        return dataclasses.replace(self.objective, data=own_data)

    def log_likelihoods(self, own_data: CountArrays, points: Float[Array, "slot coordinate"]) -> Float[Array, " slot"]:
        has_gaps = self.objective.likelihood is terms_with_gaps
        return filtering.log_likelihoods(jax.vmap(self.objective.decode)(points), own_data, has_gaps)


def default_rates(counts: ByDate, exposure: ByDate | None) -> ByDate:
    return counts if exposure is None else counts / exposure


def intercept_for_rate(model: SwitchingCounts, rate: ByRegime, persistence: ByRegime, contagion: ByRegime) -> ByRegime:
    """The d that holds a regime steady at this count per unit of exposure: it solves η = d + a η + b f."""
    signal = model._law.signal(rate)
    feedback = jnp.log1p(rate) if model.link == "log" else signal
    return (1 - persistence) * signal - contagion * feedback


def sticky_transition(stay: Array, regimes: int) -> Float[Array, "regime regime"]:
    """A chain that keeps its regime with the probability `stay`, and otherwise draws any regime, the same included."""
    return stay * jnp.eye(regimes) + (1 - stay) / regimes


@cached_jit_unoptimized
def random_starts(key: PRNGKeyArray, objective: Objective, count: int) -> Starts:
    """Starts whose regimes sit at levels that the series visits, with memory from none to long."""
    template = objective.model
    arrays = arrays_of(objective)
    rates = default_rates(arrays.counts, arrays.exposure)
    levels = _sorted_local_levels(rates)
    observations = (~jnp.isnan(rates)).sum()

    def one_start(uniforms: Float[Array, "draw regime"]) -> Coordinates:
        for_level, for_persistence, for_total, for_stay, for_dispersion = uniforms
        ranks = (jnp.sort(for_level) * observations).astype(int)
        rate = levels[ranks] + _LEVEL_FLOOR * jnp.nanmean(rates)
        persistence = _HIGHEST_MEMORY - _MEMORY_RANGE * for_persistence**2
        total = _HIGHEST_MEMORY - _MEMORY_RANGE * for_total**2
        contagion = total - persistence
        stay = _HIGHEST_STAY - _STAY_RANGE * for_stay[:, None] ** 2
        fields = {
            "intercept": intercept_for_rate(template, rate, persistence, contagion),
            "persistence": persistence,
            "contagion": contagion,
            "transition": sticky_transition(stay, template.regimes),
        }
        if template.dispersion is not None:
            fields["dispersion"] = jnp.exp(_HIGHEST_LOG_DISPERSION * for_dispersion)
        return start_at(replace_fields(template, fields), objective)

    return jax.vmap(one_start)(jr.uniform(key, (count, _DRAWS_A_REGIME, template.regimes)))


def _sorted_local_levels(rates: ByDate) -> ByDate:
    """The moving averages of the rates, lowest first. Missing dates come last, as infinity."""
    observed = ~jnp.isnan(rates)
    window = jnp.ones(min(_LEVEL_WINDOW, len(rates)))
    sums = jnp.convolve(jnp.where(observed, rates, 0.0), window, "same")
    dates_summed = jnp.convolve(observed.astype(float), window, "same")
    return jnp.sort(jnp.where(observed, sums / dates_summed, jnp.inf))


@cached_jit_unoptimized
def start_at(model: SwitchingCounts, objective: Objective) -> Coordinates:
    """A start at this model, with the objective's fixed values put in, and moved inside the constraints."""
    parameter_map = objective.parameter_map
    fields = {
        block.name: jnp.where(block.fixed, getattr(objective.model, block.name), getattr(model, block.name))
        for block in parameter_map.blocks
    }
    point = parameter_map.encode(replace_fields(objective.model, fields))
    low, high = parameter_map.box
    inset = np.where(high - low <= 1, _INSET, 0.0)
    return jnp.clip(point, low + inset, high - inset)


def regime_order(objective: Objective, point: Coordinates) -> Int[Array, " regime"]:
    """The regimes of the model at a point, from the lowest mean fitted count to the highest."""
    smoothed = filtering.smooth_counts(objective.decode(point), arrays_of(objective))
    return jnp.argsort(smoothed.regime_means)


@cached_jit_unoptimized
def model_in_order(objective: Objective, point: Coordinates, order: Int[Array, " regime"]) -> SwitchingCounts:
    """The model at a point, with its regimes relabelled in this order."""
    return objective.decode(point)._permuted(order)


@cached_jit_unoptimized
def encode_within_bounds(parameter_map: ParameterMap, model: SwitchingCounts) -> Coordinates:
    """A fitted model's point. Rounding can put an estimate on a bound just outside it, so it is clipped."""
    return jnp.clip(parameter_map.encode(model), *parameter_map.box)
