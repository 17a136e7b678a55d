"""From the robust search's evidence to its findings: which quotes are bad, and which moves are real.

`_kernels/episodes.py` gives the evidence for every possible episode, and defines the letters. Here it is measured in
the envelope's `units`, so that one alarm line serves both kinds of episode. Then:

1. `_remove_bad_quotes` takes out the bad quotes above the line, strongest first, and scans again, since one error can
   mask another. A candidate that proves to be the top of a surge stays in, and is listed as a move.
2. `_find_lasting_moves` scans the cleaned curves for moves, and keeps those that last.

Episodes are placed by change (`_data/fresh_curves.py`), and the findings by date.
"""

from typing import NamedTuple

import numpy as np

from jaxcredit._base.errors import FitError
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.spreads._data.fresh_curves import FreshCurves
from jaxcredit.spreads._data.surges import find_surge
from jaxcredit.spreads._kernels.episodes import LONGEST_BAD_QUOTE, BadQuoteScan, scan_bad_quotes, scan_moves
from jaxcredit.spreads._results.envelope import EpisodeEnvelope
from jaxcredit.spreads._results.events import MarketMove

_MOST_ROUNDS = 8  # of taking out bad quotes, so that the search ends on any data

# A maturity shares in a whole bad curve if its error passes both of these. The largest error always does.
_LEAST_ERROR = 3.0  # local scales, below which it could be noise
_LEAST_SHARE_OF_LARGEST = 1 / 8  # below which it could be a side effect of the largest

# A user wants to hear of a large jump even where heavy tails explain it. So one is listed if it passes either of these.
_LARGE_LEVEL_CHANGE = 6.0  # |z|
_LARGE_DISTANCE = 60.0  # δ per maturity, about 8 local scales at each. This catches a jump in the curve's shape
_LASTING_SHARE = 0.5  # of a move, which must remain five curves later: longer than any bad quote lasts


class EpisodeFindings(NamedTuple):
    """What the robust search finds at one false-alarm rate."""

    errors: np.ndarray  # by date and maturity; zero in a sound cell
    moves: list[MarketMove]
    evidence: np.ndarray  # by date
    outliers: np.ndarray  # by date: part of a bad quote, or of a move whose p-value is at most that rate


class _Cleaning(NamedTuple):
    errors: np.ndarray  # by date and maturity
    surges: list[MarketMove]  # that only looked like errors
    evidence: np.ndarray  # by date, for a bad quote
    last_scan: BadQuoteScan  # of the curves without the errors


class _LastingMoves(NamedTuple):
    moves: list[MarketMove]
    evidence: np.ndarray  # by date, for a move


def find_episodes(spreads: np.ndarray, fresh: FreshCurves, envelope: EpisodeEnvelope, alpha: float) -> EpisodeFindings:
    alarm_line = envelope._alarm_line(alpha)
    cleaning = _remove_bad_quotes(spreads, fresh, envelope, alarm_line)
    lasting = _find_lasting_moves(spreads - cleaning.errors, fresh, cleaning.last_scan, envelope, alarm_line)

    moves = lasting.moves + cleaning.surges
    outliers = np.array(cleaning.errors.any(axis=1))
    for move in moves:
        if move.p_value <= alpha:
            outliers[move.first : move.last + 1] = True
    evidence = np.maximum(cleaning.evidence, lasting.evidence)
    return EpisodeFindings(errors=cleaning.errors, moves=moves, evidence=evidence, outliers=outliers)


def checked_scan(spreads: np.ndarray, fresh: FreshCurves) -> BadQuoteScan:
    """The evidence for every possible bad quote in these values."""
    scan = on_host(scan_bad_quotes(fresh.innovations(spreads), fresh.design))
    if not np.isfinite(scan.evidence).all():
        raise FitError(
            "The covariance of the spreads' changes cannot be estimated. Check the units, and leave out maturities "
            "that repeat others."
        )
    return scan


def _strongest_first(evidence: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The indices of the `chosen` entries, one row each, in falling order of their evidence."""
    return np.argwhere(chosen)[np.argsort(-evidence[chosen], kind="stable")]


def _remove_bad_quotes(
    spreads: np.ndarray, fresh: FreshCurves, envelope: EpisodeEnvelope, alarm_line: float
) -> _Cleaning:
    """Step 1. Within a round no two episodes share a change, since the evidence for each assumes the other away."""
    unit, _ = envelope.units
    errors = np.zeros(spreads.shape)
    evidence_by_date = np.zeros(len(spreads))
    surges = []
    in_surge = np.zeros(fresh.change_count, bool)

    cleaned = spreads
    scan = checked_scan(cleaned, fresh)
    for _ in range(_MOST_ROUNDS):
        evidence = scan.evidence / unit
        claimed = in_surge.copy()
        removed_any = False
        for length_index, first, candidate in _strongest_first(evidence, evidence > alarm_line):
            length = length_index + 1
            changes = slice(first, first + length + 1)  # from the one that brings it in to the one that takes it out
            if claimed[changes].any():
                continue
            claimed[changes] = True
            strength = evidence[length_index, first, candidate]
            dates = fresh.dates_with_repeats(first, length)
            evidence_by_date[dates] = np.maximum(evidence_by_date[dates], strength)

            error = _error_by_maturity(scan, length_index, first, candidate)
            surge = find_surge(cleaned[fresh.rows], first + 1, first + length, error)
            if surge is None:
                errors[dates] += error
                removed_any = True
            else:
                in_surge[changes] = True
                surges.append(MarketMove.of_surge(surge, fresh.rows, envelope._p_value(strength)))
        if not removed_any:
            break
        cleaned = spreads - errors
        scan = checked_scan(cleaned, fresh)

    # Every other date gets the evidence of the best candidate that starts on it. None was taken, so it is capped.
    remaining = scan.evidence.max(axis=(0, 2)) / unit
    evidence_by_date = np.maximum(evidence_by_date, fresh.by_date(np.minimum(remaining, alarm_line)))
    errors[np.isnan(spreads)] = 0.0
    return _Cleaning(errors=errors, surges=surges, evidence=evidence_by_date, last_scan=scan)


def _local_scales(scan: BadQuoteScan, change: int) -> np.ndarray:
    """√Σᵢᵢ: the scale of each maturity's innovation around a change."""
    return np.sqrt(np.diagonal(scan.scatter[change]))


def _error_by_maturity(scan: BadQuoteScan, length_index: int, first: int, candidate: int) -> np.ndarray:
    """A candidate's b. That of a whole curve spares the maturities that it hardly moves."""
    maturities = scan.single_sizes.shape[-1]
    if candidate < maturities:
        return np.where(np.arange(maturities) == candidate, scan.single_sizes[length_index, first], 0.0)
    sizes = scan.curve_sizes[length_index, first]
    scores = np.abs(sizes) / _local_scales(scan, first)
    cutoff = min(scores.max(), max(_LEAST_ERROR, _LEAST_SHARE_OF_LARGEST * scores.max()))
    return np.where(scores >= cutoff, sizes, 0.0)


def _find_lasting_moves(
    cleaned: np.ndarray, fresh: FreshCurves, last_scan: BadQuoteScan, envelope: EpisodeEnvelope, alarm_line: float
) -> _LastingMoves:
    """Step 2. The candidates are the drifts above the alarm line, and the large jumps. No two moves share a change."""
    _, unit = envelope.units
    changes = fresh.changes(cleaned)
    scan = on_host(scan_moves(changes, fresh.design))
    evidence = scan.evidence / unit
    level_jumps = np.abs(scan.standardized_changes) > _LARGE_LEVEL_CHANGE
    shape_jumps = last_scan.distances > _LARGE_DISTANCE * cleaned.shape[1]
    candidates = evidence > alarm_line
    candidates[0] |= level_jumps | shape_jumps  # as moves of one change

    moves = []
    evidence_by_date = np.zeros(len(cleaned))
    claimed = np.zeros(fresh.change_count, bool)
    for length_index, first in _strongest_first(evidence, candidates):
        span = slice(first, first + length_index + 1)
        if claimed[span].any() or not _lasts(changes, span, _local_scales(last_scan, first)):
            continue
        claimed[span] = True
        strength = evidence[length_index, first]
        move = MarketMove(
            first=fresh.rows[span.start + 1],
            last=fresh.rows[span.stop],
            p_value=envelope._p_value(strength),
            sudden=length_index == 0,
        )
        moves.append(move)
        evidence_by_date[move.first : move.last + 1] = strength

    # Every other date gets the evidence of the best candidate that starts on it, unless that one was turned down.
    best = evidence.max(axis=0)
    below_line = np.where(best > alarm_line, 0.0, best)
    return _LastingMoves(moves, np.maximum(evidence_by_date, fresh.by_date(below_line)))


def _lasts(changes: np.ndarray, span: slice, scales: np.ndarray) -> bool:
    """Whether half of the move over a `span` of changes remains five curves later, and was new five curves before.

    Without the second condition, the fall back from a spike would pass for a move. Both shares are projections on the
    move, with each maturity in its local scale.
    """
    move = changes[span].sum(axis=0) / scales
    until_later = changes[span.start : span.stop + LONGEST_BAD_QUOTE].sum(axis=0) / scales
    since_earlier = changes[max(span.start - LONGEST_BAD_QUOTE, 0) : span.stop].sum(axis=0) / scales
    return min(until_later @ move, since_earlier @ move) >= _LASTING_SHARE * (move @ move)
