"""Refusing a derivative that autodiff would get wrong without a word, such as that of a rounded or a discrete draw."""

from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.trees import stop_gradient

Tree = TypeVar("Tree")


def refuse_derivative(tree: Tree, message: str, *, unless_zero: Scalar = 1.0) -> Tree:
    """The same values. To differentiate any of them raises an `InputError`.

    Args:
        tree: Any pytree. Under `jit` and `vmap` alone nothing is refused.
        message: The cause, and what to do instead.
        unless_zero: The size of what makes the derivative wrong, such as a tick. If it is an argument of compiled
            code, the error comes when that code runs, as JAX's runtime error with the same message.
    """

    def guard(leaf: Any) -> Any:
        return _guarded(leaf, stop_gradient(unless_zero), message) if is_traced(leaf) else leaf

    return jax.tree.map(guard, tree)


@eqx.filter_custom_jvp
def _guarded(values: Array, size: Scalar, message: str) -> Array:
    return values


@_guarded.def_jvp
def _guarded_jvp(primals: tuple[Array, Scalar, str], tangents: tuple[Array, None, None]) -> tuple[Array, Array]:
    _, size, message = primals
    tangent, *_ = tangents
    if is_traced(size):
        # The check is a factor of the tangent, so that the compiler cannot drop it as unused.
        tangent = tangent * eqx.error_if(jnp.ones(()), size != 0, message)
    elif size != 0:
        raise InputError(message)
    return _guarded(*primals), tangent


def refuse_second_derivative(values: Array, message: str) -> Array:
    """The same values, for use in a rule for a first derivative. To differentiate that rule raises an `InputError`.

    This is a primitive, because inside a `scan` JAX forgets a `custom_jvp` once it has taken the first derivative.
    """
    return _barrier.bind(values, message=message)


def _raise(primals: Any, tangents: Any, *, message: str) -> NoReturn:
    raise InputError(message)


_barrier = Primitive("refuse_second_derivative")
_barrier.def_impl(lambda values, message: values)
_barrier.def_abstract_eval(lambda values, message: values)
mlir.register_lowering(_barrier, lambda context, values, message: [values])
batching.defvectorized(_barrier)
ad.primitive_jvps[_barrier] = _raise
