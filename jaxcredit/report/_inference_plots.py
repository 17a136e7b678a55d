"""Plots of posteriors and simulation studies."""

import numpy as np
from matplotlib.figure import Figure

from jaxcredit.inference import Posterior, Study
from jaxcredit.inference.internal import free_draws
from jaxcredit.report._style import BLUE, INK, colour, legend, panel_grid, styled

_BINS = 30
_ROW_HEIGHT = 1.8  # inches
_SHOWN_QUANTILES = [0.001, 0.999]  # of the draws, so that a few far ones do not squeeze the rest into one bar
_SHOWN_ERRORS = 5  # standard errors on each side of the truth


@styled
def plot_posterior(posterior: Posterior) -> Figure:
    """Plot each chain's histogram of each free parameter. If the chains have converged, they agree.

    Args:
        posterior: The result of any `sample`.

    Returns:
        A matplotlib figure with one panel a free parameter, in the model's own units, and one outline a chain. The
        highest and the lowest 0.1% of the draws are left out.
    """
    draws = free_draws(posterior)
    figure, axes = panel_grid(draws.shape[1], 3, _ROW_HEIGHT)
    for panel, (name, values) in zip(axes, draws.items(), strict=True):
        edges = np.histogram_bin_edges(values, _BINS, range=tuple(values.quantile(_SHOWN_QUANTILES)))
        for chain, chain_values in values.groupby(level="chain"):
            panel.hist(chain_values, edges.tolist(), histtype="step", color=colour(chain), label=f"chain {chain + 1}")
        panel.set(title=name, yticks=[])
        panel.locator_params(axis="x", nbins=4)
    figure.supxlabel("value of the parameter", fontsize=9)
    figure.supylabel("draws", fontsize=9)
    legend(figure, axes[0])
    return figure


@styled
def plot_study(study: Study) -> Figure:
    """Plot a study's standardised estimates against the standard normal density, which they should follow.

    Args:
        study: The result of a family's `study`. Only replicates that converged and gave a standard error are shown.

    Returns:
        A matplotlib figure with one panel a parameter: a histogram of (estimate − truth) / standard error from −5 to 5,
        under the normal curve.
    """
    standardized = study.standardized()
    edges = np.linspace(-_SHOWN_ERRORS, _SHOWN_ERRORS, _BINS + 1)
    grid = np.linspace(-_SHOWN_ERRORS, _SHOWN_ERRORS, 201)
    normal_density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)

    figure, axes = panel_grid(standardized.shape[1], 4, _ROW_HEIGHT, sharex=True, sharey=True)
    for panel, (name, values) in zip(axes, standardized.items(), strict=True):
        counts, _ = np.histogram(values.dropna(), edges)
        density = counts / max(values.count(), 1) / np.diff(edges)  # values beyond the edges count in the total
        panel.stairs(density, edges, fill=True, color=BLUE, alpha=0.5)
        panel.plot(grid, normal_density, color=INK)
        panel.set_title(str(name))
    figure.supxlabel("(estimate − truth) / standard error", fontsize=9)
    figure.supylabel("density", fontsize=9)
    return figure
