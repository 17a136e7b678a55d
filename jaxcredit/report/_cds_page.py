"""The reports of an intensity's posterior, filter and forecast comparison."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit import cds
from jaxcredit._base import calendars
from jaxcredit._base.errors import listing
from jaxcredit._base.tenors import benchmark_maturity, tenor_name
from jaxcredit.cds import ForecastComparison, IntensityFilter, IntensityPosterior
from jaxcredit.cds.internal import model_name
from jaxcredit.report import _cds_plots as plots
from jaxcredit.report._inference_pages import posterior_plot
from jaxcredit.report._page import Page, Plot, parameter_summary
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Table


def intensity_page(
    posterior: IntensityPosterior,
    shade: Shade,
    baseline: IntensityPosterior | None = None,
    comparison: ForecastComparison | None = None,
) -> Page:
    fits = {model_name(each.model): each for each in (posterior, baseline) if each is not None}
    missing = posterior.spreads.dropna(how="all").isna().sum().rename(tenor_name)
    forecasts = _forecasts(fits, comparison)
    summary = {
        "observations": posterior.observations,
        "parameters": parameter_summary(posterior),
        "converged": all(each.converged for each in fits.values()),
        "chains": posterior.diverging.shape[0],
        "draws": posterior.diverging.shape[1],
        "missing": missing.to_dict(),
        "forecast": forecasts.reset_index().to_dict("records"),
    }
    checks = pd.concat({name: each.residual_checks for name, each in fits.items()}, names=["model"])
    tables = [
        Table("parameters", posterior.table(), f"Parameters of {model_name(posterior.model)}", printed=True),
        Table("forecast", forecasts, "The paper's models: next par spread in bp, and a seller's 99% value at risk"),
        Table("residual-checks", checks, "Residuals, which should be standard normal and uncorrelated"),
        Table("missing", missing.to_frame("missing quotes").rename_axis("maturity"), "Missing quotes"),
        Table("states", posterior.states.rename_axis("date")),
        Table("predictions", posterior.predictions().rename(columns=tenor_name).rename_axis("date")),
    ]
    warnings = list(dict.fromkeys(text for each in fits.values() for text in each.warnings))
    findings = _findings(posterior, missing, forecasts)
    page = Page(
        "The default intensity behind CDS spreads",
        posterior,
        findings,
        summary,
        _plots(posterior, baseline, shade),
        tables,
        warnings,
    )
    if baseline is not None:
        page.summary["cir_parameters"] = parameter_summary(baseline)
        page.tables.insert(1, Table("cir-parameters", baseline.table().drop("alpha"), "Parameters of CIR"))
        page.saved["cir.npz"] = baseline
    if comparison is not None:
        held_out = comparison_page(comparison, shade)
        page.findings += held_out.findings
        page.summary["comparison"] = held_out.summary["comparison"]
        page.plots.insert(3, held_out.plots[0])
        page.tables += held_out.tables
        page.warnings += [text for text in held_out.warnings if text not in page.warnings]
        page.saved["comparison.npz"] = comparison
    return page


def comparison_page(comparison: ForecastComparison, shade: Shade) -> Page:
    gains = comparison.differences
    test = {
        "holdout_from": gains.index[0],
        "observations": len(gains),
        "mean_gain": gains.mean(),
        "statistic": comparison.statistic,
        "p_value": comparison.p_value,
        "hac_statistic": comparison.hac_statistic(),
    }
    states = comparison.filtered.states.join(comparison.baseline.states.add_suffix("_baseline")).rename_axis("date")
    caption = (
        "Each date uses only the quotes up to it. The last panel adds up the gain over CIR in day-ahead forecasts."
    )
    return Page(
        "Density forecasts out of sample",
        comparison,
        comparison._paragraphs(),
        {"observations": len(gains), "comparison": test},
        [Plot("Out of sample", caption, lambda: plots.plot_holdout(comparison, shade=shade))],
        [Table("holdout", states)],
        list(comparison.warnings),
    )


def filter_page(filtered: IntensityFilter) -> Page:
    summary = {"observations": filtered.observations, "log_likelihood": filtered.log_likelihood}
    tables = [Table("states", filtered.states.rename_axis("date"), "Filtered states")]
    return Page(
        "The filtered intensity", filtered, filtered._paragraphs(), summary, [], tables, list(filtered.warnings)
    )


def _forecasts(fits: dict[str, IntensityPosterior], comparison: ForecastComparison | None) -> pd.DataFrame:
    """From the last date there is, held out or not."""
    latest: list[Any] = list(fits.values()) if comparison is None else [comparison.filtered, comparison.baseline]
    rows = {}
    for name, each in zip(fits, latest, strict=True):
        market = each._market
        maturity = benchmark_maturity(market.spreads)
        years = market.maturities_after(1)[market.spreads.columns.get_loc(maturity)]
        state = (each.model, each.states["business_intensity"].iloc[-1], market.dt)
        terms = {"rate": market.curve(-1), "recovery": market.recovery.iloc[-1]}
        quantiles = 1e4 * cds.forecast(*state, maturities=[years], **terms).iloc[0].rename("{:.1%}".format)
        risk = cds.value_at_risk(*state, maturity=years, **terms)
        rows[name] = {"after": market.spreads.index[-1], "maturity": maturity, **quantiles, "value_at_risk": risk}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")


def _findings(posterior: IntensityPosterior, missing: pd.Series, forecasts: pd.DataFrame) -> list[str]:
    states, index, ahead = posterior.states, posterior.states.index, forecasts.iloc[0]
    gaps = listing((f"{count} at {name}" for name, count in missing[missing > 0].items()), 12) or "none"
    broken = " ".join(f"{text.partition('. ')[0]}." for text in posterior._misfits())  # the warnings have the rest
    findings = [
        f"The paper's model is fitted to {posterior.observations:,} dates, {calendars.span(index[0], index[-1])}, and "
        f"misses a typical quote by {posterior.params['noise']:.0%}. Missing quotes: {gaps}.",
        *([f"It does not describe these quotes. {broken}"] if broken else []),
        f"The default intensity peaked at {1e4 * states['intensity'].max():,.0f} bp a year on "
        f"{calendars.iso(states['intensity'].idxmax())}, and ended at {1e4 * states['intensity'].iloc[-1]:,.0f} bp.",
    ]
    if np.isfinite(posterior.model.alpha):
        low, high = posterior.conf_int().loc["alpha"]
        bursts = listing(
            f"{calendars.iso(date)} ({speed:.3g} times)" for date, speed in states["clock"].iloc[1:].nlargest(3).items()
        )
        findings.append(
            f"The clock's precision alpha is {posterior.params['alpha']:,.1f} (95%: {low:,.1f} to {high:,.1f}); the "
            f"lower, the burstier. Business time ran fastest on {bursts}."
        )
    tails = " and ".join(f"{row['99.9%']:,.0f} bp under {name}" for name, row in forecasts.iterrows())
    findings.append(
        f"On the date after {calendars.iso(ahead['after'])} its {tenor_name(ahead['maturity'])} spread, without the "
        f"errors, has median {ahead['50.0%']:,.0f} bp. Its 99.9% quantile is {tails}."
    )
    return findings


def _plots(posterior: IntensityPosterior, baseline: IntensityPosterior | None, shade: Shade) -> list[Plot]:
    return [
        Plot(
            "Changes in the spread",
            "Quiet stretches broken by large moves are what the random clock is for.",
            lambda: plots.plot_changes(posterior, shade=shade),
        ),
        Plot(
            "Spreads, intensity and clock",
            "Posterior means given all the fitted dates. A clock of 10 means ten days' worth of volatility in one.",
            lambda: plots.plot_intensity(posterior, baseline, shade=shade),
        ),
        Plot(
            "Fitted curves",
            "Quotes and the models' curves on a calm, a typical and a stressed date.",
            lambda: plots.plot_fitted_curves(posterior, baseline),
        ),
        posterior_plot(posterior),
    ]
