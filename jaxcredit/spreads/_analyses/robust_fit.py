"""A test of whether the paper's errors describe some spreads, and the fit with robust errors for when they do not."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._curves.error_model import PRIORS
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.inference.internal import maximize_with_prior
from jaxcredit.inference.internal_kernels import Constraint, Fixed, Objective, Power, map_parameters, on_host
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._kernels.scoring import compiled_build_objective
from jaxcredit.spreads._model.affine import FACTOR_FIELDS, AffineSpreads
from jaxcredit.spreads._model.robust import RobustSpreads, robust_class
from jaxcredit.spreads._results.spread_fit import SpreadFit

_TEST_LEVEL = 0.001  # of each of the two tests. It is small, so that data from the paper's model keep that model
_TRIMMED_SHARE = 0.1  # of the dates, left out of the tests so that a run of outliers cannot fail them

_PRIORS = PRIORS | {"persistence": (0.98, 0.85)}  # the errors of a short window need not last as a decade's do
_SHARE_OF_CHANGE = (
    0.5  # the first guess of the errors' shock, as a share of a quote's change. The factors give the rest
)
_SCALE_RANGE = 1e4  # σ and the noise may lie this many times above or below their first guess
_TOLERANCE = 0.1  # of the log-likelihood. It is loose, since every step runs the whole filter with its derivatives


def rejection_reason(model: AffineSpreads, data: SpreadData) -> str | None:
    """Why the paper's errors fail to describe the spreads, or None if they pass. `model` is their best fit.

    Under the paper's model the innovations are independent over time. Two rank tests check that: one of each maturity's
    innovation, and one of the innovations' size averaged over the maturities. Each rejects if a first-order rank
    autocorrelation r, from n pairs of dates, has r √n above the normal quantile, with Bonferroni's correction.
    """
    filtered = model._filter(*data.filter_inputs(np.ones(len(data.spreads), bool)))
    # The first date's innovation is from the stationary law, and not of one step.
    innovations = pd.DataFrame(np.array(filtered.innovations)).dropna(how="all").iloc[1:]
    innovations -= innovations.median()
    sizes = innovations.abs() / innovations.abs().where(innovations != 0).median()
    kept = sizes.max(axis=1).rank(pct=True, method="first") <= 1 - _TRIMMED_SHARE

    tests = {"persist": innovations, "come in bursts": sizes.mean(axis=1).to_frame()}
    for fault, series in tests.items():
        ranks = series.where(kept, axis=0).rank(pct=True)
        standardized = (ranks - ranks.mean()) / ranks.std()
        products = standardized * standardized.shift()
        autocorrelations = products.mean()
        critical_value = -special.ndtri(_TEST_LEVEL / series.shape[1])
        if (autocorrelations * np.sqrt(products.count())).max() > critical_value:
            return f"its errors {fault} (rank autocorrelation {min(autocorrelations.max(), 1):.2f})"
    return None


def estimate_robustly(
    data: SpreadData,
    template: AffineSpreads,
    subset: np.ndarray,
    *,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    warm_start: RobustSpreads | None = None,
) -> SpreadFit:
    """The robust model's fit to the dates of `subset`, under weak priors.

    The priors are normal in the optimiser's coordinates. Those of the errors' parameters are `_PRIORS`, and the others
    are centred on a first guess from the data. The fit starts from their centre, or else from `warm_start`.
    """
    inputs = data.robust_inputs(subset)
    spreads = np.where(inputs.used, inputs.spreads, np.nan)
    usual_gap = np.array(np.median(data.gaps))
    papers_objective = on_host(compiled_build_objective(template, spreads, usual_gap, (), tuple(shared)))

    guess = {name: getattr(papers_objective.model, name) for name in (*FACTOR_FIELDS, "maturities")}
    guess["noise"] = _SHARE_OF_CHANGE * papers_objective.model.noise
    guess["tick"] = np.median(known_ticks(data.spreads.to_numpy()))
    model_class = robust_class(template)
    prior_centre = model_class(**guess, **{name: centre for name, (centre, _) in _PRIORS.items()})
    one_sigma_off = model_class(**guess, **{name: off_centre for name, (_, off_centre) in _PRIORS.items()})

    constraints: dict[str, Constraint] = {
        block.name: block.constraint for block in papers_objective.parameter_map.blocks
    }
    for name in ("sigma", "noise"):  # as logarithms, which makes their priors lognormal
        constraints[name] = Power(exponent=0.0, low=1 / _SCALE_RANGE, high=_SCALE_RANGE, scale=np.mean(guess[name]))
    parameter_map, start = map_parameters(
        prior_centre if warm_start is None else warm_start, fixed, shared, constraints
    )
    start = model_class(**vars(start))  # the constructor checks the fixed values

    objective = Objective(parameter_map, start, tuple(inputs), RobustSpreads._terms)
    observations = int(inputs.used.any(axis=1).sum())
    plain_fit = maximize_with_prior(
        objective, data.spreads.index, observations, prior=(prior_centre, one_sigma_off), tolerance=_TOLERANCE
    )
    return plain_fit._extended(SpreadFit, spreads=data.spreads, gaps=data.gaps, subset=subset)
