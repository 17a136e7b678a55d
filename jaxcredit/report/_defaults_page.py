"""The report of a default-count fit."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import plural
from jaxcredit.defaults import CountFit, RegimeTest
from jaxcredit.inference import Posterior
from jaxcredit.report import _defaults_plots as plots
from jaxcredit.report._inference_pages import posterior_plot
from jaxcredit.report._page import Beside, Page, Plot, Table, fit_summary, p_value_words, parameter_summary, records
from jaxcredit.report._style import Shade


def count_page(fit: CountFit, beside: Beside, shade: Shade, forecast: pd.DataFrame) -> Page:
    regimes = fit.regimes().join(fit.contagion_test().rename(columns={"std_error": "contagion_error"}))
    forecast = forecast.rename_axis("date")
    scores = fit.scores()
    summary = fit_summary(fit) | {
        "starts": len(fit.start_log_likelihoods),
        "starts_at_best": fit.starts_at_best,
        "mse": fit.mse,
        "scores": scores.mean().to_dict(),
        "covariates": [] if fit.covariates is None else list(fit.covariates.columns),
        "regimes": records(regimes),
        "forecast": records(forecast),
    }
    kinds = {kind: fit.probabilities(kind).add_prefix(f"{kind} ") for kind in ("predicted", "filtered", "smoothed")}
    by_date = [fit.predictions(), fit.residuals(), fit.residuals("one_step").rename("one_step_residual")]
    tables = [
        Table("parameters", fit.table(), "Parameters", printed=True),
        Table("regimes", regimes, "Regimes, and the one-sided test of contagion"),
        Table("forecast", forecast, "Forecast"),
        Table("probabilities", pd.concat(kinds.values(), axis=1).rename_axis("date")),
        Table("predictions", pd.concat([*by_date, fit.decomposition()], axis=1).join(scores).rename_axis("date")),
    ]
    if fit.covariates is not None:
        tables.append(Table("effects", fit.effects().rename_axis("date")))
    findings = _findings(fit, regimes, forecast)
    page = Page(
        "Regimes in default counts", fit, findings, summary, _plots(fit, shade, forecast), tables, [*fit.warnings]
    )
    _add_others(page, beside)
    return page


def _add_others(page: Page, beside: Beside) -> None:
    if (table := beside.take(pd.DataFrame, "regimes")) is not None:
        page.tables.append(Table("regime-comparison", table, "Numbers of regimes compared", printed=True))
        page.summary["regime_comparison"] = records(table)
        page.findings.append(
            f"As the number of regimes, AIC prefers {table.aic.idxmin()} and BIC {table.bic.idxmin()}."
        )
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
        lasts = f" It holds {row.stationary:.0%} of the time, in spells of about {row.duration:,.0f} {period}s."
        findings.append(
            f"Regime {regime} averages {row.mean_count:,.2f} defaults a {period}."
            f"{lasts if len(regimes) > 1 and row.duration < 10 * len(index) else ''} {_contagion_words(row)}"
        )
    if fit.covariates is not None:
        names = ", ".join(f"{number} is {name}" for number, name in enumerate(fit.covariates.columns, 1))
        findings.append(f"In effects[regime,covariate], covariate {names}.")
    now, first = fit.probabilities().iloc[-1], forecast.iloc[0]
    state = f"At the end the series is in {now.idxmax()} with probability {now.max():.0%}. " if len(now) > 1 else ""
    findings.append(
        f"{state}Expect {first['mean']:,.1f} defaults in the next {period} (interval {first['lower']:,.0f} to "
        f"{first['upper']:,.0f})"
        + (f", and {forecast['mean'].sum():,.0f} over the next {len(forecast)}." if len(forecast) > 1 else ".")
    )
    return findings


def _contagion_words(row: pd.Series) -> str:
    if np.isnan(row.p_value):
        return f"Contagion ({row.contagion:.2f}) has no standard error here, so it is not tested."
    verdict = "significantly positive" if row.p_value < 0.05 else "not significantly positive"
    return f"Contagion is {verdict}: {row.contagion:.2f}, one-sided {p_value_words(row.p_value)}."


def _plots(fit: CountFit, shade: Shade, forecast: pd.DataFrame) -> list[Plot]:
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
            "Simulated from the fitted model. The intervals leave out the uncertainty of the parameters.",
            lambda: plots.plot_count_forecast(fit, forecast),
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
