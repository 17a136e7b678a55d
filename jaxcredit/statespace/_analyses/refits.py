"""A model's fits to the dates before each of several rows, as one batch.

Later dates count as missing, so that every fit has the same shapes. Each has the starts that `fit` would give it.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._base.types import Array
from jaxcredit.inference.internal import is_particle_likelihood, starting_points
from jaxcredit.inference.internal_kernels import (
    Coordinates,
    Maximization,
    Objective,
    OptimizeResult,
    map_batch,
    on_host,
)
from jaxcredit.statespace._analyses.fit import Starts, best_and_all, best_start, starts_or_default
from jaxcredit.statespace._kernels.scoring import with_values


class _RowAndStart(NamedTuple):
    row: Int[Array, "*item"]  # the first that the fit must not see
    start: Float[Array, "*item coordinate"]


class _FitBeforeRow(Maximization):
    def prepare(self, item: _RowAndStart) -> tuple[Int[Array, ""], Coordinates]:
        return item.row, item.start

    def objective_for(self, own_data: Int[Array, ""] | int) -> Objective:
        values = self.objective.data[0]
        return with_values(self.objective, jnp.where(jnp.arange(len(values)) < own_data, values.T, jnp.nan).T)


def fits_before(objective: Objective, starts: Starts, rows: list[int], seed: int) -> dict[int, OptimizeResult]:
    """The best start's result, by row."""
    work = _FitBeforeRow(objective.with_quickest_hessian(once=False), restart=True)
    if is_particle_likelihood(objective):  # its optimiser is driven from the host
        return {row: best_and_all(on_host(work.objective_for(row)), starts, seed)[0] for row in rows}

    points = np.asarray(starting_points(objective, starts_or_default(objective, starts), seed))
    items = _RowAndStart(row=np.repeat(rows, len(points)), start=np.tile(points, (len(rows), 1)))
    results = map_batch(work, items, batch_size=work.core_batch_size)
    by_row = {row: jax.tree.map(itemgetter(items.row == row), results) for row in rows}
    return {row: best_start(objective, of_row) for row, of_row in by_row.items()}
