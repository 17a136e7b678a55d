"""Stochastic processes: moments, survival probabilities and exact draws, under `jit`, `grad` and `vmap` too."""

from jaxcredit.processes._clock import InverseGaussianClock
from jaxcredit.processes._markov import MarkovChain
from jaxcredit.processes._mean_reverting import CIR, Vasicek

__all__ = ["CIR", "InverseGaussianClock", "MarkovChain", "Vasicek"]
