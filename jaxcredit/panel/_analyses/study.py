"""The paper's simulation study (Chen, 2009, section 5)."""

from concurrent.futures import Executor
from typing import Literal, get_args

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_REPLICATE, untraced
from jaxcredit.inference import Study, replicate
from jaxcredit.inference.internal_kernels import CoreBatchSize
from jaxcredit.numerics.fourier import make_fourier_grid
from jaxcredit.numerics.padding import padded_length
from jaxcredit.panel._kernels.event_statistics import KINDS, PAPER_KIND_COUNT, patterns_of
from jaxcredit.panel._kernels.panel_arrays import ByCell, PanelArrays
from jaxcredit.panel._kernels.replicates import PLANTED_EVENTS, TRUTH, simulated_detection, true_process

StudyErrorsOption = Literal["paper", "robust"]

# The largest of the paper's three sizes. Smaller panels are padded to it, so that one program serves all three.
_PADDED_UNITS = 25
_PADDED_LENGTH = 320

_FEWEST_UNITS_WITH_EVENTS = max(event.unit for event in PLANTED_EVENTS)
_FEWEST_DATES_WITH_EVENTS = 200  # the last event is on date 180
_FEWEST_DATES = 32
_BYTES_PER_ITEM = 500  # a rough count, for each cell of one panel and for each replicate's results

_compiled_patterns = cached_jit(patterns_of)


@untraced(USE_REPLICATE)
def study(
    *,
    units: int = 15,
    length: int = 280,
    contamination: float = 10.0,
    critical_value: float | None = 4.0,
    replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    errors: StudyErrorsOption = "paper",
) -> Study:
    """Repeat the simulation behind the paper's Tables 1 and 2 at one size: plant ten events, find them, and refit.

    Each panel has four spikes, four shocks and two level shifts. With x, μ and a standard normal, the rest of it is

        y = x + μ + v
        (1 − 0.6 B) (1 − B)^0.1 v = (1 − 0.3 B) a

    Args:
        units: The number of units: 15 or more, unless `contamination` is zero. The paper has 15, 20 and 25.
        length: The number of dates: 200 or more, or 32 or more if `contamination` is zero. The paper has 280, 300 and
            320.
        contamination: The size of each event, in standard deviations of the innovations. Zero plants none.
        critical_value: The least absolute t of an event, 2 or more. None calibrates it on each panel's raw fit, for a
            5% probability of any false event.
        replicates: The number of panels.
        seed: Sets every random number.
        executor: Runs the replicates elsewhere, such as in a process pool or on a Dask cluster.
        checkpoint: A folder that keeps finished replicates. The same call resumes from it.
        progress: Whether to show a progress bar on standard error.
        errors: "paper" searches under a constant variance, and "robust" under local volatilities.

    Returns:
        Each replicate's estimates of `ar`, `d`, `ma` and `slope`, with standard errors from the expected information.
        Its outcomes are whether the fit `converged`, the number of `events` found, and whether there was `any_event`.
        With contamination, `AO_typed_right`, `IO_typed_right` and `LS_typed_right` are the shares of the planted events
        that were found on their date with their type.

    Raises:
        InputError: If the panel is too small for the events, or an option is not valid.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> study = jc.panel.study(replicates=8)
        >>> list(study.table().index)
        ['ar', 'd', 'ma', 'slope']
        >>> print(study.rates()["LS_typed_right"])
        1.0
    """
    require_choice(errors, "errors", get_args(StudyErrorsOption))
    require_whole(units, "units", _FEWEST_UNITS_WITH_EVENTS if contamination else 1)
    require_whole(length, "length", _FEWEST_DATES_WITH_EVENTS if contamination else _FEWEST_DATES)
    if not np.isfinite(contamination) or not (critical_value is None or critical_value >= 2):
        raise InputError("contamination must be finite, and critical_value 2 or more.")
    require_whole(replicates, "replicates", 1)
    require_memory(_BYTES_PER_ITEM * (units * length + replicates), "This study", "fewer units, dates or replicates")

    blank = blank_panel(units, length, contamination)
    results = replicate(
        simulated_detection(blank, critical_value, contaminated=bool(contamination), robust=errors == "robust"),
        replicates,
        seed=seed,
        batch_size=CoreBatchSize(1),
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    result = Study(
        title=f"Panel events, {units} units by {length} dates, contamination {contamination:g}",
        truth=pd.Series(TRUTH),
        estimates=pd.DataFrame(results.estimates, columns=list(TRUTH)),
        reported_errors=pd.DataFrame(results.std_errors, columns=list(TRUTH)),
        outcomes=pd.DataFrame(results.outcomes),
    )
    warn(*result._concerns())
    return result


def blank_panel(units: int, length: int, event_size: float) -> PanelArrays:
    """A padded panel that holds only the planted events. Each replicate adds its own regressor and errors."""
    all_units = max(units, _PADDED_UNITS)
    all_dates = max(padded_length(length), _PADDED_LENGTH)
    effects = _planted_effects(units, length, event_size)
    return PanelArrays(
        values=np.pad(effects, ((0, all_units - units), (0, all_dates - length))),
        regressors=None,
        observed=None,
        cells=np.where(np.arange(all_units) < units, float(length), 0.0),
        grid=make_fourier_grid(length, all_dates),
    )


def _planted_effects(units: int, length: int, event_size: float) -> ByCell:
    effects = np.zeros((units, length))
    if not event_size:
        return effects
    patterns = np.asarray(_compiled_patterns(true_process(), max(length, _PADDED_LENGTH), PAPER_KIND_COUNT))
    for event in PLANTED_EVENTS:
        start = event.date - 1
        effects[event.unit - 1, start:] += event_size * patterns[KINDS.index(event.type), : length - start]
    return effects
