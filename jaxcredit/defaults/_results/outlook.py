"""Paths of the coming counts, and the reasons not to trust them."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.errors import IdentificationWarning, listing
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._data.design import pose_at
from jaxcredit.defaults._kernels import outlook
from jaxcredit.defaults._kernels.estimation import encode_within
from jaxcredit.defaults._model.switching_counts import Simulated, SwitchingCounts
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_batch, on_host, random_walk_from_maximum

_CHAINS, _DRAWS, _THIN = 8, 25, 24
_EXPLODING = "a few exploding paths drive its mean"
_MARGIN = 0.1  # of a covariate's range in a regime
_LARGE_SHARE = 0.2  # of the expected defaults
# A 99.9% point, or a median, is beyond belief at these multiples of the record plus a few, which spares a small book.
_TAIL_MULTIPLE, _MEDIAN_MULTIPLE, _A_FEW = 5.0, 2.0, 5.0


class Forecaster:
    """A fitted model, ready to simulate: at its estimates, or over draws of its parameters."""

    def __init__(
        self, model: SwitchingCounts, held: Collection[str], data: CountData, uncertainty: bool, seed: int
    ) -> None:
        self.model, self.data, self.key, self.points = model, data, key_from(seed), None
        if uncertainty:
            self.objective = pose_at(model, held, data)
            peak = encode_within(self.objective.parameter_map, model)
            walks = map_batch(
                random_walk_from_maximum,
                np.arange(_CHAINS),
                self.key,
                peak,
                self.objective,
                _DRAWS,
                _THIN,
                batch_size=CoreBatchSize(1),
            )
            self.points = np.concatenate(walks)

    def simulate(self, arrays: tuple[Any, ...], steps: int, paths: int, regime: int | None = None) -> "Paths":
        require_whole(paths, "paths", 100, 50_000_000 // steps)
        if regime is not None:
            require_whole(regime, "regime", 1, self.model.regimes)
        start = (np.array(len(self.data.counts)), np.array(outlook.ANY_REGIME if regime is None else regime - 1))
        if self.points is None:
            drawn = on_host(outlook.simulate_ahead(self.model, self.key, arrays, *start, steps, paths))
        else:
            draws, each = (_CHAINS + np.arange(len(self.points)), self.points), -(-paths // len(self.points))
            found = map_batch(
                outlook.simulate_at,
                draws,
                self.objective,
                self.key,
                arrays,
                *start,
                steps,
                each,
                batch_size=CoreBatchSize(1),
            )
            drawn = Simulated(*(part.swapaxes(0, 1).reshape(-1, steps)[:paths] for part in found))
        counts, intensity = (np.where(np.isnan(part), np.inf, part) for part in (drawn.counts, drawn.intensity))
        reasons = [self._unseen(arrays[1], drawn.regimes, intensity), _exploding(intensity)]
        reasons.append(self._beyond_record(counts, arrays[2]))
        return Paths(counts, intensity, drawn.regimes, "; ".join(filter(None, reasons)))

    @property
    def draws(self) -> int:
        """Of the parameters. Path i is simulated at draw i mod this number."""
        return 1 if self.points is None else len(self.points)

    def _beyond_record(self, counts: np.ndarray, sizes: np.ndarray | None) -> str:
        """Whether some date's forecast is far above the highest count so far, at that date's exposure."""
        past, steps = self.data.counts.to_numpy(), counts.shape[1]
        sizes = np.ones(len(past) + steps) if sizes is None else sizes
        records = np.nanmax(past / sizes[: len(past)]) * sizes[len(past) :][:steps]
        quantiles = np.quantile(counts, [0.5, 0.999], axis=0, method="inverted_cdf")
        for name, values, multiple in zip(
            ("median", "99.9% point"), quantiles, (_MEDIAN_MULTIPLE, _TAIL_MULTIPLE), strict=True
        ):
            if (beyond := values > multiple * (records + _A_FEW)).any():
                return (
                    f"its {name} reaches {values[beyond].max():,.0f} defaults on one date, far beyond the record of "
                    f"{np.nanmax(past):,.0f}"
                )
        return ""

    def _unseen(self, covariates: np.ndarray | None, regimes: np.ndarray, intensity: np.ndarray) -> str:
        """Whether much of the forecast carries a regime's slopes beyond the covariates of its own dates."""
        if covariates is None or self.data.covariates is None or self.model.effects is None:
            return ""
        (length, _), steps = self.data.covariates.shape, np.arange(regimes.shape[1])
        past, coming = covariates[:length], covariates[length:][: len(steps)]
        likeliest = np.asarray(self.model._smooth(*self.data.arrays(self.model.link)).smoothed)[:length].argmax(axis=1)
        shares, found = np.minimum(intensity, 1e100) / np.minimum(intensity, 1e100).sum(), []
        for regime, slopes in enumerate(np.asarray(self.model.effects)):
            own = past[likeliest == regime] if (likeliest == regime).any() else past[:1]
            low, high = own.min(axis=0) - _MARGIN * np.ptp(own, axis=0), own.max(axis=0) + _MARGIN * np.ptp(own, axis=0)
            outside, there = ((coming < low) | (coming > high)) & (slopes != 0), regimes == regime
            cells = there & outside.any(axis=1)
            found.append(
                (max(cells.mean(), shares[cells].sum()), regime, self.data.covariates.columns[outside.any(axis=0)])
            )
        if sum(share for share, *_ in found) < _LARGE_SHARE:
            return ""
        _, regime, names = max(found, key=lambda each: each[0])
        seen = "the sample" if self.model.regimes == 1 else f"regime {regime + 1}"
        return f"it takes {listing(names)} outside what {seen} has seen"


class Paths(NamedTuple):
    """By path and date."""

    counts: np.ndarray
    intensity: np.ndarray
    regimes: np.ndarray
    flag: str  # why their figures cannot be relied on; empty if they can

    def table(self, future: pd.Index, alpha: float) -> pd.DataFrame:
        lower, median, upper = np.quantile(self.counts, [alpha / 2, 0.5, 1 - alpha / 2], axis=0, method="inverted_cdf")
        return pd.DataFrame(
            {"mean": self.intensity.mean(axis=0), "lower": lower, "median": median, "upper": upper}, future
        )


def _exploding(intensity: np.ndarray) -> str:
    totals = np.sort(intensity.sum(axis=1))
    if np.isfinite(totals[-1]) and totals[-len(totals) // 100 :].sum() < _LARGE_SHARE * totals.sum():
        return ""
    return _EXPLODING


def flagged(what: str, flag: str) -> list[IdentificationWarning]:
    if not flag:
        return []
    advice = " Go by its quantiles, not its mean." if _EXPLODING in flag else ""
    if "outside what regime" in flag:
        advice += " Compare a model with one regime, or let the covariates move the transitions with --switching."
    elif "outside what the sample" in flag:
        advice += " Its figures carry the fitted slopes beyond the data."
    return [IdentificationWarning(f"{what} is not reliable: {flag}.{advice}")]
