"""Fitting the horizon model to a table of positive quotes, and the laws that it then gives."""

from typing import Literal

import jax
import numpy as np
import pandas as pd

from jaxcredit._base.errors import IdentificationWarning
from jaxcredit._base.notes import warn
from jaxcredit._curves.historical import changes_over
from jaxcredit._curves.horizon_model import HorizonModel, log_likelihood_terms
from jaxcredit._curves.predictors import predictors_of
from jaxcredit.inference.internal_kernels import (
    NormalPrior,
    Objective,
    map_parameters,
    on_host,
    optimize_from_host,
    starting_point,
)
from jaxcredit.numerics.johnson import JohnsonLaw
from jaxcredit.numerics.padding import pad, padded_length

Method = Literal["recommended", "model"]  # of a forecast: "model" carries the one-date model on

HORIZON_MODEL = "horizon model"
LONGEST_HORIZON = 60  # dates. Five years of quotes hold only twenty such windows

# Each prior's centre, and a value one standard deviation off. Five years hold only 125 windows of ten dates, so the
# priors matter. The centres are round figures near the estimates for four firms; the manual's results name them.
_PRIORS = {
    "recent": (0.55, 1.1),
    "usual": (0.55, 1.1),
    "tail": (0.8, 1.05),
    "skew": (0.2, 0.4),
    "momentum": (0.0, 0.5),
    "roll": (0.25, 0.75),
}
_BURN_IN = 20  # dates, before which the predictors rest on too few changes to be fitted to
# Windows of h dates overlap. As evidence of a variance, n of them are worth about 1.5 n / h that do not.
_WORTH_OF_OVERLAP = 1.5
_TOLERANCE = 1e-3  # of the log posterior
_LEAST_CAPACITY = 1280  # rows, so that fits to the default window or less share one program


def horizon_laws(
    quotes: pd.DataFrame, steps: int, fitted_rows: int, years_added: np.ndarray | float = 0.0
) -> JohnsonLaw:
    """By origin and maturity, the laws of the changes in the log quotes over `steps` dates.

    Args:
        quotes: One row a date, and one column a maturity in years.
        steps: The horizon.
        fitted_rows: How many of the first rows the fit may see.
        years_added: By origin, how much later the contracts that will then be quoted end.
    """
    predictors = predictors_of(quotes, steps, years_added)
    origins = slice(_BURN_IN, max(fitted_rows - steps, 0))
    changes = changes_over(np.log(quotes), steps)[origins]
    capacity = max(padded_length(len(changes)), _LEAST_CAPACITY)
    padded_predictors = jax.tree.map(lambda by_origin: pad(by_origin[origins], 1.0, capacity), predictors)
    data = (padded_predictors, pad(changes, np.nan, capacity))

    parameter_map, centre = map_parameters(HorizonModel(**{name: value for name, (value, _) in _PRIORS.items()}))
    _, one_off = map_parameters(HorizonModel(**{name: value for name, (_, value) in _PRIORS.items()}))
    start = np.asarray(starting_point(parameter_map, centre))
    prior_scales = np.asarray(starting_point(parameter_map, one_off)) - start
    # To weigh the likelihood down for the overlap is to weigh the prior up.
    weight = max(steps / _WORTH_OF_OVERLAP, 1)
    objective = Objective(parameter_map, centre, data, log_likelihood_terms)
    prior = NormalPrior(start, precision=weight / prior_scales**2)
    end, _ = optimize_from_host(objective, start, len(changes), prior, weight * _TOLERANCE)
    return on_host(objective.model_at(end.point)).law(predictors)


def warn_of_long_horizon(method: Method, steps: int) -> None:
    if method == "recommended" and steps > LONGEST_HORIZON:
        warn(
            IdentificationWarning(
                f"Beyond {LONGEST_HORIZON} dates the forecast is the one-date model's own. No backtest covers it, and "
                "on real quotes it tends to be too narrow."
            )
        )
