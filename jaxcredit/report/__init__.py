"""Plots, each a function that returns a matplotlib figure, and the `Report` that the command line prints and writes."""

from jaxcredit._base.files import require_writable
from jaxcredit._base.notes import Notes
from jaxcredit._base.progress import show_compilation
from jaxcredit.report._backtest import plot_breaches, plot_pit
from jaxcredit.report._book import write_book
from jaxcredit.report._cds_plots import plot_changes, plot_fitted_curves, plot_holdout, plot_intensity, plot_kurtosis
from jaxcredit.report._defaults_plots import (
    plot_autocorrelations,
    plot_count_forecast,
    plot_counts,
    plot_decomposition,
    plot_effects,
    plot_probabilities,
    plot_scenarios,
)
from jaxcredit.report._inference_plots import plot_posterior, plot_study
from jaxcredit.report._panel_plots import plot_events, plot_series, plot_spectrum
from jaxcredit.report._portfolio_plots import plot_portfolio, plot_portfolio_backtest
from jaxcredit.report._quotes_plots import plot_quotes
from jaxcredit.report._report import Report, write
from jaxcredit.report._residual_plots import plot_residual_checks
from jaxcredit.report._search_plots import plot_distances, plot_envelope, plot_estimates, plot_redrawn_envelopes
from jaxcredit.report._spreads_plots import plot_spreads, plot_term_structure
from jaxcredit.report._statespace_plots import plot_forecast, plot_states

__all__ = [
    "Notes",
    "Report",
    "plot_autocorrelations",
    "plot_breaches",
    "plot_changes",
    "plot_count_forecast",
    "plot_counts",
    "plot_decomposition",
    "plot_distances",
    "plot_effects",
    "plot_envelope",
    "plot_estimates",
    "plot_events",
    "plot_fitted_curves",
    "plot_forecast",
    "plot_holdout",
    "plot_intensity",
    "plot_kurtosis",
    "plot_pit",
    "plot_portfolio",
    "plot_portfolio_backtest",
    "plot_posterior",
    "plot_probabilities",
    "plot_quotes",
    "plot_redrawn_envelopes",
    "plot_residual_checks",
    "plot_scenarios",
    "plot_series",
    "plot_spectrum",
    "plot_spreads",
    "plot_states",
    "plot_study",
    "plot_term_structure",
    "require_writable",
    "show_compilation",
    "write",
    "write_book",
]
