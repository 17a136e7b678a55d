"""The search under robust errors, for quotes that leave the curve and come back, and for moves that stay.

The paper's search cannot serve here. Real pricing errors are autocorrelated, so dropping the date of a jump does not
remove it: the jump reappears in the next date's innovation. This search tests for whole episodes instead.

1. Fit the robust model to every date. It gives Φ, which turns the curves into innovations.
2. Simulate clean series like this one, and scan each. Their greatest evidence sets the alarm line.
3. Find the bad quotes and the moves above that line (`episodes.py`).
4. Fit the model again without the dates of the bad quotes.
"""

from functools import partial

import numpy as np
import pandas as pd

from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.machine import require_memory
from jaxcredit._curves.units import FINEST_TICK
from jaxcredit.inference.internal_kernels import on_host, replace_fields
from jaxcredit.spreads._analyses.episodes import checked_scan, find_episodes
from jaxcredit.spreads._analyses.robust_fit import estimate_robustly
from jaxcredit.spreads._analyses.subset_search import ForwardSearch
from jaxcredit.spreads._data.curves import SpreadData, template_for
from jaxcredit.spreads._data.fresh_curves import FreshCurves, find_fresh_curves
from jaxcredit.spreads._kernels.episodes import null_evidence
from jaxcredit.spreads._model.affine import CIR, AffineSpreads, ModelName
from jaxcredit.spreads._model.robust import ErrorsOption, RobustSpreads
from jaxcredit.spreads._results.envelope import EpisodeEnvelope
from jaxcredit.spreads._results.episode_record import EpisodeRecord, ranking_sizes
from jaxcredit.spreads._results.events import event_tables
from jaxcredit.spreads._results.spread_fit import SpreadFit
from jaxcredit.statespace.internal import FEWEST_DATES, LEAST_FINITE_SHARE, NONE, OUTLIERS, EnvelopeSimulation

# White noise would explain any one-day bad quote, and momentum any drift, so the search's model has neither.
_SWITCHED_OFF = {"white": 0.0, "white_response": 0.0, "momentum": 0.0}
_FEWEST_CHANGES = 15  # fewer say too little about the scatter that an episode is measured against
_UNIT_QUANTILE = 0.95  # of a clean series' greatest evidence. So the 5% alarm line lies a little above 1
# Rough bytes a date, to refuse a search that could not fit in memory.
_BYTES_PER_MATRIX_ENTRY = 200
_BYTES_PER_REPLICATE = 50


class EpisodeSearch(EpisodeRecord, ForwardSearch):
    """The `ForwardSearch` that `forward_search` returns under robust errors.

    This search weighs the evidence for a bad quote or a market move at every date, against one fitted model. Its
    findings are `bad_quotes`, `market_moves` and `cleaned`. It grows no subsets, so `distances`, `subsets` and
    `estimates` are derived from a ranking of the dates by their evidence.

    Attributes:
        fit: The robust fit. It leaves out the dates of the bad quotes, and keeps those of the moves.
        verdict: "outliers" if there is a bad quote, or a move whose p-value is at most `alpha`; or else "none".
        p_value: The share of clean series whose greatest evidence is at least this series' greatest.
        alpha: The false-alarm rate that the verdict was made at.
        envelope: The evidence in the clean simulated series.
    """

    def _search_again(self, data: SpreadData) -> "EpisodeSearch":
        model: ModelName = "cir" if isinstance(self.model, CIR) else "vasicek"
        return search_episodes(
            data,
            template_for(data, model, self.model.factors, FEWEST_DATES),
            EnvelopeSimulation(replicates=len(self.envelope.curves), seed=self._seed),
            alpha=self.alpha,
            requested_errors=self._requested_errors,
            rejection_reason=self._rejection_reason,
            warm_start=self.model,
        )


def search_episodes(
    data: SpreadData,
    template: AffineSpreads,
    simulation: EnvelopeSimulation,
    *,
    alpha: float,
    requested_errors: ErrorsOption,
    rejection_reason: str = "",
    envelope: EpisodeEnvelope | None = None,
    warm_start: RobustSpreads | None = None,
) -> EpisodeSearch:
    """Steps 1 to 4. A given `envelope` replaces the simulation, and `warm_start` is an earlier search's model."""
    spreads = data.spreads
    dates, maturities = spreads.shape
    bytes_a_date = _BYTES_PER_MATRIX_ENTRY * maturities**2 + _BYTES_PER_REPLICATE * simulation.replicates
    require_memory(dates * bytes_a_date, "This search", "fewer dates or maturities")

    fit = estimate_robustly(data, template, np.ones(dates, bool), fixed=_SWITCHED_OFF, warm_start=warm_start)
    fresh = find_fresh_curves(data, _decay_matrix(fit), tick=max(float(fit.model.tick), FINEST_TICK))
    if fresh.change_count < _FEWEST_CHANGES:
        raise InputError(
            f"The curve changes on only {fresh.change_count} dates, and a search needs {_FEWEST_CHANGES}. Widen the "
            "window."
        )
    if envelope is None:
        envelope = _simulate_envelope(fit, fresh, simulation, alpha)

    findings = find_episodes(spreads.to_numpy(), fresh, envelope, alpha)
    has_bad_quote = np.array(findings.errors.any(axis=1))
    if has_bad_quote.any():
        fit = estimate_robustly(data, template, ~has_bad_quote, fixed=_SWITCHED_OFF, warm_start=fit.model)

    evidence = pd.Series(findings.evidence, spreads.index).where(data.quoted)
    tables = event_tables(spreads, findings.errors, findings.moves)
    return EpisodeSearch(  # type: ignore[call-arg]  # mypy still asks for the fields that are derived
        fit=fit,
        verdict=OUTLIERS if findings.outliers.any() else NONE,
        p_value=envelope._p_value(evidence.max()),
        alpha=alpha,
        envelope=envelope,
        _seed=simulation.seed,
        _requested_errors=requested_errors,
        _evidence=evidence,
        _is_outlier=findings.outliers & data.quoted,
        _bad_quotes=tables.bad_quotes,
        _market_moves=tables.market_moves,
        _rejection_reason=rejection_reason,
    )


def _decay_matrix(fit: SpreadFit) -> np.ndarray:
    """Φ, which takes a curve's distance from its usual level to what the model expects of it one date later.

    Let Z be the loadings, and Z⁺ the weighted least-squares operator that reads the factors off a curve, with weights
    1 / noise². Over the usual gap Δ the factors' part of the curve keeps exp(−κΔ), and the rest keeps the errors'
    persistence ρ:

        Φ = Z diag(exp(−κΔ)) Z⁺ + ρ (I − Z Z⁺)
    """
    model = on_host(fit.model)
    Z = np.asarray(fit.model._loadings())
    Z_plus = np.linalg.pinv(Z / model.noise[:, None]) / model.noise
    rho = float(model.persistence)
    factor_decay = np.exp(-model.kappa * np.median(fit.gaps))
    return rho * np.eye(len(Z)) + (Z * (factor_decay - rho)) @ Z_plus


def _simulate_envelope(
    fit: SpreadFit, fresh: FreshCurves, simulation: EnvelopeSimulation, alpha: float
) -> EpisodeEnvelope:
    spreads = fit.spreads.to_numpy()
    # The search sees only fresh curves, so the simulated ones are never stale.
    never_stale = replace_fields(fit.model, {"staleness": np.zeros(()), "stale_response": np.zeros(())})
    typical_factors = fit.factors("filtered").median().to_numpy()
    scatter_root = _usual_scatter_root(checked_scan(spreads, fresh).scatter[: fresh.change_count])

    def outliers(envelope: EpisodeEnvelope, level: float) -> np.ndarray:
        return find_episodes(spreads, fresh, envelope, level).outliers

    return simulation.run(
        null_evidence,
        (never_stale, typical_factors, np.median(fit.gaps), scatter_root, fresh.design),
        make_envelope=partial(_make_envelope, fit),
        verdict=outliers,
        alpha=alpha,
    )


def _usual_scatter_root(scatters: np.ndarray) -> np.ndarray:
    """R, such that RᵀR has the mean of the local scatters' correlations, and the median of their scales."""
    scales = np.sqrt(np.einsum("tii->ti", scatters))
    correlations = (scatters / scales[:, None] / scales[..., None]).mean(axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    symmetric_root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    return symmetric_root * np.median(scales, axis=0)


def _make_envelope(fit: SpreadFit, gains: np.ndarray) -> EpisodeEnvelope:
    """`gains` are the results of `null_evidence`: by series, kind of episode, and change."""
    finite = np.isfinite(gains).all(axis=(1, 2))
    if finite.mean() < LEAST_FINITE_SHARE:
        raise FitError("Many series simulated from the fitted model overflow. Try fewer factors, or errors='paper'.")
    gains = gains[finite]

    # Each kind has its own unit, so that neither crowds the other out of the alarm.
    units = np.quantile(gains.max(axis=2), _UNIT_QUANTILE, axis=0)
    ascending = np.sort((gains / units[:, None]).max(axis=1), axis=1)
    dates = fit._data.quoted_count
    # Of each series keep the largest evidence, the second largest and so on: what a sample of each size leaves out.
    ranks = dates - ranking_sizes(fit._data)[:-1]
    return EpisodeEnvelope(  # type: ignore[call-arg]  # mypy still asks for the fields that are derived
        model=fit.model, dates=dates, units=tuple(units.tolist()), _ranks=ranks, _evidence=ascending[:, -ranks]
    )
