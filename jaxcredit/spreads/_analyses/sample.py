"""The posterior of a term-structure model."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Scalar
from jaxcredit.inference import Posterior
from jaxcredit.inference.internal import ChainSettings, draw_posterior, with_states
from jaxcredit.inference.internal_kernels import Fixed
from jaxcredit.spreads._analyses.fit import check_request, estimate
from jaxcredit.spreads._data.curves import prepare
from jaxcredit.spreads._kernels.description import draw_factors
from jaxcredit.spreads._kernels.scoring import pose
from jaxcredit.spreads._model.affine import AffineSpreads


def sample(
    spreads: Any,
    *,
    model: str = "vasicek",
    factors: int = 1,
    maturities: Any = None,
    dt: Any = None,
    exclude: Sequence[Any] = (),
    fixed: Fixed = (),
    shared: Collection[str] = (),
    log_prior: Callable[[Any], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_acceptance: float = 0.9,
    seed: int = 0,
) -> Posterior:
    """The posterior by NUTS, started from the best fit. Arguments are those of `fit` and `jc.inference.sample`.

    The default prior is weak and proper. `kappa`, `sigma` and `noise` are lognormal with medians 0.5, 0.01 and 5 bp
    and log deviations 1.5, 2 and 2; `theta` and `risk_premium` are normal around zero with deviations 0.1 and 3. Under
    CIR `sigma` has median 0.1, and `theta` is lognormal with median 0.01 and log deviation 2.
    """
    settings, data = ChainSettings(chains, draws, warmup, target_acceptance, seed), prepare(spreads, maturities, dt)
    template, subset = check_request(data, model, factors, exclude, fixed, shared)
    warn(*data.concerns(template))
    best = estimate(data, template, subset, fixed=fixed, shared=tuple(shared), seed=seed)
    values, gaps, used = best._arrays()
    objective = cached_jit(pose)(template, np.where(used, values, np.nan), gaps, fixed, tuple(shared))
    prior = log_prior or eqx.Partial(AffineSpreads._log_prior, shared=tuple(shared))
    posterior = draw_posterior(dataclasses.replace(objective, model=best.model), prior, settings)
    warn(*posterior._concerns())
    return with_states(posterior, data.spreads.index, draw_factors, seed, values, gaps, used)
