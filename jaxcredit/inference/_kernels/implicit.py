"""Derivatives of a maximum in whatever the likelihood holds fixed, by the implicit function theorem.

Let f(x, a) be the log-likelihood at the coordinates x, where a is every other array that it uses: the data, the fixed
entries and the undeclared fields. At a maximum x*(a) the gradient g = ∂f/∂x is zero, and it stays zero as a moves. With
H the Hessian in x:

    dx* = (−H)⁻¹ (∂g/∂a) da
    df* = (∂f/∂a) da              the envelope theorem

So the optimiser's steps are never differentiated. It runs on constants, and its result is then passed through functions
that return it unchanged, but have these derivatives. The rules call those functions again, so they hold at every order.

The inverse is that of `covariance`. It holds a coordinate on its bound, and leaves out flat directions. What has no
derivative, because it moves along those directions or the fit failed, is marked last of all by `undefined_where`.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Bool

from jaxcredit._base.checks import is_traced
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.covariance import ExaminedMaximum, Flag, inverse_curvature
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._kernels.optimization import OptimizeResult
from jaxcredit.inference._model.fields import replace_fields
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap
from jaxcredit.numerics.trees import stop_gradient


def with_explicit_inputs(objective: Objective, point: Coordinates) -> Objective:
    """The objective, with any traced value that its likelihood closes over as a leaf, where the rules can see it."""

    def likelihood(model: Any, *data: Any) -> Array:
        return objective.likelihood(model, *data)

    explicit = eqx.filter_closure_convert(likelihood, objective.model_at(point), *objective.data)
    # Each conversion is a new function, which would be compiled afresh.
    return dataclasses.replace(objective, likelihood=explicit) if is_traced(explicit) else objective


def differentiable_result(objective: Objective, result: OptimizeResult) -> OptimizeResult:
    """The result of one start, with the derivatives dx* and df*."""
    result = stop_gradient(result)
    value = _maximum(objective, result.point, result.value)
    return result._replace(
        point=_maximizer(objective, result.point), value=undefined_where(result.status != Status.CONVERGED, value)
    )


def differentiable_values(objective: Objective, results: OptimizeResult, best: OptimizeResult) -> Array:
    """The log-likelihood at which each start ended, with its derivative df*."""
    results, best = stop_gradient((results, best))
    failed = results.status != Status.CONVERGED
    # The likelihood may be NaN where a start failed, which in reverse mode would spoil the other starts' derivatives.
    points = jnp.where(failed[:, None], best.point, results.point)
    values = jax.vmap(partial(_maximum, objective))(points, results.value)
    return undefined_where(failed, values)


def mark_undefined(parameter_map: ParameterMap, examined: ExaminedMaximum, status: Array) -> ExaminedMaximum:
    """The same, with NaN for the derivative of an unidentified entry, and of every free entry if the fit failed."""
    flags = examined.uncertainty.flags
    failed = (status != Status.CONVERGED) & (flags != Flag.FIXED)
    undefined = failed | (flags == Flag.UNIDENTIFIED)

    fields = {}
    first_entry = 0
    for block in parameter_map.blocks:
        field = getattr(examined.model, block.name)
        in_field = undefined[first_entry : first_entry + field.size].reshape(field.shape)
        fields[block.name] = undefined_where(in_field, field)
        first_entry += field.size

    covariances = {
        kind: undefined_where(undefined[:, None] | undefined, covariance)
        for kind, covariance in examined.uncertainty.covariances.items()
    }
    influence = examined.uncertainty.influence
    if influence is not None:
        influence = undefined_where(undefined, influence)
    return ExaminedMaximum(
        model=replace_fields(examined.model, fields),
        estimates=undefined_where(undefined, examined.estimates),
        uncertainty=examined.uncertainty._replace(covariances=covariances, influence=influence),
    )


@jax.custom_jvp
def undefined_where(undefined: Bool[ArrayLike, "..."], values: Array) -> Array:
    """The values themselves, whose derivative is NaN where `undefined` is true, in both modes."""
    return values


@undefined_where.defjvp
def _undefined_where_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A factor of NaN would spoil, in reverse mode, even a result that does not use the undefined values.

    So the transpose is stated apart, as only a linear solve allows. It lets a cotangent of zero pass.
    """
    undefined, values = primals
    _, tangent = tangents

    def forward(_: Any, tangent: Array) -> Array:
        return jnp.where(undefined, jnp.nan, tangent)

    def reverse(_: Any, cotangent: Array) -> Array:
        return jnp.where(undefined & (cotangent != 0), jnp.nan, cotangent)

    marked = lax.custom_linear_solve(lambda vector: vector, tangent, solve=forward, transpose_solve=reverse)
    return undefined_where(undefined, values), marked


@eqx.filter_custom_jvp
def _maximizer(objective: Objective, point: Coordinates) -> Coordinates:
    """x*(a), which the optimiser has found to be `point`."""
    return point


@_maximizer.def_jvp
def _maximizer_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Coordinates, Coordinates]:
    objective, found = primals
    objective_tangent, _ = tangents
    point = _maximizer(objective, found)
    _, gradient_tangent = eqx.filter_jvp(lambda moved: _gradient(moved, point), (objective,), (objective_tangent,))
    if gradient_tangent is None:  # the gradient does not depend on what moved
        return point, jnp.zeros_like(point)
    return point, inverse_curvature(objective, point) @ gradient_tangent


@eqx.filter_custom_jvp
def _maximum(objective: Objective, point: Coordinates, value: Scalar) -> Scalar:
    """f(x*(a), a), which the optimiser has found to be `value`, at `point`."""
    return value


@_maximum.def_jvp
def _maximum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    objective, found, value = primals
    objective_tangent, _, _ = tangents
    point = _maximizer(objective, found)
    _, value_tangent = eqx.filter_jvp(lambda moved: _value(moved, point), (objective,), (objective_tangent,))
    if value_tangent is None:  # the likelihood does not depend on what moved
        value_tangent = jnp.zeros_like(value)
    return _maximum(objective, found, value), value_tangent


# These are compiled, so that a derivative taken outside `jit` does not run the likelihood an operation at a time.
@cached_jit
def _value(objective: Objective, point: Coordinates) -> Scalar:
    return objective.value(point)


@cached_jit
def _gradient(objective: Objective, point: Coordinates) -> Coordinates:
    return jax.grad(objective.value)(point)
