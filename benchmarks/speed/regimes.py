"""The regime filter beside dynamax's, on one core: `python -m benchmarks.speed.regimes [regimes ...]`.

Both get the same initial probabilities, dense transition matrix and log densities. The last two are arguments of one
compiled program, and the gradient is in both. The log-likelihoods must agree.
"""

import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxcredit as jc
from benchmarks.speed.microtiming import best_seconds, compile_timed, use_one_core

DATES = 1000
SIZES = (2, 4, 32)


def make_problem(regimes: int, dates: int) -> tuple[np.ndarray, np.ndarray]:
    """A persistent chain, and the log densities of normal data whose mean depends on the regime."""
    rng = np.random.default_rng(0)
    transition = 0.9 * np.eye(regimes) + 0.1 * rng.dirichlet(np.ones(regimes), regimes)
    log_densities = -0.5 * (rng.normal(size=(dates, 1)) - np.linspace(-2, 2, regimes)) ** 2
    return transition, log_densities


def our_log_likelihood(initial: jax.Array, transition: jax.Array, log_densities: jax.Array) -> jax.Array:
    model = jc.filters.RegimeSwitching(transition, initial=initial)
    return jc.filters.hamilton_filter(model, log_densities).log_likelihood


def peer_log_likelihood(initial: jax.Array, transition: jax.Array, log_densities: jax.Array) -> jax.Array:
    from dynamax.hidden_markov_model import hmm_filter  # only now, since importing it starts JAX

    return hmm_filter(initial, transition, log_densities).marginal_loglik


def with_gradient(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return jax.value_and_grad(function, argnums=(0, 1))


def compare(regimes: int) -> None:
    """Print one row for the value, and one for the value with its gradient."""
    problem = make_problem(regimes, DATES)
    longer_problem = make_problem(regimes, 10 * DATES)
    initial = jc.processes.MarkovChain(problem[0]).stationary_distribution()
    own = partial(our_log_likelihood, initial)
    peer = partial(peer_log_likelihood, initial)
    for work, transform in {"value": lambda function: function, "gradient": with_gradient}.items():
        ours = compile_timed(transform(own), *problem)
        theirs = compile_timed(transform(peer), *problem)
        longer = compile_timed(transform(own), *longer_problem)
        np.testing.assert_allclose(jax.tree.leaves(ours.call())[0], jax.tree.leaves(theirs.call())[0], rtol=1e-10)
        seconds = best_seconds({"ours": ours.call, "theirs": theirs.call})
        print(
            f"| {regimes} | {work} | {1e3 * seconds['ours']:.3f} | {1e3 * seconds['theirs']:.3f} "
            f"| {seconds['theirs'] / seconds['ours']:.1f} | {ours.seconds:.1f} "
            f"| {ours.megabytes:.2f} | {longer.megabytes:.2f} |",
            flush=True,
        )


def main() -> None:
    print(use_one_core())
    print("| Regimes | Work | Ours, ms | dynamax, ms | Ratio | Compiling, s | MB | MB for ten times the dates |")
    for regimes in [int(argument) for argument in sys.argv[1:]] or SIZES:
        compare(regimes)


if __name__ == "__main__":
    main()
