"""The quadrature filter on a market's quotes. `_model.intensity_grid` has its grid and its recursion.

`make_grid` places the nodes in NumPy, for one model. The rest is compiled, and holds the grid fixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcredit._base.compilation import cached_jit
from jaxcredit.cds._kernels.filtering.output import IntensityFilterOutput
from jaxcredit.cds._kernels.pricing.tabulated_quotes import TabulatedQuotes, date_log_likelihood, implied_intensities
from jaxcredit.cds._model import intensity_grid
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.intensity_grid import MOST_NODES, IntensityGrid
from jaxcredit.inference.internal_kernels import on_host

_NODE_MULTIPLE = 64  # the number of nodes is rounded up to this, so that similar data share a compiled program


class GridChoice(NamedTuple):
    grid: IntensityGrid
    nodes_needed: int  # for the spacing that the model and the quotes call for


def make_grid(model: TimeChangedCIR, quotes: TabulatedQuotes, clocked: bool, nodes: int | None = None) -> GridChoice:
    """A grid that suits the model and the quotes, with `nodes` nodes if that is given."""
    implied, std_devs = _sorted_implied_intensities(model, quotes, clocked)
    scales = intensity_grid.grid_scales(on_host(model), implied, std_devs, float(quotes.dt), np)
    mesh = intensity_grid.make_mesh(scales, np)
    needed = _NODE_MULTIPLE * int(np.ceil(mesh.u[-1] / _NODE_MULTIPLE))
    return GridChoice(intensity_grid.place_nodes(mesh, nodes or min(needed, MOST_NODES), np), nodes_needed=needed)


def _sorted_implied_intensities(
    model: TimeChangedCIR, quotes: TabulatedQuotes, clocked: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the dates that have quotes, lowest first, and their standard deviations."""
    implied = implied_intensities(model, quotes, clocked)
    values = np.asarray(implied.values)
    precisions = np.asarray(implied.precisions)
    order = np.argsort(values)
    order = order[precisions[order] > 0]
    return values[order], precisions[order] ** -0.5


@cached_jit
def run_filter(
    model: TimeChangedCIR, quotes: TabulatedQuotes, grid: IntensityGrid, clocked: bool
) -> IntensityFilterOutput:
    defaults = quotes.table(quotes.tabulate(model, clocked)).default_probabilities(grid.nodes)
    dates = quotes.by_date()
    terms, intensities = intensity_grid.filter_on_grid(
        grid,
        matrix=intensity_grid.transition_matrix(model, grid, quotes.dt, clocked),
        start=(quotes.start_mean, quotes.start_variance),
        log_densities=lambda date: date_log_likelihood(date, defaults, model.noise),
        dates=dates,
    )
    return IntensityFilterOutput(
        log_likelihood=jnp.where(dates.observed.any(axis=1), terms, 0.0), intensity=intensities
    )
