"""The same work on this machine's GPU and on its CPU: python -m benchmarks.speed.gpu. It needs JAX for that GPU."""

import os
import subprocess
import sys

from benchmarks.speed.harness import cold_and_warm, isolated

WORK = (
    "default counts",
    "forward search",
    "panel search",
    "Kalman filter in turn",
    "Kalman filter at once",
    "CDS sampler",
)


def measure(name, platform):
    os.environ |= {"JAXCREDIT_SEQUENTIAL": "gpu"} | ({"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {})
    import jax
    import numpy as np

    import jaxcredit as jc

    def kalman(parallel):
        model = jc.filters.LinearGaussian(0, 1, 0.9 * np.eye(3), 1, np.ones((2, 3)), 1)
        return float(jc.filters.kalman_filter(model, np.zeros((100_000, 2)), parallel=parallel).log_likelihood)

    def sampler():
        model = jc.cds.TimeChangedCIR(0.004, 0.5, -0.4, 0.3, 8.0, 0.06)
        spreads = np.array(model.simulate(jax.random.key(0), 250, [1, 5], start=0.06).spreads)
        return jc.cds.sample(spreads, maturities=[1, 5], draws=100, warmup=100).params["sigma"]

    works = [
        lambda: jc.defaults.study(replicates=4096).params.iloc[0],
        lambda: jc.spreads.study(replicates=256, envelope_replicates=256).params.iloc[0],
        lambda: jc.panel.study(replicates=512).params.iloc[0],
        lambda: kalman(False),
        lambda: kalman(True),
        sampler,
    ]
    return cold_and_warm(works[WORK.index(name)])


def main():
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    found = subprocess.run(probe, capture_output=True, text=True, check=True).stdout.strip()
    if found == "cpu":
        print("JAX sees no GPU, so only the CPU is measured.")
    for name in sys.argv[1:] or WORK:
        for platform in dict.fromkeys(["cpu", found]):
            cost = isolated(measure, name, platform, cores=os.sched_getaffinity(0))
            print(
                f"{name}, {platform}: set-up {cost.compile_seconds:.1f} s, run {cost.run_seconds:.2f} s, answer "
                f"{cost.answer:.6g}",
                flush=True,
            )


if __name__ == "__main__":
    main()
