"""Fitting a panel, and choosing its order."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from scipy import linalg

from jaxcredit._base.checks import require_choice, require_errors, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Array
from jaxcredit.inference import Status
from jaxcredit.inference.internal_kernels import entry_names, on_host
from jaxcredit.panel._data import seasons
from jaxcredit.panel._data.assumptions import Scores, innovations
from jaxcredit.panel._data.series import PanelData, prepare
from jaxcredit.panel._kernels import weighting, whittle
from jaxcredit.panel._kernels.covariance import Order, examine
from jaxcredit.panel._kernels.whittle import Estimate, Panel, Spec
from jaxcredit.panel._model.arfima import ARFIMA, LARGEST_D
from jaxcredit.panel._results.panel_fit import PanelFit

MAX_ORDER, _AUTO_ORDER = 10, 2


class Choices(eqx.Module):
    """The user's options, checked."""

    d: float | None
    unit_slopes: bool
    unit_variances: bool

    def spec(self, order: Order, lags: int = _AUTO_ORDER) -> Spec:
        return whittle.make_spec(order, self.d, self.unit_slopes, self.unit_variances, max(lags, *order))


def fit(
    series: Any,
    regressors: Any = None,
    *,
    order: Order | str = "auto",
    d: float | None = None,
    slopes: str = "common",
    variances: str = "auto",
    errors: str = "paper",
    seasonal: float | str | None = "auto",
) -> PanelFit:
    """Fit y = xβ + μ + ARFIMA errors by Whittle's method, with one mean μ a unit, and no search for events.

    Args:
        series: One row a date and one column a unit, or a single series; NaN where missing.
        regressors: Columns common to all units; or a mapping from each name to a series, or to a table like `series`.
        order: (p, q), or "auto" for the lowest BIC up to (2, 2).
        d: A value to hold d at, such as 0 for ARMA errors.
        slopes: "common", or "unit" for a set of slopes each.
        variances: "common", "unit", or "auto" for one each where the units' scales clearly differ.
        errors: "paper" for normal, independent units of constant variance. "robust" weighs each date by its unit's
            local volatility, gives standard errors that allow for correlated units, and sets stale units aside. "auto"
            takes the paper's unless a test rejects them.
        seasonal: The dates in a cycle, for a seasonal pattern in each unit; or None. "auto" tests for a yearly one, or
            a weekly one in daily data, and with the paper's `errors` only warns of it.
    """
    data, choices = pose(series, regressors, order, d, slopes, variances, errors, seasonal)
    result = fit_as_chosen(data, choices, order)
    if errors == "robust" or (
        errors == "auto" and Scores.of(innovations(result.model, result.residuals()), True).objection()
    ):
        result = fit_robustly(data, choices, order, no_loss(data.arrays()))[0]
    warn(*result._concerns())
    return result


def fit_as_chosen(data: PanelData, choices: Choices, order: Order | str) -> PanelFit:
    panel = data.arrays()
    lost = no_loss(panel)
    return conclude(
        data, choices, best_order(order_table(panel, choices, lost)) if isinstance(order, str) else order, lost
    )


def fit_robustly(
    data: PanelData, choices: Choices, order: Order | str, lost: Array
) -> tuple[PanelFit, pd.DataFrame | None]:
    """Whittle's fit to the panel with its volatility evened out, and the table of orders if one was chosen."""
    panel, table = data.arrays(), None
    even, weights = panel, weighting.even_weights(*panel.values.shape)
    chosen: Any = (1, 1) if isinstance(order, str) else order
    for _ in range(2):
        found = estimate(even, spec := choices.spec(chosen), lost)
        even, factors, weights = on_host(weighting.even_out(panel, spec.model_at(found.point), found.slopes, weights))
    if isinstance(order, str):
        chosen = best_order(table := order_table(even, choices, lost, correlated=_design_effect(weights.scores)))
    fit, seen = conclude(data, choices, chosen, lost, even), panel.seen_cells()
    volatility = (fit.sigma.to_numpy()[:, None] / factors).T[: len(data.series)]
    jacobian = np.log(factors[seen]).sum()
    changes = {name: getattr(fit, name) + jacobian for name in ("log_likelihood", "start_log_likelihoods")}
    return dataclasses.replace(
        fit, **changes, _volatility=pd.DataFrame(volatility, data.series.index, data.series.columns)
    ), table


def _design_effect(scores: np.ndarray) -> float:
    """By how much correlated units overstate the evidence on the process: the sum of their squared correlations."""
    scores = np.clip(np.nan_to_num(scores), -3, 3)
    scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300
    products = scores @ scores.T if len(scores) <= scores.shape[1] else scores.T @ scores
    return max((products**2).sum() / len(scores) - (len(scores) - 1) / scores.any(axis=0).sum(), 1.0)


def compare_orders(
    series: Any,
    regressors: Any = None,
    *,
    max_order: Order = (2, 2),
    d: float | None = None,
    slopes: str = "common",
    variances: str = "auto",
) -> pd.DataFrame:
    """The log-likelihood, mean square error, AIC and BIC of each order (p, q), like the paper's Table 3."""
    data, choices = pose(series, regressors, max_order, d, slopes, variances)
    warn(*data.concerns())
    return order_table(data.arrays(), choices, no_loss(data.arrays()), max_order)


def pose(
    series: Any,
    regressors: Any,
    order: Any,
    d: float | None,
    slopes: str,
    variances: str,
    errors: str = "paper",
    seasonal: Any = "auto",
) -> tuple[PanelData, Choices]:
    require_float64()
    require_choice(slopes, "slopes", ("common", "unit"))
    require_choice(variances, "variances", ("auto", "common", "unit"))
    if not (isinstance(order, str) and order == "auto"):
        if np.shape(order) != (2,):
            raise InputError(f'order must be a pair (p, q) or "auto", not {order!r}.')
        for lags in order:
            require_whole(lags, "Each part of order", 0, MAX_ORDER)
    if d is not None and not abs(d) <= LARGEST_D:
        raise InputError(f"d must lie between -0.5 and 0.5, not {d}. Difference the series for a larger one.")
    require_errors(errors)
    data = _with_seasons(prepare(series, regressors, slopes == "unit", errors == "paper"), seasonal, errors == "paper")
    several = data.series.shape[1] > 1
    by_unit = variances == "unit" or (variances == "auto" and data.variances_differ())
    if not isinstance(order, str) and len(data.series) < 4 * (sum(order) + 2):
        raise InputError(f"{len(data.series)} dates are too few for the order {order}. Use a lower one.")
    choices = Choices(d, several and slopes == "unit", several and by_unit)
    count = data.series.shape[1] * (choices.unit_variances + choices.unit_slopes * len(data.regressors))
    require_memory(48 * count**2, f"The covariance of {count:,} parameters", "common slopes or variances")
    return data, choices


def _with_seasons(data: PanelData, seasonal: Any, only_warn: bool) -> PanelData:
    design, period = data.design(), seasons.usual_period(data.series.index)
    if seasonal is not None and seasonal != "auto":
        period = seasons.require_period(seasonal, len(data.series))
    elif period is None or not seasons.is_seasonal(data.series, design, period):
        return data
    elif only_warn or seasonal is None:
        caution = (
            f"The residuals are seasonal, with a cycle of {period:.4g} dates, which hides events and distorts the "
            f"process. Allow for it with seasonal={period:.4g} (--seasonal {period:.4g})."
        )
        return data._replace(cautions=(*data.cautions, caution))
    return data._replace(seasons=seasons.estimate_seasons(data.series, design, period))


def no_loss(panel: Panel) -> np.ndarray:
    return np.zeros((len(panel.values), panel.values.shape[1] // 2))


def estimate(panel: Panel, spec: Spec, lost: Array) -> Estimate:
    found = on_host(whittle.fit_panel(panel, spec, lost))
    if found.status == Status.NOT_FINITE:
        raise FitError("The likelihood is not finite. Check the series for extreme values, or rescale them.")
    return found


def _size(panel: Panel, choices: Choices, order: Order) -> tuple[int, int]:
    """The free parameters, unit means apart, and the cells."""
    units, regressors, _ = panel.regressors.shape
    own = (units if choices.unit_variances else 1) + regressors * (units if choices.unit_slopes else 1)
    return sum(order) + (choices.d is None) + own, int(panel.cells.sum())


def order_table(
    panel: Panel, choices: Choices, lost: Array, max_order: Order = (_AUTO_ORDER, _AUTO_ORDER), correlated: float = 1.0
) -> pd.DataFrame:
    rows = {}
    for order in itertools.product(range(max_order[0] + 1), range(max_order[1] + 1)):
        found, (size, cells) = (
            estimate(panel, choices.spec(order, max(*max_order, _AUTO_ORDER)), lost),
            _size(panel, choices, order),
        )
        value = float(found.log_likelihood)
        rows[order] = {
            "log_likelihood": value,
            "mse": np.mean(found.sigma**2),
            "aic": 2 * size - 2 * value / correlated,
            "bic": np.log(cells) * size - 2 * value / correlated,
            "converged": bool(found.status == Status.CONVERGED),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["p", "q"])


def best_order(table: pd.DataFrame) -> Order:
    p, q = table["bic"].idxmin()
    return int(p), int(q)


def conclude(data: PanelData, choices: Choices, order: Order, lost: Array, even: Panel | None = None) -> PanelFit:
    """The fit at one order. The process, the variances and the slopes are uncorrelated in large samples."""
    panel, spec = even or data.arrays(), choices.spec(order)
    found = estimate(panel, spec, lost)
    model, (process, flags, _), blocks = on_host(
        examine(panel, spec, found, lost, (order[0], order[1]), choices.d is not None)
    )
    count, (size, cells) = sum(order) + 1, _size(panel, choices, order)
    sigma = found.sigma if choices.unit_variances else found.sigma[:1]
    slopes = found.slopes if choices.unit_slopes else found.slopes[0]
    seen = panel.cells

    covariances = {}
    for kind, matrix in process.items():
        if choices.unit_variances:
            relative = blocks["sigma"] if kind == "sandwich" else 1 / (2 * seen)
            parts = [matrix[:count, :count], np.diag(sigma**2 * relative)]
        else:
            scales = np.r_[np.ones(count), sigma]
            parts = [matrix * scales * scales[:, None]]
        covariances[kind] = linalg.block_diag(*parts, *blocks["sandwich" if kind == "sandwich" else "plain"])
    shapes = {"ar": model.ar.shape, "d": (), "ma": model.ma.shape, "sigma": sigma.shape, "slope": slopes.shape}
    return PanelFit(
        model=ARFIMA(model.ar, model.d, model.ma, np.sqrt(np.average(found.sigma**2, weights=seen))),
        log_likelihood=float(found.log_likelihood),
        status=Status(int(found.status)),
        steps=int(found.steps),
        observations=cells,
        free_parameters=size + (0 if data.seasons is None else data.seasons.coefficients.size),
        start_log_likelihoods=found.log_likelihood + found.rivals,
        _names=tuple(name for field, shape in shapes.items() for name in entry_names(field, shape)),
        _estimates=np.r_[model.ar, model.d, model.ma, sigma, slopes.ravel()],
        _flags=np.r_[flags[:count], np.zeros(sigma.size + slopes.size, dtype=int)],
        _covariances=covariances,
        series=data.series,
        regressors=data.regressors,
        slopes=pd.DataFrame(found.slopes, data.series.columns, list(data.regressors)),
        sigma=pd.Series(found.sigma, data.series.columns, name="sigma"),
        _power=found.power[: len(data.series) // 2],
        _cautions=data.cautions,
        _seasons=data.seasons,
    )
