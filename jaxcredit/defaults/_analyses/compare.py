"""Choosing the number of regimes and the covariates."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.errors import warn
from jaxcredit.defaults._analyses.fit import MAX_REGIMES, estimate, pose
from jaxcredit.defaults._data.counts import CountData, align, prepare
from jaxcredit.defaults._kernels.estimation import random_starts
from jaxcredit.defaults._kernels.replicates import simulated_ratio
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.defaults._results.regime_test import RegimeTest
from jaxcredit.inference._analyses.replicate import replicate
from jaxcredit.inference._kernels.climb import climb, highest
from jaxcredit.inference._kernels.devices import lanes_for, map_batch
from jaxcredit.inference._model.layout import entry_names


def compare_regimes(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: Sequence[int] = (1, 2, 3),
    exposure: Any = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """One row for each number of regimes, like the paper's Table 3. Other `options` are those of `fit`."""
    data = prepare(counts, covariates, exposure)
    rows = {count: _criteria(estimate(data, pose(data, count, **options), starts, seed)) for count in regimes}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("regimes")


def compare_covariates(
    counts: Any,
    covariates: Any,
    *,
    regimes: int = 2,
    exposure: Any = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """One row for each covariate used alone, like the paper's Table 5. Other `options` are those of `fit`.

    Each regime gets the effect, its two-sided p-value, and the one-sided p-value of contagion.
    """
    base = prepare(counts, None, exposure)
    rows = {}
    for name, column in align(covariates, base.counts.index, "covariates").items():
        data = prepare(base.counts, column, base.exposure)
        fit = estimate(data, pose(data, regimes, **options), starts, seed)
        rows[name] = row = _criteria(fit)
        contagion = fit.contagion_test()["p_value"]
        for regime, effect in enumerate(entry_names("effects", (regimes, 1)), 1):
            row[f"effect[{regime}]"] = fit.params[effect]
            row[f"p_value[{regime}]"] = 2 * special.ndtr(-abs(fit.params[effect] / fit.std_errors[effect]))
            row[f"contagion_p_value[{regime}]"] = contagion[regime]
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("covariate")


def _criteria(fit: CountFit) -> dict[str, Any]:
    return {
        "parameters": fit.free_parameters,
        "df": fit.observations - fit.free_parameters,
        "log_likelihood": fit.log_likelihood,
        "mse": fit.mse,
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": fit.converged,
        "flagged": int(fit.flags.isin(["on bound", "unidentified"]).sum()),
    }


def bootstrap_regimes(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: int = 2,
    exposure: Any = None,
    replicates: int = 199,
    starts: int = 20,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> RegimeTest:
    """Test `regimes − 1` regimes against `regimes`. The likelihood ratio is not χ² here, so its law is simulated.

    The data and each simulated series get the same search, from `starts` starts. Other `options` are those of `fit`.
    """
    require_whole(regimes, "regimes", 2, MAX_REGIMES)
    data: CountData = prepare(counts, covariates, exposure)
    smaller, larger = pose(data, regimes - 1, **options), pose(data, regimes, **options)
    null = estimate(data, smaller, starts, seed)
    points = random_starts(key_from(seed), larger, starts)
    best = highest(map_batch(climb, points, larger, lanes=lanes_for(1))).value
    simulated = replicate(
        simulated_ratio,
        replicates,
        null.model,
        smaller,
        larger,
        starts,
        seed=seed,
        batch_size=lanes_for(1),
        executor=executor,
        progress=progress,
    )
    # The larger model contains the smaller, so a negative gain is a search that fell short of a known point.
    test = RegimeTest(regimes, max(2 * float(best - null.log_likelihood), 0.0), np.maximum(simulated, 0.0))
    warn(*test._concerns())
    return test
