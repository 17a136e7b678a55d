"""Fits, standard errors, posteriors and simulation studies for any equinox module with a `log_likelihood`."""

from jaxcredit.inference._analyses.book import BookResults, run_book
from jaxcredit.inference._analyses.maximize import maximize
from jaxcredit.inference._analyses.maximize_each import maximize_each
from jaxcredit.inference._analyses.replicate import replicate
from jaxcredit.inference._analyses.sample import sample
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._model.autoregression import StableVAR, Stationary
from jaxcredit.inference._model.constraints import Interval, Positive, Real, Simplex, parameter
from jaxcredit.inference._model.covariance_matrix import Covariance
from jaxcredit.inference._model.ordered import Ordered
from jaxcredit.inference._model.vector_map import VectorMap
from jaxcredit.inference._results.backtest import Backtest
from jaxcredit.inference._results.fit import Fit
from jaxcredit.inference._results.particle_fit import ParticleFit
from jaxcredit.inference._results.posterior import Posterior
from jaxcredit.inference._results.study import Study

__all__ = [
    "Backtest",
    "BookResults",
    "Covariance",
    "Fit",
    "Interval",
    "Ordered",
    "ParticleFit",
    "Positive",
    "Posterior",
    "Real",
    "Simplex",
    "StableVAR",
    "Stationary",
    "Status",
    "Study",
    "VectorMap",
    "maximize",
    "maximize_each",
    "parameter",
    "replicate",
    "run_book",
    "sample",
]
