"""How far two kernels are from compiled C: `python -m benchmarks.speed.limits`. It needs a C compiler, as `cc`.

One is a step of the forward search's optimiser, against `kalman_step.c`. The other is the event statistics of a batch
of a panel's units, against their Fourier transforms alone, in SciPy's compiled loops.
"""

import ctypes
import os
import subprocess
import tempfile
import timeit
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import fft

import jaxcredit as jc
from jaxcredit._base.compilation import cached_jit
from jaxcredit.inference.internal_kernels import with_derivatives
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._kernels.replicates import true_process
from jaxcredit.spreads._analyses.study import make_design
from jaxcredit.spreads._kernels.scoring import compiled_build_objective

CALLS = 1000
SEARCH_DATES = 64  # the paper's 60, padded
PANEL_DATES = 320
UNITS = 8


def microseconds(calls):
    """For one of `CALLS` calls."""
    return 1e6 * min(timeit.repeat(lambda: jax.block_until_ready(calls()), number=1, repeat=7)) / CALLS


def duals(function, point):
    """Each value, followed by its derivatives."""
    values, slopes = with_derivatives(function, point)
    return np.ascontiguousarray(np.concatenate([values[..., None], np.moveaxis(slopes, 0, -1)], axis=-1))


def search_step():
    truth = make_design("vasicek", 1, 60, 0.0).truth
    spreads = np.array(truth.simulate(jax.random.key(0), SEARCH_DATES).spreads)
    gap = np.array(1 / 250)
    objective = compiled_build_objective(truth, spreads, gap)
    point = objective.parameter_map.encode(truth)
    evaluate_each = cached_jit(lambda objective, points: lax.map(lambda each: objective.evaluate(each), points))
    points = np.tile(point, (CALLS, 1))

    def measurement(point):
        offset, loadings, noise = objective.decode(point)._measurement()
        return jnp.column_stack([offset, loadings, noise])

    def dynamics(point):
        model = objective.decode(point)
        start = model._start()
        step = model._transitions(gap, 1)
        return jnp.concatenate([start.mean, start.covariance, step.shift[0], step.decay[0], step.variance[0]])

    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("kalman_step.c")
        flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", f"{folder}/step.so", "-lm"], check=True)
        repeat = ctypes.CDLL(f"{folder}/step.so").repeat
    repeat.restype = ctypes.c_double
    gradient = np.empty(len(point))
    information = np.empty((len(point), len(point)))
    arrays = (spreads, duals(measurement, point), duals(dynamics, point), gradient, information)

    def in_c():
        return repeat(CALLS, *spreads.shape, *(array.ctypes for array in arrays))

    for ours, theirs in zip(evaluate_each(objective, points), (in_c(), gradient, information), strict=True):
        np.testing.assert_allclose(ours[0], theirs, rtol=1e-6)
    return microseconds(lambda: evaluate_each(objective, points)), microseconds(in_c)


def panel_statistics():
    operator = event_statistics.make_operator(true_process(), np.ones(PANEL_DATES, bool), kind_count=3)
    residuals = np.random.default_rng(0).normal(size=(CALLS, UNITS, PANEL_DATES))

    @cached_jit
    def largest_numerators(operator, batches):
        unit = event_statistics.unit_information(operator, None)
        of_batch = jax.vmap(lambda series: event_statistics.numerators(operator, unit, series))
        return lax.map(lambda batch: of_batch(batch).max(), batches)

    # Each unit takes three forward transforms and five inverse ones.
    series = np.ones((3 * UNITS, 2 * PANEL_DATES))
    transforms = np.ones((5 * UNITS, PANEL_DATES + 1), complex)

    def in_scipy():
        for _ in range(CALLS):
            fft.rfft(series)
            fft.irfft(transforms)

    return microseconds(lambda: largest_numerators(operator, residuals)), microseconds(in_scipy)


def main():
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    jc.configure(cache=False)
    print("| Kernel | Ours, µs | Compiled C, µs |")
    for name, measure in {"A step of a refit": search_step, "Statistics of 8 units": panel_statistics}.items():
        ours, limit = measure()
        print(f"| {name} | {ours:.1f} | {limit:.1f} |", flush=True)


if __name__ == "__main__":
    main()
