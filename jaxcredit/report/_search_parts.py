"""The sentences, tables and summary fields that the report of any forward search has."""

from typing import Any

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import listing
from jaxcredit.report._tables import Column, Table
from jaxcredit.statespace.internal import SubsetHistory

_LAST_TO_JOIN = 5  # dates that are named when there is no outlier


def date_count(search: SubsetHistory) -> int:
    """The number of dates with an observation."""
    return int(search.subsets.index[-1])


def outliers_sentence(search: SubsetHistory) -> str:
    spans = (calendars.span(start, end) for start, end in search.episodes()[["start", "end"]].to_numpy())
    subject = "The outlier is" if len(search.outliers) == 1 else "The outliers are"
    return f"{subject} {listing(spans, 12)}."


def least_fitting_sentence(search: SubsetHistory) -> str:
    last_to_join = calendars.name_dates(search.entry_order().index[::-1][:_LAST_TO_JOIN], _LAST_TO_JOIN)
    return f"The dates that fit the model least, worst first, are {last_to_join}."


def verdict_summary(search: SubsetHistory) -> dict[str, Any]:
    return {
        "observations": date_count(search),
        "verdict": search.verdict,
        "p_value": search.p_value,
        "replicates": len(search.envelope.curves),
        "outliers": list(search.outliers),
        "episodes": search.episodes().to_dict("records"),
    }


def episodes_table(search: SubsetHistory, statistic: str) -> Table:
    """`statistic` is the heading of each episode's largest distance."""
    columns = {
        "start": Column("first date"),
        "end": Column("last date"),
        "dates": Column("number of dates"),
        "largest_distance": Column(statistic, ",.1f"),
    }
    return Table("episodes", search.episodes(), "Episodes: runs of consecutive outliers", columns=columns)


def history_tables(search: SubsetHistory) -> list[Table]:
    """Only for the CSV files: the order in which the dates joined, and each step's distance, bands and estimates."""
    bands = search.envelope.bands(search.alpha, dates=date_count(search))
    estimates = search.estimates
    by_step = pd.concat([search.minimum_distance, bands, estimates], axis=1).loc[estimates.index]
    return [Table("entry-order", search.entry_order()), Table("search", by_step)]
