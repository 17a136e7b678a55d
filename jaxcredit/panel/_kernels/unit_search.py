"""Finding every unit's events, given the process: stepwise regression, by `selection` and then `joint_estimation`.

The units advance together, so that one call of the Fourier transform serves a whole batch. Most units have no event,
and end after one step. Each then hands its place in the batch to the next.
"""

import math

import jax
import numpy as np
from jax import lax

from jaxcredit._base.types import Scalar
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_iteration
from jaxcredit.numerics.fourier import FourierGrid
from jaxcredit.panel._kernels.event_statistics import GLSOperator
from jaxcredit.panel._kernels.joint_estimation import JointEstimation, UnitEvents
from jaxcredit.panel._kernels.panel_arrays import PanelArrays
from jaxcredit.panel._kernels.selection import Selection
from jaxcredit.panel._kernels.unit_problem import UnitInputs

_UNITS_AT_ONCE = 8  # XLA transforms four series at a time
_MOST_BATCHED_CELLS = 2**20  # slots × dates in a batch. Its joint estimates then take some 100 MB
_BATCHES_IN_GROUP = 4  # enough units to refill a batch from. The working memory grows with them


def core_batch_size(panel: PanelArrays, slot_count: int) -> CoreBatchSize:
    """One if there are gaps: only some units need the solves that fill them, and the others would wait."""
    units, length = panel.values.shape
    most = min(_UNITS_AT_ONCE, units, _MOST_BATCHED_CELLS // (slot_count * length))
    return CoreBatchSize(max(most, 1) if panel.observed is None else 1)


def search_units(
    operator: GLSOperator,
    inputs: UnitInputs,
    grid: FourierGrid,
    critical_value: Scalar,
    slot_count: int,
    batch_size: int,
) -> UnitEvents:
    """`inputs` and the result have a first axis for the units."""
    selection = Selection(operator, critical_value, slot_count)
    estimation = JointEstimation(operator, grid, critical_value, slot_count)
    if batch_size == 1:
        return lax.map(lambda unit: estimation(selection(unit)), inputs)

    def search_group(rows: np.ndarray) -> UnitEvents:
        group = jax.tree.map(lambda table: table[rows], inputs)
        return map_iteration(estimation, map_iteration(selection, group, batch_size), batch_size)

    units = len(inputs.residuals)
    groups = math.ceil(units / (_BATCHES_IN_GROUP * batch_size))
    rows = np.minimum(np.arange(units + -units % groups), units - 1)  # the last unit is repeated as padding
    by_group = lax.map(search_group, rows.reshape(groups, -1))
    return jax.tree.map(lambda table: table.reshape(len(rows), *table.shape[2:])[:units], by_group)
