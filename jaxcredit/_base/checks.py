"""Checks and conversions for arguments, shared by every family.

A failed check raises an `InputError`, whose message calls the argument by the `name` that is passed in. Under `jit`,
`grad` or `vmap` an array is a tracer, whose values cannot be looked at, so the checks of arrays let it pass.
"""

from collections.abc import Callable, Collection
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array

_MOST_QUOTED_VALUES = 12  # a message abbreviates a longer array
_LARGEST_SEED = 2**63 - 1  # JAX takes a seed as a signed 64-bit integer


def is_traced(tree: Any) -> bool:
    """Whether any leaf of a pytree is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def inside_transformation(*trees: Any) -> bool:
    """Whether the caller runs under `jit`, `vmap` or the like, where no value can be looked at."""
    # Under `jit` the arguments may all be constants, but any array that is made there is a tracer.
    return is_traced(trees) or is_traced(jax.device_put(0.0))


def as_floats(values: Any, name: str) -> np.ndarray:
    """Concrete numbers as a float64 NumPy array, with pandas' missing markers as NaN."""
    try:
        if hasattr(values, "to_numpy"):
            return np.asarray(values.astype("float64").to_numpy(na_value=np.nan), dtype=float)
        return np.asarray(values, dtype=float)
    except jax.errors.TracerArrayConversionError:
        raise InputError(f"{name} must be actual values here, and not traced by jit, vmap or grad.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only, in rows of equal length ({error}).") from None


def as_array(values: Any, name: str = "A parameter") -> Array:
    """Lists, pandas objects, arrays or tracers as a float64 JAX array."""
    require_float64()
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    return jax.device_put(as_floats(values, name))


def require(values: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise unless `holds` is true of every value. None passes. The error adds the values to `message`."""
    if values is None or is_traced(values):
        return
    array = np.asarray(values)
    if not np.all(holds(array)):
        raise InputError(f"{message}; got {np.array2string(array, threshold=_MOST_QUOTED_VALUES)}.")


def as_years(values: Any, name: str) -> Array:
    """Lengths of time as a float64 JAX array. They must be finite, and zero or more."""
    years = as_array(values, name)
    require(years, lambda array: np.isfinite(array) & (array >= 0), f"{name} must be years, and not negative")
    return years


def require_whole(value: Any, name: str, low: int, high: int | None = None) -> None:
    """Require an integer from `low` to `high`, both included. True and 2.0 do not count as integers."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or not low <= int(value) <= (high or np.inf):
        allowed = f"of {low:,} or more" if high is None else f"from {low:,} to {high:,}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")


def require_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Require one of the `choices`, which the message lists."""
    if value not in choices:
        raise InputError(f"{name} must be one of {listing(map(repr, choices), limit=20)}, not {value!r}.")


def require_model_name(model: Any, names: Collection[str]) -> None:
    """Require one of the names by which a family's verb knows its models. It cannot take a model itself."""
    if not isinstance(model, str) and any(hasattr(model, name) for name in ("log_likelihood", "log_likelihood_terms")):
        kind = model if isinstance(model, type) else type(model)
        raise InputError(
            f"model must be one of the names {listing(map(repr, names))}, not a {kind.__name__}. For a model of your "
            "own, use jc.inference.maximize, whose fit's influence() shows the dates that drive the estimates; or "
            "jc.inference.sample."
        )
    require_choice(model, "model", list(names))


def require_fraction(value: float, name: str) -> None:
    """Require a number strictly between 0 and 1."""
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")


def key_from(seed: Any) -> Array:
    """A PRNG key from a seed; a key passes through."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if not is_traced(seed):
        require_whole(seed, "seed", 0, _LARGEST_SEED)
    return jax.random.key(seed)
