"""What `statespace` offers the analyses and results of other packages, beyond its public names.

It may change in any release. Models and kernels use `internal_kernels`.
"""

import numpy as np
import pandas as pd

from jaxcredit.filters import RegimeSwitching
from jaxcredit.statespace._analyses.rivals import RANDOM_WALK, last_values, walk_forecasts
from jaxcredit.statespace._analyses.simulation import (
    LEAST_FINITE_SHARE,
    EnvelopeSimulation,
    finished_trace,
    plan_simulation,
    require_room,
    simulate_envelope,
)
from jaxcredit.statespace._data.schedule import FEWEST_DATES, default_step, fewest_dates, make_schedule, subset_sizes
from jaxcredit.statespace._data.series import DatedData, Table
from jaxcredit.statespace._model.model import system_of
from jaxcredit.statespace._model.recursions import Simulated, StateKind
from jaxcredit.statespace._results.alarm import critical_value, fewest_replicates, simulated_p_value
from jaxcredit.statespace._results.envelope import BandColumns, SimulatedSearches, band_levels
from jaxcredit.statespace._results.state_fit import ParticleStateSpaceFit, StateSpaceFit
from jaxcredit.statespace._results.subset_history import SubsetHistory, history_fields, last_step_within
from jaxcredit.statespace._results.verdict import MISFIT, NONE, OUTLIERS, VerdictKind, judge

__all__ = [
    "FEWEST_DATES",
    "LEAST_FINITE_SHARE",
    "MISFIT",
    "NONE",
    "OUTLIERS",
    "RANDOM_WALK",
    "BandColumns",
    "EnvelopeSimulation",
    "ParticleStateSpaceFit",
    "Simulated",
    "SimulatedSearches",
    "StateKind",
    "SubsetHistory",
    "VerdictKind",
    "band_levels",
    "by_series",
    "clean_subset_size",
    "critical_value",
    "default_step",
    "fewest_dates",
    "fewest_replicates",
    "finished_trace",
    "has_regimes",
    "history_fields",
    "judge",
    "last_step_within",
    "last_values",
    "make_schedule",
    "plan_simulation",
    "require_room",
    "simulate_envelope",
    "simulated_p_value",
    "smoothed_std_dev",
    "subset_sizes",
    "verdict_sentence",
    "walk_forecasts",
]


def by_series(table: Table) -> pd.DataFrame:
    """A fit's data, predictions or residuals with one column a series, even if there is only one."""
    return DatedData(table, None).frame


def has_regimes(fit: StateSpaceFit) -> bool:
    """Whether the fit's states are the probabilities of regimes."""
    return isinstance(system_of(fit.model, fit._dated.covariate_arrays()), RegimeSwitching)


def smoothed_std_dev(fit: StateSpaceFit) -> np.ndarray:
    """By date and series, the standard deviation about its smoothed prediction of a value that the fit has not seen."""
    return np.sqrt(fit._predict_each_date("smoothed").variance)


def verdict_sentence(search: SubsetHistory) -> str:
    """The verdict, with its p-value."""
    return search._finding()


def clean_subset_size(search: SubsetHistory) -> int:
    """The last subset size before the outliers join."""
    return search._clean_size
