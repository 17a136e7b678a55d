"""The search under robust errors: for quotes that enter and leave, and for moves that stay."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.machine import require_memory
from jaxcredit._curves.units import FINEST_TICK
from jaxcredit.inference.internal_kernels import on_host, replace_fields
from jaxcredit.spreads._analyses.robust_fit import estimate_robustly
from jaxcredit.spreads._analyses.simulation import Simulation
from jaxcredit.spreads._data.changes import Changes, find_changes
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._data.plan import default_step, subset_sizes
from jaxcredit.spreads._data.surges import find_surge
from jaxcredit.spreads._kernels import episodes
from jaxcredit.spreads._kernels.episodes import LONGEST_BAD_QUOTE, BadQuotes
from jaxcredit.spreads._model.affine import AffineSpreads
from jaxcredit.spreads._results.envelope import EPISODES, Envelope
from jaxcredit.spreads._results.events import MarketMove, bad_quote_table, move_table
from jaxcredit.spreads._results.spread_fit import SpreadFit
from jaxcredit.spreads._results.verdict import NONE, OUTLIERS

# White noise would explain any one-day bad quote, and momentum any drift, so the search's model has neither.
_LEFT_OUT = dict.fromkeys(("white", "white_response", "momentum"), 0.0)
_MOST_ROUNDS, _FEWEST_CHANGES = 8, 15
_LARGE_MOVE, _LARGE_DISTANCE = 6.0, 60.0  # in local deviations; and squared, for each maturity


def search_episodes(
    data: SpreadData,
    template: AffineSpreads,
    alpha: float,
    simulation: Simulation,
    envelope: Envelope | None,
    start: Any = None,
) -> dict[str, Any]:
    """The fields of a `ForwardSearch`."""
    spreads, (length, size) = data.spreads, data.spreads.shape
    require_memory(length * (200 * size**2 + 50 * simulation.replicates), "This search", "fewer dates or maturities")
    fit = estimate_robustly(data, template, np.ones(length, bool), _LEFT_OUT, start=start)
    changes = find_changes(spreads, data.gaps, _carry(fit), max(float(fit.model.tick), FINEST_TICK))
    if len(changes.rows) <= _FEWEST_CHANGES:
        raise InputError(
            f"The curve changes on only {len(changes.rows) - 1} dates, and a search needs {_FEWEST_CHANGES}. Widen the "
            "window."
        )
    sizes = subset_sizes(int(data.quoted.sum()) // 2, int(data.quoted.sum()), default_step(length))

    def findings(envelope: Envelope, level: float) -> tuple[np.ndarray, np.ndarray, list[MarketMove], np.ndarray]:
        line = envelope._line(level)
        errors, distances, surges, found = _take_out_bad_quotes(spreads.to_numpy(), changes, envelope, line)
        moves = _lasting_moves(spreads - errors, changes, found, envelope, line, distances) + surges
        outlying = np.array(errors.any(axis=1))
        for move in moves:
            outlying[move.first : move.last + 1] |= move.p_value <= level
        return errors, distances, moves, outlying

    if envelope is None:
        terms = (episodes.null_evidence, *_null_terms(fit, changes))
        envelope = simulation.envelope(partial(_as_envelope, fit, sizes), lambda *at: findings(*at)[-1], alpha, *terms)
    errors, distances, moves, outlying = findings(envelope, alpha)
    if errors.any():
        fit = estimate_robustly(data, template, np.logical_not(errors.any(axis=1)), _LEFT_OUT, start=fit.model)

    distances, index = pd.Series(distances, spreads.index).where(data.quoted), pd.Index(sizes, name="size")
    ranks = distances.rank(method="first").to_numpy()
    return {
        "fit": fit,
        "verdict": OUTLIERS if outlying.any() else NONE,
        "p_value": envelope._p_value(distances.max()),
        "alpha": alpha,
        "envelope": envelope,
        "distances": pd.DataFrame(np.tile(distances, (len(sizes), 1)), index, spreads.index),
        "subsets": pd.DataFrame(ranks <= sizes[:, None], index, spreads.index),
        "estimates": pd.DataFrame([fit.params] * len(sizes), index).assign(log_likelihood=fit.log_likelihood),
        "_events": (bad_quote_table(spreads, errors), move_table(spreads - errors, moves), outlying & data.quoted),
    }


def _carry(fit: SpreadFit) -> np.ndarray:
    """Φ: what is left after one date of a curve's deviation, once it is split into factors and errors."""
    model = on_host(fit.model)
    loadings, persistence = np.asarray(fit.model._loadings()), float(model.persistence)
    factors = np.linalg.pinv(loadings / model.noise[:, None]) / model.noise
    return (
        persistence * np.eye(len(loadings))
        + (loadings * (np.exp(-model.kappa * np.median(fit.gaps)) - persistence)) @ factors
    )


def _scan(values: np.ndarray, changes: Changes) -> BadQuotes:
    found = on_host(episodes.bad_quotes(changes.of(values, changes.pattern.carry), changes.pattern))
    if not np.isfinite(found.evidence).all():
        raise FitError(
            "The spreads' changes have no usable scatter. Check the units, and leave out maturities that repeat others."
        )
    return found


def _null_terms(fit: SpreadFit, changes: Changes) -> tuple[Any, ...]:
    scatter = _scan(fit.spreads.to_numpy(), changes).scatter[: len(changes.rows) - 1]
    deviations = np.sqrt(np.einsum("tii->ti", scatter))
    values, vectors = np.linalg.eigh((scatter / deviations[:, None] / deviations[..., None]).mean(axis=0))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * np.median(deviations, axis=0)
    fresh = replace_fields(fit.model, dict.fromkeys(("staleness", "stale_response"), np.zeros(())))
    return (fresh, fit.factors("filtered").median().to_numpy(), np.median(fit.gaps), root, changes.pattern)


def _as_envelope(fit: SpreadFit, sizes: np.ndarray, evidence: np.ndarray) -> Envelope:
    if (finite := np.isfinite(evidence).all(axis=(1, 2))).mean() < 0.9:
        raise FitError("Many series simulated from the fitted model overflow. Try fewer factors, or errors='paper'.")
    # Each kind is measured against its own 95% point, so that neither crowds the other out of the alarm.
    units = np.quantile(evidence[finite].max(axis=2), 0.95, axis=0)
    ordered = np.sort((evidence[finite] / units[:, None]).max(axis=1), axis=1)
    return Envelope(
        fit.model, int(sizes[-1]), sizes[:-1], ordered[:, sizes[:-1] - sizes[-1]], EPISODES, tuple(units.tolist())
    )


def _take_out_bad_quotes(
    values: np.ndarray, changes: Changes, envelope: Envelope, line: float
) -> tuple[np.ndarray, np.ndarray, list[MarketMove], BadQuotes]:
    """Each cell's error, each date's distance, the surges that only looked like errors, and the scan of what is left.

    Taking some errors out can unmask others, so the scan repeats.
    """
    errors, distances = np.zeros(values.shape), np.zeros(len(values))
    surges: list[MarketMove] = []
    in_surge = np.zeros(len(changes.rows) + 2 * LONGEST_BAD_QUOTE, bool)  # by change
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        cleaned = values - errors
        found = _scan(cleaned, changes)
        evidence = found.evidence / envelope.units[0]
        strong = np.argwhere(evidence > line)
        if not (len(strong) and rounds_left):
            break
        busy, taken_out = in_surge.copy(), False
        for extra, first, candidate in strong[np.argsort(-evidence[tuple(strong.T)], kind="stable")]:
            own_changes, strength = slice(first, first + extra + 2), evidence[extra, first, candidate]
            if busy[own_changes].any():
                continue
            busy[own_changes], dates = True, changes.covered(first, extra + 1, len(values))
            distances[dates] = np.maximum(distances[dates], strength)
            error = _error_of(found, extra, first, candidate)
            surge = find_surge(cleaned[changes.rows], first + 1, first + 1 + extra, error)
            if surge is None:
                errors[dates] += error
                taken_out = True
            else:
                in_surge[own_changes] = True
                surges.append(MarketMove.of_surge(surge, changes.rows, envelope._p_value(strength)))
        if not taken_out:
            break
    rest = np.minimum(evidence.max(axis=(0, 2))[: len(changes.rows) - 1], line)
    distances[changes.rows[1:]] = np.maximum(distances[changes.rows[1:]], rest)
    return np.where(np.isnan(values), 0.0, errors), distances, surges, found


def _error_of(found: BadQuotes, extra: int, first: int, candidate: int) -> np.ndarray:
    """A candidate's error at each maturity. That of a whole curve spares the maturities that it hardly moves."""
    maturities = found.single_sizes.shape[-1]
    if candidate < maturities:
        return np.where(np.arange(maturities) == candidate, found.single_sizes[extra, first, candidate], 0.0)
    whole = found.curve_sizes[extra, first]
    scores = np.abs(whole) / np.sqrt(np.diagonal(found.scatter[first]))
    return np.where(scores >= min(scores.max(), max(3.0, scores.max() / 8)), whole, 0.0)


def _lasting_moves(
    cleaned: pd.DataFrame, changes: Changes, found: BadQuotes, envelope: Envelope, line: float, distances: np.ndarray
) -> list[MarketMove]:
    """Drifts past the line and large jumps, of which half is still there five curves later. Adds to `distances`."""
    steps, count = changes.of(cleaned.to_numpy()), len(changes.rows) - 1
    evidence, scores = on_host(episodes.moves(steps, changes.pattern))
    evidence, taken, moves = evidence / envelope.units[1], np.zeros(count, bool), []
    listed = evidence > line
    listed[0] |= (np.abs(scores) > _LARGE_MOVE) | (found.distances > _LARGE_DISTANCE * cleaned.shape[1])
    candidates = np.argwhere(listed)
    for extra, first in candidates[np.argsort(-evidence[listed], kind="stable")]:
        rows, daily = slice(first, first + extra + 1), np.sqrt(np.diagonal(found.scatter[first]))
        moved, later = (steps[first:stop].sum(axis=0) / daily for stop in (rows.stop, rows.stop + LONGEST_BAD_QUOTE))
        # Half must be new since five curves before, too: else it only undoes a spike.
        earlier = steps[max(first - LONGEST_BAD_QUOTE, 0) : rows.stop].sum(axis=0) / daily
        if taken[rows].any() or min(later @ moved, earlier @ moved) < moved @ moved / 2:
            continue
        taken[rows], dates = True, slice(changes.rows[first + 1], changes.rows[rows.stop] + 1)
        distances[dates] = np.maximum(distances[dates], evidence[extra, first])
        moves.append(MarketMove(dates.start, dates.stop - 1, envelope._p_value(evidence[extra, first]), extra == 0))
    rest = evidence.max(axis=0)[:count]
    distances[changes.rows[1:]] = np.maximum(distances[changes.rows[1:]], np.where(rest > line, 0.0, rest))
    return moves
