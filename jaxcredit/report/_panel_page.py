"""The reports of a panel fit and of a detection. A detection's page extends that of its cleaned fit."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import listing, plural
from jaxcredit.inference.internal import format_p_value, title_of
from jaxcredit.panel import Detection, PanelFit
from jaxcredit.panel.internal import (
    SIGNIFICANCE_LEVEL,
    TYPE_WORDS,
    errors_finding,
    events_finding,
    seasonal_period,
    significance_finding,
)
from jaxcredit.report import _panel_plots as plots
from jaxcredit.report._page import FINDING, NEWS, RECENT, Page, Plot, fit_summary, parameter_summary, records
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Column, Table

_EVENTS_IN_FINDINGS = 4
# A shift's |t| that is within this of the critical value may have been held down by a d above the next figure.
_NEAR_CRITICAL_VALUE = 1
_LONG_MEMORY = 0.2
_MOST_EXTRA_URGENCY = 0.99  # a small p-value moves an alert up within its class, and never into the next

_SPECTRUM_CAPTION = (
    "How the variance of the residuals is spread over frequencies, from slow swings on the left to quick ones on the "
    "right. If the fitted process describes the residuals, the dots scatter around the line of their colour."
)
_EVENT_COLUMNS = {
    "size": Column("size (input units)"),
    "t": Column("t", ".1f"),
    "runner_up": Column("runner-up"),
    "runner_up_t": Column("runner-up's t", ".1f"),
}
_UNIT_COLUMNS = {"unit_effect": Column("mean net of regressors"), "sigma": Column("sigma of the innovations")}
_PARAMETER_COLUMNS = {"raw_estimate": Column("raw estimate"), "raw_std_error": Column("raw standard error")}
_ORDER_COLUMNS = {"p": Column("AR lags (p)"), "q": Column("MA lags (q)"), "mse": Column("variance of the innovations")}


def panel_page(fit: PanelFit) -> Page:
    finding = f"{title_of(fit)}."
    if "sigma[1]" in fit.params:
        finding += f" Each unit has its own variance: sigma[1] belongs to {fit.sigma.index[0]}, and so on."
    summary = fit_summary(fit) | {
        "observations": int(fit.series.notna().any(axis=1).sum()),
        "cells": fit.observations,
        "units": list(fit.series.columns),
        "regressors": list(fit.regressors),
        "order": list(fit.order),
        "errors": fit.errors,
        "seasonal": seasonal_period(fit),
    }
    return Page(
        title="Panel regression",
        result=fit,
        findings=[finding],
        summary=summary,
        plots=[Plot("Spectrum", _SPECTRUM_CAPTION, lambda: plots.plot_spectrum(fit))],
        tables=[_parameter_table(fit, "Parameters"), *_unit_tables(fit)],
        warnings=list(fit.warnings),
        dates=fit.series.dropna(how="all").index,
    )


def _parameter_table(result: PanelFit | Detection, title: str) -> Table:
    frame = result.table()
    view = frame
    if result.errors == "robust":
        view = view.drop(columns="sandwich_error")  # the standard error is that one already
    if not any(view["flag"]):
        view = view.drop(columns="flag")
    return Table("parameters", frame, title, printed=True, columns=_PARAMETER_COLUMNS, view=view)


def _unit_tables(fit: PanelFit) -> list[Table]:
    slopes = fit.slopes.add_prefix("slope on ")
    units = pd.concat([fit.unit_effects, fit.sigma, slopes], axis=1).rename_axis("unit")
    columns = _UNIT_COLUMNS | {name: Column(name) for name in slopes.columns}  # a regressor's name stays as it is
    tables = [Table("units", units, "Units", columns=columns)]
    if fit.errors == "robust":
        tables.append(Table("volatility", fit.volatility.rename_axis("date")))
    if seasonal_period(fit) is not None:
        tables.append(Table("seasonal", fit.seasonal.rename_axis("date")))
    return tables


def detection_page(detection: Detection, shade: Shade) -> Page:
    fit_page = panel_page(detection.fit)
    largest = _largest_statistics(detection.raw_fit)
    findings = [
        events_finding(detection),
        _leading_events_finding(detection),
        significance_finding(detection),
        _market_finding(detection),
        _missed_shift_finding(detection, largest.loc["LS"]),
        errors_finding(detection),
        *fit_page.findings,
        _raw_fit_finding(detection),
    ]
    summary = fit_page.summary | {
        "raw_parameters": parameter_summary(detection.raw_fit),
        "critical_value": detection.critical_value,
        "events": detection.events.drop(columns="runner_up_t").to_dict("records"),
        "expected_events": detection.expected_events,
        "market_events": detection.market_events.to_dict("records"),
        "factors": detection.factors,
        "largest_statistics": records(largest),
    }
    return Page(
        title="Events in a panel",
        result=detection,
        findings=[finding for finding in findings if finding],
        summary=summary,
        plots=_detection_plots(detection, shade),
        tables=_detection_tables(detection, largest),
        warnings=list(detection.warnings),
        figures={
            "errors": detection.errors,
            "events": len(detection.events),
            "expected_events": detection.expected_events,
        },
        alerts=_alerts(detection),
        dates=fit_page.dates,
    )


def _largest_statistics(fit: PanelFit) -> pd.DataFrame:
    """For each type of event, the unit and date with the largest |t|, whether or not that is significant."""
    statistics = fit.statistics()
    rows = {}
    for event_type in statistics["t"].columns.unique("type"):
        t = statistics["t", event_type]
        row, column = np.unravel_index(np.nanargmax(t.abs().to_numpy()), t.shape)
        rows[event_type] = {
            "unit": t.columns[column],
            "date": t.index[row],
            "size": statistics["size", event_type].iat[row, column],
            "t": t.iat[row, column],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("type")


def _detection_tables(detection: Detection, largest: pd.DataFrame) -> list[Table]:
    tables = [
        _event_table("events", detection.ranked(), "Events, most significant first"),
        _event_table("market-events", detection.market_events, "Market events"),
        _parameter_table(detection, "Parameters, without the events and raw (with them)"),
        *_unit_tables(detection.fit),
        _event_table("largest-statistics", largest, "The largest statistic of each type, before any event is removed"),
        Table("cleaned", detection.cleaned.rename_axis("date")),
        Table("effects", detection.effects.rename_axis("date")),
    ]
    if detection.orders is not None:
        tables.append(
            Table("orders", detection.orders, "Orders compared on the cleaned series", columns=_ORDER_COLUMNS)
        )
    return tables


def _event_table(name: str, events: pd.DataFrame, title: str) -> Table:
    """The page shows the types in words, and the notes last."""
    view = events.reset_index() if events.index.name == "type" else events.copy()
    for column in view.columns.intersection(["type", "runner_up"]):
        view[column] = view[column].map(TYPE_WORDS)
    if "note" in view:
        notes = view.pop("note")
        if any(notes):
            view["note"] = notes
    return Table(name, events, title, columns=_EVENT_COLUMNS, view=view)


def _detection_plots(detection: Detection, shade: Shade) -> list[Plot]:
    event_map = Plot(
        "Events by unit and date",
        "Each mark is an event of one unit, and a larger mark has a larger |t|. A dashed line is a market event.",
        lambda: plots.plot_events(detection, shade=shade),
    )
    series = Plot(
        "Series",
        "The units with the largest events, as given and with their events removed, in the units of the input.",
        lambda: plots.plot_series(detection, shade=shade),
    )
    spectrum = Plot("Spectrum", _SPECTRUM_CAPTION, lambda: plots.plot_spectrum(detection))
    if len(detection.events) or len(detection.market_events):
        return [event_map, series, spectrum]
    return [series, spectrum]


def _alerts(detection: Detection) -> list[tuple[float, str]]:
    """For a book of many names: every recent event, and every earlier one that is significant."""
    recent_dates = detection.effects.index[-RECENT:]
    alerts = []
    for event in detection.ranked().reindex(columns=["unit", "date", "p_value"]).itertuples():
        is_recent = event.date in recent_dates
        if is_recent or event.p_value < SIGNIFICANCE_LEVEL:
            urgency = NEWS if is_recent else FINDING
            urgency += _MOST_EXTRA_URGENCY * (1 - np.nan_to_num(event.p_value))
            alerts.append((urgency, f"An event in {event.unit} on {calendars.iso(event.date)}."))
    return alerts


def _describe(event: pd.Series, event_type: str) -> str:
    """Such as "bank C on 2021-06-18 (spike of 21.5, t = 9.1, p < 0.001)"."""
    place = calendars.iso(event["date"])
    if "unit" in event:
        place = f"{event['unit']} on {place}"
    figures = f"{TYPE_WORDS[event_type]} of {event['size']:,.4g}, t = {event['t']:.1f}"
    if "p_value" in event:
        figures += f", {format_p_value(event['p_value'])}"
    return f"{place} ({figures})"


def _describe_all(events: pd.DataFrame) -> str:
    return listing(_describe(event, event["type"]) for _, event in events.iterrows())


def _leading_events_finding(detection: Detection) -> str:
    if detection.events.empty:
        return ""
    return f"The most significant: {_describe_all(detection.ranked().head(_EVENTS_IN_FINDINGS))}."


def _market_finding(detection: Detection) -> str:
    events = detection.market_events.sort_values("t", key=abs, ascending=False)
    if events.empty:
        return ""
    return (
        f"{plural(len(events), 'market event')}, in which most units moved: {_describe_all(events)}. Market events "
        "stay in the cleaned series."
    )


def _missed_shift_finding(detection: Detection, largest_shift: pd.Series) -> str:
    """If no level shift was found, the best candidate for one."""
    if "LS" in set(detection.events["type"]):
        return ""
    candidate = _describe(largest_shift, "LS")
    finding = f"No level shift was found. Before any event is removed, the best candidate is {candidate}."
    is_near = abs(largest_shift["t"]) > detection.critical_value - _NEAR_CRITICAL_VALUE
    if is_near and detection.model.d > _LONG_MEMORY:
        finding += (
            " Long memory and a shift mimic each other, and these data cannot tell them apart. If you can assume short "
            "memory, use --d 0 to test the shift under that assumption."
        )
    return finding


def _raw_fit_finding(detection: Detection) -> str:
    """What the events did to the estimates."""
    cleaned = detection.fit
    raw = detection.raw_fit
    names = [name for name in cleaned.params.index if name in ("d", "slope")]
    if detection.events.empty:
        values = [f"{name} is {cleaned.params[name]:.3f}" for name in names]
        return f"The long memory {', '.join(values)}, and sigma is {float(cleaned.model.sigma):.4g}."
    changes = [f"{name} from {raw.params[name]:.3f} to {cleaned.params[name]:.3f}" for name in names]
    sigma_change = f"sigma from {float(raw.model.sigma):.4g} to {float(cleaned.model.sigma):.4g}"
    return f"Removing the events takes the long memory {', '.join(changes)}, and {sigma_change}."
