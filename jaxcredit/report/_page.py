"""What a report holds, whatever the family."""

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

SUMMARY_VERSION = 1
# Urgencies, each of which a fraction may refine: something happened on the latest dates; or earlier; or is in doubt.
NEWS, FINDING, DOUBT = 3.0, 2.0, 1.0
RECENT = 5  # dates


class Plot(NamedTuple):
    title: str
    caption: str
    draw: Callable[[], Figure]


@dataclasses.dataclass
class Page:
    title: str
    result: Any
    findings: list[str]
    summary: dict[str, Any]
    plots: list[Plot]
    tables: list[Table]
    warnings: list[str]
    inputs: list[str] = dataclasses.field(default_factory=list)
    saved: dict[str, Any] = dataclasses.field(default_factory=dict)  # further objects to save, by file name
    figures: dict[str, Any] = dataclasses.field(default_factory=dict)  # for a book's table
    alerts: list[tuple[float, str]] = dataclasses.field(default_factory=list)  # why to look, each with its urgency
    dates: pd.Index | None = None  # those with data, by which a book finds the names that end early

    def absorb(self, other: "Page", saved_as: str) -> None:
        """Add another page after this one. A field of the summary that both have takes the other's value."""
        self.findings += other.findings
        self.summary |= other.summary
        self.plots += other.plots
        self.tables += other.tables
        self.warnings += [text for text in other.warnings if text not in self.warnings]
        self.figures |= other.figures
        self.alerts += other.alerts
        self.saved |= {saved_as: other.result, **other.saved}

    def full_summary(self) -> dict[str, Any]:
        head = {"format_version": SUMMARY_VERSION}
        tail = {"findings": self.findings, "warnings": self.warnings, "input": self.inputs}
        return strict(head | self.summary | tail)


class Beside:
    """Further results for a page, which takes those that it can show."""

    def __init__(self, results: Sequence[Any]) -> None:
        self.left = [each for each in results if each is not None] if isinstance(results, list | tuple) else [results]

    def take(self, kind: Any, *index_names: str) -> Any:
        """The first result of a kind, or None. Tables are told apart by the names of their index."""
        for position, each in enumerate(self.left):
            if isinstance(each, kind) and (not index_names or tuple(each.index.names) == index_names):
                return self.left.pop(position)
        return None

    def require_all_shown(self, result: Any) -> None:
        if self.left:
            raise InputError(
                f"The report of a {type(result).__name__} has no place for this {type(self.left[0]).__name__}. "
                "Give it a report of its own."
            )


def parameter_summary(result: Fit | Posterior | Study) -> dict[str, dict[str, Any]]:
    columns = {"estimate": result.params, "std_error": result.std_errors}
    if isinstance(result, Posterior):
        columns |= {"ess": result.ess, "r_hat": result.r_hat}
    entries = pd.DataFrame(columns).to_dict("index")
    for name, flag in result.flags.items() if isinstance(result, Fit) else ():
        if flag:
            entries[name]["flag"] = flag
    return entries


def fit_summary(fit: Fit) -> dict[str, Any]:
    return {
        "observations": fit.observations,
        "parameters": parameter_summary(fit),
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": fit.converged,
    }


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return frame.reset_index().rename(columns=lambda name: str(name).replace(" ", "_")).to_dict("records")


def strict(value: Any) -> Any:
    """Plain JSON values: null for NaN and infinity, ISO text for dates."""
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, pd.Timestamp | pd.Period):
        return calendars.iso(value)
    if isinstance(value, np.generic):
        value = value.item()
    return None if value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)) else value
