"""False alarms and power on Bellini and Riani's design, beside a rule that deletes one date at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

import jaxcredit as jc
from jaxcredit.spreads._analyses.study import CASES, CONTAMINATED, make_design
from jaxcredit.spreads._kernels.scoring import build_objective
from jaxcredit.spreads._kernels.search import SpreadSearch
from jaxcredit.statespace._kernels.distances import distances

DELETIONS = 6  # twice the number of contaminated dates


class DeletionState(NamedTuple):
    point: jax.Array  # where the next refit starts
    subset: jax.Array
    last_deleted: jax.Array


def delete_one_at_a_time(key, truth, contamination, gaps):
    """Delete the most distant date, refit, and record its distance from the rest; then the next."""
    spreads = truth._simulate(key, len(contamination), gaps, None).spreads + contamination
    objective = build_objective(truth, spreads, gaps)
    problem = SpreadSearch(objective)
    observed = problem.observed()

    def step(state, _):
        point = problem.refit(problem.on_subset(state.subset), state.point).point
        residuals = problem.residuals(objective.decode(point), state.subset, "standardized")
        by_date = distances(residuals, observed, state.subset, complete=True)
        worst = jnp.argmax(jnp.where(state.subset, by_date, -1))
        record = (state.last_deleted, by_date[state.last_deleted])
        return DeletionState(point, state.subset.at[worst].set(False), worst), record

    start = DeletionState(objective.parameter_map.encode(objective.model), observed[:, 0], jnp.array(0))
    _, (dates, deleted_distances) = lax.scan(step, start, length=DELETIONS + 1)
    return dates[1:], deleted_distances[1:]  # before the first step nothing has been deleted


def deletion_rule(model, case, contamination, options):
    """Deletion goes on while the deleted date passes a limit that 5% of clean series pass at the first deletion."""

    def run(size, seed):
        design = make_design(model, case, 60, size)
        arguments = (design.truth, design.contamination, design.data.arrays().gaps)
        return jc.inference.replicate(delete_one_at_a_time, options.replicates, *arguments, seed=seed, batch_size=1)

    _, clean_distances = run(0.0, options.seed + 1)
    limit = np.quantile(clean_distances[:, 0], 0.95)
    dates, deleted_distances = run(contamination, options.seed)
    declared = np.cumprod(deleted_distances > limit, axis=1).astype(bool)

    rates = {"deletion_alarm": declared[:, 0].mean()}
    if contamination:
        hits = (np.isin(dates, CONTAMINATED) & declared).sum(axis=1)
        all_found = (hits == len(CONTAMINATED)) & (declared.sum(axis=1) <= len(CONTAMINATED) + 1)
        rates["deletion_all_found"] = all_found.mean()
    return rates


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
