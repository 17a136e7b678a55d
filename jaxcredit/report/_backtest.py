"""A backtest's plots, and its part of a report."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import (
    backtest_finding,
    backtest_winner,
    is_maturity,
    percent,
    series_name,
    series_of,
    tail_of,
)
from jaxcredit.report._page import Page, Plot, records
from jaxcredit.report._style import (
    BASIS_POINTS,
    BLUE,
    GREY,
    INK,
    RED,
    Shade,
    legend,
    panels,
    positions,
    short_label,
    styled,
    time_axis,
)
from jaxcredit.report._tables import Column, Table, format_cell

_PIT_BINS = 20  # so that each should hold 5% of the outcomes
_OWN_UNITS = "the data's units"
_NORMAL_95 = 1.96  # standard deviations that hold 95% of a normal law


@styled
def plot_pit(backtest: Backtest, maturity: float | str | None = None) -> Figure:
    """Plot whether each forecaster was calibrated, by a histogram of where the outcomes fell in its forecasts.

    It should be flat. A hump means that the forecasts were too wide, and high ends that they were too narrow.

    Args:
        backtest: The result of any `backtest`.
        maturity: For a curve, the maturity to show: years, or a label such as "5Y". The default is the nearest to five
            years. For a model of your own it is a column's name, by default the first.

    Returns:
        A matplotlib figure with one panel a forecaster. A grey band shows where 95% of the bars of a calibrated
        forecaster would end.
    """
    series = series_of(backtest, maturity)
    forecasters = backtest.log_scores.columns
    figure, axes = panels(1, len(forecasters), height=2.8, sharey=True)
    for panel, forecaster in zip(axes, forecasters, strict=True):
        values = backtest.pit(forecaster)[series].dropna()
        # A bar's count is binomial, so with n values its height has the mean 1 and the variance (bins − 1) / n.
        half_width = _NORMAL_95 * np.sqrt((_PIT_BINS - 1) / len(values))
        band = (max(1 - half_width, 0), 1 + half_width)
        panel.axhspan(*band, color=GREY, alpha=0.25, lw=0, label="where 95% of the bars end, if calibrated")
        panel.hist(values, _PIT_BINS, range=(0, 1), density=True, color=BLUE, alpha=0.6)
        panel.set(
            title=f"{forecaster}, {short_label(series_name(series))}", xlabel="forecast probability of a lower outcome"
        )
    axes[0].set_ylabel("density")
    legend(figure, axes[0])
    return figure


@styled
def plot_breaches(backtest: Backtest, maturity: float | str | None = None, *, shade: Shade = ()) -> Figure:
    """Plot the outcomes against the recommended forecaster's tails, and its running lead over the rival.

    Args:
        backtest: The result of any `backtest`.
        maturity: For a curve, the maturity to show: years, or a label such as "5Y". The default is the nearest to five
            years. For a model of your own it is a column's name, by default the first.
        shade: Periods to shade, as pairs of a first and a last date.

    Returns:
        A matplotlib figure with two panels. The upper one has each outcome less its median forecast, in basis points
        for a curve, with a band at the backtest's `level`, by default from the 1% to the 99% quantile, and a cross on
        each breach. The lower one has the cumulative sum of the recommended forecaster's log scores less the rival's.
    """
    series = series_of(backtest, maturity)
    outcomes = backtest.outcomes[series]
    quantiles = backtest.quantiles[series]
    scale = BASIS_POINTS if is_maturity(series) else 1
    unit = ", bp" if is_maturity(series) else ""
    errors = scale * (outcomes - quantiles[0.5])
    low = scale * (quantiles[tail_of(backtest)] - quantiles[0.5])
    high = scale * (quantiles[backtest.level] - quantiles[0.5])
    breached = ((errors < low) | (errors > high)).to_numpy()
    gaps = backtest.log_scores[backtest.recommended] - backtest.log_scores[backtest.rival]

    lower, upper = _tails(backtest)

    figure, (top, bottom) = panels(2, height=5.2, sharex=True, height_ratios=[2, 1])
    dates = positions(outcomes.index)
    top.fill_between(dates, low, high, color=BLUE, alpha=0.2, lw=0, step="mid", label=f"{lower} to {upper} quantile")
    top.plot(dates, errors, ".", color=INK, ms=2.5, label="outcome")
    top.plot(dates[breached], errors[breached], "x", color=RED, label="breach")
    top.set_ylabel(f"{short_label(series_name(series))} less median forecast{unit}")
    bottom.plot(dates, gaps.cumsum(), color=INK)
    bottom.set_ylabel("lead in log score")
    for axes in (top, bottom):
        time_axis(axes, outcomes.index, shade)
    top.set_xlabel("")
    legend(figure, top)
    return figure


def backtest_page(backtest: Backtest, shade: Shade) -> Page:
    summary = {
        "holdout_from": backtest.outcomes.index[0],
        "observations": len(backtest.outcomes),
        "steps": backtest.steps,
        "level": backtest.level,
        "recommended": backtest.recommended,
        "rival": backtest.rival,
        **_verdict_summary(backtest),
    }
    findings = [backtest_finding(backtest)]
    tables = [_measures_table(backtest, "backtest", "Backtest: how each forecaster did"), _forecasts_table(backtest)]
    drawn = None
    if _has_named_series(backtest):
        by_series = _series_table(backtest, "backtest-series")
        summary["series"] = records(by_series.frame)
        drawn = (by_series.frame["lower_breaches"] + by_series.frame["upper_breaches"]).idxmax()
        findings.append(_series_finding(backtest, by_series.frame, drawn))
        tables.append(by_series)

    further = backtest.at_horizon
    if further is not None:
        summary["at_horizon"] = {"steps": further.steps, **_verdict_summary(further)}
        findings.append(backtest_finding(further))
        tables.append(_measures_table(further, "backtest-horizon", f"Backtest, {_ahead(further)}"))
        if _has_named_series(further):
            tables.append(_series_table(further, "backtest-series-horizon"))

    calibration_caption = (
        "Where the outcomes fell in their forecasts. The bars should be level. A hump means that the forecasts were "
        "too wide, and high ends that they were too narrow."
    )
    if drawn is not None:
        calibration_caption += f" These are for {drawn}. jc.report.plot_pit draws any other series."
    if is_maturity(series_of(backtest)):
        calibration_caption += " Quotes that did not change can make a spike at 0.5."
    return Page(
        title="Forecasts out of sample",
        result=backtest,
        findings=findings,
        summary={"backtest": summary},
        plots=[
            *(_breaches_plot(each, drawn, shade) for each in (backtest, further) if each is not None),
            Plot("Calibration", calibration_caption, lambda: plot_pit(backtest, drawn)),
        ],
        tables=tables,
        warnings=list(backtest.warnings),
    )


def _breaches_plot(backtest: Backtest, series: str | None, shade: Shade) -> Plot:
    caption = (
        f"The {backtest.recommended} forecasts {_ahead(backtest)}, and about {percent(2 * tail_of(backtest))} of the "
        f"outcomes should fall outside the band. The lower line rises on dates when it forecast better than the "
        f"{backtest.rival}."
    )
    if backtest.steps > 1:
        caption += " The forecasts overlap, so one move can breach several in a row."
    if series is not None:
        caption += f" The band is for {series}, which has the most breaches. The line is for all the series."
    return Plot(f"Backtest, {_ahead(backtest)}", caption, lambda: plot_breaches(backtest, series, shade=shade))


def _tails(backtest: Backtest) -> tuple[str, str]:
    """The levels of the two quantiles whose breaches are counted, such as "1%" and "99%"."""
    return percent(tail_of(backtest)), percent(backtest.level)


def _ahead(backtest: Backtest) -> str:
    return "one date ahead" if backtest.steps == 1 else f"{backtest.steps} dates ahead"


def _has_named_series(backtest: Backtest) -> bool:
    """Whether there are several series, and they are not a curve's maturities, for which one speaks well enough."""
    return backtest.outcomes.shape[1] > 1 and not is_maturity(series_of(backtest))


def _series_table(backtest: Backtest, name: str) -> Table:
    """How the recommended forecaster's quantiles did in each series."""
    columns = {
        "coverage_90": Column("in the 90% interval", ".1%"),
        "lower_breaches": Column("below the 1% quantile", ".1%"),
        "upper_breaches": Column("above the 99% quantile", ".1%"),
        "pinball": Column("pinball loss"),
    }
    tables = {series: backtest.table(series) for series in backtest.outcomes.dropna(axis=1, how="all")}
    frame = pd.DataFrame({series: table.loc[backtest.recommended, list(columns)] for series, table in tables.items()}).T
    frame["rival_pinball"] = [table.loc[backtest.rival, "pinball"] for table in tables.values()]
    columns["rival_pinball"] = Column(f"the {backtest.rival}'s")
    title = f"Backtest of the {backtest.recommended} by series, {_ahead(backtest)}"
    return Table(name, frame.rename_axis("series"), title, columns=columns)


def _series_finding(backtest: Backtest, by_series: pd.DataFrame, most_breached: str) -> str:
    wins = (by_series["pinball"] < by_series["rival_pinball"]).sum()
    worst = by_series.loc[most_breached]
    errors = (
        f"Forecasting {_ahead(backtest)}, its quantiles had a smaller error than the {backtest.rival}'s in {wins} of "
        f"the {len(by_series)} series."
    )
    if worst["lower_breaches"] + worst["upper_breaches"] == 0:
        return f"{errors} None fell outside its 1% and 99% quantiles."
    return (
        f"{errors} Its tails were breached most often by {most_breached}: {worst['lower_breaches']:.1%} of the values "
        f"fell below the 1% quantile, and {worst['upper_breaches']:.1%} above the 99% quantile."
    )


def _verdict_summary(backtest: Backtest) -> dict[str, Any]:
    return {"winner": backtest_winner(backtest), "forecasters": records(backtest.table())}


def _forecasts_table(backtest: Backtest) -> Table:
    """Only for the CSV file: by date, the log scores and the recommended forecaster's quantiles."""
    labels = [f"{series_name(series)} {level:.1%}" for series, level in backtest.quantiles.columns]
    return Table("backtest-forecasts", backtest.log_scores.join(backtest.quantiles.set_axis(labels, axis=1)))


def _measures_table(backtest: Backtest, name: str, title: str) -> Table:
    """`Backtest.table`, which a reader sees turned on its side: one row a measure, and one column a forecaster."""
    table = backtest.table()
    shown = table.copy()
    shown.loc[backtest.rival, ["gap", "gap_when_changed"]] = np.nan  # the rival has no lead over itself
    series = series_of(backtest)
    if is_maturity(series):
        shown["pinball"] *= BASIS_POINTS
        measures = _measures(backtest, outcomes=f"{series_name(series)} quotes", unit="bp")
    else:
        outcomes = f"values of {series}" if _has_named_series(backtest) else "outcomes"
        measures = _measures(backtest, outcomes, unit="defaults" if series == "defaults" else _OWN_UNITS)

    # Each row has its own format, so the cells are formatted here.
    rows = [
        [measure.heading, *(format_cell(value, measure.format) for value in shown[field])]
        for field, measure in measures.items()
        if shown[field].notna().any()
    ]
    return Table(name, table, title, view=pd.DataFrame(rows, columns=["measure", *table.index]))


def _measures(backtest: Backtest, outcomes: str, unit: str) -> dict[str, Column]:
    """By field of `Backtest.table`, the measure in words and its format."""
    lower, upper = _tails(backtest)
    pinball_format = "" if unit == _OWN_UNITS else ".3f"  # those may be of any size
    return {
        "log_score": Column("Mean log score (higher is better)", ".3f"),
        "gap": Column(f"Lead in log score over the {backtest.rival}", "+.3f"),
        "gap_error": Column("Standard error of the lead", ".3f"),
        "p_value": Column("Test of no lead (p-value)", "p"),
        "gap_when_changed": Column("Lead on the dates when a quote changed", "+.3f"),
        "pinball": Column(f"Quantile error (pinball loss in {unit}; lower is better)", pinball_format),
        "pinball_p_value": Column("Test of no gap in that error (p-value)", "p"),
        "coverage_90": Column(f"Share of {outcomes} in the 90% interval", ".1%"),
        "lower_breaches": Column(f"Share of {outcomes} below the {lower} quantile", ".1%"),
        "lower_kupiec": Column(f"Kupiec's test that the share below is {lower} (p-value)", "p"),
        "lower_christoffersen": Column("Christoffersen's test of independence below (p-value)", "p"),
        "upper_breaches": Column(f"Share of {outcomes} above the {upper} quantile", ".1%"),
        "upper_kupiec": Column(f"Kupiec's test that the share above is {lower} (p-value)", "p"),
        "upper_christoffersen": Column("Christoffersen's test of independence above (p-value)", "p"),
    }
