"""The report of a quote model: tomorrow's quotes, the backtest, and a position."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, plural
from jaxcredit._base.tenors import benchmark_maturity, tenor_name
from jaxcredit.cds import PositionRisk, QuoteFit
from jaxcredit.cds.internal import amount
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import title_of
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._page import FINDING, NEWS, RECENT, Beside, Page, Plot, parameter_summary, records
from jaxcredit.report._style import BLUE, INK, Shade, legend, log_scale, panels, positions, styled, time_axis
from jaxcredit.report._tables import Table

_SHOWN_DATES = 60


@styled
def plot_quotes(fit: QuoteFit, forecast: pd.DataFrame | None = None) -> Figure:
    """The latest five-year quotes with the range of those to come, and the whole curve with the next date's."""
    forecast = _by_steps(fit.forecast([1]) if forecast is None else forecast)
    figure, (history, curve) = panels(1, 2, height=3.4, width_ratios=[3, 2])
    maturity, steps = benchmark_maturity(fit.spreads.tail(1)), forecast.index.unique("steps")
    recent = 1e4 * fit.spreads[maturity].tail(max(_SHOWN_DATES, 2 * steps.max())).dropna()
    future = positions(calendars.following(fit.spreads.index, steps.max())[steps - 1])
    ahead, next_curve = 1e4 * forecast.xs(maturity, level="maturity"), 1e4 * forecast.loc[steps[0]]
    history.plot(positions(recent.index), recent, color=INK, lw=1, label="quotes")
    for low, width in ((0.01, 1.5), (0.1, 4.5)):
        history.vlines(future, ahead[low], ahead[1 - low], color=BLUE, lw=width, label=f"{low:.0%} to {1 - low:.0%}")
        curve.vlines(next_curve.index, next_curve[low], next_curve[1 - low], color=BLUE, lw=width)
    curve.plot(1e4 * fit.spreads.iloc[-1].dropna(), "o-", color=INK, lw=1, ms=3)
    history.set_ylabel(f"{tenor_name(maturity)} spread, bp")
    curve.set(xlabel="maturity, years", ylabel="spread, bp", xmargin=0.04)
    time_axis(history, recent.index)
    legend(figure, history)
    return figure


@styled
def _plot_states(states: pd.DataFrame, shade: Shade) -> Figure:
    figure, axes = panels(2, height=3.8, sharex=True)
    for panel, (name, label) in zip(
        axes, {"speed": "clock's speed", "error_scale": "errors' scale"}.items(), strict=True
    ):
        panel.plot(positions(states.index), states[name], lw=0.8)
        panel.set_ylabel(label)
        log_scale(panel)
        time_axis(panel, states.index, shade)
    return figure


def quotes_page(fit: QuoteFit, beside: Beside, shade: Shade, forecast: pd.DataFrame | None) -> Page:
    forecast = _by_steps(fit.forecast([1]) if forecast is None else forecast)
    table, states = _forecast_table(fit, forecast), fit.states().rename_axis("date")
    summary = {
        "observations": int(fit.spreads.notna().any(axis=1).sum()),
        "converged": fit.converged,
        "quote_forecast": table.to_dict("records"),
        "quote_parameters": parameter_summary(fit),
    }
    caption = "The ranges start from the last quotes, and assume no default."
    page = Page(
        "CDS quotes and their risk",
        fit,
        _forecast_findings(fit, table),
        summary,
        [Plot("The quotes to come", caption, lambda: plot_quotes(fit, forecast))],
        [Table("quote-forecast", _shown(table), "Quantiles of the coming quotes, in bp", printed=True)],
        list(fit.warnings),
        saved={"quotes.npz": fit},
        dates=fit.spreads.dropna(how="all").index,
    )
    _add_alerts(page, fit, table)
    if (backtest := beside.take(Backtest)) is not None:
        page.absorb(backtest_page(backtest, shade), "backtest.npz")
    if (earlier := beside.take(QuoteFit)) is not None:
        page.findings.append(_update_finding(fit, earlier))
    if (risk := beside.take(PositionRisk)) is not None:
        _add_position(page, fit, risk)
    caption = "How fast the intensity and the pricing errors are expected to move after each date; 1 is usual."
    page.plots.append(Plot("Changing volatility", caption, lambda: _plot_states(states, shade)))
    page.tables += [
        Table("quote-parameters", fit.table(), title_of(fit)),
        Table("quote-states", states),
    ]
    return page


def _add_alerts(page: Page, fit: QuoteFit, table: pd.DataFrame) -> None:
    maturity, first = benchmark_maturity(fit.spreads.tail(1)), max(len(fit.spreads) - RECENT, 1)
    row, quotes = table[table["maturity"] == maturity].iloc[0], fit.spreads[maturity]
    page.figures = {
        "last_date": row["after"],
        "maturity": tenor_name(maturity),
        "last_bp": row["last"],
        "next_1%": row["1.0%"],
        "next_99%": row["99.0%"],
    }
    low, high = fit._quantiles(slice(first, len(quotes)), np.array([0.001, 0.999]))[
        :, fit.spreads.columns.get_loc(maturity)
    ].T
    changes = quotes.ffill().pct_change().iloc[first:]
    for date, change in changes[(quotes.iloc[first:] < low) | (quotes.iloc[first:] > high)].items():
        page.alerts.append(
            (
                NEWS + min(abs(change), 0.99),
                f"The {tenor_name(maturity)} moved {change:+.1%} on {calendars.iso(date)}, beyond its 0.1% tail.",
            )
        )
    if (speed := fit.states()[["speed", "error_scale"]].pow([0.5, 1]).iloc[-1].max()) > 2:
        page.alerts.append((FINDING + 1 - 1 / speed, f"Its volatility is {speed:.1f} times the usual."))


def _by_steps(forecast: pd.DataFrame) -> pd.DataFrame:
    if forecast.index.names != ["steps", "maturity"] or not {0.01, 0.1, 0.5, 0.9, 0.99} <= set(forecast.columns):
        raise InputError("Give the forecast of a list of steps at the default levels, such as fit.forecast([1, 10]).")
    return forecast


def _forecast_table(fit: QuoteFit, forecast: pd.DataFrame) -> pd.DataFrame:
    rows = forecast.index.to_frame(index=False)
    rows.insert(0, "after", fit.spreads.index[-1])
    rows.insert(2, "date", calendars.following(fit.spreads.index, rows["steps"].max())[rows["steps"] - 1])
    rows["last"] = (1e4 * fit.spreads.ffill().iloc[-1]).round(8)[rows["maturity"]].to_numpy()
    return rows.join(1e4 * forecast.rename(columns="{:.1%}".format).reset_index(drop=True))


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    return (
        table.drop(columns=["after", "steps"])
        .assign(maturity=table["maturity"].map(tenor_name))
        .round(dict.fromkeys(table.columns[4:], 1))
    )


def _bp(value: float) -> str:
    return f"{value:,.0f}" if value >= 30 else f"{value:.1f}"


def _forecast_findings(fit: QuoteFit, table: pd.DataFrame) -> list[str]:
    maturity = benchmark_maturity(fit.spreads.tail(1))
    rows = table[table["maturity"] == maturity].to_dict("records")
    ranges = [
        f"On {calendars.iso(row['date'])} expect {_bp(row['50.0%'])} bp, with a 98% chance of {_bp(row['1.0%'])} to "
        f"{_bp(row['99.0%'])}."
        for row in rows
    ]
    last = f"The last {tenor_name(maturity)} quote is {_bp(rows[0]['last'])} bp, on {calendars.iso(rows[0]['after'])}."
    return [" ".join([last, *ranges])]


def _update_finding(fit: QuoteFit, earlier: QuoteFit) -> str:
    new, maturity = fit.spreads.iloc[len(earlier.spreads) :].dropna(how="all"), benchmark_maturity(fit.spreads.tail(1))
    estimates = f"the estimates of {calendars.iso(fit.fitted_through)}"
    shared = fit.spreads.reindex_like(earlier.spreads)
    corrected = shared.index[(shared.notna() & (shared != earlier.spreads)).any(axis=1)]
    corrections = f"The quotes of {calendars.name_dates(corrected, 8)} are corrected. " if len(corrected) else ""
    if new.empty:
        return f"{corrections}No date is added, and {estimates} stay."
    rows = slice(len(earlier.spreads), len(fit.spreads))
    low, high = fit._quantiles(rows, np.array([0.01, 0.99]))[:, fit.spreads.columns.get_loc(maturity)].T
    quotes = fit.spreads[maturity].iloc[rows]
    outside = calendars.name_dates(quotes.index[(quotes < low) | (quotes > high)], 8) or "none"
    return (
        f"{corrections}{plural(len(new), 'new date')} added, with {estimates}. Outside "
        f"their 98% range at {tenor_name(maturity)}: {outside}."
    )


def _add_position(page: Page, fit: QuoteFit, risk: PositionRisk) -> None:
    curve, caution = fit._curve_for(risk.maturity)
    hazards = curve.table()
    page.warnings += filter(None, [caution])
    page.findings.append(
        f"{risk._description()} is worth {amount(risk.value)}. Over "
        f"{plural(risk.steps, calendars.period_name(fit.spreads.index))} its {100 * risk.level:g}% value at risk is "
        f"{amount(risk.value_at_risk)}, and its expected shortfall {amount(risk.expected_shortfall)}. A rise of 1 bp "
        f"in every spread changes its value by {amount(risk.cs01.sum())}, and a default by "
        f"{amount(risk.jump_to_default)}."
    )
    page.figures |= {"value_at_risk": risk.value_at_risk}
    page.summary["position"] = vars(risk) | {"cs01": risk.cs01.rename(tenor_name).to_dict()}
    page.summary["hazard_curve"] = records(hazards)
    page.tables += [
        Table("position", risk.table(), "The position"),
        Table("hazard-curve", hazards, "Hazard curve of the last date"),
    ]
