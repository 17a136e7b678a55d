"""Forward selection of covariates by BIC."""

from collections.abc import Mapping
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._analyses import verdicts
from jaxcredit.defaults._analyses.fit import MAX_STARTS
from jaxcredit.defaults._analyses.overdispersed import OverdispersedFits
from jaxcredit.defaults._data.counts import CountData, prepare
from jaxcredit.defaults._data.objective import TooShortError, build_objective
from jaxcredit.defaults._data.options import DistributionAndModelOptions, ModelOptions, TermOptions
from jaxcredit.defaults._kernels.estimation import random_starts
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference.internal_kernels import best_result, optimize_from_starts


class _SubsetFit(NamedTuple):
    """The maximum with some of the covariates. Comparing them needs no standard errors, so none are computed."""

    names: list[str]  # in the order in which they were added
    data: CountData
    template: SwitchingCounts
    parameters: int
    log_likelihood: float
    bic: float


@untraced(USE_MAXIMIZE)
@document_options(DistributionAndModelOptions, ModelOptions, TermOptions)
def select_covariates(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array,
    *,
    regimes: int = 2,
    exposure: pd.Series | Array | None = None,
    starts: int = 24,
    seed: int = 0,
    **options: Unpack[DistributionAndModelOptions],
) -> pd.DataFrame:
    """Choose covariates one after another: add the one that lowers BIC most, until none lowers it.

    The counts are tested for contagion after each step. That shows whether the covariates explain away what looked like
    contagion.

    Args:
        counts: The defaults on each date, as a pandas Series or an array; NaN where one is missing.
        covariates: One column for each covariate to choose from, with a value on every date. They are joined by date if
            they have dates.
        regimes: The number of regimes in every fit, from 1 to 8.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the firms.
        starts: The number of random starting points in each fit.
        seed: Sets the random starting points.
        **options: Any of the following.

    Returns:
        A table indexed by `step`, where step 0 has no covariates. Its columns are the `covariate` that the step added
        (empty at step 0), the number of free `parameters`, the `log_likelihood`, the `bic`, and the
        `contagion_p_value`. That p-value is the one that `assess` would give with the covariates chosen so far.

    Raises:
        InputError: If there are no covariates to choose from.
    """
    require_whole(starts, "starts", 1, MAX_STARTS)
    data = prepare(counts, covariates, exposure)
    if data.covariates is None:
        raise InputError("There are no covariates to choose from. Give them with --use.")
    candidates = data.covariates

    def fit_subset(names: list[str]) -> _SubsetFit:
        subset = data._replace(covariates=candidates[names] if names else None)
        subset_options = options if names else _without_covariate_options(options)
        objective = build_objective(subset, regimes, **subset_options)
        results = optimize_from_starts(objective, random_starts(key_from(seed), objective, starts))
        log_likelihood = float(best_result(results).value)
        parameters = objective.parameter_map.size
        observations = subset.observations_after(objective.model._presample)
        return _SubsetFit(
            names=names,
            data=subset,
            template=objective.model,
            parameters=parameters,
            log_likelihood=log_likelihood,
            bic=parameters * np.log(observations) - 2 * log_likelihood,
        )

    current = fit_subset([])
    rows = [_step_row(current, seed)]
    while len(current.names) < len(candidates.columns):
        try:
            trials = [fit_subset([*current.names, name]) for name in candidates.columns if name not in current.names]
        except TooShortError:
            break
        best = min(trials, key=lambda trial: trial.bic)
        if not best.bic < current.bic:
            break
        current = best
        rows.append(_step_row(current, seed))
    return pd.DataFrame(rows).rename_axis("step")


def _step_row(subset: _SubsetFit, seed: int) -> dict[str, str | float]:
    return {
        "covariate": subset.names[-1] if subset.names else "",
        "parameters": subset.parameters,
        "log_likelihood": subset.log_likelihood,
        "bic": subset.bic,
        "contagion_p_value": verdicts.contagion_p_value(OverdispersedFits(subset.data, subset.template, seed)),
    }


def _without_covariate_options(options: DistributionAndModelOptions) -> DistributionAndModelOptions:
    """For the first step, whose model has no effects to share or fix, and nothing to move its transitions."""
    kept = options.copy()
    fixed = options.get("fixed")
    if isinstance(fixed, Mapping):
        kept["fixed"] = {name: value for name, value in fixed.items() if not name.startswith("effects")}
    kept["shared"] = [name for name in options.get("shared", ()) if name != "effects"]
    kept["switching"] = False
    return kept
