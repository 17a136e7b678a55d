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
from jaxcredit.inference._analyses.maximize import (
    find_maxima,
    fit_at_maximum,
    fit_from_maxima,
    make_fit,
    maximize_with_prior,
    starting_points,
    warn_of_unused_likelihood,
)
from jaxcredit.inference._analyses.replicate import replicate_uncompiled, replicate_until
from jaxcredit.inference._analyses.sample import ChainSettings, draw_posterior, with_states
from jaxcredit.inference._analyses.workers import run_each
from jaxcredit.inference._kernels.particle_likelihood import is_particle_likelihood
from jaxcredit.inference._results.backtest import (
    PINBALL,
    backtest_finding,
    backtest_winner,
    is_maturity,
    percent,
    series_name,
    series_of,
    tail_of,
)
from jaxcredit.inference._results.cleaned_fit import CleanedFit
from jaxcredit.inference._results.fit import SAME_MAXIMUM, fit_findings, influence_to_report
from jaxcredit.inference._results.influence import Influence, RowLabels
from jaxcredit.inference._results.posterior import (
    ENOUGH_ESS,
    GOOD_R_HAT,
    KEPT_PATHS,
    StatePaths,
    free_draws,
    posterior_fields,
    state_paths,
)
from jaxcredit.inference._results.result import Result, format_p_value, format_table, title_of

__all__ = [
    "ENOUGH_ESS",
    "FEWEST_HELD_OUT",
    "GOOD_R_HAT",
    "KEPT_PATHS",
    "PINBALL",
    "SAME_MAXIMUM",
    "ChainSettings",
    "Checkpoint",
    "CleanedFit",
    "Forecaster",
    "Forecasts",
    "Influence",
    "Result",
    "RowLabels",
    "StatePaths",
    "backtest_finding",
    "backtest_winner",
    "draw_posterior",
    "find_maxima",
    "fit_at_maximum",
    "fit_findings",
    "fit_from_maxima",
    "format_p_value",
    "format_table",
    "free_draws",
    "holdout_row",
    "influence_to_report",
    "is_maturity",
    "is_particle_likelihood",
    "local_pool",
    "make_fit",
    "maximize_with_prior",
    "percent",
    "posterior_fields",
    "replicate_uncompiled",
    "replicate_until",
    "run_backtest",
    "run_each",
    "series_name",
    "series_of",
    "starting_points",
    "state_paths",
    "stretches",
    "tail_of",
    "title_of",
    "warn_of_unused_likelihood",
    "with_states",
]
