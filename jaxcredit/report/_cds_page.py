"""The reports of the paper's CDS model: its posterior, its filter, and the comparison of its forecasts."""

import numpy as np
import pandas as pd

from jaxcredit import cds
from jaxcredit._base import calendars
from jaxcredit._base.errors import listing
from jaxcredit._base.tenors import tenor_name
from jaxcredit.cds import ForecastComparison, IntensityFilter, IntensityPosterior
from jaxcredit.cds.internal import broken_assumptions, comparison_verdict, describe_filter, model_name, next_contract
from jaxcredit.report import _cds_plots as plots
from jaxcredit.report._inference_pages import posterior_plot
from jaxcredit.report._page import Page, Plot, parameter_summary
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Column, Table

_FASTEST_DATES = 3  # of the clock, that the findings name
_MOST_NAMED_TENORS = 12
_SHOWN_LEVELS = ["0.1%", "1.0%", "50.0%", "99.0%", "99.9%"]

_CHECK_COLUMNS = {"mean": Column("posterior mean", ".3f"), "std_dev": Column("posterior standard deviation", ".3f")}
_FILTER_COLUMNS = {
    "log_likelihood": Column("log-likelihood", ",.2f"),
    "intensity": Column("intensity a year", ".3%"),
    "business_intensity": Column("the same in business time", ".3%"),
    "clock": Column("business days in the day", ",.2f"),
    "ess": Column("effective particles", ",.0f"),
}


def intensity_page(
    posterior: IntensityPosterior,
    shade: Shade,
    baseline: IntensityPosterior | None = None,
    comparison: ForecastComparison | None = None,
) -> Page:
    """`baseline` is the posterior of plain CIR, on the same quotes."""
    posteriors = {model_name(posterior.model): posterior}
    if baseline is not None:
        posteriors[model_name(baseline.model)] = baseline
    chains, draws = posterior.diverging.shape
    missing = posterior.spreads.dropna(how="all").isna().sum().rename(tenor_name)
    forecasts = _forecasts(posteriors, comparison)
    holdout = None if comparison is None else comparison_page(comparison, shade)

    page = Page(
        title="The default intensity behind CDS spreads",
        result=posterior,
        findings=_findings(posterior, missing, forecasts),
        summary={
            "observations": posterior.observations,
            "parameters": parameter_summary(posterior),
            "converged": all(result.converged for result in posteriors.values()),
            "chains": chains,
            "draws": draws,
            "missing": missing.to_dict(),
            "forecast": forecasts.reset_index().to_dict("records"),
        },
        plots=_state_plots(posterior, baseline, shade),
        tables=[Table("parameters", posterior.table(), f"Parameters of {model_name(posterior.model)}", printed=True)],
        warnings=list(dict.fromkeys(text for result in posteriors.values() for text in result.warnings)),
    )
    if baseline is not None:
        page.summary["cir_parameters"] = parameter_summary(baseline)
        page.tables.append(Table("cir-parameters", baseline.table().drop("alpha"), "Parameters of CIR"))
        page.saved["cir.npz"] = baseline
    page.tables += [
        _forecast_table(forecasts),
        _check_table(posteriors),
        Table("missing", missing.to_frame("missing quotes").rename_axis("maturity"), "Missing quotes"),
        Table("states", posterior.states.rename_axis("date")),
        Table("predictions", posterior.predictions().rename(columns=tenor_name).rename_axis("date")),
    ]
    if holdout is not None:  # not `absorb`, since the holdout's count of observations must not replace the fit's
        page.findings += holdout.findings
        page.summary["comparison"] = holdout.summary["comparison"]
        page.plots += holdout.plots
        page.tables += holdout.tables
        page.warnings += [text for text in holdout.warnings if text not in page.warnings]
        page.saved["comparison.npz"] = comparison
    page.plots.append(posterior_plot(posterior))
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
        "Each date uses only the quotes up to it. The last panel adds up how much better each date's quotes were "
        f"forecast by {model_name(comparison.filtered.model)} than by {model_name(comparison.baseline.model)}."
    )
    return Page(
        title="Density forecasts out of sample",
        result=comparison,
        findings=[comparison_verdict(comparison)],
        summary={"observations": len(gains), "comparison": test},
        plots=[Plot("Out of sample", caption, lambda: plots.plot_holdout(comparison, shade=shade))],
        tables=[Table("holdout", states)],
        warnings=list(comparison.warnings),
    )


def filter_page(filtered: IntensityFilter) -> Page:
    return Page(
        title="The filtered intensity",
        result=filtered,
        findings=[describe_filter(filtered)],
        summary={"observations": filtered.observations, "log_likelihood": filtered.log_likelihood},
        plots=[],
        tables=[Table("states", filtered.states.rename_axis("date"), "Filtered states", columns=_FILTER_COLUMNS)],
        warnings=list(filtered.warnings),
    )


def _forecasts(posteriors: dict[str, IntensityPosterior], comparison: ForecastComparison | None) -> pd.DataFrame:
    """One row a model: the next par spread's quantiles in bp, and a seller's value at risk for a notional of one.

    They start from the last date there is, held out or not.
    """
    latest: list[IntensityPosterior | IntensityFilter] = list(posteriors.values())
    if comparison is not None:
        latest = [comparison.filtered, comparison.baseline]
    rows = {name: _forecast_row(result) for name, result in zip(posteriors, latest, strict=True)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")


def _forecast_row(result: IntensityPosterior | IntensityFilter) -> dict[str, object]:
    contract = next_contract(result)
    intensity = result.states["business_intensity"].iloc[-1]
    quantiles = cds.forecast(
        result.model,
        intensity,
        contract.horizon,
        maturities=[contract.maturity],
        rate=contract.rate,
        recovery=contract.recovery,
    )
    value_at_risk = cds.value_at_risk(
        result.model,
        intensity,
        contract.horizon,
        maturity=contract.maturity,
        rate=contract.rate,
        recovery=contract.recovery,
    )
    quantiles_bp = 1e4 * quantiles.iloc[0].rename("{:.1%}".format)
    return {"after": contract.last_date, "maturity": contract.tenor, **quantiles_bp, "value_at_risk": value_at_risk}


def _forecast_table(forecasts: pd.DataFrame) -> Table:
    first = forecasts.iloc[0]
    columns = {level: Column(level.replace(".0%", "%"), ",.1f") for level in _SHOWN_LEVELS}
    columns["value_at_risk"] = Column("seller's 99% value at risk, of the notional", ".2%")
    return Table(
        "forecast",
        forecasts,
        f"The paper's models: quantiles of the {tenor_name(first['maturity'])} par spread on the date after "
        f"{calendars.iso(first['after'])}, in bp",
        columns=columns,
        view=forecasts[list(columns)],
    )


def _check_table(posteriors: dict[str, IntensityPosterior]) -> Table:
    checks = pd.concat({name: posterior.residual_checks for name, posterior in posteriors.items()}, names=["model"])
    return Table(
        "residual-checks",
        checks,
        "Residuals, which should have mean 0, standard deviation 1, skewness 0, kurtosis 3 and no correlation",
        columns=_CHECK_COLUMNS,
        view=checks.rename(index={"std_dev": "standard deviation"}, level="statistic"),
    )


def _findings(posterior: IntensityPosterior, missing: pd.Series, forecasts: pd.DataFrame) -> list[str]:
    index = posterior.states.index
    gaps = listing((f"{count} at {tenor}" for tenor, count in missing[missing > 0].items()), _MOST_NAMED_TENORS)
    findings = [
        f"The paper's model is fitted to {posterior.observations:,} dates, {calendars.span(index[0], index[-1])}, and "
        f"misses a typical quote by {posterior.params['noise']:.0%}. Missing quotes: {gaps or 'none'}."
    ]
    broken = [assumption.finding for assumption in broken_assumptions(posterior)]  # the warnings say what follows
    if broken:
        findings.append(" ".join(["It does not describe these quotes.", *broken]))

    intensity_bp = 1e4 * posterior.states["intensity"]
    findings.append(
        f"The default intensity peaked at {intensity_bp.max():,.0f} bp a year on "
        f"{calendars.iso(intensity_bp.idxmax())}, and ended at {intensity_bp.iloc[-1]:,.0f} bp."
    )
    if np.isfinite(posterior.model.alpha):
        findings.append(_clock_finding(posterior))

    first = forecasts.iloc[0]
    tails = " and ".join(f"{row['99.9%']:,.0f} bp under {name}" for name, row in forecasts.iterrows())
    findings.append(
        f"On the date after {calendars.iso(first['after'])}, the model's {tenor_name(first['maturity'])} spread "
        f"without pricing errors has a median of {first['50.0%']:,.0f} bp. Its 99.9% quantile is {tails}."
    )
    return findings


def _clock_finding(posterior: IntensityPosterior) -> str:
    low, high = posterior.conf_int().loc["alpha"]
    fastest = posterior.states["clock"].iloc[1:].nlargest(_FASTEST_DATES)
    bursts = listing(f"{calendars.iso(date)} ({speed:.3g} times as fast)" for date, speed in fastest.items())
    return (
        f"The clock's precision alpha is {posterior.params['alpha']:,.1f} (95%: {low:,.1f} to {high:,.1f}). The lower "
        f"it is, the more of the volatility comes in bursts. Business time ran fastest on {bursts}."
    )


def _state_plots(posterior: IntensityPosterior, baseline: IntensityPosterior | None, shade: Shade) -> list[Plot]:
    return [
        Plot(
            "Changes in the spread",
            "The random clock is there to explain quiet stretches that are broken by large moves.",
            lambda: plots.plot_changes(posterior, shade=shade),
        ),
        Plot(
            "Spreads, intensity and clock",
            "Posterior means given all the fitted dates. A clock of 10 means ten usual days' variance in one day.",
            lambda: plots.plot_intensity(posterior, baseline, shade=shade),
        ),
        Plot(
            "Fitted curves",
            "Quotes and the models' curves on a calm, a typical and a stressed date.",
            lambda: plots.plot_fitted_curves(posterior, baseline),
        ),
    ]
