"""The models that the recommended forecast pools, and their weights.

The weights w follow the models' one-step predictions by Bayes' rule, with a fixed share ε spread evenly after each
date. With K models, of which model k gave the date's count the probability pₖ:

    vₖ = wₖ pₖ / Σⱼ wⱼ pⱼ
    wₖ ← (1 − ε) vₖ + ε / K

Without that share one model would soon hold all the weight, and keep it long after another had become better.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcredit.defaults._analyses.overdispersed import OverdispersedFits
from jaxcredit.defaults._data.options import model_name
from jaxcredit.defaults._model import filtering
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.defaults._results.count_fit import CountFit

_FIXED_SHARE = 0.01  # ε. A larger one follows a change of the best model sooner, and gives poor models more weight
_TINY = 1e-300  # in place of a weight of 0, under a logarithm
_LOWEST_SCORE = -1e300  # in place of −∞, which would give NaN if every model had it


class PoolMember(NamedTuple):
    model: SwitchingCounts
    parameters: int  # the number of free ones


def pool_members(fit: CountFit, overdispersed: OverdispersedFits) -> list[PoolMember]:
    """The user's model, one overdispersed regime, and two such regimes if BIC prefers them to one.

    The user's model comes first, and stands in for either of the others if it is of the same kind.
    """
    one = overdispersed.one_regime
    two = overdispersed.two_regimes
    others = [PoolMember(overdispersed.rival_model(), one.parameters)]
    if two is not None:
        penalty = (two.parameters - one.parameters) * np.log(overdispersed.observations)
        if 2 * (two.highest.value - one.best.value) > penalty:
            others.append(PoolMember(two.objective.model_at(two.highest.point), two.parameters))
    others = [member for member in others if model_name(member.model) != model_name(fit.model)]
    return [PoolMember(fit.model, fit.free_parameters), *others]


def weigh_in_sample(members: list[PoolMember], arrays: CountArrays) -> pd.DataFrame:
    """The table `Assessment.candidates`: each member's criteria on the data that it was fitted to, and its last weight.

    Scores in sample flatter a larger model. So each member's BIC penalty is spread over the dates, and taken off them.
    """
    presample = members[0].model._presample  # the members have the same lags
    scored = ~np.isnan(arrays.counts) & (np.arange(len(arrays.counts)) >= presample)
    terms = [np.asarray(filtering.run_filter(member.model, arrays).log_likelihood) for member in members]
    log_scores = np.column_stack(terms)[scored]
    observations = len(log_scores)

    parameters = np.array([member.parameters for member in members])
    log_likelihoods = log_scores.sum(axis=0)
    penalties = parameters * np.log(observations)
    equal_weights = np.full(len(members), 1 / len(members))
    weights = weights_over_time(log_scores - penalties / 2 / observations, equal_weights)
    columns = {
        "parameters": parameters,
        "log_likelihood": log_likelihoods,
        "aic": 2 * (parameters - log_likelihoods),
        "bic": penalties - 2 * log_likelihoods,
        "weight": weights[-1],
    }
    return pd.DataFrame(columns, pd.Index([model_name(member.model) for member in members], name="model"))


def weights_over_time(
    log_scores: Float[np.ndarray, "time member"], first_weights: Float[np.ndarray, " member"]
) -> Float[np.ndarray, "time+1 member"]:
    """The weights before each date, and after the last. A member whose first weight is zero stays out."""
    in_pool = first_weights > 0
    equal_weights = in_pool / in_pool.sum()
    weights = [first_weights]
    for scores in np.nan_to_num(log_scores, nan=0.0, neginf=_LOWEST_SCORE):
        posterior = special.softmax(np.where(in_pool, np.log(weights[-1] + _TINY) + scores, -np.inf))
        weights.append(posterior + _FIXED_SHARE * (equal_weights - posterior))
    return np.array(weights)
