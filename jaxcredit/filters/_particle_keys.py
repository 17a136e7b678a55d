"""How a fit finds the particle filters inside a user's likelihood, and gives them fresh random numbers.

The user's key may be an argument, a field or a constant, so only the filter is sure to see it. The filter therefore
passes it through `key_of_run`, which leaves a mark in the traced program and mixes in the number of the current run.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.random as jr
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array


class _Run:
    """Holds a run's number, which may be traced, in an object that can be hashed."""

    def __init__(self, number: Array) -> None:
        self.number = number


# `jit` knows of this context, so a likelihood that the user has compiled already is traced again inside it.
_current_run = jax.make_user_context(default_value=None)


@contextmanager
def independent_run(number: Array) -> Iterator[None]:
    """Inside, each particle filter's random numbers depend on this 32-bit `number` as well as on its key."""
    with _current_run(_Run(number)):
        yield


def key_of_run(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key that a filter uses. Outside `independent_run` it is the one given."""
    run = _current_run.value
    return _mark_particle_filter(key if run is None else jr.fold_in(key, run.number))


def calls_particle_filter(function: Callable[[], Any]) -> bool:
    """Whether the function runs a particle filter. It is only traced."""
    return _has_mark(jax.make_jaxpr(function)().jaxpr)


@jax.jit
def _mark_particle_filter(key: PRNGKeyArray) -> PRNGKeyArray:
    """Does nothing, but its name stands in any program that calls it."""
    return key


def _has_mark(program: Any) -> bool:
    """Look through a jaxpr, and through those of its loops, branches and calls."""
    for equation in program.eqns:
        if equation.params.get("name") == "_mark_particle_filter":
            return True
        values = [item for value in equation.params.values() for item in (value if type(value) is tuple else [value])]
        if any(_has_mark(value) for value in values if hasattr(value, "eqns")):
            return True
    return False
