"""Posteriors by blackjax's NUTS, or by its random walk where the likelihood is estimated."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_choice, require_fraction, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import FitError
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Scalar
from jaxcredit.inference._kernels.chains import nuts_chain, pseudo_marginal_chain, states_of_draw
from jaxcredit.inference._kernels.devices import map_batch
from jaxcredit.inference._kernels.objective import Objective, as_data
from jaxcredit.inference._kernels.optimization import starting_point
from jaxcredit.inference._model.constraints import Constraint
from jaxcredit.inference._model.parameter_map import Fixed, map_parameters
from jaxcredit.inference._results.posterior import KEPT_PATHS, Posterior, StatePaths, posterior_fields

_SAMPLERS = {"nuts": nuts_chain, "pseudo-marginal": pseudo_marginal_chain}


def sample(
    model: Any,
    *data: Any,
    log_prior: Callable[[Any], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    target_acceptance: float = 0.85,
    seed: int = 0,
    sampler: str = "nuts",
) -> Posterior:
    """Draw from the posterior of a model's declared parameters by NUTS, with the chains spread over the devices.

    Where a model's likelihood cannot tell labels apart, a method `relabel(*data)` that returns it in a standard
    order is applied to every draw.

    Args:
        model: An equinox module. The chains start near its values, so a fitted model is best.
        data: The arguments of its `log_likelihood`.
        log_prior: The log prior density of a model, in natural units. The default is the model's own method
            `log_prior()` if it has one, and otherwise flat inside the constraints.
        chains: Independent chains.
        draws: Draws kept from each chain.
        warmup: Steps spent on tuning each chain.
        fixed: As for `maximize`.
        shared: As for `maximize`.
        constraints: As for `maximize`.
        target_acceptance: Higher values take smaller steps, and diverge less.
        seed: Sets every random number.
        sampler: "nuts"; or "pseudo-marginal" for a model whose `log_likelihood(key, *data)` is the log of an unbiased
            estimate, as a particle filter's is. That random walk is exact too, and needs some ten times the draws.
    """
    require_float64()
    require_choice(sampler, "sampler", _SAMPLERS)
    settings = ChainSettings(chains, draws, warmup, target_acceptance, seed)
    parameter_map, model = map_parameters(model, fixed, shared, constraints)
    prior = log_prior or getattr(type(model), "log_prior", None)
    posterior = draw_posterior(Objective(parameter_map, model, as_data(data)), prior, settings, sampler)
    warn(*posterior._concerns())
    return posterior


@dataclasses.dataclass(frozen=True)
class ChainSettings:
    chains: int
    draws: int
    warmup: int
    target_acceptance: float
    seed: int

    def __post_init__(self) -> None:
        require_whole(self.chains, "chains", 1, 1024)
        require_whole(self.draws, "draws", 10)
        require_whole(self.warmup, "warmup", 20)
        require_fraction(self.target_acceptance, "target_acceptance")


def draw_posterior(
    objective: Objective, log_prior: Callable[[Any], Scalar] | None, settings: ChainSettings, sampler: str = "nuts"
) -> Posterior:
    """From chains that start near the objective's model."""
    parameter_map, model = objective.parameter_map, objective.model
    require_memory(200 * settings.chains * settings.draws * len(parameter_map.names), "This posterior", "fewer draws")
    start, lengths = starting_point(parameter_map, model), (settings.draws, settings.warmup, settings.target_acceptance)
    arguments = (key_from(settings.seed), start, objective, log_prior, *lengths)
    # One chain at a time on each device: batched chains would all wait for the deepest tree.
    entries, diverging, finite = map_batch(_SAMPLERS[sampler], np.arange(settings.chains), *arguments, batch_size=1)
    if not finite.all():
        raise FitError("The posterior density is not finite at the model's values. Start from a fitted model.")
    return Posterior(**posterior_fields(parameter_map, model, entries), diverging=diverging)


def with_states(posterior: Posterior, dates: pd.Index, states: Callable[..., Any], seed: int, *data: Any) -> Posterior:
    """Add `states(key, model, *data)`, a dict of arrays by date, at evenly spaced draws."""
    chains, count = posterior.diverging.shape
    numbers = np.arange(0, count, -(-chains * count // KEPT_PATHS))
    fields = {name: each[:, numbers].reshape(-1, *each.shape[2:]) for name, each in posterior.draws.items()}
    batch = (np.arange(chains * len(numbers)), fields)
    found = map_batch(states_of_draw, batch, key_from(seed), states, posterior.model, data, batch_size=1)
    values = {
        name: each.reshape(chains, len(numbers), *each.shape[1:])[:, :, : len(dates)].astype(np.float32)
        for name, each in found.items()
    }
    return dataclasses.replace(posterior, _paths=StatePaths(dates, numbers, values))
