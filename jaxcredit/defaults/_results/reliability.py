"""The reasons not to trust a simulated forecast.

Each check gives its reason, or "" if it finds none. A reason is a clause that follows "is not reliable:" or "since".
A forecast's flag is all its reasons, joined. Flags are saved as text, so `flag_warnings` knows them by their words.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._base.errors import IdentificationWarning, listing
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._model import filtering
from jaxcredit.defaults._model.records import CountArrays, Simulated
from jaxcredit.defaults._model.switching_counts import SwitchingCounts

ByPath = Float[np.ndarray, "path step"]

_EXPLODING = "a few exploding paths drive its mean"

# These thresholds are matters of judgement, and are meant to spare an ordinary forecast.
_LARGE_SHARE = 0.2  # of the simulated dates, or of the expected defaults
_RANGE_MARGIN = 0.1  # of a covariate's range in a regime, added at each end
# A quantile is implausible above its multiple of the record count plus a few. The few spare a small book.
_RECORD_MULTIPLES = {"median": (0.5, 2.0), "99.9% point": (0.999, 5.0)}  # by name: the level, and the multiple
_A_FEW = 5.0

_LARGEST_INTENSITY = 1e100  # in place of infinity, so that shares of a total are defined


def join_reasons(*reasons: str) -> str:
    return "; ".join(reason for reason in reasons if reason)


def forecast_flag(model: SwitchingCounts, data: CountData, arrays: CountArrays, paths: Simulated) -> str:
    """Why these paths cannot be relied on. `arrays` are the fit's `data`, continued over the paths' dates."""
    return join_reasons(
        _extrapolation(model, data, arrays, paths),
        exploding_mean(paths.intensity),
        _beyond_record(data, arrays, paths.counts),
    )


def flag_warnings(subject: str, flag: str) -> list[IdentificationWarning]:
    """A warning with the flag and what to do about it, or none if the flag is empty."""
    if not flag:
        return []
    sentences = [f"{subject} is not reliable: {flag}."]
    if _EXPLODING in flag:
        sentences.append("Go by its quantiles, not its mean.")
    if "outside what regime" in flag:
        sentences.append(
            "Compare a model with one regime, or let the covariates move the transitions with --switching."
        )
    elif "outside what the sample" in flag:
        sentences.append("Its figures assume that the fitted effects still hold there.")
    return [IdentificationWarning(" ".join(sentences))]


def exploding_mean(intensity: ByPath) -> str:
    """Whether a path overflowed, or the highest 1% of the paths hold a large share of the expected defaults."""
    totals = np.sort(intensity.sum(axis=1))
    one_percent = (len(totals) + 99) // 100
    if np.isfinite(totals[-1]) and totals[-one_percent:].sum() < _LARGE_SHARE * totals.sum():
        return ""
    return _EXPLODING


def _beyond_record(data: CountData, arrays: CountArrays, counts: ByPath) -> str:
    """Whether some date's forecast is far above the highest default rate so far, at that date's exposure."""
    past_counts = data.counts.to_numpy()
    length = len(past_counts)
    steps = counts.shape[1]
    exposure = np.ones(length + steps) if arrays.exposure is None else arrays.exposure
    record = np.nanmax(past_counts / exposure[:length]) * exposure[length : length + steps]
    for name, (level, multiple) in _RECORD_MULTIPLES.items():
        quantiles = np.quantile(counts, level, axis=0, method="inverted_cdf")
        implausible = quantiles[quantiles > multiple * (record + _A_FEW)]
        if len(implausible):
            return (
                f"its {name} reaches {implausible.max():,.0f} defaults on one date, far beyond the record of "
                f"{np.nanmax(past_counts):,.0f}"
            )
    return ""


class _Extrapolation(NamedTuple):
    """How much of a forecast is in one regime while a covariate is outside that regime's range."""

    regime: int  # from zero
    share: float  # of the simulated dates or of the expected defaults, whichever is larger
    covariates: pd.Index  # those that leave the range


def _extrapolation(model: SwitchingCounts, data: CountData, arrays: CountArrays, paths: Simulated) -> str:
    """Whether much of the forecast applies a regime's effects to covariates that the regime has never seen.

    A regime has seen the past dates on which it is the most probable one.
    """
    if arrays.covariates is None or data.covariates is None or model.effects is None:
        return ""
    length = len(data.counts)
    past = arrays.covariates[:length]
    coming = arrays.covariates[length : length + paths.regimes.shape[1]]
    smoothed = filtering.smooth_counts(model, data.arrays(model.link)).smoothed
    past_regimes = np.asarray(smoothed)[:length].argmax(axis=1)
    intensity = np.minimum(paths.intensity, _LARGEST_INTENSITY)
    share_of_defaults = intensity / intensity.sum()

    extrapolations = []
    for regime, effects in enumerate(np.asarray(model.effects)):
        seen = past[past_regimes == regime]
        if len(seen) == 0:
            seen = past[:1]  # a range of no width, which almost any value is outside
        outside = _outside_range(coming, seen) & (effects != 0)
        extrapolated = (paths.regimes == regime) & outside.any(axis=1)
        share = max(extrapolated.mean(), share_of_defaults[extrapolated].sum())
        extrapolations.append(_Extrapolation(regime, share, data.covariates.columns[outside.any(axis=0)]))

    if sum(extrapolation.share for extrapolation in extrapolations) < _LARGE_SHARE:
        return ""
    worst = max(extrapolations, key=lambda extrapolation: extrapolation.share)
    source = "the sample" if model.regimes == 1 else f"regime {worst.regime + 1}"
    return f"it takes {listing(worst.covariates)} outside what {source} has seen"


def _outside_range(values: np.ndarray, seen: np.ndarray) -> Bool[np.ndarray, "step covariate"]:
    margin = _RANGE_MARGIN * np.ptp(seen, axis=0)
    return (values < seen.min(axis=0) - margin) | (values > seen.max(axis=0) + margin)
