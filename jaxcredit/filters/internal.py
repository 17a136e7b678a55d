"""What `filters` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.filters import _factor_kalman as factor_kalman
from jaxcredit.filters import _hamilton_gray as hamilton_gray
from jaxcredit.filters._factor_states import CovarianceForm, Gaussian, UDForm
from jaxcredit.filters._hamilton import FilteredRegimes
from jaxcredit.filters._hamilton_gray import Pairs, RegimeFilterOutput
from jaxcredit.filters._linear_gaussian import FilteredStates, SmoothedStates
from jaxcredit.filters._particles import FilteredParticles, Particles, ParticleSteps, lattice, run_particle_filter

__all__ = [
    "CovarianceForm",
    "FilteredParticles",
    "FilteredRegimes",
    "FilteredStates",
    "Gaussian",
    "Pairs",
    "ParticleSteps",
    "Particles",
    "RegimeFilterOutput",
    "SmoothedStates",
    "UDForm",
    "factor_kalman",
    "hamilton_gray",
    "lattice",
    "run_particle_filter",
]
