"""What `statespace` offers the analyses and results of other packages, beyond its public names.

It may change in any release. Models and kernels use `internal_kernels`.
"""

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
from jaxcredit.statespace._model.recursions import Simulated
from jaxcredit.statespace._results.alarm import critical_value, fewest_replicates, simulated_p_value
from jaxcredit.statespace._results.envelope import BandColumns, SimulatedSearches, band_levels
from jaxcredit.statespace._results.state_fit import ParticleStateSpaceFit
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
    "SubsetHistory",
    "VerdictKind",
    "band_levels",
    "critical_value",
    "default_step",
    "fewest_dates",
    "fewest_replicates",
    "finished_trace",
    "history_fields",
    "judge",
    "last_step_within",
    "last_values",
    "make_schedule",
    "plan_simulation",
    "require_room",
    "simulate_envelope",
    "simulated_p_value",
    "subset_sizes",
    "walk_forecasts",
]
