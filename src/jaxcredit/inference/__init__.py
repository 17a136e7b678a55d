"""Fits, standard errors, posteriors and simulation studies for any equinox module with a `log_likelihood`."""

from jaxcredit.inference._ascent import Status
from jaxcredit.inference._book import BookResults, run_book
from jaxcredit.inference._constraints import Interval, Positive, Real, Simplex, Stationary, parameter
from jaxcredit.inference._fit import Fit
from jaxcredit.inference._maximize import maximize
from jaxcredit.inference._posterior import Posterior
from jaxcredit.inference._replicate import replicate
from jaxcredit.inference._sample import sample
from jaxcredit.inference._study import Study

__all__ = [
    "BookResults",
    "Fit",
    "Interval",
    "Positive",
    "Posterior",
    "Real",
    "Simplex",
    "Stationary",
    "Status",
    "Study",
    "maximize",
    "parameter",
    "replicate",
    "run_book",
    "sample",
]
