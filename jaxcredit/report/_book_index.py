"""The index of a book: which names need attention, and why.

Each name has one row, and the rows are sorted by their urgency. Its whole part is the kind of reason to look, and its
fraction orders the names of one kind:

    9   the analysis failed
    4   stale: the name's data end before the book's
    3   news on the latest dates            (`NEWS`)
    2   an earlier finding                  (`FINDING`)
    1   a warning, and no finding           (`DOUBT`)
    0   nothing

A name's own page gives the news and the findings. Staleness and warnings are judged here, against the other names.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import plural
from jaxcredit.report._page import FINDING, NEWS, RECENT, WARNING, Page, strict
from jaxcredit.report._render import to_csv, to_html, to_json
from jaxcredit.report._tables import Column, Table, as_shown

# Plain JSON values, under the keys "status", "attention" and "urgency". A finished name also has its page's `figures`,
# its "warnings", and, if its data have dates, its "last_date" and its calendar's "period".
IndexRow = dict[str, Any]

TOTAL_FOLDER = "total"  # for the report of the book as a whole

_FAILED = 9.0  # above all other urgencies
_STALE = NEWS + 1  # above any news, since none of this name's figures is current
_FEWEST_FOR_COMMON_WARNING = 3  # finished names. Two may well share a warning by chance

_COLUMNS = {
    "attention": Column("needs attention because"),
    "warnings": Column("warnings", ",.0f"),
    # Default counts.
    "contagion": Column("contagion found"),
    "regimes": Column("regimes found"),
    "last": Column("last count", ",.0f"),
    "next": Column("next count: mean", ",.2f"),
    "next_99%": Column("next count: 99% quantile", ",.0f"),
    "default_probability": Column("default probability", ".3%"),
    "probability_bound": Column("bound on default probability", ".3%"),
    # Spreads and panels.
    "errors": Column("error model"),
    "bad_quotes": Column("bad quotes", ",.0f"),
    "market_moves": Column("market moves", ",.0f"),
    "events": Column("events found", ",.0f"),
    "expected_events": Column("events expected by chance", ",.2f"),
    # CDS quotes.
    "last_bp": Column("last quote (bp)", ",.1f"),
    "next_1%": Column("next quote: 1% quantile (bp)", ",.1f"),
    "value_at_risk": Column("value at risk", ",.0f"),
}
_QUOTE_COLUMNS = {"next_99%": Column("next quote: 99% quantile (bp)", ",.1f")}  # counts and quotes share this field


def finished_row(page: Page) -> IndexRow:
    """A name's row, with the most urgent of its page's alerts."""
    urgency, reason = max(page.alerts, default=(0.0, ""))
    row = {"status": "done", "attention": reason, "urgency": urgency, **page.figures, "warnings": page.warnings}
    if page.dates is not None and calendars.is_dated(page.dates):
        row["last_date"] = page.dates[-1]
        row["period"] = _period_of(page.dates)
    return strict(row)


def failed_row(reason: str) -> IndexRow:
    return {"status": "failed", "attention": reason, "urgency": _FAILED}


def _period_of(dates: pd.Index) -> str:
    """The unit in which to count how early these dates end: "weekday", "day", "week", "month", "quarter" or "year"."""
    period = calendars.period_name(dates)
    if period in calendars.PERIODS:
        return period
    return "weekday" if calendars.on_weekdays(dates) else "day"


def rank(rows: dict[str, IndexRow], links: dict[str, str]) -> tuple[pd.DataFrame, list[str]]:
    """The table of names, most urgent first, and the warnings that all of them share.

    Args:
        rows: Each name's row. Names of equal urgency keep this order.
        links: The path of each name's report, from the index.
    """
    common_warnings = _common_warnings(list(rows.values()))
    book_end = max((row["last_date"] for row in rows.values() if "period" in row), default="")
    judged_rows = [_with_staleness(_with_warnings(row, common_warnings), book_end) for row in rows.values()]
    table = pd.DataFrame(judged_rows, index=pd.Index(list(rows), name="name")).drop(columns="period", errors="ignore")
    table["report"] = [None if row["status"] == "failed" else links[name] for name, row in rows.items()]
    return table.sort_values("urgency", ascending=False, kind="stable"), common_warnings


def _common_warnings(rows: list[IndexRow]) -> list[str]:
    """The warnings that every finished name has. They tell no name from another, so the index shows them once."""
    warning_lists = [row["warnings"] for row in rows if row["status"] == "done"]
    if len(warning_lists) < _FEWEST_FOR_COMMON_WARNING:
        return []
    return [warning for warning in warning_lists[0] if all(warning in warnings for warnings in warning_lists)]


def _with_warnings(row: IndexRow, common_warnings: list[str]) -> IndexRow:
    """The row with its warnings counted. If it has no alert, the first warning that is its own asks for attention."""
    if row["status"] == "failed":
        return row
    counted = row | {"warnings": len(row["warnings"])}
    own_warnings = [warning for warning in row["warnings"] if warning not in common_warnings]
    if row["urgency"] or not own_warnings:
        return counted
    return counted | {"attention": own_warnings[0], "urgency": _graded(WARNING, len(own_warnings))}


def _with_staleness(row: IndexRow, book_end: str) -> IndexRow:
    """The row, flagged if its data end a whole period of its own calendar, or more, before the latest name's."""
    if "period" not in row:
        return row
    periods_behind = _periods_between(row["last_date"], book_end, row["period"])
    if periods_behind < 1:
        return row
    stale = (
        f"Stale: its data end on {row['last_date']}, {plural(periods_behind, row['period'])} before the book's last "
        f"date, {book_end}."
    )
    return row | {"attention": f"{stale} {row['attention']}".strip(), "urgency": _graded(_STALE, periods_behind)}


def _periods_between(earlier: str, later: str, period: str) -> int:
    """How many periods begin after one ISO date, up to and including another. A time of day is ignored."""
    days = np.array([date[: len("YYYY-MM-DD")] for date in (earlier, later)], "datetime64[D]")
    if period == "weekday":
        first, last = days
        return int(np.busday_count(first + 1, last + 1))  # which counts its start, and not its end
    first_number, last_number = pd.DatetimeIndex(days).to_period(calendars.PERIODS.get(period, "D")).asi8
    return int(last_number - first_number)


def _graded(urgency: float, count: int) -> float:
    """An urgency that grows with a count of 1 or more, but stays below the next kind's."""
    return urgency + 1 - 1 / count


def index_files(ranked: pd.DataFrame, warnings: Sequence[str], total: Page | None = None) -> dict[str, bytes]:
    """`index.html`, `book.csv` and `summary.json`, from the table that `rank` returns.

    A `total` leads the page with its findings, its plots and its main tables.
    """
    table = ranked.drop(columns="urgency")
    page = Page(
        title="A book of names",
        result=None,
        findings=[_overview(ranked["urgency"])],
        summary={"names": table.reset_index().to_dict("records")},
        plots=[],
        tables=[],
        warnings=list(warnings),
    )
    shown = table
    if total is not None:
        page = dataclasses.replace(
            total,
            findings=[*total.findings, *page.findings],
            summary=total.summary | page.summary,
            tables=[each for each in total.tables if each.printed],
            warnings=list(dict.fromkeys([*total.warnings, *page.warnings])),
        )
        shown = table.drop(columns="value_at_risk", errors="ignore")  # that of a position which the total does not hold
    html = to_html(
        page,
        "book.html",
        table=as_shown(_index_table(shown), most_rows=len(table)),
        links=table["report"].fillna("").tolist(),
        total_report="" if total is None else f"{TOTAL_FOLDER}/report.html",
    )
    return {"index.html": html.encode(), "book.csv": to_csv(table), "summary.json": to_json(page).encode()}


def _overview(urgency: pd.Series) -> str:
    failed = (urgency == _FAILED).sum()
    stale = urgency.between(_STALE, _FAILED, inclusive="left").sum()
    with_finding = urgency.between(FINDING, _STALE, inclusive="left").sum()
    stale_words = f" {stale:,} {'is' if stale == 1 else 'are'} stale," if stale else ""
    return (
        f"{plural(len(urgency), 'name')}: {failed:,} failed,{stale_words} and {with_finding:,} of the rest "
        f"{'has' if with_finding == 1 else 'have'} a finding. Names that failed come first. Then come stale names, "
        f"whose data end before the book's; names with news on their last {RECENT} dates; names with earlier findings; "
        "and names with warnings."
    )


def _index_table(table: pd.DataFrame) -> Table:
    """To fit the page, the reader's view puts a failure into the reason, and has a link in place of the path."""
    failed = table["status"] == "failed"
    reasons = table["attention"].mask(failed, "Failed: " + table["attention"])
    view = table.drop(columns=["status", "report"]).assign(attention=reasons)
    columns = (_COLUMNS | _QUOTE_COLUMNS) if "last_bp" in table else _COLUMNS
    return Table("book", table, columns=columns, view=view)
