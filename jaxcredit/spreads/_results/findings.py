"""What a report says and draws of a search, beyond the search's public attributes."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from jaxcredit.spreads._results.episode_record import EpisodeRecord
from jaxcredit.spreads._results.search_record import SearchRecord


class DatedEvidence(NamedTuple):
    """A robust search's statistic, and the line that it is judged by."""

    evidence: pd.Series  # by date
    alarm_line: float


def why_robust(search: SearchRecord) -> str:
    """Why "auto" gave up the paper's errors; empty if it did not."""
    return search._why_robust() if isinstance(search, EpisodeRecord) else ""


def late_jump_date(search: SearchRecord) -> Hashable | None:
    """The date of a jump so recent that it may be a move or a bad quote; None if there is no such jump."""
    return search._late_jump_date()


def dated_evidence(search: SearchRecord) -> DatedEvidence | None:
    """None for the paper's search, in which a date has a different distance at every step."""
    if not isinstance(search, EpisodeRecord):
        return None
    return DatedEvidence(search._evidence, search.envelope._alarm_line(search.alpha))
