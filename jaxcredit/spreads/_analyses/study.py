"""The paper's simulation design (section 4), repeated to measure false alarms and power."""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_errors, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import Notes, warn
from jaxcredit.inference import Status, Study, replicate
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_parameters
from jaxcredit.spreads._analyses.forward_search import forward_search, null_model, simulate_envelope
from jaxcredit.spreads._analyses.simulation import Simulation
from jaxcredit.spreads._data.curves import SpreadData, prepare
from jaxcredit.spreads._data.plan import make_plan
from jaxcredit.spreads._kernels.subset_growth import Plan, Trace, search_simulated
from jaxcredit.spreads._model.affine import MODELS, AffineSpreads
from jaxcredit.spreads._results.envelope import Calibration
from jaxcredit.spreads._results.verdict import MISFIT, NONE, judge

MATURITIES = [3.0, 5.0, 7.0, 10.0]
# Table 1: theta, kappa, sigma, the risk premium and the noises.
CASES = {
    1: (0.03, 0.6, 0.01, -0.002, [0.0081, 0.0090, 0.0012, 0.0091]),
    2: (0.10, 0.5, 0.3, -0.001, [0.0705, 0.0510, 0.0014, 0.0196]),
    3: (0.07, 0.2, 0.001, -0.2, [0.0826, 0.9587, 0.0751, 0.6502]),
}
CONTAMINATED = np.array([24, 25, 26])  # dates 25 to 27


class Design(NamedTuple):
    truth: AffineSpreads
    data: SpreadData  # gives the shape and the gaps
    plan: Plan
    added: np.ndarray  # to each simulated series; NaN on the padding


def make_design(model: str, case: int, length: int, contamination: float) -> Design:
    require_choice(model, "model", MODELS)
    require_choice(case, "case", CASES)
    require_whole(length, "length", 30, 500)
    if not np.isfinite(contamination):
        raise InputError(f"contamination must be a finite number, not {contamination}.")
    data = prepare(np.zeros((length, 4)), MATURITIES, None)
    added = data.arrays()[0]
    added[CONTAMINATED, :2] = contamination * np.array(CASES[case][4][:2])
    plan = make_plan(data, 1, None, "standardized", "median")
    return Design(MODELS[model](*CASES[case], MATURITIES), data, plan, added)


def study(
    *,
    model: str = "vasicek",
    case: int = 1,
    length: int = 60,
    contamination: float = 0.0,
    replicates: int = 1000,
    envelopes: int = 1,
    envelope_replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    errors: str = "paper",
) -> Study:
    """Search many series from a parameter set of the paper's Table 1, and record each verdict at the 5% level.

    Dates 25 to 27 are raised by `contamination` noise deviations at the first two maturities. The series share
    `envelopes` envelopes, each simulated from one series' own estimates, never from the truth. The estimates
    reported are those of each search's clean sample.

    With other `errors` than the paper's each series gets a whole `forward_search`, which takes a second or so. Only
    their envelopes use the `executor`, and there is no `checkpoint`.
    """
    design = make_design(model, case, length, contamination)
    require_errors(errors)
    require_whole(replicates, "replicates", 1)
    require_whole(envelopes, "envelopes", 1, replicates)
    require_whole(envelope_replicates, "envelope_replicates", 19)
    require_memory(10 * replicates * len(design.plan.sizes) * len(design.added), "This study", "fewer replicates")
    parameter_map, running = map_parameters(design.truth)[0], (envelope_replicates, seed, executor)
    if errors == "paper":
        searches = _compiled_searches(design, replicates, envelopes, *running, checkpoint, progress)
    else:
        searches = _whole_searches(design, model, errors, replicates, *running)
    estimates, outcomes = [], []
    for estimate, converged, kind, declared in searches:
        found = {"all_found": declared[CONTAMINATED].all() and declared.sum() <= 4} if contamination else {}
        estimates.append(estimate[: len(parameter_map.names)])
        outcomes.append(
            {"converged": converged, "alarm": kind != NONE, "misfit": kind == MISFIT, "outliers": declared.sum()}
            | found
        )

    table = pd.DataFrame(estimates, columns=list(parameter_map.names))
    title = (
        f"Forward search, {type(design.truth).__name__}, case {case}, {length} dates, contamination {contamination:g}"
    )
    result = Study(
        title, pd.Series(np.hstack(CASES[case]), table.columns), table, table * np.nan, pd.DataFrame(outcomes)
    )
    warn(*result._concerns())
    return result


Searched = tuple[np.ndarray, Any, str, np.ndarray]  # the estimates, whether they converged, the verdict, the outliers


def _whole_searches(
    design: Design,
    model: str,
    errors: str,
    replicates: int,
    envelope_replicates: int,
    seed: int,
    executor: Executor | None,
) -> Iterator[Searched]:
    length, shared = len(design.data.spreads), None
    options: dict[str, Any] = {
        "model": model,
        "maturities": MATURITIES,
        "replicates": envelope_replicates,
        "executor": executor,
    }
    for drawn in replicate(_draw, replicates, design.truth, length, seed=seed):
        with Notes():  # nobody wants each replicate's warnings
            search = forward_search(drawn + design.added[:length], envelope=shared, seed=seed, errors=errors, **options)
        shared = search.envelope if search.errors == "paper" else shared
        yield search.params.to_numpy(), search.converged, search.verdict, search._outlying


def _draw(key: Any, truth: AffineSpreads, length: int) -> Any:
    return truth.simulate(key, length).spreads


def _compiled_searches(
    design: Design,
    replicates: int,
    envelopes: int,
    envelope_replicates: int,
    seed: int,
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
) -> Iterator[Searched]:
    truth, data, plan, added = design
    gaps, steps = data.arrays()[1], np.argmax(plan.sizes) + 1
    traces = replicate(
        search_simulated,
        replicates,
        truth,
        added,
        gaps,
        plan,
        seed=seed,
        batch_size=CoreBatchSize(1),
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    each = [Trace(*(part[number, :steps] for part in traces)) for number in range(replicates)]
    laws = []
    for number in range(envelopes):
        own_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
        null = null_model(truth, each[number])
        laws.append(
            Calibration(
                simulate_envelope(
                    data,
                    null,
                    plan,
                    Simulation(envelope_replicates, own_seed, executor, progress, checkpoint=checkpoint),
                )
            )
        )

    for number, trace in enumerate(each):
        kind, _, declared = judge(plan.sizes[:steps], trace.distances, trace.subsets, laws[number % envelopes], 0.05)
        clean = np.searchsorted(plan.sizes[:steps], len(data.spreads) - declared.sum(), side="right") - 1
        yield trace.estimates[clean], trace.status[clean] == Status.CONVERGED, kind, declared
