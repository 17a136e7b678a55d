"""The same work on this machine's GPU and on its CPU: python -m benchmarks.speed.gpu. It needs JAX for that GPU.

It prints a table to send to the project, and fails if the two disagree. Rounding can take a fit to another maximum, so
answers agree if nearly all their numbers do. A Markov chain soon goes its own way, so its mean need only be near.
"""

import os
import subprocess
import sys

import numpy as np

from benchmarks.speed.harness import cold_and_warm, isolated

WORK = (
    "default counts",
    "forward search",
    "panel search",
    "Kalman filter in turn",
    "Kalman filter at once",
    "CDS sampler",
)
SAME_NUMBER = 1e-3  # as a share of it
SAME_POSTERIOR_MEAN = 0.1  # likewise
LEAST_SHARE_THE_SAME = 0.95
DESCRIBE = "import jax; d = jax.devices()[0]; print(jax.default_backend(), d.device_kind, 'with JAX', jax.__version__)"


def measure(name, platform):
    os.environ |= {"JAXCREDIT_SEQUENTIAL": "gpu"} | ({"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {})
    import jax

    import jaxcredit as jc

    def kalman(parallel):
        model = jc.filters.LinearGaussian(0, 1, 0.9 * np.eye(3), 1, np.ones((2, 3)), 1)
        return float(jc.filters.kalman_filter(model, np.zeros((100_000, 2)), parallel=parallel).log_likelihood)

    def sampler():
        model = jc.cds.TimeChangedCIR(0.004, 0.5, -0.4, 0.3, 8.0, 0.06)
        spreads = np.array(model.simulate(jax.random.key(0), 250, [1, 5], start=0.06).spreads)
        return jc.cds.sample(spreads, maturities=[1, 5], draws=100, warmup=100).params["sigma"]

    works = [
        lambda: jc.defaults.study(replicates=4096).estimates.to_numpy(),
        lambda: jc.spreads.study(replicates=256, envelope_replicates=256).estimates.to_numpy(),
        lambda: jc.panel.study(replicates=512).estimates.to_numpy(),
        lambda: kalman(False),
        lambda: kalman(True),
        sampler,
    ]
    return cold_and_warm(works[WORK.index(name)])


def share_the_same(name, answer, expected):
    tolerance = SAME_POSTERIOR_MEAN if name == "CDS sampler" else SAME_NUMBER
    return np.isclose(answer, expected, rtol=tolerance, atol=0, equal_nan=True).mean()


def main():
    device = subprocess.run([sys.executable, "-c", DESCRIBE], capture_output=True, text=True, check=True).stdout.strip()
    platform = device.split()[0]
    cores = os.sched_getaffinity(0)
    print(f"Device: {device}; {len(cores)} CPU cores.")
    if platform == "cpu":
        print("JAX sees no GPU, so the CPU is compared with itself.")
    print("\n| Work | CPU: set-up + run, s | Device: set-up + run, s | Ratio of runs | Numbers that agree |")
    print("|---|---|---|---|---|")
    disagreeing = []
    for name in sys.argv[1:] or WORK:
        cpu, other = (isolated(measure, name, each, cores=cores) for each in ("cpu", platform))
        share = share_the_same(name, other.answer, cpu.answer)
        times = " | ".join(f"{cost.compile_seconds:.1f} + {cost.run_seconds:.2f}" for cost in (cpu, other))
        print(f"| {name} | {times} | {cpu.run_seconds / other.run_seconds:.1f} | {share:.1%} |", flush=True)
        if share < LEAST_SHARE_THE_SAME:
            disagreeing.append(name)
    if disagreeing:
        raise SystemExit(f"The answers differ from the CPU's for: {', '.join(disagreeing)}.")


if __name__ == "__main__":
    main()
