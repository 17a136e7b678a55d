"""The posterior of a user's model."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_VECTOR_MAP, untraced
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import ParticleModel
from jaxcredit.filters.internal import independent_run
from jaxcredit.inference import Posterior
from jaxcredit.inference.internal import ChainSettings, draw_posterior, with_states
from jaxcredit.inference.internal_kernels import Constraint, Coordinates, Fixed, Objective, model_total
from jaxcredit.statespace._analyses.fit import best_and_all
from jaxcredit.statespace._data.series import CovariatesLike, DataLike, prepare
from jaxcredit.statespace._kernels.predictions import posterior_states
from jaxcredit.statespace._kernels.scoring import objective_of
from jaxcredit.statespace._model.model import Model, system_of

_NUTS_STEPS = 1000
_WALK_STEPS = 10_000  # a random walk needs about ten times the draws of NUTS


@untraced(USE_VECTOR_MAP)
def sample(
    model: Model,
    data: DataLike,
    *,
    covariates: CovariatesLike = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    target_acceptance: float = 0.85,
    seed: int = 0,
) -> Posterior:
    """Draw from the posterior of a model of your own, and of its states.

    The prior is the model's `log_prior()`. Without that method it is flat inside the constraints, which for a weakly
    determined parameter may leave no proper posterior. The sampler is blackjax's NUTS; for a particle system it is a
    pseudo-marginal random walk, which is exact too. The chains start near the posterior's mode.

    Args:
        model: An instance of your subclass of `Model`. The search for the mode starts from its values.
        data: A Series, a table or an array, with one row a date; NaN where missing.
        covariates: For a `system` that takes them: a pandas object, which is joined by date; an array with the data's
            rows; or a dictionary of those.
        chains: How many independent chains.
        draws: The draws kept from each chain. The default is 1,000, or 10,000 for a particle system.
        warmup: The steps that each chain spends on tuning before those. The default is 1,000, or 2,500.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values, such as
            `{"noise[1]": 0.1}`, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.
        target_acceptance: The rate of acceptance that NUTS tunes its steps for. Raise it toward 1 if draws diverge.
        seed: Sets every random draw.

    Returns:
        A `jc.inference.Posterior`. The group `states` of its `to_arviz()` has, for about 200 of the draws, a path of
        the `state`, or for a regime model each regime's smoothed `probability`.

    Raises:
        InputError: If the system's shapes do not suit the data, or a starting value breaks its constraint.
        FitError: If the posterior density is not finite near the model's values.
    """
    dated = prepare(data, covariates)
    objective = objective_of(model, dated.values(), dated.covariate_arrays(), fixed, shared, constraints)
    has_particles = isinstance(system_of(model, dated.covariate_arrays()), ParticleModel)
    settings = ChainSettings(
        chains=chains,
        draws=(_WALK_STEPS if has_particles else _NUTS_STEPS) if draws is None else draws,
        warmup=(_WALK_STEPS // 4 if has_particles else _NUTS_STEPS) if warmup is None else warmup,
        target_acceptance=target_acceptance,
        seed=seed,
    )
    log_prior = getattr(type(model), "log_prior", None)

    likelihood = _estimated_total if has_particles else model_total
    at_mode = Objective(objective.parameter_map, _posterior_mode(objective, seed), objective.data, likelihood)
    posterior = draw_posterior(at_mode, log_prior, settings, "pseudo-marginal" if has_particles else "nuts")
    warn(*posterior._concerns())
    return with_states(posterior, dated.dates, posterior_states, seed, *objective.data)


def _posterior_mode(objective: Objective, seed: int) -> Model:
    """The mode in the unconstrained coordinates. Unlike the likelihood's maximum, it is never on a bound."""
    best, _ = best_and_all(_ModeObjective(objective.parameter_map, objective.model, objective.data), 1, seed)
    return objective.model_at(best.point)


class _ModeObjective(Objective):
    """The log posterior density of the unconstrained coordinates, with the prior shared equally among the terms."""

    def terms(self, point: Coordinates) -> Array:
        terms = super().terms(point)
        model = self.decode(point)
        log_prior = model.log_prior() if hasattr(model, "log_prior") else 0.0
        log_jacobian = self.parameter_map.log_jacobian(self.parameter_map.to_unconstrained(point), self.model)
        return terms + (log_prior + log_jacobian) / terms.size


def _estimated_total(model: Model, key: PRNGKeyArray, *data: Any) -> Scalar:
    """The model's own likelihood, from particles that the key makes fresh."""
    with independent_run(jr.bits(key, (), jnp.uint32)):
        return model_total(model, *data)
