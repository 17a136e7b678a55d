"""How time and memory grow with cores and with size: `python -m benchmarks.speed.scaling [cores] [size]`."""

import os
import sys
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed.cds import FORD
from benchmarks.speed.harness import cold_and_warm, isolated, timed


def default_study(length=500, replicates=2048, repeats=1):
    import jaxcredit as jc

    return cold_and_warm(lambda: jc.defaults.study(length=length, replicates=replicates).failed, repeats)


def envelope(length=60, replicates=384, repeats=1):
    from jaxcredit.spreads._analyses.study import make_design
    from jaxcredit.spreads._analyses.subset_search import envelope_from
    from jaxcredit.statespace.internal import EnvelopeSimulation

    def work():
        truth, data, schedule, _ = make_design("vasicek", 1, length, 0.0)
        return len(envelope_from(data, truth, schedule, EnvelopeSimulation(replicates, 0)).curves)

    return cold_and_warm(work, repeats)


def intensity_filter(length=250, particles=10_000):
    import jax

    import jaxcredit as jc

    jc.configure(cache=False)
    ford = jc.cds.TimeChangedCIR(*FORD)
    spreads = np.asarray(ford.simulate(jax.random.key(0), length, [1, 3, 5, 10], start=0.05).spreads)
    return cold_and_warm(
        lambda: jc.cds.particle_filter(spreads, ford, particles=particles, maturities=[1, 3, 5, 10]).observations
    )


def large_panel(errors, units=100, length=2500):
    """Two events a unit, of the paper's size and in its mix of types."""
    import jax

    import jaxcredit as jc
    from jaxcredit.panel._kernels.event_statistics import patterns_of

    jc.configure(cache=False)
    process, rng = jc.panel.ARFIMA(0.6, 0.1, 0.3), np.random.default_rng(0)
    series = jc.inference.replicate(lambda key: process.simulate(key, length), units)
    patterns = np.asarray(jax.jit(patterns_of, static_argnums=(1, 2))(process, length, 3))
    for unit in np.repeat(np.arange(units), 2):
        date = rng.integers(10, length - 10)
        series[unit, date:] += 10 * patterns[rng.choice(3, p=[0.4, 0.4, 0.2]), : length - date]
    market = rng.normal(size=length)
    detect = partial(jc.panel.detect, (series + market).T, market, order=(1, 1), errors=errors)
    (cold, _), (warm, found) = timed(detect), timed(detect)
    return max(cold - warm, 0.0), warm, f"{len(found.events)} events"


CASES = {
    "default study": (default_study, [(500, 128), (5000, 128), (500, 1280)], "dates, replicates"),
    "envelope": (envelope, [(50, 64), (500, 64), (50, 640)], "dates, replicates"),
    "particle filter": (intensity_filter, [(250, 5000), (2500, 5000), (250, 50_000)], "dates, particles"),
    **{
        f"panel, {errors}": (partial(large_panel, errors), [(100, 2500), (1000, 2500), (100, 25_000)], "units, dates")
        for errors in ("paper", "robust")
    },
}


def main():
    cores, parts = sorted(os.sched_getaffinity(0)), sys.argv[1:] or ["cores", "size"]
    for name, work in {"default study": default_study, "envelope": envelope}.items() if "cores" in parts else ():
        one, two = (isolated(partial(work, repeats=3), cores=cores[:count]).run_seconds for count in (1, 2))
        print(f"{name}: {one:.2f} s on one core, {two:.2f} s on two, a gain of {one / two:.2f}", flush=True)
    for name, (work, sizes, axes) in CASES.items() if "size" in parts else ():
        rows = [isolated(work, *size, cores=cores[-1:]) for size in sizes]
        table = pd.DataFrame(rows, pd.Index(map(str, sizes), name=axes)).round(2)
        print(f"\n{name}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()
