"""Filters for state-space models of your own. Arrays go in and come out, under `jit`, `grad` and `vmap` too."""

from jaxcredit.filters._extended_kalman import NonlinearGaussian, extended_kalman_filter, extended_kalman_smoother
from jaxcredit.filters._kalman import kalman_filter, kalman_sample, kalman_smoother
from jaxcredit.filters._laws import Binomial, Normal, Poisson, StudentT
from jaxcredit.filters._linear_gaussian import LinearGaussian
from jaxcredit.filters._particle_filter import ParticleModel, particle_filter
from jaxcredit.filters._particle_smoother import particle_smoother
from jaxcredit.filters._regimes import RegimeSwitching, hamilton_filter, hamilton_smoother, most_likely_regimes

__all__ = [
    "Binomial",
    "LinearGaussian",
    "NonlinearGaussian",
    "Normal",
    "ParticleModel",
    "Poisson",
    "RegimeSwitching",
    "StudentT",
    "extended_kalman_filter",
    "extended_kalman_smoother",
    "hamilton_filter",
    "hamilton_smoother",
    "kalman_filter",
    "kalman_sample",
    "kalman_smoother",
    "most_likely_regimes",
    "particle_filter",
    "particle_smoother",
]
