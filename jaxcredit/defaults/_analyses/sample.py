"""The posterior of the count model."""

from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx

from jaxcredit import inference
from jaxcredit._base.errors import warn
from jaxcredit._base.types import Scalar
from jaxcredit.defaults._analyses.fit import constraints_for, estimate, pose
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference._model.layout import Fixed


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
) -> inference.Posterior:
    """The posterior by NUTS, started from the best fit. Arguments are those of `fit` and `jc.inference.sample`.

    The default prior is `SwitchingCounts.log_prior`. Each draw has its regimes in order of mean fitted count.
    """
    data = prepare(counts, covariates, exposure)
    best = estimate(data, pose(data, regimes, distribution, fixed, shared), None, seed)
    warn(*data.concerns())
    return inference.sample(
        best.model,
        *data.arrays(),
        log_prior=log_prior or eqx.Partial(SwitchingCounts.log_prior, shared=shared),
        chains=chains,
        draws=draws,
        warmup=warmup,
        fixed=list(best.flags.index[best.flags == "fixed"]),
        shared=shared,
        constraints=constraints_for(data, stable=True),
        target_acceptance=target_acceptance,
        seed=seed,
    )
