"""Fitting the horizon model to a market, and the laws that it then gives."""

import jax
import numpy as np

from jaxcredit._curves.historical import changes_over
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.predictors import predictors_of
from jaxcredit.cds._model.horizon_model import HorizonModel, log_likelihood_terms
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

LONGEST_HORIZON = 60  # dates. Five years of quotes hold only twenty such windows

# Each prior's centre, and a value one standard deviation off. Five years hold only 125 windows of ten dates, so the
# priors matter. The centres are round figures near the estimates for four firms; the manual's results name them.
_PRIORS = {
    "recent": (0.55, 1.1),
    "usual": (0.55, 1.1),
    "tail": (0.8, 1.05),
    "skew": (0.2, 0.4),
    "momentum": (0.0, 0.5),
    "roll": (0.5, 1.0),
}
_BURN_IN = 20  # dates, before which the predictors rest on too few changes to be fitted to
# Windows of h dates overlap. As evidence of a variance, n of them are worth about 1.5 n / h that do not.
_WORTH_OF_OVERLAP = 1.5
_TOLERANCE = 1e-3  # of the log posterior
_LEAST_CAPACITY = 1280  # rows, so that fits to the default window or less share one program


def horizon_laws(market: Market, steps: int, fitted_rows: int, *, rolling: bool) -> JohnsonLaw:
    """By origin and maturity, the laws of the log changes over `steps` dates. The fit sees the first `fitted_rows`.

    If `rolling`, the changes are to the contracts that will then be quoted.
    """
    predictors = predictors_of(market, steps, rolling=True)
    origins = slice(_BURN_IN, max(fitted_rows - steps, 0))
    changes = changes_over(np.log(market.spreads), steps)[origins]
    capacity = max(padded_length(len(changes)), _LEAST_CAPACITY)
    data = (
        jax.tree.map(lambda by_origin: pad(by_origin[origins], 1.0, capacity), predictors),
        pad(changes, np.nan, capacity),
    )

    parameter_map, centre = map_parameters(HorizonModel(**{name: value for name, (value, _) in _PRIORS.items()}))
    _, one_off = map_parameters(HorizonModel(**{name: value for name, (_, value) in _PRIORS.items()}))
    start = np.asarray(starting_point(parameter_map, centre))
    prior_scales = np.asarray(starting_point(parameter_map, one_off)) - start
    # To weigh the likelihood down for the overlap is to weigh the prior up.
    weight = max(steps / _WORTH_OF_OVERLAP, 1)
    objective = Objective(parameter_map, centre, data, log_likelihood_terms)
    prior = NormalPrior(start, precision=weight / prior_scales**2)
    end, _ = optimize_from_host(objective, start, len(changes), prior, weight * _TOLERANCE)

    if not rolling:
        predictors = predictors._replace(roll_shift=np.zeros_like(predictors.roll_shift))
    return on_host(objective.model_at(end.point)).law(predictors)
