"""Work that takes each item an unknown number of steps, in a batch that stays full.

Under `vmap` a loop runs until its slowest member ends, and the others' steps are wasted. Here every item's state is
kept in one table. Each round takes one step for the first few items that are still running, one in each slot. So when
an item ends, the next takes its slot in the very next round.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Int, PyTree

from jaxcredit._base.types import Array

# The last few items cannot fill a wide batch, and may be the slowest. They go on in one that is this many times
# narrower. That compiles the step again, so it is done only if the narrow batch still has this many slots.
_NARROWING = 8
_FEWEST_NARROW_SLOTS = 16


class Iteration(eqx.Module):
    """One item's work, as a loop. The fields of a subclass are shared by all the items."""

    @abstractmethod
    def start(self, item: PyTree) -> tuple[PyTree, PyTree]:
        """The item's own inputs, which do not change, and its first state. Both hold only arrays."""

    @abstractmethod
    def step(self, inputs: PyTree, state: PyTree) -> PyTree:
        """The next state. It may be called on a state that has ended, and the result is then not used."""

    def step_slots(self, inputs: PyTree, states: PyTree) -> PyTree:
        """`step` for many items, with one row each. A subclass may know a faster way than `vmap`."""
        return jax.vmap(self.step)(inputs, states)

    @abstractmethod
    def is_running(self, state: PyTree) -> Bool[Array, ""]:
        """Whether the state needs another step."""

    @abstractmethod
    def finish(self, inputs: PyTree, state: PyTree) -> PyTree:
        """The item's result, from its last state."""

    def __call__(self, item: PyTree) -> PyTree:
        """One item by itself."""
        inputs, first = self.start(item)
        # JAX hashes a loop's functions, which it cannot do for the method of a module that holds arrays.
        last = lax.while_loop(lambda state: self.is_running(state), lambda state: self.step(inputs, state), first)
        return self.finish(inputs, last)


class Progress(NamedTuple):
    """Every item's state, and how the slots have been used."""

    states: PyTree
    useful_steps: Int[Array, ""]  # those taken for an item that was running
    all_steps: Int[Array, ""]  # with those of empty slots


def run_to_end(iteration: Iteration, inputs: PyTree, states: PyTree, slots: int) -> Progress:
    """Step every item until it ends. `inputs` and `states` have one row an item."""
    progress = Progress(states, useful_steps=jnp.zeros((), int), all_steps=jnp.zeros((), int))
    narrow = slots // _NARROWING
    if narrow < _FEWEST_NARROW_SLOTS:
        return _run_while_over(0, iteration, inputs, progress, slots)
    progress = _run_while_over(narrow, iteration, inputs, progress, slots)
    return _run_while_over(0, iteration, inputs, progress, narrow)


def _run_while_over(fewest: int, iteration: Iteration, inputs: PyTree, progress: Progress, slots: int) -> Progress:
    """Run rounds of `slots` steps, while more than `fewest` items are running."""
    are_running = jax.vmap(iteration.is_running)

    def one_round(last: Progress) -> Progress:
        running = are_running(last.states)
        (rows,) = jnp.nonzero(running, size=slots, fill_value=len(running))  # an empty slot's row is past the end
        in_slots = jax.tree.map(lambda table: table.at[rows].get(mode="clip"), (inputs, last.states))
        stepped = iteration.step_slots(*in_slots)
        return Progress(
            states=jax.tree.map(lambda table, new: table.at[rows].set(new, mode="drop"), last.states, stepped),
            useful_steps=last.useful_steps + jnp.minimum(running.sum(), slots),
            all_steps=last.all_steps + slots,
        )

    return lax.while_loop(lambda last: are_running(last.states).sum() > fewest, one_round, progress)


def map_iteration(iteration: Iteration, items: PyTree, slots: int) -> PyTree:
    """Each item's result, inside compiled code. They all start at once and finish at once, so they should be few."""
    inputs, states = jax.vmap(iteration.start)(items)
    return jax.vmap(iteration.finish)(inputs, run_to_end(iteration, inputs, states, slots).states)


def map_rounds(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    """`function` of each item of a batch with the axes (round, item): rounds in turn, and a round's items at once."""
    if jax.tree.leaves(batch)[0].shape[1] > 1:
        return lax.map(jax.vmap(function), batch)
    # Under vmap even a single item would take every branch of a switch.
    return jax.tree.map(lambda leaf: leaf[:, None], lax.map(function, jax.tree.map(lambda leaf: leaf[:, 0], batch)))


def map_refilling(
    iteration: Iteration, finish: Callable[[Any], PyTree], batch: PyTree, slots: int, finish_singly: bool
) -> PyTree:
    """The same for an iteration, whose steps take `slots` items at a time, from any rounds.

    `finish` stands for the iteration's own, and takes its two arguments as a pair.
    """
    rounds, width = jax.tree.leaves(batch)[0].shape[:2]
    started = map_rounds(iteration.start, batch)
    inputs, states = jax.tree.map(lambda leaf: leaf.reshape(rounds * width, *leaf.shape[2:]), started)
    ended = run_to_end(iteration, inputs, states, slots).states
    shape = (rounds * width, 1) if finish_singly else (rounds, width)
    return map_rounds(finish, jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), (inputs, ended)))
