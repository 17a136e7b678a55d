"""The Kalman filter's loop over dates, which holds the gain once it has settled.

The covariances and gains depend on which cells are observed, but not on their values. So if no matrix varies, they
settle. Their steps are then skipped until the missing cells change, and only the means advance.

Reverse mode recomputes the steps instead of storing their insides, so it keeps only a few matrices a date. Under `vmap`
one choice is made for the whole batch, so that the branch not taken still costs nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.types import Array
from jaxcredit.filters._covariances import CellMask, Factored, Matrices, diagonal_of, times, update_mean
from jaxcredit.filters._linear_gaussian import System
from jaxcredit.filters._sources import Matrix, Vector
from jaxcredit.numerics.linalg import fused_dot, matmul

# The dates between two decisions on holding the gain. It is prime, so that a short cycle cannot pass for steady.
_BLOCK = 17
_BLOCK_DOUBLINGS = 4  # 2⁴ dates are about a block
_SHORTEST_HELD = 4 * _BLOCK  # in a shorter series, too few dates would be skipped to repay compiling the decision
_STEADY_CHANGE = 1e-3  # the relative change over a block under which the covariance counts as steady
_FORGOTTEN = 1e-7  # the error in a held covariance, and in its derivatives, is about the square of this


class StepOutput(NamedTuple):
    """What a step of the covariance found."""

    gain: Float[Array, "*time cell variable"]  # of the state
    record: Any  # whatever else its caller wants of each date


CovarianceStep = Callable[[Factored, Matrices, CellMask], tuple[Factored, StepOutput]]


class DateMeans(NamedTuple):
    predicted: Float[Array, "*time state"]
    filtered: Float[Array, "*time state"]
    innovations: Float[Array, "*time cell"]  # each cell's, given the earlier dates and this date's earlier cells


class _Data(NamedTuple):
    drift: Array
    values: Array
    observed: Array


def scan_dates(step: CovarianceStep, system: System) -> tuple[DateMeans, Any]:
    """Take `step` at every date, and advance the mean by its gain. Gives the means and the step's records, stacked."""
    dated = system.matrices.dated()
    data = _Data(system.drift, system.values, system.observed)
    if not jax.tree.leaves(dated) and len(system.observed) >= _SHORTEST_HELD:
        return _scan_blocks(step, system, data)

    def step_date(state: tuple[Vector, Factored], date: tuple[Matrices, _Data]) -> tuple[tuple, tuple[DateMeans, Any]]:
        mean, covariance = state
        row, date_data = date
        matrices = system.matrices.with_date(row)
        covariance, output = jax.checkpoint(step)(covariance, matrices, date_data.observed)
        mean, means = _step_mean(mean, matrices, date_data, output.gain)
        return (mean, covariance), (means, output.record)

    _, results = lax.scan(step_date, (system.start.mean, system.start.factored()), (dated, data))
    return results


def _step_mean(predicted: Vector, matrices: Matrices, data: _Data, gain: Array) -> tuple[Vector, DateMeans]:
    """The date's cells take the predicted mean a to the filtered a⁺. The next a is d + T a⁺."""
    filtered, innovations = update_mean(predicted, data.values, matrices.loadings, gain)
    return data.drift + times(matrices.transition, filtered), DateMeans(predicted, filtered, innovations)


class _Settling(NamedTuple):
    """How far the covariance has settled. The steady dates are those since it, or the missing cells, last changed."""

    covariance: Factored
    output: StepOutput  # of the last step taken
    steady_dates: Int[Array, ""]
    memory: Matrix  # Φ, the share of an error in the state's mean that has outlasted the steady dates

    def has_settled(self) -> Bool[Array, ""]:
        """Whether the covariance and its derivatives have reached their limits.

        That the covariance has stopped changing is not enough, since its derivatives may still be changing. But an
        error E in either becomes Φ E Φᵀ over the steady dates, so both have settled once Φ is negligible. For some
        models, such as an autoregression with no noise, Φ is exactly zero. Their second derivatives settle within twice
        as many dates as they have states.
        """
        return (self.steady_dates >= 2 * len(self.memory)) & (abs(self.memory) < _FORGOTTEN).all()


def _scan_blocks(step: CovarianceStep, system: System, data: _Data) -> tuple[DateMeans, Any]:
    """`scan_dates` for constant matrices. Each block of dates either takes its steps, or repeats the last one."""
    matrices = system.matrices.with_date(system.matrices.dated())
    dates = len(data.observed)
    blocks = jax.tree.map(_into_blocks, data)
    observed_before = jnp.concatenate([data.observed[:1], data.observed[:-1]])
    same_cells = _into_blocks(data.observed == observed_before).all(axis=(1, 2))
    step = jax.jit(step)  # so that it is traced once, both for its shapes and for the scan

    def hold(settling: _Settling, *_: Array) -> tuple[_Settling, StepOutput]:
        return settling, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_BLOCK, *leaf.shape)), settling.output)

    def run(settling: _Settling, observed: Array, has_same_cells: Array) -> tuple[_Settling, StepOutput]:
        covariance, outputs = lax.scan(lambda prior, cells: step(prior, matrices, cells), settling.covariance, observed)
        last = jax.tree.map(lambda leaf: leaf[-1], outputs)
        identity = jnp.eye(len(settling.memory))
        steady = unvmap_all(has_same_cells & _is_steady(settling.covariance, covariance))
        memory = lax.cond(
            steady, _after_block, lambda *_: identity, *lax.stop_gradient((settling.memory, matrices, last.gain))
        )
        return _Settling(covariance, last, steady * (settling.steady_dates + _BLOCK), memory), outputs

    @jax.checkpoint
    def step_block(state: tuple[Vector, _Settling], block: tuple[_Data, Array]) -> tuple[tuple, tuple[DateMeans, Any]]:
        mean, settling = state
        block_data, has_same_cells = block
        can_hold = unvmap_all(settling.has_settled() & has_same_cells)
        settling, outputs = lax.cond(can_hold, hold, run, settling, block_data.observed, has_same_cells)
        mean, means = lax.scan(lambda mean, date: _step_mean(mean, matrices, *date), mean, (block_data, outputs.gain))
        return (mean, settling), (means, outputs.record)

    start = system.start.factored()
    _, shapes = step.eval_shape(start, matrices, data.observed[0])
    no_output = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    unsettled = _Settling(start, no_output, steady_dates=jnp.int32(0), memory=jnp.eye(len(start.basis)))
    _, results = lax.scan(step_block, (system.start.mean, unsettled), (blocks, same_cells))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * _BLOCK, *leaf.shape[2:])[:dates], results)


def _into_blocks(by_date: Array) -> Array:
    """With the axes (block, date in the block). The last date is repeated to fill the last block."""
    filler = jnp.broadcast_to(by_date[-1], (-len(by_date) % _BLOCK, *by_date.shape[1:]))
    return jnp.concatenate([by_date, filler]).reshape(-1, _BLOCK, *by_date.shape[1:])


def _is_steady(before: Factored, after: Factored) -> Bool[Array, ""]:
    """Whether the coordinates' variances and their basis have hardly changed, and no state is still diffuse."""
    variances = diagonal_of(after.covariance)
    steady = (abs(variances - diagonal_of(before.covariance)) <= _STEADY_CHANGE * variances).all()
    basis_change = fused_dot((after.basis - before.basis) ** 2, variances)
    steady &= (basis_change <= _STEADY_CHANGE**2 * after.variances()).all()
    return steady if before.diffuse is None else steady & (before.diffuse == 0).all()


def _after_block(memory: Matrix, matrices: Matrices, gain: Array) -> Matrix:
    """Φ after one more steady block. Each of its dates multiplies Φ by L = T (I − K Z)."""

    def carry_error(error: Vector) -> Vector:
        remaining, _ = update_mean(error, jnp.zeros(len(gain)), matrices.loadings, gain)
        return times(matrices.transition, remaining)

    L = jax.vmap(carry_error, out_axes=1)(jnp.eye(len(memory)))
    return matmul(lax.fori_loop(0, _BLOCK_DOUBLINGS, lambda _, power: matmul(power, power), L), memory)
