"""`fit`, and the paper's maximum likelihood from many starts, which the other analyses use too."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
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
from jaxcredit.spreads._analyses.robust_fit import estimate_robustly, rejection_reason
from jaxcredit.spreads._data.curves import SpreadData, SpreadsLike, prepare, template_for
from jaxcredit.spreads._kernels.scoring import objective_and_starts, slowest_first
from jaxcredit.spreads._model.affine import CIR, AffineSpreads, ModelName
from jaxcredit.spreads._model.robust import ErrorsOption
from jaxcredit.spreads._results.spread_fit import SpreadFit

_TOLERANCE = 1e-7  # of the log-likelihood. A tighter one would only spend steps on the flat ridge of θ and ν
_FEWEST_DATES = 10  # fewer say next to nothing about how the factors move
_STARTS_PER_FACTOR = 20  # each further factor multiplies the local maxima
_MOST_STARTS = 100_000  # more is surely a mistake


@untraced(USE_MAXIMIZE)
def fit(
    spreads: SpreadsLike,
    *,
    model: ModelName = "vasicek",
    factors: int = 1,
    maturities: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    exclude: Sequence[Hashable] = (),
    fixed: Fixed = (),
    shared: Collection[str] = (),
    starts: int | None = None,
    seed: int = 0,
    errors: ErrorsOption = "paper",
) -> SpreadFit:
    """Fit a Vasicek or CIR term structure to a history of spreads, by maximum likelihood through the Kalman filter.

    It needs no starting values, and looks for no outliers. Under the paper's errors the factors come back in order of
    `kappa`, slowest first.

    Args:
        spreads: Decimals a year (0.01 is 100 bp), one row a date and one column a maturity; NaN where missing. A
            DataFrame keeps its dates. An array needs `maturities`.
        model: The factors' process, "vasicek" or "cir".
        factors: The number of independent factors, up to 5 and no more than there are maturities.
        maturities: The maturity of each column, in years. By default they are read from column names such as 5, "5Y"
            or "60M".
        dt: The years between rows, as one number or as the T − 1 gaps. By default they come from the dates: 1/250 for
            a weekday, 1/52 for a week, 1/12 for a month. Without dates the default is 1/250.
        exclude: Dates to leave out of the likelihood, as labels of `spreads`.
        fixed: Values to hold parameters at, by name, such as `{"risk_premium": 0}` or `{"kappa[2]": 1.5}`.
        shared: `["noise"]` gives every maturity the same noise. Nothing else can be shared.
        starts: The number of starting points for the paper's errors. By default there are 20 for each factor.
        seed: Sets those starting points.
        errors: "paper" for independent normal pricing errors. "robust" for the errors of `RobustVasicek` and
            `RobustCIR`, which are fitted from one start and under weak priors. "auto" takes the paper's errors unless a
            rank test rejects them.

    Returns:
        A `SpreadFit`, with the estimates in `params` and `model`, and the methods `factors()`, `residuals()` and
        `forecast()`. Its `warnings` name the parameters that the data leave unidentified.

    Raises:
        InputError: If there are too few dates, a maturity is constant or repeats another, or CIR is asked to fit
            spreads that are mostly negative.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> years = [3, 5, 7, 10]
        >>> truth = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, noise=[4e-4, 3e-4, 2e-4, 4e-4], maturities=years)
        >>> spreads = truth.simulate(jax.random.key(0), 60).spreads
        >>> fit = jc.spreads.fit(spreads, maturities=years)
        >>> fit.params.index.tolist()
        ['theta', 'kappa', 'sigma', 'risk_premium', 'noise[1]', 'noise[2]', 'noise[3]', 'noise[4]']
        >>> print(f"{fit.params['sigma']:.2f}")
        0.01
        >>> fit.forecast(steps=2).shape
        (8, 3)
    """
    data = prepare(spreads, maturities, dt)
    require_choice(errors, "errors", get_args(ErrorsOption))
    # Under robust errors `fixed` may name parameters that the paper's model lacks, so the robust fit checks its values.
    template, subset = template_and_subset(data, model, factors, exclude, () if errors == "robust" else fixed, shared)
    has_fixed_values = require_fixed_values(fixed)

    robust = errors == "robust"
    if not robust:
        result = estimate(data, template, subset, fixed=fixed, shared=tuple(shared), starts=starts, seed=seed)
        robust = errors == "auto" and rejection_reason(result.model, data) is not None
    if robust:
        result = estimate_robustly(data, template, subset, fixed=fixed if has_fixed_values else (), shared=shared)
    warn(*result._concerns())
    return result


def template_and_subset(
    data: SpreadData, model: ModelName, factors: int, exclude: Sequence[Hashable], fixed: Fixed, shared: Collection[str]
) -> tuple[AffineSpreads, np.ndarray]:
    """Check a fit's options. The results are a model of the right shape, and a mask of the dates to use."""
    subset = np.ones(len(data.spreads), dtype=bool)
    if len(exclude):
        rows = data.spreads.index.get_indexer(list(exclude))
        if (rows < 0).any():
            raise InputError(f"Cannot exclude {list(exclude)[np.argmax(rows < 0)]}: it is not a date of the spreads.")
        subset[rows] = False
    template = template_for(data._replace(spreads=data.spreads[subset]), model, factors, _FEWEST_DATES)
    if set(shared) - {"noise"}:
        raise InputError('Only the noise can be shared: shared=["noise"].')
    if require_fixed_values(fixed):
        _, with_fixed_values = map_parameters(template, fixed, shared)
        type(template)(**vars(with_fixed_values))  # the constructor checks the values
    return template, subset


class Maximization(NamedTuple):
    """The optimiser's results, before any standard error is computed."""

    objective: Objective
    best: OptimizeResult
    all_starts: OptimizeResult


def estimate(
    data: SpreadData,
    template: AffineSpreads,
    subset: np.ndarray,
    *,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    starts: int | None = None,
    seed: int = 0,
    warm_start: AffineSpreads | None = None,
) -> SpreadFit:
    """The fit with the paper's errors to the dates of `subset`. `warm_start` is a model to use as one of the starts."""
    maximization = maximize_likelihood(
        data, template, subset, fixed=fixed, shared=shared, starts=starts, seed=seed, warm_start=warm_start
    )
    return make_spread_fit(data, subset, maximization)


def maximize_likelihood(
    data: SpreadData,
    template: AffineSpreads,
    subset: np.ndarray,
    *,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    starts: int | None = None,
    seed: int = 0,
    warm_start: AffineSpreads | None = None,
) -> Maximization:
    """The first half of `estimate`."""
    if starts is None:
        starts = _STARTS_PER_FACTOR * template.factors
    require_whole(starts, "starts", 1, _MOST_STARTS)
    spreads, gaps, used = data.filter_inputs(subset)
    objective, points = objective_and_starts(
        template,
        np.where(used, spreads, np.nan),
        gaps,
        fixed=fixed,
        shared=shared,
        warm_start=warm_start,
        key=key_from(seed),
        count=starts,
    )
    all_starts = optimize_from_starts(objective, points, tolerance=_TOLERANCE)
    if isinstance(template, CIR):
        all_starts = _accept_confirmed_stalls(all_starts)
    best = best_result(all_starts)
    return Maximization(objective, best._replace(point=slowest_first(objective, best.point)), all_starts)


def make_spread_fit(data: SpreadData, subset: np.ndarray, maximization: Maximization) -> SpreadFit:
    """The second half of `estimate`, which adds the standard errors and the labels."""
    plain_fit = make_fit(maximization.objective, maximization.best, maximization.all_starts, dates=data.spreads.index)
    return plain_fit._extended(SpreadFit, spreads=data.spreads, gaps=data.gaps, subset=subset)


def _accept_confirmed_stalls(results: OptimizeResult) -> OptimizeResult:
    """CIR's floor puts kinks in the likelihood. A start that stalls on one has converged if another start agrees."""
    same_maximum = np.isclose(results.value[:, None], results.value, rtol=0, atol=SAME_MAXIMUM)
    confirmed = same_maximum.sum(axis=1) > 1
    return results._replace(
        status=np.where((results.status == Status.STALLED) & confirmed, Status.CONVERGED, results.status)
    )
