"""What `inference` offers the analyses and results of other packages, beyond its public names.

It may change in any release. Models and kernels use `internal_kernels`.
"""

from jaxcredit.inference._analyses.backtest import (
    FEWEST_HELD_OUT,
    Forecaster,
    Forecasts,
    holdout_row,
    run_backtest,
    stretches,
)
from jaxcredit.inference._analyses.checkpoint import Checkpoint
from jaxcredit.inference._analyses.local_pool import local_pool
from jaxcredit.inference._analyses.maximize import make_fit, maximize_with_prior
from jaxcredit.inference._analyses.replicate import replicate_uncompiled, replicate_until
from jaxcredit.inference._analyses.sample import ChainSettings, draw_posterior, with_states
from jaxcredit.inference._analyses.workers import run_each
from jaxcredit.inference._results.fit import SAME_MAXIMUM, CleanedFit
from jaxcredit.inference._results.posterior import KEPT_PATHS, StatePaths, posterior_fields
from jaxcredit.inference._results.result import Result, format_number, format_p_value, format_table, title_of

__all__ = [
    "FEWEST_HELD_OUT",
    "KEPT_PATHS",
    "SAME_MAXIMUM",
    "ChainSettings",
    "Checkpoint",
    "CleanedFit",
    "Forecaster",
    "Forecasts",
    "Result",
    "StatePaths",
    "draw_posterior",
    "format_number",
    "format_p_value",
    "format_table",
    "holdout_row",
    "local_pool",
    "make_fit",
    "maximize_with_prior",
    "posterior_fields",
    "replicate_uncompiled",
    "replicate_until",
    "run_backtest",
    "run_each",
    "stretches",
    "title_of",
    "with_states",
]
