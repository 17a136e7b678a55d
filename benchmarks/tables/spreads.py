"""False alarms and power on Bellini and Riani's design, beside a rule that deletes one date at a time."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

import jaxcredit as jc
from jaxcredit.spreads._analyses.study import CASES, CONTAMINATED, make_design
from jaxcredit.spreads._kernels.distances import distances
from jaxcredit.spreads._kernels.scoring import pose
from jaxcredit.spreads._kernels.subset_growth import refit

DELETIONS = 6


def delete_one_at_a_time(key, truth, added, gaps):
    """Delete the most distant date, refit, and record its distance from the rest; then the next."""
    spreads = truth._simulate(key, len(added), gaps, None).spreads + added
    objective, seen = pose(truth, spreads, gaps), ~jnp.isnan(spreads)

    def step(carry, _):
        point, subset, deleted = carry
        point = refit(objective.on(spreads, gaps, seen & subset[:, None]), point).point
        found = distances(objective.decode(point), spreads, gaps, subset, "standardized", True)
        worst = jnp.argmax(jnp.where(subset, found, -1))
        return (point, subset.at[worst].set(False), worst), (deleted, found[deleted])

    start = (objective.parameter_map.encode(objective.model), seen[:, 0], jnp.array(0))
    dates, found = lax.scan(step, start, length=DELETIONS + 1)[1]
    return dates[1:], found[1:]


def deletion_rule(model, case, contamination, options):
    """Deletion goes on while the deleted date passes a limit that 5% of clean series pass at the first deletion."""

    def run(size, seed):
        truth, data, _, added = make_design(model, case, 60, size)
        arguments = (truth, added, data.arrays()[1])
        return jc.inference.replicate(delete_one_at_a_time, options.replicates, *arguments, seed=seed, batch_size=1)

    limit = np.quantile(run(0.0, options.seed + 1)[1][:, 0], 0.95)
    dates, found = run(contamination, options.seed)
    declared = np.cumprod(found > limit, axis=1).astype(bool)
    all_found = ((np.isin(dates, CONTAMINATED) & declared).sum(axis=1) == 3) & (declared.sum(axis=1) <= 4)
    return {"deletion_alarm": declared[:, 0].mean()} | (
        {"deletion_all_found": all_found.mean()} if contamination else {}
    )


def tables(options):
    rows = {}
    for model in ("vasicek", "cir"):
        for case in CASES:
            for contamination in (0.0, 6.0):
                study = jc.spreads.study(
                    model=model,
                    case=case,
                    contamination=contamination,
                    replicates=options.replicates // (2 if contamination else 1),
                    envelopes=1 if contamination else 2,
                    envelope_replicates=500 if contamination else 1000,
                    seed=options.seed,
                )
                # Every series counts here, whether or not its last fit converged.
                rates = study.outcomes.drop(columns="outliers").mean().to_dict()
                rows[model, case, contamination] = rates | deletion_rule(model, case, contamination, options)
    yield "verdicts", pd.DataFrame(rows).T.rename_axis(["model", "case", "contamination"])
