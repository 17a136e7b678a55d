"""The simulation design of Bellini and Riani (section 4), repeated to measure false alarms and power."""

from collections.abc import Iterator
from concurrent.futures import Executor
from operator import itemgetter
from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import require_choice, require_model_name, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import Notes, warn
from jaxcredit._base.transformations import USE_REPLICATE, untraced
from jaxcredit.inference import Status, Study, replicate
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_parameters
from jaxcredit.spreads._analyses.forward_search import forward_search
from jaxcredit.spreads._analyses.subset_search import envelope_from, null_model, schedule_of
from jaxcredit.spreads._data.curves import SpreadData, prepare
from jaxcredit.spreads._kernels.search import SimulatedSearch
from jaxcredit.spreads._model.affine import MODELS, AffineSpreads, ModelName
from jaxcredit.spreads._model.records import Curves
from jaxcredit.spreads._model.robust import ErrorsOption
from jaxcredit.statespace.internal import (
    MISFIT,
    NONE,
    EnvelopeSimulation,
    VerdictKind,
    fewest_replicates,
    judge,
    last_step_within,
)
from jaxcredit.statespace.internal_kernels import SearchSchedule


class PaperCase(NamedTuple):
    """A row of the paper's Table 1."""

    theta: float
    kappa: float
    sigma: float
    risk_premium: float
    noise: list[float]


CASES = {
    1: PaperCase(theta=0.03, kappa=0.6, sigma=0.01, risk_premium=-0.002, noise=[0.0081, 0.0090, 0.0012, 0.0091]),
    2: PaperCase(theta=0.10, kappa=0.5, sigma=0.3, risk_premium=-0.001, noise=[0.0705, 0.0510, 0.0014, 0.0196]),
    3: PaperCase(theta=0.07, kappa=0.2, sigma=0.001, risk_premium=-0.2, noise=[0.0826, 0.9587, 0.0751, 0.6502]),
}
MATURITIES = [3.0, 5.0, 7.0, 10.0]
CONTAMINATED = np.array([24, 25, 26])  # the rows of the paper's dates 25 to 27
_CONTAMINATED_MATURITIES = slice(0, 2)
_ALPHA = 0.05
_SHORTEST = 30  # dates, so that a few follow the contaminated ones
_LONGEST = 500  # dates, since the study keeps every distance of every search
_BYTES_PER_DISTANCE = 10  # a float and a flag, rounded up


class StudyDesign(NamedTuple):
    truth: AffineSpreads
    data: SpreadData  # zeros, which give only the shape and the gaps
    schedule: SearchSchedule
    contamination: np.ndarray  # what is added to each simulated series; NaN on the padding


class _SearchOutcome(NamedTuple):
    """What a study keeps of one series' search."""

    estimates: np.ndarray  # without the outliers
    converged: bool
    verdict: VerdictKind
    outliers: np.ndarray  # a mask of the dates


@untraced(USE_REPLICATE)
def study(
    *,
    model: ModelName = "vasicek",
    case: Literal[1, 2, 3] = 1,
    length: int = 60,
    contamination: float = 0.0,
    replicates: int = 1000,
    envelopes: int = 1,
    envelope_replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    errors: ErrorsOption = "paper",
) -> Study:
    """Search many series simulated as in Bellini and Riani, and record each verdict at the 5% level.

    The series have one factor, and daily spreads at 3, 5, 7 and 10 years. Without contamination the study measures the
    false-alarm rate, and with it the power.

    Args:
        model: The factor's process, "vasicek" or "cir".
        case: The row of the paper's Table 1 that gives the true parameters: 1, 2 or 3.
        length: The number of dates in a series, from 30 to 500.
        contamination: How much is added to dates 25 to 27 at the two shortest maturities, in standard deviations of
            their noise.
        replicates: The number of series.
        envelopes: How many envelopes the series share, with the paper's errors. Each is simulated from one series' own
            estimates, and never from the truth.
        envelope_replicates: The number of simulated searches in an envelope.
        seed: Sets all the simulations.
        executor: A `concurrent.futures` executor, such as a Dask client's, to run the simulations in other processes.
        checkpoint: A folder that keeps finished work, so that the same call resumes. Only the paper's errors use it.
        progress: Whether to show progress bars on standard error. Only the paper's errors use it.
        errors: "paper" runs all the searches as one compiled program. With "robust" or "auto" each series gets a whole
            `forward_search`, which is far slower, and only their envelopes use the `executor`.

    Returns:
        A `jc.inference.Study`. Its `estimates` are each search's without the outliers, and have no standard errors. Its
        `outcomes` have a row a series, and `rates()` gives their means. The columns are `converged`; `alarm`, for any
        verdict but "none"; `misfit`; `outliers`, their number; and with contamination `all_found`, which means that the
        three dates were declared outliers, and at most one other.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> result = jc.spreads.study(contamination=6, replicates=8, envelope_replicates=64)
        >>> result.outcomes.columns.tolist()
        ['converged', 'alarm', 'misfit', 'outliers', 'all_found']
        >>> bool(result.rates()["all_found"] > 0.5)
        True
    """
    design = make_design(model, case, length, contamination)
    require_choice(errors, "errors", get_args(ErrorsOption))
    require_whole(replicates, "replicates", 1)
    require_whole(envelopes, "envelopes", 1, replicates)
    require_whole(envelope_replicates, "envelope_replicates", fewest_replicates(_ALPHA))
    distances_a_search = len(design.schedule.sizes) * len(design.contamination)
    require_memory(_BYTES_PER_DISTANCE * replicates * distances_a_search, "This study", "fewer replicates")

    simulation = EnvelopeSimulation(envelope_replicates, seed, executor, progress=progress, checkpoint=checkpoint)
    if errors == "paper":
        searches = list(_compiled_searches(design, replicates, envelopes, simulation))
    else:
        searches = list(_whole_searches(design, model, errors, replicates, simulation))

    parameter_map, _ = map_parameters(design.truth)
    names = list(parameter_map.names)  # a robust fit has these first, and then its errors' parameters
    estimates = pd.DataFrame([search.estimates[: len(names)] for search in searches], columns=names)
    model_name = type(design.truth).__name__
    result = Study(
        title=f"Forward search, {model_name}, case {case}, {length} dates, contamination {contamination:g}",
        truth=pd.Series(np.hstack(CASES[case]), estimates.columns),
        estimates=estimates,
        reported_errors=estimates * np.nan,
        outcomes=pd.DataFrame([_outcome_row(search, contaminated=contamination != 0) for search in searches]),
    )
    warn(*result._concerns())
    return result


def make_design(model: ModelName, case: int, length: int, contamination: float) -> StudyDesign:
    require_model_name(model, MODELS)
    require_choice(case, "case", CASES)
    require_whole(length, "length", _SHORTEST, _LONGEST)
    if not np.isfinite(contamination):
        raise InputError(f"contamination must be a finite number, not {contamination}.")
    data = prepare(np.zeros((length, len(MATURITIES))), MATURITIES, None)
    added = data.arrays().spreads
    noise = np.array(CASES[case].noise)
    added[CONTAMINATED, _CONTAMINATED_MATURITIES] = contamination * noise[_CONTAMINATED_MATURITIES]
    return StudyDesign(
        truth=MODELS[model](**CASES[case]._asdict(), maturities=MATURITIES),
        data=data,
        schedule=schedule_of(data, factors=1, step=None, distance="standardized", criterion="median"),
        contamination=added,
    )


def _outcome_row(search: _SearchOutcome, contaminated: bool) -> dict[str, bool | int]:
    count = search.outliers.sum()
    row = {
        "converged": search.converged,
        "alarm": search.verdict != NONE,
        "misfit": search.verdict == MISFIT,
        "outliers": count,
    }
    if contaminated:
        row["all_found"] = search.outliers[CONTAMINATED].all() and count <= len(CONTAMINATED) + 1
    return row


def _compiled_searches(
    design: StudyDesign, replicates: int, envelopes: int, simulation: EnvelopeSimulation
) -> Iterator[_SearchOutcome]:
    """The paper's search on every series at once. The first few series each give an envelope, and all take turns."""
    schedule = design.schedule
    batch = replicate(
        SimulatedSearch(schedule, design.truth, design.contamination, design.data.arrays().gaps),
        replicates,
        seed=simulation.seed,
        batch_size=CoreBatchSize(1),
        executor=simulation.executor,
        checkpoint=simulation.checkpoint,
        progress=simulation.progress,
    )
    unpadded = jax.tree.map(lambda by_series: by_series[:, : schedule.steps], batch)
    traces = [jax.tree.map(itemgetter(number), unpadded) for number in range(replicates)]

    calibrations = []
    for number, trace in enumerate(traces[:envelopes]):
        (seed,) = np.random.SeedSequence([simulation.seed, number]).generate_state(1)
        model = null_model(design.truth, trace)
        envelope = envelope_from(design.data, model, schedule, simulation._replace(seed=int(seed)))
        calibrations.append(envelope._calibration())

    sizes = schedule.sizes[: schedule.steps]
    for number, trace in enumerate(traces):
        verdict = judge(trace, calibrations[number % envelopes], _ALPHA)
        clean_step = last_step_within(sizes, sizes[-1] - verdict.outliers.sum())
        yield _SearchOutcome(
            estimates=trace.estimates[clean_step],
            converged=trace.status[clean_step] == Status.CONVERGED,
            verdict=verdict.kind,
            outliers=verdict.outliers,
        )


def _whole_searches(
    design: StudyDesign, model: ModelName, errors: ErrorsOption, replicates: int, simulation: EnvelopeSimulation
) -> Iterator[_SearchOutcome]:
    """`forward_search` on each series in turn. Those that keep the paper's errors share one envelope."""
    length = len(design.data.spreads)
    papers_envelope = None
    for spreads in replicate(_draw_spreads, replicates, design.truth, length, seed=simulation.seed):
        with Notes():  # which keeps each series' warnings from the user
            search = forward_search(
                spreads + design.contamination[:length],
                model=model,
                maturities=MATURITIES,
                replicates=simulation.replicates,
                envelope=papers_envelope,
                seed=simulation.seed,
                executor=simulation.executor,
                errors=errors,
            )
        if search.errors == "paper":
            papers_envelope = search.envelope
        yield _SearchOutcome(
            estimates=search.params.to_numpy(),
            converged=search.converged,
            verdict=search.verdict,
            outliers=search._outlier_mask(),
        )


def _draw_spreads(key: PRNGKeyArray, truth: AffineSpreads, length: int) -> Curves:
    return truth.simulate(key, length).spreads
