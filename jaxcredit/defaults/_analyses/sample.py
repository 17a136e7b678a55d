"""The posterior of the count model."""

from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx

from jaxcredit import inference
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Scalar
from jaxcredit.defaults._analyses.fit import estimate
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.design import constraints_for, pose
from jaxcredit.defaults._kernels.description import smoothed_states
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference.internal import ChainSettings, draw_posterior, with_states
from jaxcredit.inference.internal_kernels import Fixed, Objective, map_parameters


def sample(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: int = 2,
    distribution: str = "poisson",
    exposure: Any = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    log_prior: Callable[[SwitchingCounts], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_acceptance: float = 0.9,
    seed: int = 0,
    **terms: Any,
) -> inference.Posterior:
    """The posterior by NUTS, started from the best fit. Arguments are those of `fit` and `jc.inference.sample`.

    The default prior is `SwitchingCounts.log_prior`. Each draw has its regimes in order of mean fitted count.
    `terms` are `lags`, `seasonal`, `harmonics` and `switching`.
    """
    settings, data = (
        ChainSettings(chains, draws, warmup, target_acceptance, seed),
        prepare(counts, covariates, exposure),
    )
    best = estimate(data, pose(data, regimes, distribution, fixed, shared, **terms), None, seed)
    warn(*data.concerns())
    held = list(best.flags.index[best.flags == "fixed"])
    objective = Objective(
        *map_parameters(best.model, held, shared, constraints_for(data, best.model, True)), best._arrays()
    )
    posterior = draw_posterior(objective, log_prior or eqx.Partial(SwitchingCounts.log_prior, shared=shared), settings)
    warn(*posterior._concerns())
    return with_states(posterior, data.counts.index, smoothed_states, seed, *best._arrays())
