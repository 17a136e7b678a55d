"""Linear Gaussian state-space models."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcredit._base.checks import as_array, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array

_COVARIANCES = ("initial_covariance", "state_covariance", "noise_covariance")


class Dated(NamedTuple):
    """A model and its data in full: the step into each date, and what is seen there. The first step is the prior."""

    drift: Float[Array, "*time state"]
    transition: Float[Array, "*time state state"]
    state_covariance: Float[Array, "*time state state"]
    values: Float[Array, "*time cell"]  # less the offset. A missing cell is a zero, seen through a noise of its own
    loadings: Float[Array, "*time cell state"]
    noise_covariance: Float[Array, "*time cell cell"]
    seen: Bool[Array, "*time cell"]


class LinearGaussian(eqx.Module):
    """A hidden state x that moves linearly, and is seen through noise.

        x[0] ~ N(initial_mean, initial_covariance)
        y[t] = offset[t] + loadings[t] x[t] + N(0, noise_covariance[t])
        x[t+1] = drift[t] + transition[t] x[t] + N(0, state_covariance[t])

    To vary in time, a field takes one more axis in front, with an entry for each date. A square matrix may be given
    as its diagonal, and a single number serves for a whole vector or diagonal. Covariances may be singular.
    """

    initial_mean: Float[Array, " state"] = eqx.field(converter=as_array)
    initial_covariance: Float[Array, "state state"] = eqx.field(converter=as_array)
    transition: Float[Array, "*time state state"] = eqx.field(converter=as_array)
    state_covariance: Float[Array, "*time state state"] = eqx.field(converter=as_array)
    loadings: Float[Array, "*time cell state"] = eqx.field(converter=lambda value: jnp.atleast_2d(as_array(value)))
    noise_covariance: Float[Array, "*time cell cell"] = eqx.field(converter=as_array)
    drift: Float[Array, "*time state"] = eqx.field(converter=as_array, default=0.0)
    offset: Float[Array, "*time cell"] = eqx.field(converter=as_array, default=0.0)

    def __check_init__(self) -> None:
        for name, shape in self._shapes().items():
            given = getattr(self, name).shape
            varies = given[1:] == shape and not name.startswith("initial")
            if given not in ((), shape[:1], shape) and not varies:
                raise InputError(f"With loadings of shape {self.loadings.shape}, {name} needs {shape}, not {given}.")
            require(getattr(self, name), np.isfinite, f"{name} must be finite")
        for name in _COVARIANCES:
            require(getattr(self, name), _is_covariance, f"{name} must be symmetric, with no negative variance")

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        cells, states = self.loadings.shape[-2:]
        return {
            "initial_mean": (states,),
            "drift": (states,),
            "offset": (cells,),
            "loadings": (cells, states),
            "noise_covariance": (cells, cells),
        } | dict.fromkeys(("initial_covariance", "transition", "state_covariance"), (states, states))

    def _checked(self, observations: Any) -> Float[Array, "time cell"]:
        values, cells = as_array(observations, "observations"), self.loadings.shape[-2]
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (cells,) or not len(values):
            raise InputError(f"observations must have a row a date and {cells} columns, not shape {values.shape}.")
        require(values, lambda each: ~np.isinf(each), "observations must be finite, or NaN where missing")
        for name, shape in self._shapes().items():
            if (field := getattr(self, name)).ndim > len(shape) and len(field) != len(values):
                raise InputError(f"{name} varies over {len(field)} dates, but there are {len(values)} observations.")
        return values

    def _dated(self, values: Float[Array, "time cell"]) -> Dated:
        def full(name: str) -> Array:
            field, shape = getattr(self, name), self._shapes()[name]
            square = field * np.eye(shape[0]) if field.ndim < 2 and len(shape) == 2 else field
            return jnp.broadcast_to(square, (len(values), *shape))

        def after(first: Array, name: str) -> Array:
            return jnp.concatenate([first[:1], full(name)[:-1]])

        seen = ~jnp.isnan(values)
        return Dated(
            after(full("initial_mean"), "drift"),
            after(0 * full("transition"), "transition"),
            after(full("initial_covariance"), "state_covariance"),
            jnp.where(seen, jnp.nan_to_num(values) - self.offset, 0.0),
            seen[..., None] * self.loadings,
            jnp.where(seen[:, None] & seen[..., None], full("noise_covariance"), np.eye(seen.shape[1])),
            seen,
        )


def _is_covariance(matrix: np.ndarray) -> bool:
    if matrix.ndim < 2:
        return bool((matrix >= 0).all())
    deviations = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    deviations = np.where(deviations > 0, deviations, 1.0)
    scaled = matrix / deviations[..., None] / deviations[..., None, :]
    return np.allclose(scaled, scaled.mT) and np.linalg.eigvalsh(scaled).min() > -1e-8
