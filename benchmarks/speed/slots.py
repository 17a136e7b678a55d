"""How full a GPU's batch would stay in the count study, counted on the CPU: `python -m benchmarks.speed.slots`.

A step is useful if it is taken for a fit that has not ended. Beside ours is the share in a batch that waits for its
slowest member. The maxima must be those of one fit at a time.
"""

import equinox as eqx
import jax
import numpy as np
from jax import lax

import jaxcredit as jc
from jaxcredit.defaults._analyses.study import CASES
from jaxcredit.defaults._kernels.replicates import simulated_count_fit
from jaxcredit.inference._kernels.refill import run_to_end

SLOTS = 256
REPLICATES = 5000
LENGTHS = (200, 500)
SAME_MAXIMUM = 1e-5  # in log-likelihood: a hundred times the optimiser's tolerance


@eqx.filter_jit
def run(work, keys, slots):
    progress = run_to_end(work, *lax.map(work.start, keys), slots)
    return jax.vmap(work.result_of)(progress.states), progress.useful_steps / progress.all_steps


def main():
    jc.configure()
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    print(
        "| Dates | Mean steps | Most steps | Useful, refilled | Useful, waiting | Maxima that differ from one slot's |"
    )
    for length in LENGTHS:
        work = simulated_count_fit(jc.defaults.SwitchingCounts(*CASES[2]), length)
        together, useful = run(work, keys, SLOTS)
        alone, _ = run(work, keys, 1)
        steps = np.asarray(together.steps) - 1  # the first is part of the start
        waiting = steps.sum() / sum(len(batch) * batch.max() for batch in np.array_split(steps, REPLICATES // SLOTS))
        differ = (abs(together.value - alone.value) > SAME_MAXIMUM).sum()
        print(
            f"| {length} | {steps.mean():.1f} | {steps.max()} | {useful:.0%} | {waiting:.0%} | {differ} |", flush=True
        )


if __name__ == "__main__":
    main()
