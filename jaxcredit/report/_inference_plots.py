"""Plots of posteriors and simulation studies."""

import numpy as np
from matplotlib.figure import Figure

from jaxcredit.inference import Posterior, Study
from jaxcredit.report._style import BLUE, INK, colour, legend, panel_grid, styled


@styled
def plot_posterior(posterior: Posterior) -> Figure:
    """Each chain's histogram of each free parameter."""
    draws = posterior._free_draws()
    figure, axes = panel_grid(draws.shape[1], 3, 1.8)
    for panel, (name, values) in zip(axes, draws.items(), strict=True):
        edges = np.histogram_bin_edges(values, 30, tuple(values.quantile([0.001, 0.999])))
        for chain, own in values.groupby(level="chain"):
            panel.hist(own, edges.tolist(), histtype="step", color=colour(chain), label=f"chain {chain + 1}")
        panel.set(title=name, yticks=[])
        panel.locator_params(axis="x", nbins=4)
    legend(figure, axes[0])
    return figure


@styled
def plot_study(study: Study) -> Figure:
    """Standardised estimates against the standard normal density."""
    standardized = study.standardized()
    figure, axes = panel_grid(standardized.shape[1], 4, 1.8, sharex=True, sharey=True)
    grid, edges = np.linspace(-5, 5, 201), np.linspace(-5, 5, 31)
    for panel, (name, values) in zip(axes, standardized.items(), strict=True):
        counts = np.histogram(values.dropna(), edges)[0]
        panel.stairs(counts / max(values.count(), 1) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.5)
        panel.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=INK)
        panel.set_title(str(name))
    figure.supxlabel("(estimate − truth) / standard error", fontsize=9)
    figure.supylabel("density", fontsize=9)
    return figure
