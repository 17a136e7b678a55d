"""Choosing the number of regimes and the covariates."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit.defaults._analyses.assess import Overdispersed
from jaxcredit.defaults._analyses.fit import estimate, fit_each
from jaxcredit.defaults._data.counts import CountData, align, prepare
from jaxcredit.defaults._data.design import DISTRIBUTIONS, MAX_REGIMES, TooShortError, distribution_of, pose
from jaxcredit.defaults._kernels.estimation import random_starts
from jaxcredit.defaults._kernels.replicates import simulated_ratio
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.defaults._results.regime_test import RegimeTest
from jaxcredit.inference import replicate
from jaxcredit.inference.internal_kernels import CoreBatchSize, best_result, entry_names, optimize_from_starts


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


def compare_models(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: Sequence[int] = (1, 2, 3),
    distribution: str = "poisson",
    exposure: Any = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """One row for each number of regimes, under `distribution` both with a dispersion and without.

    Models that the series is too short for are left out. Other `options` are those of `fit`.
    """
    require_choice(distribution, "distribution", DISTRIBUTIONS)
    laws = [name for name, (link, _) in DISTRIBUTIONS.items() if link == DISTRIBUTIONS[distribution][0]]
    fits = fit_each(prepare(counts, covariates, exposure), sorted(regimes), laws, starts, seed, options)
    rows = {(fit.model.regimes, distribution_of(fit.model)): _criteria(fit) for fit in fits}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["regimes", "distribution"])


def select_covariates(
    counts: Any,
    covariates: Any,
    *,
    regimes: int = 2,
    exposure: Any = None,
    starts: int = 24,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Add the covariate that lowers BIC most, until none does. Other `options` are those of `fit`.

    There is one row a step, from no covariates, with the `covariate` added and the p-value of `assess` for contagion.
    """
    require_whole(starts, "starts", 1, 100_000)
    data = prepare(counts, covariates, exposure)
    if data.covariates is None:
        raise InputError("There are no covariates to choose from. Give them with --use.")
    table, chosen, rows = data.covariates, list[str](), list[dict[str, Any]]()

    def tried(names: list[str]) -> tuple[dict[str, Any], CountData, Any]:
        own = data._replace(covariates=table[names] if names else None)
        objective = pose(own, regimes, **options) if names else pose(own, regimes, **_without_covariates(options))
        peaks = optimize_from_starts(objective, random_starts(key_from(seed), objective, starts))
        value, size = float(best_result(peaks).value), objective.parameter_map.size
        bic = size * np.log(own.counts.iloc[objective.model._burn_in :].count()) - 2 * value
        return (
            {"covariate": "".join(names[-1:]), "parameters": size, "log_likelihood": value, "bic": bic},
            own,
            objective.model,
        )

    row, own, model = tried([])
    while not rows or row["bic"] < rows[-1]["bic"]:
        rows.append(row | {"contagion_p_value": Overdispersed(own, model, seed).contagion_p_value()})
        chosen = [each["covariate"] for each in rows[1:]]
        try:
            trials = [tried([*chosen, name]) for name in table.columns if name not in chosen]
        except TooShortError:
            break
        row, own, model = min(trials, key=lambda trial: trial[0]["bic"], default=(row, own, model))
    return pd.DataFrame(rows).rename_axis("step")


def _without_covariates(options: dict[str, Any]) -> dict[str, Any]:
    shared = [name for name in options.get("shared", ()) if name != "effects"]
    fixed = {name: value for name, value in dict(options.get("fixed", ())).items() if not name.startswith("effects")}
    return options | {"shared": shared, "fixed": fixed, "switching": False}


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
    best = best_result(optimize_from_starts(larger, points)).value
    simulated = replicate(
        simulated_ratio,
        replicates,
        null.model,
        smaller,
        larger,
        starts,
        seed=seed,
        batch_size=CoreBatchSize(1),
        executor=executor,
        progress=progress,
    )
    # The larger model contains the smaller, so a negative gain is a search that fell short of a known point.
    test = RegimeTest(regimes, max(2 * float(best - null.log_likelihood), 0.0), np.maximum(simulated, 0.0))
    warn(*test._concerns())
    return test
