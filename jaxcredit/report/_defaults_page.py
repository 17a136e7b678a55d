"""The report of a default-count fit."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import FitError, InputError, listing, plural
from jaxcredit.defaults import Assessment, CountFit, RegimeTest, StressTest, assess
from jaxcredit.defaults._data.design import distribution_of
from jaxcredit.defaults._data.future import MIX
from jaxcredit.defaults._results.assessment import RECOMMENDED
from jaxcredit.inference import Backtest, Posterior
from jaxcredit.report import _defaults_plots as plots
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._inference_pages import posterior_plot
from jaxcredit.report._page import FINDING, NEWS, Beside, Page, Plot, Table, fit_summary, parameter_summary, records
from jaxcredit.report._style import Shade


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
    leading = [] if assessment is None else _add_assessment(page, assessment, recommended)
    for number, stress in enumerate(iter(lambda: beside.take(StressTest), None)):
        leading.append(_add_stress(page, stress, "rival-" * bool(number)))
    if (backtest := beside.take(Backtest)) is not None:
        page.absorb(other := backtest_page(backtest, shade), "backtest.npz")
        leading, page.findings = leading + other.findings, page.findings[: -len(other.findings)]
    page.findings[:0] = leading
    _add_others(page, beside)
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
    if (ratio := first["mean"] / counts.mean()) > 1.5:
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
    if "flag" in forecast:
        return f"{subject} has no reliable figure, since {forecast['flag'].iloc[0]}."
    first, period = forecast.iloc[0], calendars.period_name(index)
    tail = f"; {first['99.9%']:,.0f} at 99.9%" if "99.9%" in first else ""
    total = f", and {forecast['mean'].sum():,.0f} over the next {len(forecast)}" if len(forecast) > 1 else ""
    chance = (
        f" That is a default probability of {first['default_probability']:.2%}"
        if "default_probability" in first
        else ""
    )
    chance += (
        f", and a default rate of {first['99.9%'] / first['firms']:.1%} at 99.9%."
        if "firms" in first
        else "." * bool(chance)
    )
    return (
        f"{subject} is {first['mean']:,.1f} defaults in the next {period} (interval {first['lower']:,.0f} to "
        f"{first['upper']:,.0f}{tail}){total}.{chance}"
    )


def _add_stress(page: Page, stress: StressTest, prefix: str) -> str:
    names = sorted(stress.totals.index, key=lambda name: name != MIX)
    page.summary[f"{prefix}scenarios".replace("-", "_")] = records(stress.totals)
    page.tables += [
        Table(f"{prefix}scenarios", stress.totals, f"Cumulative defaults by scenario, under {stress.title}"),
        Table(f"{prefix}scenario-paths", stress.paths),
    ]
    page.saved[f"{prefix}scenarios.npz"] = stress
    page.warnings += stress.warnings
    if not prefix:
        page.plots.insert(
            0, Plot("Scenarios", f"Cumulative defaults under {stress.title}.", lambda: plots.plot_scenarios(stress))
        )
    return f"Defaults from {stress._span()}, under {stress.title}. {'. '.join(map(stress._finding, names[:6]))}."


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
        f"{fit.counts.sum():,.0f} defaults in {plural(fit.observations, period)}, "
        f"{calendars.span(index[0], index[-1])}, fitted with {plural(len(regimes), 'regime')}. The log-likelihood is "
        f"{fit.log_likelihood:.2f}, reached by {fit.starts_at_best} of {len(fit.start_log_likelihoods)} starts."
    ]
    for regime, row in regimes.iterrows():
        lasts = (
            f" It holds {row.stationary:.0%} of the time, in spells of about "
            f"{plural(round(min(row.duration, 1e9)), period)}."
        )
        findings.append(
            f"In the fit, regime {regime} averages {row.mean_count:,.2f} defaults a {period}."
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
