"""What a report holds, whatever the family.

A family's page function turns a result into a `Page`, and `_render` turns any `Page` into text or files. The functions
at the end build the parts of `summary.json` that all families share.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit.inference import Fit, Posterior, Study
from jaxcredit.report._tables import Table

SUMMARY_VERSION = 1  # the `format_version` of summary.json

# How urgently a name in a book needs attention. An alert may add a fraction below 1, to order the names of one kind.
NEWS = 3.0  # something happened on the last `RECENT` dates
FINDING = 2.0  # something was found, but it is not news
WARNING = 1.0  # there is only a warning
RECENT = 5  # dates: a week of trading days


class Plot(NamedTuple):
    """A figure of a report."""

    title: str
    caption: str
    draw: Callable[[], Figure]  # called only when the HTML is written, so that printing the findings draws nothing


@dataclasses.dataclass
class Page:
    """The content of one report.

    Attributes:
        title: The heading.
        result: What is saved as `fit.npz`.
        findings: The answer in words, a paragraph each.
        summary: The fields of `summary.json`, but for those that `full_summary` adds.
        plots: The figures, in order.
        tables: The tables, in order. Each becomes a CSV file.
        warnings: What to know before relying on the findings.
        inputs: Notes on what was read.
        saved: Further results to save, by file name.
        figures: The few numbers that a book's table shows for this name, by field name. `_book_index` has their
            headings.
        alerts: Reasons to look at this name, as pairs of an urgency and a sentence. A book shows the most urgent.
        dates: The dates that have data, by which a book finds the names that end early.
    """

    title: str
    result: Any
    findings: list[str]
    summary: dict[str, Any]
    plots: list[Plot]
    tables: list[Table]
    warnings: list[str]
    inputs: list[str] = dataclasses.field(default_factory=list)
    saved: dict[str, Any] = dataclasses.field(default_factory=dict)
    figures: dict[str, Any] = dataclasses.field(default_factory=dict)
    alerts: list[tuple[float, str]] = dataclasses.field(default_factory=list)
    dates: pd.Index | None = None

    def absorb(self, other: "Page", saved_as: str) -> None:
        """Add another page after this one, and save its result in the file `saved_as`.

        A field of the summary that both pages have takes the other's value.
        """
        self.findings += other.findings
        self.summary |= other.summary
        self.plots += other.plots
        self.tables += other.tables
        self.warnings += [text for text in other.warnings if text not in self.warnings]
        self.figures |= other.figures
        self.alerts += other.alerts
        self.saved |= {saved_as: other.result, **other.saved}

    def full_summary(self) -> dict[str, Any]:
        """The content of `summary.json`, as plain JSON values."""
        version = {"format_version": SUMMARY_VERSION}
        words = {"findings": self.findings, "warnings": self.warnings, "input": self.inputs}
        return strict(version | self.summary | words)


class Beside:
    """The further results that a user gave a `Report`. A page takes those that it can show; any other is an error."""

    def __init__(self, results: Sequence[Any]) -> None:
        if isinstance(results, list | tuple):
            self.remaining = [result for result in results if result is not None]
        else:  # one result, given without a list
            self.remaining = [results]

    def take(self, kind: Any, *index_names: str) -> Any:
        """Remove and return the first result of a class, or None. Tables are told apart by the names of their index."""
        for position, result in enumerate(self.remaining):
            if not isinstance(result, kind):
                continue
            if not index_names or tuple(result.index.names) == index_names:
                return self.remaining.pop(position)
        return None

    def require_all_shown(self, result: Any) -> None:
        """Raise if the page of the main `result` has left any, so that nothing is dropped in silence."""
        if self.remaining:
            raise InputError(
                f"The report of a {type(result).__name__} has no place for this {type(self.remaining[0]).__name__}. "
                "Give it a report of its own."
            )


def parameter_summary(result: Fit | Posterior | Study) -> dict[str, dict[str, Any]]:
    """Each parameter's `estimate` and `std_error`; with a posterior's `ess` and `r_hat`, or any `flag` of a fit."""
    columns = {"estimate": result.params, "std_error": result.std_errors}
    if isinstance(result, Posterior):
        columns |= {"ess": result.ess, "r_hat": result.r_hat}
    entries = pd.DataFrame(columns).to_dict("index")
    if isinstance(result, Fit):
        for name, flag in result.flags.items():
            if flag:
                entries[name]["flag"] = flag
    return entries


def fit_summary(fit: Fit) -> dict[str, Any]:
    """The fields that the summary of every maximum-likelihood fit has."""
    return {
        "observations": fit.observations,
        "parameters": parameter_summary(fit),
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": fit.converged,
    }


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A table for the summary: one dictionary a row, its index included, with underscores for spaces in the keys."""
    return frame.reset_index().rename(columns=lambda name: str(name).replace(" ", "_")).to_dict("records")


def strict(value: Any) -> Any:
    """A value, however nested, as strict JSON allows it: None for NaN and infinity, and ISO text for dates."""
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, pd.Timestamp | pd.Period):
        return calendars.iso(value)
    if isinstance(value, np.generic):
        value = value.item()
    if value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value
