"""Posteriors: `sample` for any model, and the parts of it that the families use for their own."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_choice, require_fraction, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import FitError
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_VECTOR_MAP, untraced
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.chains import LogPrior, nuts_chain, pseudo_marginal_chain, states_of_draw
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch, sequential_work
from jaxcredit.inference._kernels.likelihood import model_total
from jaxcredit.inference._kernels.objective import Objective, as_data
from jaxcredit.inference._kernels.optimization import starting_point
from jaxcredit.inference._model.constraints import Constraint
from jaxcredit.inference._model.fields import Fixed
from jaxcredit.inference._model.parameter_map import map_parameters
from jaxcredit.inference._results.posterior import KEPT_PATHS, Posterior, StatePaths, posterior_fields

Sampler = Literal["nuts", "pseudo-marginal"]

_MOST_CHAINS = 1024  # more is surely a slip
_FEWEST_DRAWS = 10  # the diagnostics split each chain in two, and need a few draws in each half
_LEAST_WARMUP = 20  # with less, blackjax tunes no mass matrix
_BYTES_PER_NUMBER = 200  # a rough allowance: 8 for a draw of one parameter, and the rest for the diagnostics' copies


@untraced(USE_VECTOR_MAP)
def sample(
    model: Any,
    *data: Any,
    log_prior: LogPrior | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    target_acceptance: float = 0.85,
    seed: int = 0,
    sampler: Sampler = "nuts",
) -> Posterior:
    """Draw from the posterior of a model's declared parameters, with the chains spread over the devices.

    A likelihood may be the same under any order of a model's regimes or factors. Such a model can have a method
    `relabel(*data)` that returns it in a standard order, which is then applied to every draw.

    Args:
        model: An equinox module whose parameters are declared by `parameter`, with a method `log_likelihood(*data)` or
            `log_likelihood_terms(*data)`. The chains start near its values, so a fitted model is best.
        *data: The arguments of its likelihood. Lists of numbers, floats and pandas objects become float64 arrays.
        log_prior: A function from a model to the log of its prior density, over the parameters in their own units. The
            default is the model's method `log_prior()` if it has one, and otherwise flat inside the constraints.
        chains: How many independent chains.
        draws: The draws kept from each chain; at least 10.
        warmup: The steps that each chain spends on tuning before those; at least 20.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values in the model's
            own units, such as `{"contagion[1]": 0}`, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.
        target_acceptance: The rate of acceptance, between 0 and 1, that NUTS tunes its steps for. A higher one takes
            smaller steps, and diverges less. The pseudo-marginal sampler does not use it.
        seed: A whole number, which sets every random draw.
        sampler: "nuts", the No-U-Turn sampler; or "pseudo-marginal", for a model whose `log_likelihood(key, *data)` is
            the log of an unbiased estimate, as a particle filter's is. That random walk is exact too, but needs some
            ten times the draws.

    Returns:
        A `Posterior`, with the `draws`, their means (`params`) and standard deviations (`std_errors`), and the
        diagnostics `ess`, `r_hat` and `diverging`. A warning says if the chains mixed poorly or diverged.

    Raises:
        InputError: If a name is not one of the model's parameters, or a starting value breaks its constraint.
        FitError: If the posterior density is not finite near the model's values.

    Examples:
        With 3 defaults among 100 firms and a flat prior, the probability of default has the posterior Beta(4, 98),
        whose mean is 0.039.

        >>> import equinox as eqx
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> class Rating(eqx.Module):
        ...     probability: jax.Array = jc.inference.parameter(jc.inference.Interval(0, 1))
        ...
        ...     def log_likelihood(self, defaults, firms):
        ...         return jax.scipy.stats.binom.logpmf(defaults, firms, self.probability)
        >>> posterior = jc.inference.sample(Rating(0.03), 3.0, 100.0)
        >>> posterior.draws["probability"].shape
        (4, 1000)
        >>> posterior.params.round(2).to_dict()
        {'probability': 0.04}
    """
    require_float64()
    require_choice(sampler, "sampler", get_args(Sampler))
    settings = ChainSettings(chains=chains, draws=draws, warmup=warmup, target_acceptance=target_acceptance, seed=seed)
    parameter_map, model = map_parameters(model, fixed, shared, constraints)
    log_prior = log_prior or getattr(type(model), "log_prior", None)
    objective = Objective(parameter_map, model, as_data(data), model_total)
    posterior = draw_posterior(objective, log_prior, settings, sampler)
    warn(*posterior._concerns())
    return posterior


@dataclasses.dataclass(frozen=True)
class ChainSettings:
    """A user's settings for the chains. They are checked when this is made, so make it before any slow work."""

    chains: int
    draws: int
    warmup: int
    target_acceptance: float
    seed: int

    def __post_init__(self) -> None:
        require_whole(self.chains, "chains", 1, _MOST_CHAINS)
        require_whole(self.draws, "draws", _FEWEST_DRAWS)
        require_whole(self.warmup, "warmup", _LEAST_WARMUP)
        require_fraction(self.target_acceptance, "target_acceptance")


@sequential_work("The sampler")
def draw_posterior(
    objective: Objective, log_prior: LogPrior | None, settings: ChainSettings, sampler: Sampler = "nuts"
) -> Posterior:
    """The posterior, from chains that start near the objective's model. The caller issues its warnings."""
    parameter_map = objective.parameter_map
    numbers = settings.chains * settings.draws * len(parameter_map.names)
    require_memory(_BYTES_PER_NUMBER * numbers, "This posterior", "fewer draws")
    start = starting_point(parameter_map, objective.model)
    chains = map_batch(
        nuts_chain if sampler == "nuts" else pseudo_marginal_chain,
        np.arange(settings.chains),
        key_from(settings.seed),
        start,
        objective,
        log_prior,
        settings.draws,
        settings.warmup,
        settings.target_acceptance,
        batch_size=1,  # chains in one batch would all wait for the longest trajectory
    )
    if not chains.finite.all():
        raise FitError("The posterior density is not finite at the model's values. Start from a fitted model.")
    return Posterior(**posterior_fields(parameter_map, objective.model, chains.entries), diverging=chains.diverging)


def with_states(
    posterior: Posterior, dates: pd.Index, states: Callable[..., dict[str, Array]], seed: int, *data: Any
) -> Posterior:
    """The posterior with its latent states, at about `KEPT_PATHS` evenly spaced draws.

    Args:
        posterior: The draws of the parameters.
        dates: The states' dates. Any rows beyond them are padding, and are dropped.
        states: `states(key, model, *data)` gives one draw's states by name, with the date as their first axis.
        seed: Sets the keys.
        *data: Passed to `states`.
    """
    chains, draws = posterior.diverging.shape
    kept = np.arange(0, draws, math.ceil(chains * draws / KEPT_PATHS))
    fields = {name: values[:, kept].reshape(-1, *values.shape[2:]) for name, values in posterior.draws.items()}
    numbered_draws = (np.arange(chains * len(kept)), fields)
    paths = map_batch(
        states_of_draw, numbered_draws, key_from(seed), states, posterior.model, data, batch_size=CoreBatchSize(1)
    )

    by_chain = {}
    for name, padded in paths.items():
        values = padded[:, : len(dates)].astype(np.float32)
        by_chain[name] = values.reshape(chains, len(kept), *values.shape[1:])
    return dataclasses.replace(posterior, _paths=StatePaths(dates=dates, draws=kept, values=by_chain))
