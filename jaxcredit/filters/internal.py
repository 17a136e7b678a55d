"""What `filters` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.filters import _hamilton_gray as hamilton_gray
from jaxcredit.filters._hamilton import FilteredRegimes
from jaxcredit.filters._hamilton_gray import Pairs, RegimeFilterOutput
from jaxcredit.filters._linear_gaussian import FilteredStates, SmoothedStates
from jaxcredit.filters._linearized import (
    Linearization,
    LinearizedOutput,
    Measurement,
    filter_linearized,
    smooth_linearized,
)
from jaxcredit.filters._particle_keys import calls_particle_filter, independent_run
from jaxcredit.filters._particle_smoother import SmoothedParticles
from jaxcredit.filters._particles import FilteredParticles, Particles, ParticleSteps, lattice, run_particle_filter
from jaxcredit.filters._starts import LinearStep, Start

__all__ = [
    "FilteredParticles",
    "FilteredRegimes",
    "FilteredStates",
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
    "calls_particle_filter",
    "filter_linearized",
    "hamilton_gray",
    "independent_run",
    "lattice",
    "run_particle_filter",
    "smooth_linearized",
]
