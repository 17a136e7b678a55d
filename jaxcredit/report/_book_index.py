"""The index of a book: which names need attention, and why."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import plural
from jaxcredit.report._page import DOUBT, FINDING, NEWS, Page
from jaxcredit.report._render import render, to_csv, to_json
from jaxcredit.report._tables import Table, as_shown

Row = dict[str, Any]  # a name's status, figures and warnings, as plain JSON values

FAILED = 9.0  # an urgency above all others
_STALE = NEWS + 1  # above any news, since none of this name's figures is current


def rank(rows: dict[str, Row], reports: dict[str, str]) -> tuple[pd.DataFrame, list[str]]:
    """The table of names, most urgent first, and the warnings that all of them share."""
    common = _common_warnings(list(rows.values()))
    book_end = max((row["last_date"] for row in rows.values() if row.get("period")), default="")
    listed = [_with_staleness(_with_doubts(row, common), book_end) for row in rows.values()]
    table = pd.DataFrame(listed, pd.Index(list(rows), name="name")).drop(columns="period", errors="ignore")
    table["report"] = [None if row["status"] == "failed" else reports[name] for name, row in rows.items()]
    return table.sort_values("urgency", ascending=False, kind="stable"), common


def _common_warnings(rows: list[Row]) -> list[str]:
    lists = [row["warnings"] for row in rows if "warnings" in row]
    return [each for each in lists[0] if all(each in other for other in lists)] if len(lists) > 2 else []


def _with_doubts(row: Row, common: list[str]) -> Row:
    """A name's own warnings ask for attention, where it has no finding."""
    if "warnings" not in row:
        return row
    own = [each for each in row["warnings"] if each not in common]
    doubt = {"attention": own[0], "urgency": DOUBT + 1 - 1 / len(own)} if own and not row["urgency"] else {}
    return row | doubt | {"warnings": len(row["warnings"])}


def _with_staleness(row: Row, book_end: str) -> Row:
    """Flag a name whose data end a whole period of its own calendar, or more, before the latest name's."""
    if not row.get("period"):
        return row
    days = np.array([row["last_date"][:10], book_end[:10]], "datetime64[D]")
    if row["period"] == "weekday":
        behind = int(np.busday_count(*(days + 1)))
    else:
        periods = pd.DatetimeIndex(days).to_period(calendars.PERIODS.get(row["period"], "D"))
        behind = int(np.diff(periods.asi8)[0])
    if behind < 1:
        return row
    stale = (
        f"Stale: its data end on {row['last_date']}, {plural(behind, row['period'])} before the book's last date, "
        f"{book_end}."
    )
    return row | {"attention": f"{stale} {row['attention']}".strip(), "urgency": _STALE + 1 - 1 / behind}


def index_files(table: pd.DataFrame, notes: Sequence[str]) -> dict[str, bytes]:
    urgency = table["urgency"]
    failed = (urgency == FAILED).sum()
    stale = urgency.between(_STALE, FAILED, inclusive="left").sum()
    urgent = urgency.between(FINDING, _STALE, inclusive="left").sum()
    early = f" {stale:,} {'is' if stale == 1 else 'are'} stale," if stale else ""
    finding = (
        f"{plural(len(table), 'name')}: {failed:,} failed,{early} and {urgent:,} of the rest "
        f"{'has' if urgent == 1 else 'have'} a finding. Failures come first, then names whose data end early, news of "
        "the latest dates, earlier findings, and warnings."
    )
    table = table.drop(columns="urgency")
    page = Page(
        "A book of names", None, [finding], {"names": table.reset_index().to_dict("records")}, [], [], list(notes)
    )
    listed = as_shown(Table("book", table.drop(columns="report")), len(table))
    html = render("book.html", page=page, table=listed, links=table["report"].fillna("").tolist())
    return {"index.html": html.encode(), "book.csv": to_csv(table), "summary.json": to_json(page).encode()}
