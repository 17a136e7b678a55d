"""Each observation's score, for a likelihood that has no term for it.

Let g be the gradient of the log-likelihood, and g₋ₜ the gradient without row t of the data. Then sₜ = g − g₋ₜ. For
independent observations that is exactly the gradient of row t's term. A row can be left out in two ways:

- It is deleted, if the likelihood is the same in any order of the rows.
- Otherwise deleting it would make neighbours of two dates that are not, so it is marked as missing, by NaN. Only a
  likelihood that allows for missing values gives finite scores then.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.likelihood import model_total
from jaxcredit.inference._model.fields import declared_constraints, replace_fields

Data = tuple[Any, ...]
Row = Int[Array, ""]

_ROWS_AT_ONCE = 16  # each holds a whole pass over the data in memory
_SAME_TOTAL = 1e-10  # relative: a sum in another order differs by rounding

_total = cached_jit(model_total)


def scores_by_field(model: Any, data: Data, rows: int) -> dict[str, np.ndarray]:
    """By declared field, sₜ along a new first axis. The rows are those of each array of the data that has so many."""
    leave_out = _deleted if _order_is_irrelevant(model, data, rows) else _marked_missing
    return jax.tree.map(np.asarray, _scores(model, data, rows, leave_out))


def _order_is_irrelevant(model: Any, data: Data, rows: int) -> bool:
    # Not the reverse order, in which a stationary normal series is just as likely.
    shuffled = _take_rows(data, rows, np.random.default_rng(0).permutation(rows))
    return bool(np.isclose(_total(model, *shuffled), _total(model, *data), rtol=_SAME_TOTAL, atol=0))


@cached_jit
def _scores(model: Any, data: Data, rows: int, leave_out: Callable[[Data, int, Row], Data]) -> dict[str, Array]:
    fields = {name: getattr(model, name) for name in declared_constraints(model)}

    def gradient_on(some_data: Data) -> dict[str, Array]:
        return jax.grad(lambda values: model_total(replace_fields(model, values), *some_data))(fields)

    without_each = lax.map(
        lambda row: gradient_on(leave_out(data, rows, row)), jnp.arange(rows), batch_size=_ROWS_AT_ONCE
    )
    return jax.tree.map(jnp.subtract, gradient_on(data), without_each)


def _has_rows(leaf: Any, rows: int) -> bool:
    return np.shape(leaf)[:1] == (rows,)


def _take_rows(data: Data, rows: int, positions: Int[Array, " kept"]) -> Data:
    return jax.tree.map(lambda leaf: leaf[positions] if _has_rows(leaf, rows) else leaf, data)


def _deleted(data: Data, rows: int, row: Row) -> Data:
    positions = jnp.arange(rows - 1)
    return _take_rows(data, rows, positions + (positions >= row))


def _marked_missing(data: Data, rows: int, row: Row) -> Data:
    """Only in the first array, which holds the observations. The others hold what explains them."""
    leaves, structure = jax.tree.flatten(data)
    first = next(position for position, leaf in enumerate(leaves) if _has_rows(leaf, rows))
    leaves[first] = leaves[first].astype(float).at[row].set(jnp.nan)
    return jax.tree.unflatten(structure, leaves)
