"""The report of a default-count fit, and that of a bound on a default probability.

`count_page` starts a page with the fit. Each `_add_…` function then adds one further result's summary, tables and plots
to it, and returns that result's findings, which `count_page` puts in order. The sentences are in `_defaults_findings`,
the tables in `_defaults_tables`, and the figures in `_defaults_plots`.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from jaxcredit._base.errors import FitError, InputError, listing
from jaxcredit.defaults import Assessment, CountFit, ProbabilityBound, RegimeTest, StressTest, assess
from jaxcredit.defaults.internal import (
    RECOMMENDED,
    bound_finding,
    contagion_verdict,
    distribution_of,
    last_count_caution,
    regime_test_finding,
    regimes_in_words,
    regimes_verdict,
    rival_comparison,
)
from jaxcredit.inference import Backtest, Posterior
from jaxcredit.report import _defaults_findings as findings
from jaxcredit.report import _defaults_plots as plots
from jaxcredit.report import _defaults_tables as tables
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._inference_pages import posterior_plot
from jaxcredit.report._influence import add_influence
from jaxcredit.report._page import FINDING, NEWS, Beside, Page, Plot, fit_summary, parameter_summary, records
from jaxcredit.report._residual_plots import plot_residual_checks
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Table

_HIGH_FORECAST = 1.5  # times the average count, above which a book's index draws attention to a name


class _Assessed(NamedTuple):
    """What could be had of the verdicts and the recommended forecast."""

    assessment: Assessment | None
    recommended: pd.DataFrame | None
    cautions: list[str]  # why either is missing


def count_page(fit: CountFit, beside: Beside, shade: Shade, forecast: pd.DataFrame) -> Page:
    """The findings lead with the answers: scenarios, the forecast, and the verdicts. The fit's own details follow."""
    forecast = _with_flag_column(forecast)
    assessment, recommended, cautions = _assessed(fit, beside, steps=len(forecast))
    regimes = fit.regimes().join(fit.contagion_test().rename(columns={"std_error": "contagion_error"}))
    scores = fit.scores()
    page = Page(
        title="Default counts",
        result=fit,
        findings=[],
        summary=_fit_fields(fit, regimes, scores, forecast) | _verdict_fields(assessment),
        plots=_fit_plots(fit, shade, forecast, recommended),
        tables=tables.fit_tables(fit, regimes, scores, forecast),
        warnings=[*fit.warnings, *cautions],
        dates=fit.counts.dropna().index,
    )

    verdict_findings = _add_assessment(page, assessment)
    forecast_findings = [] if assessment is None else _add_recommended_forecast(page, fit, recommended)
    bound_findings = _add_bound(page, beside.take(ProbabilityBound))
    stress_findings, other_stress_findings = _add_stress_tests(page, beside, assessment)
    backtest_findings = _add_backtest(page, beside.take(Backtest), shade)
    comparison_findings = _add_comparisons(page, beside)
    regime_test_findings = _add_regime_test(page, beside.take(RegimeTest))
    _add_posterior(page, beside.take(Posterior))

    in_order = [
        *stress_findings,
        *bound_findings,
        last_count_caution(fit),
        *forecast_findings,
        *verdict_findings,
        *backtest_findings,
        *findings.fit_findings(fit, regimes, forecast),
        *other_stress_findings,
        *comparison_findings,
        *regime_test_findings,
    ]
    page.findings = [finding for finding in in_order if finding]
    add_influence(page, fit, shade, _contagion_by_strength(fit))
    return page


def _contagion_by_strength(fit: CountFit) -> dict[str, str]:
    """Each regime's contagion in words, with the strongest evidence first, since the verdict rests on that."""
    if fit.model.regimes == 1:
        return {"contagion": "the contagion"}
    regimes = fit.contagion_test()["z"].sort_values(ascending=False).index
    return {f"contagion[{regime}]": f"the contagion in regime {regime}" for regime in regimes}


def bound_page(bound: ProbabilityBound) -> Page:
    """For a book whose defaults are too few for any fit."""
    fields = {
        "estimate": bound.estimate,
        "level": bound.level,
        "correlation": bound.correlation,
        "independent": bound.independent,
        "correlated": bound.correlated,
    }
    return Page(
        title="A book with few defaults",
        result=bound,
        findings=[bound_finding(bound)],
        summary={"observations": len(bound.counts), "probability_bound": fields},
        plots=[],
        tables=[tables.bound_table(bound)],
        warnings=[],
        figures={"probability_bound": bound.independent},
        dates=bound.counts.index,
    )


def _assessed(fit: CountFit, beside: Beside, steps: int) -> _Assessed:
    """The assessment and its forecast as the caller gave them, or else made here."""
    assessment = beside.take(Assessment)
    recommended = beside.take(pd.DataFrame, RECOMMENDED)
    try:
        if assessment is None:
            assessment = assess(fit)
        if recommended is None:
            recommended = assessment.forecast(steps)
    except (InputError, FitError) as error:
        subject = "The tests for regimes and contagion are" if assessment is None else "The recommended forecast is"
        return _Assessed(assessment, recommended, [f"{subject} left out. {error}"])
    return _Assessed(assessment, recommended, [])


def _with_flag_column(forecast: pd.DataFrame) -> pd.DataFrame:
    """CSV and JSON have no `attrs`, so a flag becomes a column."""
    flag = forecast.attrs.get("flag")
    if flag:
        forecast = forecast.assign(flag=flag)
    return forecast.rename_axis("date")


def _fit_fields(fit: CountFit, regimes: pd.DataFrame, scores: pd.DataFrame, forecast: pd.DataFrame) -> dict[str, Any]:
    return fit_summary(fit) | {
        "starts": len(fit.start_log_likelihoods),
        "starts_at_best": fit.starts_at_best,
        "mse": fit.mse,
        "scores": scores.mean().to_dict(),
        "scores_are": "in sample",
        "covariates": [] if fit.covariates is None else list(fit.covariates.columns),
        "regimes": records(regimes),
        "forecast": records(forecast),
        "distribution": distribution_of(fit.model),
    }


def _verdict_fields(assessment: Assessment | None) -> dict[str, bool | float | None]:
    """The summary has these even if the tests could not be run."""
    if assessment is None:
        return {"contagion_found": False, "regimes_found": False, "contagion_p_value": None, "regimes_p_value": None}
    return {
        "contagion_found": assessment.contagion_found,
        "regimes_found": assessment.regimes_found,
        "contagion_p_value": assessment.contagion_p_value,
        "regimes_p_value": assessment.regimes_p_value,
    }


def _add_assessment(page: Page, assessment: Assessment | None) -> list[str]:
    if assessment is None:
        return []
    page.summary |= {
        "overdispersed": assessment.overdispersed,
        "rival": fit_summary(assessment.rival) | {"is_better": assessment.rival_is_better},
        "candidates": records(assessment.candidates),
    }
    page.tables.append(tables.candidates_table(assessment))
    page.saved["assessment.npz"] = assessment
    page.figures |= {"contagion": assessment.contagion_found, "regimes": assessment.regimes_found}
    if assessment.contagion_found:
        page.alerts.append((FINDING, "Contagion is found."))
    return [contagion_verdict(assessment), regimes_verdict(assessment), rival_comparison(assessment)]


def _add_recommended_forecast(page: Page, fit: CountFit, recommended: pd.DataFrame | None) -> list[str]:
    if recommended is None:
        return []
    recommended = _with_flag_column(recommended)
    page.summary["recommended_forecast"] = records(recommended)
    page.tables.insert(1, tables.forecast_table("recommended-forecast", recommended, "The recommended forecast"))

    counts = fit.counts.dropna()
    next_date = recommended.iloc[0]
    page.figures |= {"last": counts.iloc[-1], "next": next_date["mean"], "next_99%": next_date["99%"]}
    if "default_probability" in next_date:
        page.figures["default_probability"] = next_date["default_probability"]
    ratio = next_date["mean"] / counts.mean()
    if "flag" in next_date:
        page.alerts.append((FINDING, f"The forecast is flagged: {next_date['flag']}."))
    elif ratio > _HIGH_FORECAST:
        urgency = NEWS + 1 - 1 / ratio  # it rises with the ratio, and stays below the next level
        page.alerts.append((urgency, f"The forecast is {ratio:.1f} times the average count."))
    return [findings.recommended_finding(counts, recommended)]


def _add_bound(page: Page, bound: ProbabilityBound | None) -> list[str]:
    if bound is None:
        return []
    alone = bound_page(bound)
    page.summary["probability_bound"] = alone.summary["probability_bound"]
    page.figures |= alone.figures
    page.tables += alone.tables
    page.saved["bound.npz"] = bound
    return alone.findings


def _add_stress_tests(page: Page, beside: Beside, assessment: Assessment | None) -> tuple[list[str], list[str]]:
    """The first stress test is the fitted model's, and a second is the rival's.

    Returns:
        The findings under the model that BIC prefers, which lead the report; and those under the others.
    """
    by_prefix: dict[str, StressTest] = {}
    for prefix in _stress_prefixes():
        stress = beside.take(StressTest)
        if stress is None:
            break
        by_prefix[prefix] = stress
        page.summary[f"{prefix}scenarios".replace("-", "_")] = records(stress.totals)
        page.saved[f"{prefix}scenarios.npz"] = stress
        page.warnings += stress.warnings
    if not by_prefix:
        return [], []

    ranked = list(by_prefix.items())
    if assessment is not None and assessment.rival_is_better:
        ranked.reverse()
    page.tables[:0] = [table for prefix, stress in ranked for table in tables.stress_tables(stress, prefix)]
    preferred, *others = [stress for _, stress in ranked]
    caption = (
        f"The total defaults from the first date of the scenarios on, under {preferred.title}. Where the median stands "
        "above the baseline's, the scenario adds defaults."
    )
    page.plots.insert(0, Plot("Scenarios", caption, partial(plots.plot_scenarios, preferred)))
    return (
        findings.stress_findings(preferred, beside_forecast=assessment is not None),
        findings.other_stress_findings(preferred, others),
    )


def _stress_prefixes() -> Iterator[str]:
    """What the names of each stress test's files start with."""
    yield ""
    yield "rival-"
    for number in count():
        yield f"other-{number}-"


def _add_backtest(page: Page, backtest: Backtest | None, shade: Shade) -> list[str]:
    if backtest is None:
        return []
    alone = backtest_page(backtest, shade)
    page.absorb(dataclasses.replace(alone, findings=[]), "backtest.npz")
    return alone.findings


def _add_comparisons(page: Page, beside: Beside) -> list[str]:
    """The tables that compare models or covariates. Each is known by the names of its index."""
    sentences = []

    by_regimes = beside.take(pd.DataFrame, "regimes")
    if by_regimes is not None:
        page.tables.append(tables.comparison_table("regime-comparison", by_regimes, "Numbers of regimes compared"))
        page.summary["regime_comparison"] = records(by_regimes)
        sentences.append(
            f"As the number of regimes, AIC prefers {by_regimes['aic'].idxmin()} and BIC {by_regimes['bic'].idxmin()}."
        )

    by_model = beside.take(pd.DataFrame, "regimes", "distribution")
    if by_model is not None:
        page.tables.append(tables.comparison_table("model-comparison", by_model, "Models compared"))
        page.summary["model_comparison"] = records(by_model)
        regimes, distribution = by_model["bic"].idxmin()
        sentences.append(f"Of all the models compared, BIC prefers {regimes_in_words(regimes, distribution)}.")

    selection = beside.take(pd.DataFrame, "step")
    if selection is not None:
        page.tables.append(tables.selection_table(selection))
        page.summary["covariate_selection"] = records(selection)
        chosen = selection["covariate"][1:]
        sentences.append(f"Of the covariates, BIC chooses {listing(chosen, limit=len(chosen)) or 'none'}.")

    by_covariate = beside.take(pd.DataFrame, "covariate")
    if by_covariate is not None:
        page.tables.append(tables.covariate_comparison_table(by_covariate))
        page.summary["covariate_comparison"] = records(by_covariate)
    return sentences


def _add_regime_test(page: Page, test: RegimeTest | None) -> list[str]:
    if test is None:
        return []
    page.summary["regime_test"] = {"statistic": test.statistic, "p_value": test.p_value}
    page.warnings += test.warnings
    return [regime_test_finding(test)]


def _add_posterior(page: Page, posterior: Posterior | None) -> None:
    if posterior is None:
        return
    page.tables.append(Table("posterior", posterior.table(), "Posterior", printed=True))
    page.plots.append(posterior_plot(posterior))
    page.summary["posterior"] = parameter_summary(posterior)
    page.saved["posterior.npz"] = posterior
    page.warnings += posterior.warnings


def _fit_plots(fit: CountFit, shade: Shade, forecast: pd.DataFrame, recommended: pd.DataFrame | None) -> list[Plot]:
    shown = [
        Plot(
            "Counts and regimes",
            "Each count has the colour of its most probable regime. The line is the count that the model expects, "
            "with the regimes' probabilities taken from the whole series.",
            partial(plots.plot_counts, fit, shade=shade),
        )
    ]
    if fit.model.regimes > 1:
        caption = "Smoothed probabilities use the whole series; filtered ones only the counts up to each date."
        shown.append(Plot("Regime probabilities", caption, partial(plots.plot_probabilities, fit, shade=shade)))
    shown.append(_forecast_plot(fit, forecast, recommended))

    caption = (
        "What the intercepts (baseline), any covariates and seasons (systematic) and past defaults (contagion) each "
        "add to the log intensity."
    )
    shown.append(Plot("Parts of the intensity", caption, partial(plots.plot_decomposition, fit, shade=shade)))
    if fit.covariates is not None:
        caption = (
            "What one more unit of each covariate adds to the log intensity: the regimes' effects, weighted by their "
            "smoothed probabilities."
        )
        shown.append(Plot("Covariate effects", caption, partial(plots.plot_effects, fit, shade=shade)))

    caption = (
        "A good model leaves about 95% of its residuals' autocorrelations inside the grey band, as white noise does."
    )
    shown.append(Plot("Autocorrelations", caption, partial(plots.plot_autocorrelations, fit)))
    caption = (
        f"Left: the Pearson residuals have the mean square {fit.mse:.2f}, where 1 is ideal. Middle: for Poisson counts "
        "the group means lie near the line, and for overdispersed ones above it. Right: where each count fell in its "
        "one-step prediction; the histogram is flat if the predictions are calibrated."
    )
    shown.append(Plot("Residual checks", caption, partial(plot_residual_checks, fit)))
    return shown


def _forecast_plot(fit: CountFit, forecast: pd.DataFrame, recommended: pd.DataFrame | None) -> Plot:
    """The pool has no regimes of its own, so its counts are drawn above the fitted model's regimes."""
    if recommended is None:
        caption = "The fitted model's forecast, and below it the probabilities of its regimes."
        return Plot("Forecast", caption, partial(plots.plot_count_forecast, fit, forecast))

    def draw() -> Figure:
        shown = forecast.assign(**{name: recommended[name].to_numpy() for name in ("mean", "lower", "upper")})
        shown.attrs = recommended.attrs
        return plots.plot_count_forecast(fit, shown)

    caption = (
        "The recommended forecast, which includes the uncertainty of the parameters. Below it are the probabilities of "
        "the fitted model's regimes."
    )
    return Plot("Forecast", caption, draw)
