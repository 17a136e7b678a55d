"""Maximum likelihood from many starts."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxcredit._base.checks import key_from, require_errors, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit.inference import Status
from jaxcredit.inference.internal import SAME_MAXIMUM, make_fit
from jaxcredit.inference.internal_kernels import (
    Fixed,
    Objective,
    OptimizeResult,
    best_result,
    map_parameters,
    optimize_from_starts,
    require_fixed_values,
)
from jaxcredit.numerics.padding import pad
from jaxcredit.spreads._analyses.robust_fit import estimate_robustly, objection
from jaxcredit.spreads._data.curves import SpreadData, prepare, template_for
from jaxcredit.spreads._kernels.scoring import scattered_starts, slowest_first
from jaxcredit.spreads._model.affine import CIR, AffineSpreads
from jaxcredit.spreads._results.spread_fit import SpreadFit

_TOLERANCE = 1e-7


def fit(
    spreads: Any,
    *,
    model: str = "vasicek",
    factors: int = 1,
    maturities: Any = None,
    dt: Any = None,
    exclude: Sequence[Any] = (),
    fixed: Fixed = (),
    shared: Collection[str] = (),
    starts: int | None = None,
    seed: int = 0,
    errors: str = "paper",
) -> SpreadFit:
    """Fit a term-structure model by the Kalman filter. Factors come back in order of `kappa`, slowest first.

    Args:
        spreads: Decimals a year, one row a date and one column a maturity; NaN where missing.
        model: "vasicek" or "cir".
        factors: The number of independent factors.
        maturities: In years. By default they are read from column names such as 5, "5Y" or "60M".
        dt: The years between rows, one number or the T − 1 gaps. By default they come from the dates: 1/250 a
            weekday, 1/52 a week, 1/12 a month; and 1/250 a row without dates.
        exclude: Dates to leave out of the fit.
        fixed: Parameters to hold, such as `{"risk_premium": 0}`.
        shared: `["noise"]` gives every maturity the same noise.
        starts: The number of starts, by default 20 a factor.
        seed: Sets the starts.
        errors: "paper" for independent normal errors; "robust" for those of `RobustVasicek` and `RobustCIR`, fitted
            from one start under weak priors; or "auto" for the paper's unless a test rejects them.
    """
    data = prepare(spreads, maturities, dt)
    require_errors(errors)
    template, subset = check_request(data, model, factors, exclude, () if errors == "robust" else fixed, shared)
    if errors != "robust":
        result = estimate(data, template, subset, fixed=fixed, shared=tuple(shared), starts=starts, seed=seed)
    if errors == "robust" or (errors == "auto" and objection(result.model, data)):
        result = estimate_robustly(data, template, subset, fixed if require_fixed_values(fixed) else (), shared)
    warn(*result._concerns())
    return result


def check_request(
    data: SpreadData, model: str, factors: int, exclude: Sequence[Any], fixed: Fixed, shared: Collection[str]
) -> tuple[AffineSpreads, np.ndarray]:
    """A model of the right shape, and the dates to use."""
    index = data.spreads.index
    positions = index.get_indexer(list(exclude)) if len(exclude) else np.array([], dtype=int)
    if (positions < 0).any():
        raise InputError(f"Cannot exclude {list(exclude)[np.argmax(positions < 0)]}: it is not a date of the spreads.")
    subset = ~np.isin(np.arange(len(index)), positions)
    template = template_for(data._replace(spreads=data.spreads[subset]), model, factors, least_dates=10)
    if set(shared) - {"noise"}:
        raise InputError('Only the noise can be shared: shared=["noise"].')
    if require_fixed_values(fixed):
        type(template)(**vars(map_parameters(template, fixed, shared)[1]))  # the constructor checks the values
    return template, subset


def estimate(data: SpreadData, template: AffineSpreads, subset: np.ndarray, **options: Any) -> SpreadFit:
    return examined(data, subset, *find_peak(data, template, subset, **options))


def examined(
    data: SpreadData, subset: np.ndarray, objective: Objective, peak: OptimizeResult, peaks: OptimizeResult
) -> SpreadFit:
    return make_fit(objective, peak, peaks)._extended(SpreadFit, **data._asdict(), subset=subset)


def find_peak(
    data: SpreadData,
    template: AffineSpreads,
    subset: np.ndarray,
    *,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    starts: int | None = None,
    seed: int = 0,
    known: AffineSpreads | None = None,
) -> tuple[Objective, OptimizeResult, OptimizeResult]:
    """`known` is a model to start from, beside the random starts."""
    starts = 20 * template.factors if starts is None else starts
    require_whole(starts, "starts", 1, 100_000)
    spreads, gaps = data.arrays()
    objective, points = scattered_starts(
        template,
        np.where(pad(subset, False)[:, None], spreads, np.nan),
        gaps,
        fixed,
        shared,
        known,
        key_from(seed),
        starts,
    )
    peaks = optimize_from_starts(objective, points, tolerance=_TOLERANCE)
    if isinstance(template, CIR):
        # Its floor puts kinks in the likelihood. A climb that stalls on one has converged if another start agrees.
        confirmed = (np.isclose(peaks.value[:, None], peaks.value, rtol=0, atol=SAME_MAXIMUM)).sum(axis=1) > 1
        peaks = peaks._replace(
            status=np.where((peaks.status == Status.STALLED) & confirmed, Status.CONVERGED, peaks.status)
        )
    peak = best_result(peaks)
    return objective, peak._replace(point=slowest_first(objective, peak.point)), peaks
