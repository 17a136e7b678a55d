"""The reports of a panel fit and of a detection."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import listing, plural
from jaxcredit.inference.internal import format_p_value, title_of
from jaxcredit.panel import Detection, PanelFit
from jaxcredit.report import _panel_plots as plots
from jaxcredit.report._page import FINDING, NEWS, RECENT, Page, Plot, fit_summary, parameter_summary, records
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Table

_SPECTRUM = "The residuals' periodogram, pooled over units, should scatter around the fitted density."


def panel_page(fit: PanelFit) -> Page:
    units = pd.concat([fit.unit_effects, fit.sigma, fit.slopes.add_prefix("slope on ")], axis=1).rename_axis("unit")
    own = " Each unit has its own variance." if "sigma[1]" in fit.params else ""
    summary = fit_summary(fit) | {
        "observations": int(fit.series.notna().any(axis=1).sum()),
        "cells": fit.observations,
        "units": list(fit.series.columns),
        "regressors": list(fit.regressors),
        "order": list(fit.order),
        "errors": fit.errors,
        "seasonal": None if fit._seasons is None else fit._seasons.period,
    }
    tables = [Table("parameters", fit.table(), "Parameters", printed=True), Table("units", units, "Units")]
    if fit.errors == "robust":
        tables.append(Table("volatility", fit.volatility.rename_axis("date")))
    if fit._seasons is not None:
        tables.append(Table("seasonal", fit.seasonal.rename_axis("date")))
    plot = Plot("Spectrum", _SPECTRUM, lambda: plots.plot_spectrum(fit))
    return Page(
        "Panel regression",
        fit,
        [f"{title_of(fit)}.{own}"],
        summary,
        [plot],
        tables,
        list(fit.warnings),
        dates=fit.series.dropna(how="all").index,
    )


def detection_page(detection: Detection, shade: Shade) -> Page:
    page, events, largest = panel_page(detection.fit), detection.events, _largest_statistics(detection.raw_fit)
    by_size = detection.ranked()
    page.findings = [
        detection._finding(),
        *_findings(detection, by_size, largest),
        *filter(None, [detection._choice()]),
        *page.findings,
        _comparison(detection),
    ]
    page.summary |= {
        "raw_parameters": parameter_summary(detection.raw_fit),
        "critical_value": detection.critical_value,
        "events": events.drop(columns="runner_up_t").to_dict("records"),
        "expected_events": detection.expected_events,
        "market_events": detection.market_events.to_dict("records"),
        "factors": detection.factors,
        "largest_statistics": records(largest),
    }
    page.tables[0] = Table("parameters", detection.table(), "Parameters, cleaned and raw", printed=True)
    page.tables += [
        Table("events", by_size, "Events, most surprising first"),
        Table("market-events", detection.market_events, "Market events"),
        Table("largest-statistics", largest, "The largest statistic of each type, under the raw fit"),
        Table("cleaned", detection.cleaned.rename_axis("date")),
        Table("effects", detection.effects.rename_axis("date")),
    ]
    if detection.orders is not None:
        page.tables.append(Table("orders", detection.orders, "Orders compared on the cleaned series"))
    events_map = Plot(
        "Events by unit and date", "A larger mark has a larger |t|.", lambda: plots.plot_events(detection, shade=shade)
    )
    page.plots = [
        *([events_map] if len(events) + len(detection.market_events) else []),
        Plot(
            "Series",
            "The units with the largest events, in the units of the input.",
            lambda: plots.plot_series(detection, shade=shade),
        ),
        Plot("Spectrum", _SPECTRUM, lambda: plots.plot_spectrum(detection)),
    ]
    page.figures = {"errors": detection.errors, "events": len(events), "expected_events": detection.expected_events}
    for row in by_size.reindex(columns=["unit", "date", "p_value"]).itertuples():
        if row.p_value < 0.05 or row.date in detection.effects.index[-RECENT:]:
            urgency = NEWS if row.date in detection.effects.index[-RECENT:] else FINDING
            page.alerts.append(
                (
                    urgency + 0.99 * (1 - np.nan_to_num(row.p_value)),
                    f"An event in {row.unit} on {calendars.iso(row.date)}.",
                )
            )
    page.title, page.result, page.warnings = "Events in a panel", detection, list(detection.warnings)
    return page


def _largest_statistics(fit: PanelFit) -> pd.DataFrame:
    statistics = fit.statistics()
    rows: dict[str, Any] = {}
    for kind in statistics["t"].columns.unique("type"):
        scores, sizes = statistics["t", kind], statistics["size", kind]
        date, unit = np.unravel_index(np.nanargmax(scores.abs().to_numpy()), scores.shape)
        rows[kind] = {
            "unit": scores.columns[unit],
            "date": scores.index[date],
            "size": sizes.iat[date, unit],
            "t": scores.iat[date, unit],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("type")


def _findings(detection: Detection, by_size: pd.DataFrame, largest: pd.DataFrame) -> list[str]:
    def words(kind: str, row: pd.Series) -> str:
        chance, unit = (
            f", {format_p_value(row['p_value'])}" if "p_value" in row else "",
            f"{row['unit']} on " if "unit" in row else "",
        )
        return f"{unit}{calendars.iso(row['date'])} ({kind} of {row['size']:,.4g}, t = {row['t']:.1f}{chance})"

    findings, shift = [], largest.loc["LS"]
    if len(by_size):
        findings.append(f"The largest: {listing((words(row['type'], row) for _, row in by_size.head(4).iterrows()))}.")
        findings += filter(None, [detection._by_chance()])
    if len(market := detection.market_events.sort_values("t", key=abs, ascending=False)):
        dates = listing(words(row["type"], row) for _, row in market.iterrows())
        findings.append(
            f"{plural(len(market), 'market event')}, in which most units moved, stay{'s' * (len(market) == 1)} in the "
            f"cleaned series: {dates}."
        )
    if "LS" not in set(by_size["type"]):
        near = abs(shift["t"]) > detection.critical_value - 1 and detection.model.d > 0.2
        advice = (
            " Long memory and a shift mimic each other: to test it against short memory, use --d 0." if near else ""
        )
        findings.append(f"The largest level-shift statistic under the raw fit is that of {words('LS', shift)}.{advice}")
    return findings


def _comparison(detection: Detection) -> str:
    clean, raw = detection.fit, detection.raw_fit
    names = [name for name in clean.params.index if name == "d" or name == "slope"]
    changes = [f"{name} is {clean.params[name]:.3f} ({raw.params[name]:.3f} raw)" for name in names]
    sigma = f"sigma is {float(clean.model.sigma):.4g} ({float(raw.model.sigma):.4g} raw)"
    return f"Without the events {', '.join(changes)}, and {sigma}."
