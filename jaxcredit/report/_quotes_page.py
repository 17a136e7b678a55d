"""The report of a quote model: the coming quotes and, where they are given, a backtest, an update and a position."""

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import plural
from jaxcredit._base.tenors import tenor_name
from jaxcredit.cds import PositionRisk, QuoteFit
from jaxcredit.cds.internal import dates_in_tails, describe_position, format_amount, valuation_curve
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import title_of
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._influence import add_influence
from jaxcredit.report._page import FINDING, NEWS, RECENT, Beside, Page, Plot, parameter_summary, records
from jaxcredit.report._quotes_plots import forecast_to_show, main_tenor, plot_quote_states, plot_quotes
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Column, Table

_NEWS_TAIL = 0.001  # a recent quote this far out in its forecast raises an alert in a book
_UPDATE_TAIL = 0.01  # a new quote this far out is named in an update's finding
_HIGH_VOLATILITY = 2  # times the usual, above which a book raises an alert
_LARGEST_FRACTION = 0.99  # that refines an urgency, and must not reach the next one
_WHOLE_BASIS_POINTS_FROM = 30
_MOST_NAMED_DATES = 8

_HAZARD_COLUMNS = {
    "maturity": Column("maturity (years)"),
    "ends": Column("contract ends"),
    "hazard": Column("hazard rate a year", ".2%"),
    "default_probability": Column("probability of default by then", ".2%"),
}


def quotes_page(fit: QuoteFit, beside: Beside, shade: Shade, forecast: pd.DataFrame | None) -> Page:
    forecast = forecast_to_show(fit, forecast)
    rows = _forecast_rows(fit, forecast)
    main_rows = rows[rows["maturity"] == main_tenor(fit)]
    states = fit.states().rename_axis("date")
    page = Page(
        title="CDS quotes and their risk",
        result=fit,
        findings=[_forecast_finding(main_rows)],
        summary={
            "observations": int(fit.spreads.notna().any(axis=1).sum()),
            "parameters": parameter_summary(fit),  # a posterior's page, if there is one, puts its own here
            "converged": fit.converged,
            "quote_forecast": rows.to_dict("records"),
            "quote_parameters": parameter_summary(fit),
        },
        plots=[
            Plot(
                "The quotes to come",
                "Left: the latest quotes, and the ranges of those to come. Right: the last curve, and the next date's "
                "ranges. They assume that there is no default.",
                lambda: plot_quotes(fit, forecast),
            )
        ],
        tables=[_forecast_table(rows)],
        warnings=list(fit.warnings),
        saved={"quotes.npz": fit},
        figures=_book_figures(main_rows.iloc[0]),
        alerts=_alerts(fit, states),
        dates=fit.spreads.dropna(how="all").index,
    )

    backtest = beside.take(Backtest)
    if backtest is not None:
        page.absorb(backtest_page(backtest, shade), "backtest.npz")
    before_update = beside.take(QuoteFit)
    if before_update is not None:
        page.findings.append(_update_finding(fit, before_update))
    risk = beside.take(PositionRisk)
    if risk is not None:
        _add_position(page, fit, risk)

    page.plots.append(
        Plot(
            "Changing volatility",
            "What the model expects after each date, with 1 as usual. The clock's speed multiplies the variance of the "
            "intensity's next move, and the errors' scale multiplies the size of theirs.",
            lambda: plot_quote_states(states, shade),
        )
    )
    page.tables += [Table("quote-parameters", fit.table(), title_of(fit)), Table("quote-states", states)]
    add_influence(page, fit, shade, {"sigma": "the quote model's volatility"})
    return page


def _forecast_rows(fit: QuoteFit, forecast: pd.DataFrame) -> pd.DataFrame:
    """One row a horizon and maturity, with its labels, and in bp the `last` quote and the quantile at each level."""
    steps = forecast.index.get_level_values("steps")
    tenors = forecast.index.get_level_values("maturity")
    last_bp = (1e4 * fit.spreads.ffill().iloc[-1]).round(8)  # so that a quote of 35 bp is not 35.00000000000001
    labels = pd.DataFrame(
        {
            "after": fit.spreads.index[-1],
            "steps": steps,
            "date": calendars.following(fit.spreads.index, steps.max())[steps - 1],
            "maturity": tenors,
            "last": last_bp[tenors].to_numpy(),
        }
    )
    return labels.join(1e4 * forecast.rename(columns="{:.1%}".format).reset_index(drop=True))


def _forecast_table(rows: pd.DataFrame) -> Table:
    levels = [name for name in rows.columns if name.endswith("%")]
    frame = rows[["date", "maturity", "last", *levels]].assign(maturity=rows["maturity"].map(tenor_name))
    frame = frame.round(dict.fromkeys(["last", *levels], 1))
    return Table(
        "quote-forecast",
        frame,
        "Quantiles of the coming quotes, in bp",
        printed=True,
        columns={"last": Column("last quote", ",.1f")}
        | {name: Column(name.replace(".0%", "%"), ",.1f") for name in levels},
        view=frame.drop(columns=["25.0%", "75.0%"], errors="ignore"),
    )


def _basis_points(value: float) -> str:
    return f"{value:,.0f}" if value >= _WHOLE_BASIS_POINTS_FROM else f"{value:.1f}"


def _forecast_finding(rows: pd.DataFrame) -> str:
    first = rows.iloc[0]
    sentences = [
        f"The last {tenor_name(first['maturity'])} quote is {_basis_points(first['last'])} bp, on "
        f"{calendars.iso(first['after'])}."
    ]
    for row in rows.to_dict("records"):
        sentences.append(
            f"On {calendars.iso(row['date'])} expect {_basis_points(row['50.0%'])} bp, with a 98% probability of "
            f"{_basis_points(row['1.0%'])} to {_basis_points(row['99.0%'])}."
        )
    return " ".join(sentences)


def _book_figures(row: pd.Series) -> dict[str, object]:
    return {
        "last_date": row["after"],
        "maturity": tenor_name(row["maturity"]),
        "last_bp": row["last"],
        "next_1%": row["1.0%"],
        "next_99%": row["99.0%"],
    }


def _alerts(fit: QuoteFit, states: pd.DataFrame) -> list[tuple[float, str]]:
    """Why a book's reader should look at this name, each with its urgency."""
    tenor = main_tenor(fit)
    changes = fit.spreads[tenor].ffill().pct_change()
    alerts = []
    for date in dates_in_tails(fit, tenor, first_row=max(len(fit.spreads) - RECENT, 1), tail=_NEWS_TAIL):
        change = changes.loc[date]
        text = f"The {tenor_name(tenor)} moved {change:+.1%} on {calendars.iso(date)}, beyond its 0.1% tail."
        alerts.append((NEWS + min(abs(change), _LARGEST_FRACTION), text))

    last = states.iloc[-1]
    volatility = max(last["speed"] ** 0.5, last["error_scale"])  # the speed scales a variance
    if volatility > _HIGH_VOLATILITY:
        alerts.append((FINDING + 1 - 1 / volatility, f"Its volatility is {volatility:.1f} times the usual."))
    return alerts


def _update_finding(fit: QuoteFit, before: QuoteFit) -> str:
    sentences = []
    shared = fit.spreads.reindex_like(before.spreads)
    corrected = shared.index[(shared.notna() & (shared != before.spreads)).any(axis=1)]
    if len(corrected):
        sentences.append(f"The quotes of {calendars.name_dates(corrected, _MOST_NAMED_DATES)} are corrected.")

    estimates = f"the estimates of {calendars.iso(fit.fitted_through)}"
    new = fit.spreads.iloc[len(before.spreads) :].dropna(how="all")
    if new.empty:
        sentences.append(f"No date is added, and {estimates} stay.")
    else:
        tenor = main_tenor(fit)
        outside = dates_in_tails(fit, tenor, first_row=len(before.spreads), tail=_UPDATE_TAIL)
        sentences.append(f"{plural(len(new), 'new date')} added, with {estimates}.")
        sentences.append(
            f"Dates on which the {tenor_name(tenor)} quote fell outside the 98% range of its forecast: "
            f"{calendars.name_dates(outside, _MOST_NAMED_DATES) or 'none'}."
        )
    return " ".join(sentences)


def _add_position(page: Page, fit: QuoteFit, risk: PositionRisk) -> None:
    curve, caution = valuation_curve(fit, risk.maturity)
    if caution:
        page.warnings.append(caution)
    hazards = curve.table()
    horizon = plural(risk.steps, calendars.period_name(fit.spreads.index))
    page.findings.append(
        f"{describe_position(risk)} is worth {format_amount(risk.value)}. Over {horizon} its {100 * risk.level:g}% "
        f"value at risk is {format_amount(risk.value_at_risk)}, and its expected shortfall "
        f"{format_amount(risk.expected_shortfall)}. A rise of 1 bp in every spread changes its value by "
        f"{format_amount(risk.cs01.sum())}, and a default by {format_amount(risk.jump_to_default)}."
    )
    page.figures["value_at_risk"] = risk.value_at_risk
    page.summary["position"] = vars(risk) | {"cs01": risk.cs01.rename(tenor_name).to_dict()}
    page.summary["hazard_curve"] = records(hazards)
    page.tables += [
        Table("position", risk.table(), f"The position: {describe_position(risk)}", view=_position_view(risk, horizon)),
        Table("hazard-curve", hazards, "Hazard curve of the last date", columns=_HAZARD_COLUMNS),
    ]


def _position_view(risk: PositionRisk, horizon: str) -> pd.DataFrame:
    terms = f"{100 * risk.level:g}%, over {horizon}"
    amounts = {
        "value": risk.value,
        "change if every spread rises by 1 bp (CS01)": risk.cs01.sum(),
        **{f"change if the {tenor_name(tenor)} alone rises by 1 bp": change for tenor, change in risk.cs01.items()},
        "change if every interest rate rises by 1 bp": risk.rate_sensitivity,
        "change on a default today": risk.jump_to_default,
        f"value at risk ({terms})": risk.value_at_risk,
        f"expected shortfall ({terms})": risk.expected_shortfall,
    }
    return pd.Series(amounts).map(format_amount).to_frame("amount").rename_axis("measure")
