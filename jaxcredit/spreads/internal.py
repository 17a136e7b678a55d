"""What `spreads` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.spreads._analyses.episode_search import EpisodeSearch
from jaxcredit.spreads._model.records import Filtered, Simulated, Smoothed
from jaxcredit.spreads._results.envelope import EpisodeEnvelope
from jaxcredit.spreads._results.events import REVERSED
from jaxcredit.spreads._results.findings import (
    DatedEvidence,
    dated_evidence,
    late_jump_date,
    why_robust,
)

__all__ = [
    "REVERSED",
    "DatedEvidence",
    "EpisodeEnvelope",
    "EpisodeSearch",
    "Filtered",
    "Simulated",
    "Smoothed",
    "dated_evidence",
    "late_jump_date",
    "why_robust",
]
