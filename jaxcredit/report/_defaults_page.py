"""The report of a default-count fit."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import FitError, InputError, listing, plural
from jaxcredit.defaults import Assessment, CountFit, ProbabilityBound, RegimeTest, StressTest, assess
from jaxcredit.defaults.internal import MIX, RECOMMENDED, count_words, distribution_of, probability_words
from jaxcredit.inference import Backtest, Posterior
from jaxcredit.report import _defaults_plots as plots
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._inference_pages import posterior_plot
from jaxcredit.report._page import FINDING, NEWS, Beside, Page, Plot, fit_summary, parameter_summary, records
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Table

_SCENARIOS_IN_WORDS = 3  # the tables have them all


def count_page(fit: CountFit, beside: Beside, shade: Shade, forecast: pd.DataFrame) -> Page:
    regimes = fit.regimes().join(fit.contagion_test().rename(columns={"std_error": "contagion_error"}))
    forecast, assessment, cautions = _with_flag(forecast), beside.take(Assessment), []
    recommended = beside.take(pd.DataFrame, RECOMMENDED)
    try:
        assessment = assessment or assess(fit)
        recommended = assessment.forecast(len(forecast)) if recommended is None else recommended
    except (InputError, FitError) as error:
        cautions.append(
            f"{'The recommended forecast is' if assessment else 'The tests for regimes and contagion are'} left out. "
            f"{error}"
        )
    scores = fit.scores()
    summary = fit_summary(fit) | {
        "starts": len(fit.start_log_likelihoods),
        "starts_at_best": fit.starts_at_best,
        "mse": fit.mse,
        "scores": scores.mean().to_dict(),
        "scores_are": "in sample",
        "covariates": [] if fit.covariates is None else list(fit.covariates.columns),
        "regimes": records(regimes),
        "forecast": records(forecast),
        "distribution": distribution_of(fit.model),
        **{name: bool(assessment and getattr(assessment, name)) for name in ("contagion_found", "regimes_found")},
        **{name: assessment and getattr(assessment, name) for name in ("contagion_p_value", "regimes_p_value")},
    }
    kinds = {kind: fit.probabilities(kind).add_prefix(f"{kind} ") for kind in ("predicted", "filtered", "smoothed")}
    by_date = [fit.predictions(), fit.residuals(), fit.residuals("one_step").rename("one_step_residual")]
    tables = [
        Table("parameters", fit.table(), "Parameters", printed=True),
        Table("regimes", regimes, "Regimes, with Wald tests of contagion that are conditional on the model"),
        Table("forecast", forecast, "The fitted model's forecast"),
        Table("probabilities", pd.concat(kinds.values(), axis=1).rename_axis("date")),
        Table("predictions", pd.concat([*by_date, fit.decomposition()], axis=1).join(scores).rename_axis("date")),
    ]
    if fit.covariates is not None:
        tables.append(Table("effects", fit.effects().rename_axis("date")))
    findings, drawn = _findings(fit, regimes, forecast), _plots(fit, shade, forecast, recommended)
    page = Page("Default counts", fit, findings, summary, drawn, tables, [*fit.warnings, *cautions])
    page.dates = fit.counts.dropna().index
    leading = [] if assessment is None else _add_assessment(page, assessment, recommended)
    if doubt := fit._data.doubt_about_last_count():
        leading.insert(0, doubt)
    if (bound := beside.take(ProbabilityBound)) is not None:
        other = bound_page(bound)
        page.summary["probability_bound"] = other.summary["probability_bound"]
        page.figures |= other.figures
        page.tables += other.tables
        page.saved["bound.npz"] = bound
        leading[:0] = other.findings
    leading[:0] = _add_stress_tests(page, list(iter(lambda: beside.take(StressTest), None)), assessment)
    if (backtest := beside.take(Backtest)) is not None:
        page.absorb(other := backtest_page(backtest, shade), "backtest.npz")
        leading, page.findings = leading + other.findings, page.findings[: -len(other.findings)]
    page.findings[:0] = leading
    _add_others(page, beside)
    return page


def bound_page(bound: ProbabilityBound) -> Page:
    figures = {name: getattr(bound, name) for name in ("estimate", "level", "correlation", "independent", "correlated")}
    summary = {"observations": len(bound.counts), "probability_bound": figures}
    table = Table("probability-bound", bound.table(), "The default probability for one firm and one period")
    page = Page("A book with few defaults", bound, bound._paragraphs(), summary, [], [table], [])
    page.figures = {"probability_bound": bound.independent}
    page.dates = bound.counts.index
    return page


def _with_flag(forecast: pd.DataFrame) -> pd.DataFrame:
    flag = forecast.attrs.get("flag")
    return (forecast.assign(flag=flag) if flag else forecast).rename_axis("date")


def _add_assessment(page: Page, assessment: Assessment, recommended: pd.DataFrame | None) -> list[str]:
    rival, counts = assessment.rival, assessment.fit.counts.dropna()
    page.summary |= {
        "overdispersed": assessment.overdispersed,
        "rival": fit_summary(rival) | {"is_better": assessment.rival_is_better},
        "candidates": records(assessment.candidates),
    }
    page.tables.append(Table("candidates", assessment.candidates, "The candidates, in sample, and their weights"))
    page.saved["assessment.npz"] = assessment
    page.figures = {"contagion": assessment.contagion_found, "regimes": assessment.regimes_found}
    page.alerts += [(FINDING, "Contagion is found.")] * assessment.contagion_found
    findings = [*assessment._verdicts(), *filter(None, [assessment._comparison()])]
    if recommended is None:
        return findings
    weights = listing(f"{name} ({weight:.0%})" for name, weight in recommended.attrs.get("weights", {}).items())
    recommended = _with_flag(recommended)
    first = recommended.iloc[0]
    page.figures |= {"last": counts.iloc[-1], "next": first["mean"], "next_99%": first["99%"]}
    page.figures |= first.filter(["default_probability"]).to_dict()
    if "flag" in first:
        page.alerts.append((FINDING, f"The forecast is flagged: {first['flag']}."))
    elif (ratio := first["mean"] / counts.mean()) > 1.5:
        page.alerts.append((NEWS + 1 - 1 / ratio, f"The forecast is {ratio:.1f} times the average count."))
    page.summary["recommended_forecast"] = records(recommended)
    page.tables.insert(1, Table("recommended-forecast", recommended, "The recommended forecast"))
    last = f"The last count is {counts.iloc[-1]:,.0f}, on {calendars.iso(counts.index[-1])}."
    return [
        f"{last} {_outlook('The recommended forecast', recommended, counts.index)} It draws on "
        f"{weights or 'the candidates'}.",
        *findings,
    ]


def _outlook(subject: str, forecast: pd.DataFrame, index: pd.Index) -> str:
    first, period = forecast.iloc[0], calendars.period_name(index)
    tail = f"; {first['99.9%']:,.0f} at 99.9%" if "99.9%" in first else ""
    interval = f"interval {first['lower']:,.0f} to {first['upper']:,.0f}{tail}"
    if "flag" in forecast:
        return (
            f"{subject} is flagged as not reliable, since {first['flag']}. Its median for the next {period} is "
            f"{first['median']:,.0f} ({interval})."
        )
    text = f"{subject} is {count_words(first['mean'])} defaults in the next {period} ({interval})"
    if len(forecast) > 1:
        text += f", and {count_words(forecast['mean'].sum())} over the next {len(forecast)}"
    if "default_probability" in first:
        text += f". That is a default probability of {probability_words(first['default_probability'])}"
    if "firms" in first:
        text += f", and a default rate of {probability_words(first['99.9%'] / first['firms'])} at 99.9%"
    return f"{text}."


def _add_stress_tests(page: Page, tests: list[StressTest], assessment: Assessment | None) -> list[str]:
    """The fitted model's, and perhaps the rival's. The findings lead with the one whose model is better."""
    for stress, prefix in zip(tests, ("", "rival-", *(f"other-{n}-" for n in range(len(tests)))), strict=False):
        page.summary[f"{prefix}scenarios".replace("-", "_")] = records(stress.totals)
        page.tables += [
            Table(f"{prefix}scenarios", stress.totals),
            Table(f"{prefix}scenario-summary", _stress_summary(stress), f"Cumulative defaults, under {stress.title}"),
            Table(f"{prefix}scenario-paths", stress.paths),
        ]
        page.saved[f"{prefix}scenarios.npz"] = stress
        page.warnings += stress.warnings
    if not tests:
        return []
    best, *others = tests[::-1] if assessment is not None and assessment.rival_is_better else tests
    caption = f"Cumulative defaults under {best.title}."
    page.plots.insert(0, Plot("Scenarios", caption, lambda: plots.plot_scenarios(best)))
    answers = [best._answer(name) for name in best._compared()[:_SCENARIOS_IN_WORDS]]
    if answers:
        answers[0] = f"Over the next {best._span()}, the scenario {answers[0]}"
    names = sorted(best.totals.index, key=lambda name: name == MIX)[: 2 * _SCENARIOS_IN_WORDS]
    totals = f"Those figures are under {best.title}. " if answers else f"Over {best._span()}, under {best.title}. "
    totals += f"Defaults in each scenario: {'; '.join(map(best._finding, names))}."
    if answers and assessment is not None:
        totals += " Compare them with each other: the forecast below pools other models, over its own horizon."
    # The other model's answer goes with the diagnostics, after the findings on the fit.
    page.findings += [
        f"Under {each.title}, which BIC does not prefer, {each._difference(name)}"
        for each in others
        for name in best._compared()[:1]
    ]
    return [*answers, totals]


def _stress_summary(stress: StressTest) -> pd.DataFrame:
    """A column for each scenario, which fits the page."""
    figures = stress.totals.drop(columns="flag").rename(columns=lambda name: name.replace("_", " "))
    return figures.T.rename_axis(index="measure", columns=None)


def _add_others(page: Page, beside: Beside) -> None:
    if (table := beside.take(pd.DataFrame, "regimes")) is not None:
        page.tables.append(Table("regime-comparison", table, "Numbers of regimes compared", printed=True))
        page.summary["regime_comparison"] = records(table)
        page.findings.append(
            f"As the number of regimes, AIC prefers {table.aic.idxmin()} and BIC {table.bic.idxmin()}."
        )
    if (table := beside.take(pd.DataFrame, "regimes", "distribution")) is not None:
        page.tables.append(Table("model-comparison", table, "Models compared", printed=True))
        page.summary["model_comparison"] = records(table)
        count, law = table.bic.idxmin()
        page.findings.append(f"Of all the models compared, BIC prefers {plural(count, f'{law} regime')}.")
    if (table := beside.take(pd.DataFrame, "step")) is not None:
        page.tables.append(Table("covariate-selection", table, "Covariates chosen one after another", printed=True))
        page.summary["covariate_selection"] = records(table)
        page.findings.append(f"Of the covariates, BIC chooses {listing(table['covariate'][1:], 30) or 'none'}.")
    if (table := beside.take(pd.DataFrame, "covariate")) is not None:
        page.tables.append(Table("covariate-comparison", table, "Covariates compared, one at a time", printed=True))
        page.summary["covariate_comparison"] = records(table)
    if (test := beside.take(RegimeTest)) is not None:
        page.findings += test._paragraphs()
        page.summary["regime_test"] = {"statistic": test.statistic, "p_value": test.p_value}
        page.warnings += test.warnings
    if (posterior := beside.take(Posterior)) is not None:
        page.tables.append(Table("posterior", posterior.table(), "Posterior", printed=True))
        page.plots.append(posterior_plot(posterior))
        page.summary["posterior"] = parameter_summary(posterior)
        page.saved["posterior.npz"] = posterior
        page.warnings += posterior.warnings


def _findings(fit: CountFit, regimes: pd.DataFrame, forecast: pd.DataFrame) -> list[str]:
    period, index = calendars.period_name(fit.counts.index), fit.counts.index
    findings = [
        f"{plural(int(fit.counts.sum()), 'default')} in {plural(fit.observations, period)}, "
        f"{calendars.span(index[0], index[-1])}, fitted with {plural(len(regimes), 'regime')}. The log-likelihood is "
        f"{fit.log_likelihood:.2f}, reached by {fit.starts_at_best} of {len(fit.start_log_likelihoods)} starts."
    ]
    for regime, row in regimes.iterrows():
        lasts = (
            f" It holds {row.stationary:.0%} of the time, in spells of about "
            f"{plural(round(min(row.duration, 1e9)), period)}."
        )
        findings.append(
            f"In the fit, regime {regime} averages {count_words(row.mean_count)} defaults a {period}."
            f"{lasts if len(regimes) > 1 and row.duration < 10 * len(index) and fit.model.switching is None else ''} "
            f"{_contagion_words(row)}"
        )
    if fit.covariates is not None:
        names = ", ".join(f"{number} is {name}" for number, name in enumerate(fit.covariates.columns, 1))
        findings.append(f"In effects[regime,covariate], covariate {names}.")
    now = fit.probabilities().iloc[-1]
    state = f"At the end the fit is in {now.idxmax()} with probability {now.max():.0%}. " if len(now) > 1 else ""
    return [*findings, state + _outlook("The fitted model's own forecast", forecast, index)]


def _contagion_words(row: pd.Series) -> str:
    error = (
        "no standard error"
        if np.isnan(row.p_value)
        else f"standard error {row.contagion_error:.2f}, conditional on the model"
    )
    return f"Its coefficient on the last count is {row.contagion:.2f} ({error})."


def _plots(fit: CountFit, shade: Shade, forecast: pd.DataFrame, recommended: pd.DataFrame | None) -> list[Plot]:
    counts = Plot(
        "Counts and regimes",
        "Each count in the colour of its most likely regime. The intensity uses the smoothed probabilities.",
        lambda: plots.plot_counts(fit, shade=shade),
    )
    probabilities = Plot(
        "Regime probabilities",
        "Smoothed probabilities use the whole series; filtered ones only the counts up to each date.",
        lambda: plots.plot_probabilities(fit, shade=shade),
    )
    effects = Plot(
        "Covariate effects",
        "Each regime's effect, weighted by the smoothed probabilities.",
        lambda: plots.plot_effects(fit, shade=shade),
    )
    return [
        counts,
        *([probabilities] if fit.model.regimes > 1 else []),
        Plot(
            "Forecast",
            "The fitted model's forecast."
            if recommended is None
            else "The recommended forecast, with the uncertainty of the parameters. Below, the fitted model's regimes.",
            lambda: plots.plot_count_forecast(
                fit,
                forecast
                if recommended is None
                else forecast.assign(**{name: recommended[name].to_numpy() for name in ("mean", "lower", "upper")}),
            ),
        ),
        Plot(
            "Parts of the intensity",
            "What the intercepts, any covariates and past defaults each add to the log intensity.",
            lambda: plots.plot_decomposition(fit, shade=shade),
        ),
        *([] if fit.covariates is None else [effects]),
        Plot(
            "Autocorrelations",
            "A good model leaves residuals inside the grey band, which holds 95% of white noise.",
            lambda: plots.plot_autocorrelations(fit),
        ),
        Plot(
            "Residual checks",
            f"The Pearson residuals have mean square {fit.mse:.2f}; 1 is ideal. Squared errors should average near "
            "the line for Poisson counts, and the PIT should be flat.",
            lambda: plots.plot_residual_checks(fit),
        ),
    ]
