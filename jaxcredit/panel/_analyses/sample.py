"""The posterior of a panel regression."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcredit._base.notes import warn
from jaxcredit._base.types import Scalar
from jaxcredit.inference import Posterior, Real
from jaxcredit.inference.internal import ChainSettings, draw_posterior
from jaxcredit.inference.internal_kernels import Objective, map_parameters
from jaxcredit.panel._analyses.fit import fit_as_chosen, pose
from jaxcredit.panel._kernels.covariance import Order
from jaxcredit.panel._kernels.regression import Regression, unfilled_sample
from jaxcredit.panel._model.arfima import ARFIMA


def sample(
    series: Any,
    regressors: Any = None,
    *,
    order: Order | str = "auto",
    d: float | None = None,
    slopes: str = "common",
    variances: str = "auto",
    log_prior: Callable[[Any], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_acceptance: float = 0.9,
    seed: int = 0,
) -> Posterior:
    """The posterior under Whittle's likelihood, by NUTS. Arguments are those of `fit` and `jc.inference.sample`.

    It looks for no events: to leave them out, pass a detection's `cleaned` series. The default prior is flat on the
    slopes and over the stationary region, and 1/σ on each sigma. A `log_prior` gets the fields `ar`, `d`, `ma`, `sigma`
    and `slope`. The posterior's `model` is the errors' `ARFIMA`, as a fit's is.
    """
    settings = ChainSettings(chains, draws, warmup, target_acceptance, seed)
    data, choices = pose(series, regressors, order, d, slopes, variances)
    warn(*data.concerns())
    best = fit_as_chosen(data, choices, order)
    sigma = best.sigma.to_numpy()[: None if choices.unit_variances else 1]
    slope = best.slopes.to_numpy()[slice(None) if choices.unit_slopes else 0]
    start = Regression(best.model.ar, best.model.d, best.model.ma, sigma, slope)
    errors = best.std_errors.filter(like="slope").to_numpy().reshape(slope.shape)
    scales = {"slope": Real(10 * errors)} if slope.size else {}
    objective = Objective(
        *map_parameters(start, [] if d is None else ["d"], (), scales), (unfilled_sample(data.arrays()),)
    )
    posterior = draw_posterior(objective, log_prior or Regression.log_prior, settings)
    warn(*posterior._concerns())
    means = {name: getattr(posterior.model, name) for name in ("ar", "d", "ma")}
    pooled = np.sqrt(
        np.average(np.broadcast_to(posterior.model.sigma, best.sigma.shape) ** 2, weights=data.arrays().cells)
    )
    return dataclasses.replace(posterior, model=ARFIMA(**means, sigma=pooled))
