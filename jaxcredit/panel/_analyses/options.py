"""The options that the verbs share, and the checks of them and of the data."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import InputError
from jaxcredit._base.machine import require_memory
from jaxcredit.panel._data import seasons
from jaxcredit.panel._data.alignment import RegressorsLike, TableLike
from jaxcredit.panel._data.seasons import SeasonalOption
from jaxcredit.panel._data.series import PanelData, prepare
from jaxcredit.panel._kernels.specification import PanelSpecification, make_specification
from jaxcredit.panel._model.arfima import LARGEST_D, ArmaOrder

OrderOption = ArmaOrder | Literal["auto"]
SlopesOption = Literal["common", "unit"]
VariancesOption = Literal["auto", "common", "unit"]
ErrorsOption = Literal["auto", "paper", "robust"]

AUTO_LAGS = 2  # an automatic order has up to this many AR lags, and as many MA lags

_MOST_LAGS = 10  # each lag is written out in the compiled program
_DATES_PER_PARAMETER = 4  # which is two Fourier frequencies for each of ar, d, ma and sigma
_BYTES_PER_COVARIANCE_ENTRY = 48  # roughly: four kinds of covariance and two working copies, in float64


class PanelOptions(NamedTuple):
    """The model that the user asked for, apart from its order."""

    d: float | None  # None if it is estimated
    unit_slopes: bool
    unit_variances: bool

    def specification(self, order: ArmaOrder, lags: int = AUTO_LAGS) -> PanelSpecification:
        """All the orders that have up to `lags` lags share one compiled program."""
        return make_specification(
            order,
            d=self.d,
            unit_slopes=self.unit_slopes,
            unit_variances=self.unit_variances,
            lags=max(lags, AUTO_LAGS, *order),
        )


def check_input(
    series: TableLike,
    regressors: RegressorsLike,
    *,
    order: OrderOption,
    d: float | None,
    slopes: SlopesOption,
    variances: VariancesOption,
    errors: ErrorsOption = "paper",
    seasonal: SeasonalOption = "auto",
) -> tuple[PanelData, PanelOptions]:
    """Check a verb's arguments, and settle the automatic choices of seasons and of variances."""
    require_float64()
    require_choice(slopes, "slopes", get_args(SlopesOption))
    require_choice(variances, "variances", get_args(VariancesOption))
    _check_order(order)
    if d is not None and not abs(d) <= LARGEST_D:
        raise InputError(f"d must lie between -0.5 and 0.5, not {d}. Difference the series for a larger one.")
    require_choice(errors, "errors", get_args(ErrorsOption))

    data = prepare(series, regressors, unit_slopes=slopes == "unit", keep_stale=errors == "paper")
    data = _with_seasons(data, seasonal, errors)
    length, units = data.series.shape
    if not isinstance(order, str) and length < _DATES_PER_PARAMETER * (sum(order) + 2):
        raise InputError(f"{length} dates are too few for the order {order}. Use a lower one.")

    unit_variances = data.variances_differ() if variances == "auto" else variances == "unit"
    options = PanelOptions(d=d, unit_slopes=units > 1 and slopes == "unit", unit_variances=units > 1 and unit_variances)
    unit_parameters = units * (options.unit_variances + options.unit_slopes * len(data.regressors))
    require_memory(
        _BYTES_PER_COVARIANCE_ENTRY * unit_parameters**2,
        f"The covariance of {unit_parameters:,} parameters",
        "common slopes or variances",
    )
    return data, options


def _check_order(order: OrderOption) -> None:
    if isinstance(order, str) and order == "auto":
        return
    if np.shape(order) != (2,):
        raise InputError(f'order must be a pair (p, q) or "auto", not {order!r}.')
    for lags in order:
        require_whole(lags, "Each part of order", 0, _MOST_LAGS)


def _with_seasons(data: PanelData, seasonal: SeasonalOption, errors: ErrorsOption) -> PanelData:
    """With the pattern that was asked for or that a test finds; or with a caution, if that pattern may not be used."""
    design = data.design()
    if seasonal is not None and seasonal != "auto":
        given_period = seasons.checked_period(seasonal, len(data.series))
        return data._replace(seasons=seasons.estimate_seasons(data.series, design, given_period))

    period = seasons.usual_period(data.series.index)
    if period is None or not seasons.is_seasonal(data.series, design, period):
        return data
    if seasonal is None or errors == "paper":
        caution = (
            f"The residuals are seasonal, with a cycle of {period:.4g} dates, which hides events and distorts the "
            f"process. Allow for it with seasonal={period:.4g} (--seasonal {period:.4g})."
        )
        return data._replace(cautions=(*data.cautions, caution))
    return data._replace(seasons=seasons.estimate_seasons(data.series, design, period))
