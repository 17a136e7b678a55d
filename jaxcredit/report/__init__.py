"""Plots, each a function that returns a matplotlib figure, and `write`, which makes a folder with a report."""

from jaxcredit.report._cds_plots import plot_changes, plot_fitted_curves, plot_holdout, plot_intensity, plot_kurtosis
from jaxcredit.report._defaults_plots import (
    plot_autocorrelations,
    plot_count_forecast,
    plot_counts,
    plot_decomposition,
    plot_effects,
    plot_probabilities,
    plot_residual_checks,
)
from jaxcredit.report._inference_plots import plot_posterior, plot_study
from jaxcredit.report._panel_plots import plot_events, plot_series, plot_spectrum
from jaxcredit.report._spreads_plots import (
    plot_distances,
    plot_envelope,
    plot_estimates,
    plot_redrawn_envelopes,
    plot_spreads,
    plot_term_structure,
)
from jaxcredit.report._write import write

__all__ = [
    "plot_autocorrelations",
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
    "plot_holdout",
    "plot_intensity",
    "plot_kurtosis",
    "plot_posterior",
    "plot_probabilities",
    "plot_redrawn_envelopes",
    "plot_residual_checks",
    "plot_series",
    "plot_spectrum",
    "plot_spreads",
    "plot_study",
    "plot_term_structure",
    "write",
]
