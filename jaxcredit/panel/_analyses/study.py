"""The paper's simulation study (section 5)."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit.inference import Study, replicate
from jaxcredit.inference.internal_kernels import CoreBatchSize
from jaxcredit.numerics.fourier import make_fourier_grid
from jaxcredit.numerics.padding import padded_length
from jaxcredit.panel._kernels import event_statistics, whittle
from jaxcredit.panel._kernels.event_statistics import KINDS
from jaxcredit.panel._kernels.replicates import (
    EVENTS,
    TRUTH,
    detect_simulated,
    true_process,
)
from jaxcredit.panel._kernels.whittle import Panel

_patterns = cached_jit(event_statistics.patterns_of)
_LARGEST = (25, 320)  # of the paper's sizes. Smaller ones are padded to it, so that one program serves all three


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
    errors: str = "paper",
) -> Study:
    """One size of the paper's Tables 1 and 2: simulate panels with ten events, find them, and refit.

    `contamination` is the size of each event. With `critical_value=None` each panel's is calibrated on its raw fit.
    The standard errors are from the expected information. `errors="robust"` searches with local volatilities.
    """
    require_choice(errors, "errors", ("paper", "robust"))
    require_whole(units, "units", 15 if contamination else 1)
    require_whole(length, "length", 200 if contamination else 32)
    if not np.isfinite(contamination) or not (critical_value is None or critical_value >= 2):
        raise InputError("contamination must be finite, and critical_value 2 or more.")
    require_whole(replicates, "replicates", 1)
    require_memory(500 * (units * length + replicates), "This study", "fewer units, dates or replicates")
    critical = None if critical_value is None else np.array(float(critical_value))
    estimates, reported, outcomes = replicate(
        detect_simulated,
        replicates,
        blank_panel(units, length, contamination),
        whittle.make_spec((1, 1), None, False, False, 1),
        critical,
        bool(contamination),
        errors == "robust",
        seed=seed,
        batch_size=CoreBatchSize(1),
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    tables = (pd.DataFrame(each, columns=list(TRUTH)) for each in (estimates, reported))
    title = f"Panel events, {units} units by {length} dates, contamination {contamination:g}"
    result = Study(title, pd.Series(TRUTH), next(tables), next(tables), pd.DataFrame(outcomes))
    warn(*result._concerns())
    return result


def planted(units: int, length: int, size: float) -> np.ndarray:
    patterns, effects = np.asarray(_patterns(true_process(), max(length, _LARGEST[1]), 3)), np.zeros((units, length))
    for unit, date, kind in EVENTS if size else ():
        effects[unit - 1, date - 1 :] += size * patterns[KINDS.index(kind), : length - date + 1]
    return effects


def blank_panel(units: int, length: int, size: float) -> Panel:
    """A padded panel that holds only the planted events."""
    shape = np.maximum((units, padded_length(length)), _LARGEST)
    effects = np.pad(planted(units, length, size), ((0, shape[0] - units), (0, shape[1] - length)))
    return Panel(effects, None, None, length * 1.0 * (np.arange(shape[0]) < units), make_fourier_grid(length, shape[1]))
