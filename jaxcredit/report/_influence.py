"""The part of any fit's report that shows which dates drive its main estimate."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit._base.errors import listing
from jaxcredit.inference import Fit
from jaxcredit.inference.internal import influence_to_report
from jaxcredit.report._page import Page, Plot, records
from jaxcredit.report._style import BLUE, GREY, INK, RED, Shade, panels, positions, styled, time_axis
from jaxcredit.report._tables import Column, Table, format_cell

_LISTED_DATES = 5
_NAMED_DATES = 3  # in the finding and on the plot
_LABEL_WIDTH = 0.09  # about that of a date's label, as a share of the plot's


def add_influence(page: Page, fit: Fit, shade: Shade, main: Mapping[str, str] | None = None) -> None:
    """Add a finding, a plot and two tables. A fit that has no influence adds nothing.

    Args:
        page: The page to add to.
        fit: Its fit.
        shade: Periods to shade in the plot.
        main: The parameters that may be shown, best first, each with its description in words. The first that has a
            standard error is shown. If none has, it is the one that a single date moves by the most standard errors.
    """
    influence = influence_to_report(fit)
    if influence is None:
        return
    main = main or {}
    in_errors = influence / fit.std_errors[influence.columns]
    name = next((name for name in main if name in influence), None) or in_errors.abs().max().idxmax()
    subject = f"{main[name]} ({name})" if name in main else name
    noun = "date" if calendars.is_dated(influence.index) else "observation"

    rows = np.argsort(-in_errors[name].abs().to_numpy(), kind="stable")[:_LISTED_DATES]
    columns = {
        "date": influence.index.to_flat_index()[rows],
        "influence": influence[name].to_numpy()[rows],
        "in_std_errors": in_errors[name].to_numpy()[rows],
    }
    strongest = pd.DataFrame(columns).set_index("date")

    page.findings.append(_finding(strongest, subject, noun, fit.params[name]))
    page.summary["influence"] = {"parameter": name, "dates": records(strongest)}
    title = f"The {noun}s that drive {subject}"
    caption = (
        f"How far each {noun} pulls the estimate of {format_cell(fit.params[name])} up or down, in its standard errors "
        f"of {format_cell(fit.std_errors[name])}. To first order, the estimate would move back by as much without its "
        "term of the likelihood. In a time series, a refit with a date missing can differ, since a jump then shows on "
        "the next date."
    )
    page.plots.append(Plot(title, caption, lambda: _plot(in_errors[name], rows[:_NAMED_DATES], shade)))
    headings = {
        "date": Column(noun),
        "influence": Column("pull on the estimate"),
        "in_std_errors": Column("in standard errors", "+.2f"),
    }
    page.tables += [
        Table("influential-dates", strongest, title, columns=headings),
        Table("influence", fit.influence().rename_axis(index=_index_names(influence.index, noun))),
    ]


def _index_names(index: pd.Index, noun: str) -> list[str]:
    return [noun] if index.nlevels == 1 else index.names


def _finding(strongest: pd.DataFrame, subject: str, noun: str, estimate: float) -> str:
    named = strongest["in_std_errors"].head(_NAMED_DATES)
    pulls = listing(f"{calendars.iso(date)} ({pull:+.2f})" for date, pull in named.items())
    value = format_cell(estimate)
    return f"The estimate of {subject} is {value}. These {noun}s move it most, in standard errors: {pulls}."


@styled
def _plot(in_errors: pd.Series, named_rows: np.ndarray, shade: Shade) -> Figure:
    figure, (axes,) = panels(height=2.6)
    times = positions(in_errors.index)
    pulls = in_errors.to_numpy()
    axes.axhline(0, color=GREY, lw=0.6)
    axes.vlines(times, 0, pulls, color=BLUE, lw=1.0)
    axes.plot(times[named_rows], pulls[named_rows], "o", color=RED, markersize=4)
    axes.margins(y=0.15)
    axes.set_ylabel("pull, in standard errors")
    time_axis(axes, in_errors.index, shade if calendars.is_dated(in_errors.index) else ())

    # Neighbouring dates that pull the same way share one label, since separate ones would overlap.
    groups: dict[int, list[int]] = {}
    for row in named_rows:
        near = (top for top in groups if abs(top - row) < _LABEL_WIDTH * len(pulls) and pulls[top] * pulls[row] > 0)
        groups.setdefault(next(near, row), []).append(row)
    for top, rows in groups.items():
        on_left = top < len(pulls) / 2
        axes.annotate(
            ", ".join(calendars.iso(in_errors.index[row]) for row in sorted(rows)),
            (times[top], pulls[top]),
            xytext=(5 if on_left else -5, 0),
            textcoords="offset points",
            ha="left" if on_left else "right",
            va="bottom" if pulls[top] > 0 else "top",
            color=INK,
        )
    return figure
