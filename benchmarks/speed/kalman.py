"""The Kalman filter beside its peers, on one core: `python -m benchmarks.speed.kalman [constant] [missing] [varying]`.

A peer's option counts only if its log-likelihood agrees with ours. statsmodels has no automatic derivatives, so its
gradient is charged as forward differences: one more likelihood for each entry of one date's matrices.
"""

import sys

import jax
import numpy as np

from benchmarks.speed import kalman_peers as peers
from benchmarks.speed.microtiming import best_seconds, compile_timed, use_one_core

DATES = 1000
SIZES = ((2, 1), (3, 8), (20, 10))  # states and cells
KINDS = ("constant", "missing", "varying")


def agrees(value, expected):
    return np.isclose(jax.tree.leaves(value)[0], expected, rtol=1e-8, atol=0)


def statsmodels_calls(matrices, values, expected):
    calls = {}
    for option in peers.STATSMODELS_OPTIONS:
        try:
            call = peers.statsmodels_filter(matrices, values, option).loglike
            value = call()
        except (RuntimeError, ValueError, ZeroDivisionError):  # not every option takes every model
            continue
        if agrees(value, expected):
            calls[f"statsmodels, {option}"] = call
    return calls


def compare(states, cells, kind):
    """Print one row for the value, and one for the value with its gradient."""
    case = peers.make_case(states, cells, DATES, kind)
    expected = peers.statsmodels_filter(*case, "conventional").loglike()
    entries = states**2 + cells * states + states * (states + 1) // 2 + cells
    on_jax = {"cuthbert": peers.cuthbert} | ({} if kind == "missing" else {"dynamax": peers.dynamax})
    works = {"value": (lambda function: function, 1), "gradient": (jax.value_and_grad, entries + 1)}
    for work, (transform, likelihoods) in works.items():
        ours = compile_timed(transform(peers.ours), *case)
        calls = {name: compile_timed(transform(function), *case).call for name, function in on_jax.items()}
        assert all(agrees(call(), expected) for call in (ours.call, *calls.values()))
        calls |= statsmodels_calls(*case, expected)

        seconds = best_seconds(calls | {"ours": ours.call}, turns=7)
        our_seconds = seconds.pop("ours")
        by_package = {name: seconds.pop(name, np.nan) for name in ("dynamax", "cuthbert")}
        by_package = {"statsmodels": likelihoods * min(seconds.values())} | by_package
        milliseconds = " | ".join(f"{1e3 * each:.3g}" for each in (our_seconds, *by_package.values()))
        ratio = np.nanmin(list(by_package.values())) / our_seconds
        print(
            f"| {states}, {cells} | {kind} | {work} | {milliseconds} | {ratio:.1f} | {ours.seconds:.1f} "
            f"| {ours.megabytes:.2g} |",
            flush=True,
        )


def main():
    print(use_one_core())
    print("| States, cells | Kind | Work | Ours, ms | statsmodels | dynamax | cuthbert | Ratio | Compiling, s | MB |")
    for kind in sys.argv[1:] or KINDS:
        for states, cells in SIZES:
            compare(states, cells, kind)


if __name__ == "__main__":
    main()
