"""The public map between a model and an unconstrained vector, for other libraries' samplers and optimisers."""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxcredit._base.checks import as_array, is_traced
from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._model.constraints import Constraint
from jaxcredit.inference._model.fields import Fixed, replace_fields
from jaxcredit.inference._model.parameter_map import ParameterMap, map_parameters

Vector = Float[Array, " coordinate"]

# As a share of the width of its range, how far outside it `inset` still takes a value to be on the bound. The
# constraints keep a margin from their ends, which is widest for a unit root.
_ON_BOUND = 1e-3


class VectorMap(eqx.Module):
    """The map between a model and a vector of free real numbers, so that any sampler or optimiser can take the model.

    The vector has one coordinate for each free parameter, and the model that it gives meets the constraints. A
    posterior has this log density in the vector u:

        log-likelihood(to_model(u)) + log prior(to_model(u)) + log_jacobian(u)

    An optimiser of the likelihood leaves the last two terms out. The map is a pytree, and its methods work under `jit`,
    `grad` and `vmap`.

    Args:
        model: An equinox module whose parameters are declared by `parameter`. It supplies the shapes, and all that is
            not estimated.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values in the model's
            own units, such as `{"contagion[1]": 0}`, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.

    Raises:
        InputError: If a name is not one of the model's parameters, or every parameter is fixed.

    Examples:
        >>> import equinox as eqx
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> class Losses(eqx.Module):
        ...     mean: jax.Array = jc.inference.parameter()
        ...     scale: jax.Array = jc.inference.parameter(jc.inference.Positive())
        >>> vectors = jc.inference.VectorMap(Losses(mean=4.0, scale=1.0))
        >>> vectors.names
        ('mean', 'scale')
        >>> vectors.to_vector().tolist()
        [4.0, 0.0]
        >>> round(float(vectors.to_model([4.0, 1.0]).scale), 3)
        2.718
        >>> float(vectors.log_jacobian([4.0, 1.0]))
        1.0
    """

    _parameter_map: ParameterMap
    _template: Any

    def __init__(
        self,
        model: Any,
        *,
        fixed: Fixed = (),
        shared: Collection[str] = (),
        constraints: Mapping[str, Constraint] | None = None,
    ) -> None:
        require_float64()
        self._parameter_map, self._template = map_parameters(model, fixed, shared, constraints)

    @property
    def names(self) -> tuple[str, ...]:
        """For each coordinate, the name of its free entry, as a fit's table has it.

        The free entries determine the whole model. They leave out what is fixed, the last free probability of each row,
        the upper triangle of a covariance matrix, and all but the first row of a shared field.
        """
        entries = self._parameter_map.names
        return tuple(entries[owner] for owner in self._parameter_map.owners)

    def to_model(self, vector: ArrayLike) -> Any:
        """The model that a vector stands for.

        Args:
            vector: One real number for each of `names`. Use `vmap` for many vectors.

        Returns:
            A model of the given one's class. If only some entries of a `Covariance`, `Stationary` or `StableVAR` field
            are fixed, they may rule a vector out, and the field then holds NaN.

        Raises:
            InputError: If the vector has the wrong shape.
        """
        return replace_fields(self._template, _decode(self, self._checked(vector)))

    def to_vector(self, model: Any = None, *, inset: float = 0.0) -> Vector:
        """The vector that stands for a model's free entries. This is the inverse of `to_model`.

        Args:
            model: A model of the same class and shapes, whose fixed entries are not read. By default, the given one.
            inset: A value on a bound has no finite vector. To start from one, give the share of its range, such as
                0.01, by which every value is to be kept from its bounds. By default nothing is moved.

        Returns:
            One real number for each of `names`. Inside compiled code a value that would raise an error gives a number
            that is not finite.

        Raises:
            InputError: If a value breaks its constraint, or is on a bound and there is no `inset`. A range that
                excludes its ends has its bounds just inside them: by 10⁻⁸ of the width, for an `Interval`.
        """
        if not 0 <= inset < 0.5:
            raise InputError(f"inset must be from 0 to below 0.5, not {inset!r}.")
        fields = self._fields_of(self._template if model is None else model)
        vector = _encode(self, fields, float(inset))
        if is_traced(vector) or np.isfinite(vector).all():
            return vector
        names = listing(np.array(self.names)[~np.isfinite(vector)])
        if inset > 0:
            raise InputError(f"The value of {names} breaks its constraint. Give one inside the allowed range.")
        raise InputError(
            f"The value of {names} is on or beyond a bound, where no finite vector stands for it. Give one inside the "
            "allowed range, hold it with `fixed`, or pass inset=0.01 to move it off the bound."
        )

    def log_jacobian(self, vector: ArrayLike) -> Scalar:
        """log abs det ∂θ/∂u, where θ holds the entries in `names`, in their own units, and u is the vector.

        Args:
            vector: One real number for each of `names`. Use `vmap` for many vectors.

        Returns:
            What turns a log density of θ into one of u. It is minus infinity where `to_model` gives NaN.

        Raises:
            InputError: If the vector has the wrong shape.
        """
        return _log_jacobian(self, self._checked(vector))

    def _checked(self, vector: ArrayLike) -> Vector:
        array = as_array(vector, "vector")
        size = self._parameter_map.size
        if array.shape != (size,):
            raise InputError(f"vector must have the shape ({size},), not {array.shape}. Use vmap for many vectors.")
        return array

    def _fields_of(self, model: Any) -> dict[str, Array]:
        fields = {block.name: getattr(model, block.name, None) for block in self._parameter_map.blocks}
        for block in self._parameter_map.blocks:
            if getattr(fields[block.name], "shape", None) != block.shape:
                raise InputError(f"The model needs a field {block.name} of the shape {block.shape}, as the map's has.")
        return fields


@cached_jit_unoptimized
def _decode(vectors: VectorMap, vector: Vector) -> dict[str, Array]:
    parameter_map = vectors._parameter_map
    model = parameter_map.decode(parameter_map.from_unconstrained(vector), vectors._template)
    return {block.name: getattr(model, block.name) for block in parameter_map.blocks}


@cached_jit_unoptimized
def _encode(vectors: VectorMap, fields: dict[str, Array], inset: float) -> Vector:
    parameter_map = vectors._parameter_map
    with_fixed_values = {
        block.name: jnp.where(block.fixed, getattr(vectors._template, block.name), fields[block.name])
        for block in parameter_map.blocks
    }
    coordinates = parameter_map.encode(replace_fields(vectors._template, with_fixed_values))
    low, high = parameter_map.box
    slack = _ON_BOUND * np.where(np.isfinite(high - low), np.minimum(high - low, 1.0), 0.0)
    allowed = (coordinates >= low - slack) & (coordinates <= high + slack)
    return jnp.where(allowed, parameter_map.to_unconstrained(coordinates, inset), jnp.nan)


@cached_jit_unoptimized
def _log_jacobian(vectors: VectorMap, vector: Vector) -> Scalar:
    return vectors._parameter_map.log_jacobian(vector, vectors._template)
