"""What `filters` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.filters import _hamilton_gray as hamilton_gray
from jaxcredit.filters._covariances import as_matrix, times
from jaxcredit.filters._gaussian_run import count_cells, gaussian_run
from jaxcredit.filters._hamilton import FilteredRegimes, filter_regimes, smooth_regimes
from jaxcredit.filters._hamilton_gray import Pairs, RegimeFilterOutput
from jaxcredit.filters._inputs import as_dated_arrays
from jaxcredit.filters._laws import Law, law_at, log_density_of
from jaxcredit.filters._linear_gaussian import FilteredStates, SmoothedStates, System
from jaxcredit.filters._linearized import (
    Linearization,
    LinearizedOutput,
    Measurement,
    filter_linearized,
    smooth_linearized,
)
from jaxcredit.filters._particle_keys import calls_particle_filter, independent_run
from jaxcredit.filters._particle_smoother import SmoothedParticles, filter_with_history, smoothed_history
from jaxcredit.filters._particles import FilteredParticles, Particles, ParticleSteps, lattice, run_particle_filter
from jaxcredit.filters._regimes import chain_of_histories, regime_histories
from jaxcredit.filters._sequential_kalman import Innovations
from jaxcredit.filters._smoothing import sample_states, smooth_states
from jaxcredit.filters._starts import LinearStep, Start

__all__ = [
    "FilteredParticles",
    "FilteredRegimes",
    "FilteredStates",
    "Innovations",
    "Law",
    "LinearStep",
    "Linearization",
    "LinearizedOutput",
    "Measurement",
    "Pairs",
    "ParticleSteps",
    "Particles",
    "RegimeFilterOutput",
    "SmoothedParticles",
    "SmoothedStates",
    "Start",
    "System",
    "as_dated_arrays",
    "as_matrix",
    "calls_particle_filter",
    "chain_of_histories",
    "count_cells",
    "filter_linearized",
    "filter_regimes",
    "filter_with_history",
    "gaussian_run",
    "hamilton_gray",
    "independent_run",
    "lattice",
    "law_at",
    "log_density_of",
    "regime_histories",
    "run_particle_filter",
    "sample_states",
    "smooth_linearized",
    "smooth_regimes",
    "smooth_states",
    "smoothed_history",
    "times",
]
