"""Whether the paper's errors describe some spreads, and the fit with robust errors for when they do not."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.compilation import cached_jit
from jaxcredit._curves.error_model import PRIORS
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.inference.internal import maximize_with_prior
from jaxcredit.inference.internal_kernels import Constraint, Fixed, Objective, Power, map_parameters, on_host
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._kernels.scoring import pose
from jaxcredit.spreads._model.affine import AffineSpreads
from jaxcredit.spreads._model.robust import RobustSpreads, robust_kind
from jaxcredit.spreads._results.spread_fit import SpreadFit

_TEST_LEVEL, _TRIMMED = 0.001, 0.1
_PRIORS = PRIORS | {"persistence": (0.98, 0.85)}  # the errors of a short window need not last as a decade's do

_pose = cached_jit(pose)


def objection(model: AffineSpreads, data: SpreadData) -> str | None:
    """Why the paper's errors fail, by rank tests of its one-step errors without the largest tenth of the dates."""
    spreads, gaps = data.arrays()
    errors = (
        pd.DataFrame(np.array(model._filter(spreads, gaps, ~np.isnan(spreads)).innovations)).dropna(how="all").iloc[1:]
    )
    errors -= errors.median()
    scores = errors.abs() / errors.abs().where(errors != 0).median()
    calm = scores.max(axis=1).rank(pct=True, method="first") <= 1 - _TRIMMED
    for fault, series in (("persist", errors), ("come in bursts", scores.mean(axis=1).to_frame())):
        ranks = series.where(calm, axis=0).rank(pct=True)
        ranks = (ranks - ranks.mean()) / ranks.std()
        products = ranks * ranks.shift()
        if (products.mean() * np.sqrt(products.count())).max() > -special.ndtri(_TEST_LEVEL / series.shape[1]):
            return f"its errors {fault} (rank autocorrelation {min(products.mean().max(), 1):.2f})"
    return None


def estimate_robustly(
    data: SpreadData,
    template: AffineSpreads,
    subset: np.ndarray,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    start: Any = None,
) -> SpreadFit:
    """Under weak priors around a first guess from the data. `start` is an earlier fit's model."""
    dates, usual = data.roomy_arrays(subset), np.array(np.median(data.gaps))
    posed = on_host(_pose(template, np.where(dates[2], dates[0], np.nan), usual, (), tuple(shared)))
    guess = {
        name: getattr(posed.model, name) for name in ("theta", "kappa", "sigma", "risk_premium", "noise", "maturities")
    }
    guess |= {"noise": guess["noise"] / 2, "tick": np.median(known_ticks(data.spreads.to_numpy()))}
    centre, off = (
        robust_kind(template)(**guess, **{name: pair[side] for name, pair in _PRIORS.items()}) for side in (0, 1)
    )
    scales: dict[str, Constraint] = {block.name: block.constraint for block in posed.parameter_map.blocks}
    scales |= {name: Power(0.0, 1e-4, 1e4, np.mean(guess[name])) for name in ("sigma", "noise")}
    parameter_map, model = map_parameters(start or centre, fixed, shared, scales)
    objective = Objective(parameter_map, type(model)(**vars(model)), dates, RobustSpreads._terms)
    fit = maximize_with_prior(
        objective, len(subset), int(dates[2].any(axis=1).sum()), prior=(centre, off), tolerance=0.1
    )
    return fit._extended(SpreadFit, **data._asdict(), subset=subset)
