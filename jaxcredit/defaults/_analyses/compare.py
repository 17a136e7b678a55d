"""Tables that compare numbers of regimes, distributions and single covariates."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd
from scipy import special

from jaxcredit._base.checks import require_choice
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._analyses.fit import estimate, fit_each
from jaxcredit.defaults._data.counts import align, prepare
from jaxcredit.defaults._data.objective import build_objective
from jaxcredit.defaults._data.options import (
    DISTRIBUTIONS,
    Distribution,
    DistributionAndModelOptions,
    ModelOptions,
    TermOptions,
    distribution_of,
    distribution_with,
)
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.inference.internal_kernels import entry_names


@untraced(USE_MAXIMIZE)
@document_options(DistributionAndModelOptions, ModelOptions, TermOptions)
def compare_regimes(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array | None = None,
    *,
    regimes: Sequence[int] = (1, 2, 3),
    exposure: pd.Series | Array | None = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Unpack[DistributionAndModelOptions],
) -> pd.DataFrame:
    """Fit several numbers of regimes and set them side by side, like the paper's Table 3.

    Args:
        counts: The defaults on each date, as a pandas Series or an array; NaN where one is missing.
        covariates: One column a covariate, with a value on every date. They are joined by date if they have dates.
        regimes: The numbers of regimes to fit, each from 1 to 8.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the firms.
        starts: The number of random starting points in each fit, by default 40 for each regime.
        seed: Sets the random starting points.
        **options: Any of the following.

    Returns:
        A table indexed by `regimes`. Its columns are the number of free `parameters`; `df`, the observations less that
        number; the `log_likelihood`; `mse`, the mean square of the Pearson residuals; `aic` and `bic`, where lower is
        better; whether the fit `converged`; and how many estimates are `flagged` as on a bound or unidentified.

    Raises:
        InputError: If the series is too short for one of the models.
    """
    data = prepare(counts, covariates, exposure)
    rows = {}
    for number in regimes:
        fit = estimate(data, build_objective(data, number, **options), starts, seed)
        rows[number] = _criteria(fit)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("regimes")


@untraced(USE_MAXIMIZE)
@document_options(ModelOptions, TermOptions)
def compare_models(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array | None = None,
    *,
    regimes: Sequence[int] = (1, 2, 3),
    distribution: Distribution = "poisson",
    exposure: pd.Series | Array | None = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Unpack[ModelOptions],
) -> pd.DataFrame:
    """Fit several numbers of regimes, each with and without a dispersion, and set them side by side.

    Args:
        counts: The defaults on each date, as a pandas Series or an array; NaN where one is missing.
        covariates: One column a covariate, with a value on every date. They are joined by date if they have dates.
        regimes: The numbers of regimes to fit, each from 1 to 8.
        distribution: "poisson" or "negative-binomial" to compare those two. "binomial" or "beta-binomial" to compare
            those two, which need the number of firms as the exposure.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the firms.
        starts: The number of random starting points in each fit, by default 40 for each regime.
        seed: Sets the random starting points.
        **options: Any of the following.

    Returns:
        A table indexed by `regimes` and `distribution`, without the models that the series is too short for. Its
        columns are the number of free `parameters`; `df`, the observations less that number; the `log_likelihood`;
        `mse`, the mean square of the Pearson residuals; `aic` and `bic`, where lower is better; whether the fit
        `converged`; and how many estimates are `flagged` as on a bound or unidentified.

    Raises:
        InputError: If the series is too short even for the smallest model.
    """
    require_choice(distribution, "distribution", DISTRIBUTIONS)
    link = DISTRIBUTIONS[distribution].link
    distributions = [distribution_with(link, has_dispersion=False), distribution_with(link, has_dispersion=True)]
    data = prepare(counts, covariates, exposure)
    fits = fit_each(data, sorted(regimes), distributions, options, starts=starts, seed=seed)
    rows = {(fit.model.regimes, distribution_of(fit.model)): _criteria(fit) for fit in fits}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["regimes", "distribution"])


@untraced(USE_MAXIMIZE)
@document_options(DistributionAndModelOptions, ModelOptions, TermOptions)
def compare_covariates(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array,
    *,
    regimes: int = 2,
    exposure: pd.Series | Array | None = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Unpack[DistributionAndModelOptions],
) -> pd.DataFrame:
    """Fit each covariate alone and set the fits side by side, like the paper's Table 5.

    Args:
        counts: The defaults on each date, as a pandas Series or an array; NaN where one is missing.
        covariates: One column for each covariate to try, with a value on every date. They are joined by date if they
            have dates.
        regimes: The number of regimes in every fit, from 1 to 8.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the firms.
        starts: The number of random starting points in each fit, by default 40 for each regime.
        seed: Sets the random starting points.
        **options: Any of the following.

    Returns:
        A table indexed by `covariate`. Its columns are the number of free `parameters`; `df`, the observations less
        that number; the `log_likelihood`; `mse`, the mean square of the Pearson residuals; `aic` and `bic`, where lower
        is better; whether the fit `converged`; and how many estimates are `flagged` as on a bound or unidentified. Then
        each regime j has three: `effect[j]`, the change in the log intensity for one unit of the covariate;
        `p_value[j]`, its two-sided Wald p-value; and `contagion_p_value[j]`, the one-sided one of the contagion.
    """
    without_covariates = prepare(counts, None, exposure)
    candidates = align(covariates, without_covariates.counts.index, "covariates")
    rows = {}
    for name, column in candidates.items():
        data = prepare(without_covariates.counts, column, without_covariates.exposure)
        fit = estimate(data, build_objective(data, regimes, **options), starts, seed)
        rows[name] = _criteria(fit) | _tests_by_regime(fit)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("covariate")


def _criteria(fit: CountFit) -> dict[str, float]:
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


def _tests_by_regime(fit: CountFit) -> dict[str, float]:
    """For a fit with one covariate: its effect in each regime, and the Wald tests of that effect and of contagion."""
    contagion_p_values = fit.contagion_test()["p_value"]
    columns = {}
    for regime, name in enumerate(entry_names("effects", (fit.model.regimes, 1)), 1):
        z = fit.params[name] / fit.std_errors[name]
        columns[f"effect[{regime}]"] = fit.params[name]
        columns[f"p_value[{regime}]"] = 2 * special.ndtr(-abs(z))
        columns[f"contagion_p_value[{regime}]"] = contagion_p_values[regime]
    return columns
