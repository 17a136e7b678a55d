"""What each kind of saved object holds, and how the files of earlier formats are brought up to date.

The names of kinds and of their fields belong to the format, not to the classes. To add a field, add it to the schema,
raise `FORMAT_VERSION`, and give the older files a value for it in `MIGRATIONS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcredit import cds, defaults, filters, inference, panel, processes, spreads, statespace
from jaxcredit.cds import internal as cds_internal
from jaxcredit.cds.internal import Market
from jaxcredit.defaults import internal as defaults_internal
from jaxcredit.filters.internal import (
    FilteredParticles,
    FilteredRegimes,
    FilteredStates,
    SmoothedParticles,
    SmoothedStates,
)
from jaxcredit.inference.internal import Influence, RowLabels, StatePaths
from jaxcredit.panel import internal as panel_internal
from jaxcredit.panel.internal import Seasons
from jaxcredit.processes.internal import Step
from jaxcredit.spreads import internal as spreads_internal
from jaxcredit.statespace import internal as statespace_internal

FORMAT_VERSION = 3

Fields = dict[str, Any]


class Schema(NamedTuple):
    kind: type
    attributes: dict[str, str]  # by stored name


def _schema(kind: type, names: str, *, private: str = "", **renamed: str) -> Schema:
    """A stored field fills the attribute of its own name, or of that name after an underscore, or the one given."""
    return Schema(
        kind, {name: name for name in names.split()} | {name: f"_{name}" for name in private.split()} | renamed
    )


def _fit(kind: type, names: str = "", *, private: str = "") -> Schema:
    shared = "model log_likelihood status steps observations free_parameters start_log_likelihoods"
    return _schema(kind, f"{shared} {names}", private=f"names estimates flags covariances influence {private}")


_FITS = ("inference.Fit", "defaults.CountFit", "spreads.SpreadFit", "cds.QuoteFit", "panel.PanelFit")
_DATED = "data covariates subset fitted_through"
_SEARCH = "fit verdict p_value alpha envelope distances subsets estimates"
_STUDY = "title truth estimates reported_errors outcomes"
_POSTERIOR = "model draws diverging ess r_hat"
_VALUATION = "notional maturity coupon par_spread annuity value cs01 rate_sensitivity jump_to_default"
_FACTORS = "theta kappa sigma risk_premium noise maturities"
_CURVE_ERRORS = (
    "persistence correlation white momentum tail scale_response scale_memory shape_response white_response "
    "shape_memory clock_response clock_memory staleness stale_response stale_memory"
)
_STATES = "predicted predicted_covariance filtered filtered_covariance"

SCHEMAS = {
    "inference.Fit": _fit(inference.Fit),
    "inference.ParticleFit": _fit(inference.ParticleFit, "log_likelihood_error filter_noise"),
    "inference.Influence": _schema(Influence, "rows values data"),
    "inference.RowLabels": _schema(RowLabels, "labels"),
    "inference.Posterior": _schema(inference.Posterior, _POSTERIOR, private="paths"),
    "inference.StatePaths": _schema(StatePaths, "dates draws values"),
    "inference.Study": _schema(inference.Study, _STUDY),
    "inference.Backtest": _schema(
        inference.Backtest,
        "log_scores outcomes fits steps at_horizon level",
        private="quantiles pit cautions criterion",
    ),
    "inference.BookResults": _schema(inference.BookResults, "results failures"),
    "statespace.StateSpaceFit": _fit(statespace.StateSpaceFit, _DATED, private="seed"),
    "statespace.ParticleStateSpaceFit": _fit(
        statespace_internal.ParticleStateSpaceFit, f"{_DATED} log_likelihood_error filter_noise", private="seed"
    ),
    "statespace.Envelope": _schema(statespace.Envelope, "model dates sizes curves distance", private="cells"),
    "statespace.ForwardSearch": _schema(statespace.ForwardSearch, _SEARCH),
    "statespace.Study": _schema(statespace.Study, _STUDY),
    "statespace.Simulated": _schema(statespace_internal.Simulated, "observations states"),
    "defaults.SwitchingCounts": _schema(
        defaults.SwitchingCounts,
        "intercept persistence contagion transition effects dispersion recursion later_contagion later_lags seasonal "
        "period switching link",
    ),
    "defaults.CountFit": _fit(defaults.CountFit, "counts covariates exposure"),
    "defaults.Assessment": _schema(
        defaults.Assessment, "fit rival contagion_p_value regimes_p_value alpha candidates", private="models"
    ),
    "defaults.StressTest": _schema(defaults.StressTest, "paths totals title"),
    "defaults.ProbabilityBound": _schema(
        defaults.ProbabilityBound, "counts exposure level correlation independent correlated"
    ),
    "defaults.RegimeTest": _schema(defaults.RegimeTest, "regimes statistic simulated"),
    "defaults.Filtered": _schema(defaults_internal.Filtered, "predicted filtered intensity log_likelihood"),
    "defaults.Smoothed": _schema(defaults_internal.Smoothed, "smoothed intensity regime_means"),
    "defaults.Simulated": _schema(defaults_internal.Simulated, "counts regimes intensity"),
    "spreads.Vasicek": _schema(spreads.Vasicek, _FACTORS),
    "spreads.CIR": _schema(spreads.CIR, _FACTORS),
    "spreads.RobustVasicek": _schema(spreads.RobustVasicek, f"{_FACTORS} {_CURVE_ERRORS} tick"),
    "spreads.RobustCIR": _schema(spreads.RobustCIR, f"{_FACTORS} {_CURVE_ERRORS} tick"),
    "spreads.SpreadFit": _fit(spreads.SpreadFit, "spreads gaps subset", private="moved_on"),
    "spreads.Envelope": _schema(spreads.Envelope, "model dates sizes curves distance units"),
    "spreads.ForwardSearch": _schema(
        spreads.ForwardSearch,
        _SEARCH,
        private="step seed",
        asked="_requested_errors",
    ),
    "spreads.EpisodeEnvelope": _schema(spreads_internal.EpisodeEnvelope, "model dates units", private="ranks evidence"),
    "spreads.EpisodeSearch": _schema(
        spreads_internal.EpisodeSearch,
        "fit verdict p_value alpha envelope",
        private="seed requested_errors evidence is_outlier bad_quotes market_moves rejection_reason",
    ),
    "spreads.Filtered": _schema(spreads_internal.Filtered, f"{_STATES} innovations floored log_likelihood"),
    "spreads.Smoothed": _schema(spreads_internal.Smoothed, "smoothed smoothed_covariance spreads"),
    "spreads.Simulated": _schema(spreads_internal.Simulated, "spreads factors"),
    "cds.TimeChangedCIR": _schema(cds.TimeChangedCIR, "mu kappa_p kappa_q sigma alpha noise"),
    "cds.Svensson": _schema(cds.Svensson, "betas taus"),
    "cds.ZeroCurve": _schema(cds.ZeroCurve, "maturities yields"),
    "cds.Priors": _schema(cds.Priors, "mu kappa_p kappa_q sigma alpha noise"),
    "cds.Market": _schema(Market, "spreads curves recovery roll dt cautions coupon"),
    "cds.IntensityPosterior": _schema(
        cds.IntensityPosterior, f"{_POSTERIOR} states residual_checks", private="paths market error_persistence"
    ),
    "cds.IntensityFilter": _schema(cds.IntensityFilter, "model method states", private="market"),
    "cds.ForecastComparison": _schema(cds.ForecastComparison, "filtered baseline posteriors"),
    "cds.QuoteModel": _schema(cds.QuoteModel, f"mu kappa_p kappa_q sigma alpha noise tilt skew {_CURVE_ERRORS}"),
    "cds.QuoteFit": _fit(cds.QuoteFit, "fitted_through", private="market highest"),
    "cds.FilteredQuotes": _schema(cds_internal.FilteredQuotes, "intensity speed error_scale stale log_likelihood"),
    "cds.HazardCurve": _schema(cds.HazardCurve, "trade_date hazards rate recovery roll"),
    "cds.Valuation": _schema(cds.Valuation, _VALUATION),
    "cds.PositionRisk": _schema(cds.PositionRisk, f"{_VALUATION} steps level value_at_risk expected_shortfall"),
    "cds.PortfolioRisk": _schema(
        cds.PortfolioRisk,
        "date steps level value value_at_risk expected_shortfall contributions cs01 marginal_risk losses",
        private="forecast contracts benchmarks seed cautions",
    ),
    "cds.JointForecast": _schema(cds_internal.JointForecast, "root quantiles reach terms"),
    "cds.Terms": _schema(cds_internal.Terms, "spread coupon annuity loss_given_default table"),
    "cds.Hedge": _schema(cds.Hedge, "trades value_at_risk expected_shortfall unhedged_shortfall"),
    "cds.PortfolioBacktest": _schema(
        cds.PortfolioBacktest, "losses value_at_risk steps level", private="holdout_from models cautions"
    ),
    "cds.Legs": _schema(cds_internal.Legs, "protection premium"),
    "cds.Simulated": _schema(cds_internal.Simulated, "spreads intensity clock"),
    "panel.ARFIMA": _schema(panel.ARFIMA, "ar d ma sigma"),
    "panel.PanelFit": _fit(
        panel.PanelFit, "series regressors slopes sigma", private="power cautions seasons volatility"
    ),
    "panel.Seasons": _schema(Seasons, "period coefficients"),
    "panel.Detection": _schema(
        panel.Detection,
        "fit raw_fit events effects critical_value orders factors",
        private="settled crowded market tails",
        objection="_rejection_reason",
    ),
    "panel.Forecast": _schema(panel_internal.Forecast, "mean std_error"),
    "filters.LinearGaussian": _schema(
        filters.LinearGaussian,
        "initial_mean initial_covariance transition state_covariance loadings noise_covariance drift offset start",
    ),
    "filters.RegimeSwitching": _schema(
        filters.RegimeSwitching, "transition log_density initial signal lags observation"
    ),
    "filters.FilteredStates": _schema(FilteredStates, f"{_STATES} log_likelihood_terms log_likelihood"),
    "filters.SmoothedStates": _schema(SmoothedStates, "smoothed smoothed_covariance"),
    "filters.FilteredRegimes": _schema(FilteredRegimes, "predicted filtered log_likelihood_terms log_likelihood"),
    "filters.FilteredParticles": _schema(FilteredParticles, "filtered ess log_likelihood_terms log_likelihood"),
    "filters.SmoothedParticles": _schema(SmoothedParticles, "smoothed smoothed_variance ess"),
    "processes.Vasicek": _schema(processes.Vasicek, "theta kappa sigma"),
    "processes.CIR": _schema(processes.CIR, "theta kappa sigma"),
    "processes.InverseGaussianClock": _schema(processes.InverseGaussianClock, "alpha"),
    "processes.MarkovChain": _schema(processes.MarkovChain, "transition"),
    "processes.Step": _schema(Step, "shift decay variance variance_slope"),
}


def _adding(**values: Any) -> Callable[[Fields], Fields]:
    return lambda fields: values | fields


class StoredRecord(NamedTuple):
    """The name of a kind, and its fields by stored name."""

    kind: str
    fields: Fields


def _split_envelope(fields: Fields) -> Fields | StoredRecord:
    """Format 2 stored the robust search's envelope as a forward search's, with `dates` − rank as the subset size."""
    if fields["distance"] != "episodes":
        return fields
    kept = {name: fields[name] for name in ("model", "dates", "units")}
    ranked = {"ranks": fields["dates"] - fields["sizes"], "evidence": fields["curves"]}
    return StoredRecord("spreads.EpisodeEnvelope", kept | ranked)


def _split_search(fields: Fields) -> Fields | StoredRecord:
    """Format 2 stored the robust search as a forward search with `events`, and its evidence as rows of `distances`."""
    if fields["events"] is None:
        return {name: value for name, value in fields.items() if name not in ("events", "objection")}
    bad_quotes, market_moves, is_outlier = fields["events"]
    kept = {name: fields[name] for name in ("fit", "verdict", "p_value", "alpha", "envelope", "seed")}
    moved = {
        "requested_errors": fields["asked"],
        "evidence": fields["distances"].iloc[-1].rename(None),
        "is_outlier": is_outlier,
        "bad_quotes": bad_quotes,
        "market_moves": market_moves,
        "rejection_reason": fields["objection"],
    }
    return StoredRecord("spreads.EpisodeSearch", kept | moved)


# By the format that they start from: each takes one kind's fields to the next format. One that changes the kind too
# returns a `StoredRecord`.
MIGRATIONS: dict[int, dict[str, Callable[[Fields], Fields | StoredRecord]]] = {
    1: {
        "inference.Posterior": _adding(paths=None),
        "cds.IntensityPosterior": _adding(paths=None, error_persistence=None),
        "spreads.SpreadFit": _adding(moved_on=None),
        "spreads.Envelope": _adding(units=()),
        "spreads.ForwardSearch": _adding(events=None, asked="paper", objection=""),
        "panel.PanelFit": _adding(seasons=None, volatility=None),
        "panel.Detection": _adding(factors=0, market=None, tails=None, objection=""),
        "defaults.SwitchingCounts": _adding(
            later_contagion=None, later_lags=(), seasonal=None, period=12.0, switching=None, link="log"
        ),
        "cds.Market": _adding(coupon=None),
        "cds.ForecastComparison": _adding(posteriors=()),
    },
    2: {
        "inference.Backtest": _adding(level=0.99, criterion="log score"),
        "spreads.Envelope": _split_envelope,
        "spreads.ForwardSearch": _split_search,
        "filters.RegimeSwitching": _adding(lags=0, observation=None),
        "filters.LinearGaussian": _adding(start=("known",)),
        **dict.fromkeys(_FITS, _adding(influence=None)),
    },
}


def migrated(record: StoredRecord, version: int) -> StoredRecord:
    """A record of an earlier format, as the current format would store it."""
    for step in range(version, FORMAT_VERSION):
        result = MIGRATIONS[step].get(record.kind, dict)(record.fields)
        record = result if isinstance(result, StoredRecord) else StoredRecord(record.kind, result)
    return record
