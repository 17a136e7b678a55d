"""Fitting a panel with no search for events, and comparing orders."""

import pandas as pd

from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit.panel._analyses import estimation
from jaxcredit.panel._analyses.options import ErrorsOption, OrderOption, SlopesOption, VariancesOption, check_input
from jaxcredit.panel._data import assumptions
from jaxcredit.panel._data.alignment import RegressorsLike, TableLike
from jaxcredit.panel._data.seasons import SeasonalOption
from jaxcredit.panel._model.arfima import ArmaOrder
from jaxcredit.panel._results.panel_fit import PanelFit


@untraced(USE_MAXIMIZE)
def fit(
    series: TableLike,
    regressors: RegressorsLike = None,
    *,
    order: OrderOption = "auto",
    d: float | None = None,
    slopes: SlopesOption = "common",
    variances: VariancesOption = "auto",
    errors: ErrorsOption = "paper",
    seasonal: SeasonalOption = "auto",
) -> PanelFit:
    """Fit a panel regression with ARFIMA errors by Whittle's method. It does not look for events; `detect` does.

    Each unit has its own mean μ, and all share one ARFIMA(p, d, q) process for their errors v:

        y = xβ + μ + v

    Args:
        series: The values, in any units, with one row a date and one column a unit: a DataFrame, a Series or an array.
            NaN marks a missing value. At least 20 dates are needed. Turn prices into `log_returns` first.
        regressors: None; or a Series, DataFrame or array whose columns are common to all the units; or a mapping from
            each name to such a series, or to a table with one column a unit. Dated regressors are joined by date.
        order: The numbers (p, q) of AR and MA lags, each up to 10; or "auto" for the lowest BIC up to (2, 2).
        d: A value between −0.5 and 0.5 at which to hold the long memory, such as 0 for ARMA errors. None estimates it.
        slopes: "common" for one set of slopes, or "unit" for a set for each unit.
        variances: "common" for one sigma, "unit" for one for each unit, or "auto" for "unit" if a test at the 0.1%
            level finds that the scales of the units differ.
        errors: "paper" for normal innovations of constant variance, independent between units. "robust" weighs each
            date by its unit's local volatility, and gives standard errors that allow for correlated units. "auto" takes
            the paper's unless a test rejects them. Both "robust" and "auto" leave out a unit whose values are mostly
            stale.
        seasonal: The number of dates in a cycle, such as 12 for months, to give each unit a seasonal pattern; None for
            no pattern; or "auto" to test for a yearly one, or a weekly one in daily data. A pattern that the test finds
            is used, except under `errors="paper"`, where it only draws a warning.

    Returns:
        The estimates with their standard errors, and the residuals, spectrum and forecasts that follow from them.

    Raises:
        InputError: If there are too few dates, a regressor is constant or collinear, or an option is not valid.
        FitError: If the likelihood is not finite.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> process = jc.panel.ARFIMA(ar=[0.6], d=0.1, ma=[0.3])
        >>> market = pd.Series(np.random.default_rng(0).normal(size=301), name="market")
        >>> noise = {name: process.simulate(jax.random.key(seed), 301) for seed, name in enumerate("abcdefgh")}
        >>> series = pd.DataFrame(noise).add(2 * market, axis=0)
        >>> fit = jc.panel.fit(series, market, order=(1, 1))
        >>> list(fit.params.index)
        ['ar', 'd', 'ma', 'sigma', 'slope']
        >>> print(fit.params[["sigma", "slope"]].round(1).tolist())
        [1.0, 2.0]
    """
    data, options = check_input(
        series, regressors, order=order, d=d, slopes=slopes, variances=variances, errors=errors, seasonal=seasonal
    )
    result = None if errors == "robust" else estimation.fit_under_paper_errors(data, options, order)
    if result is None or (errors == "auto" and _rejects_paper_errors(result)):
        result = estimation.fit_under_robust_errors(data, options, order).fit
    warn(*result._concerns())
    return result


def _rejects_paper_errors(paper_fit: PanelFit) -> bool:
    innovations = assumptions.innovations_of(paper_fit.model, paper_fit.residuals())
    return bool(assumptions.rejection_reason(assumptions.standardise(innovations, take_changes=True)))


@untraced(USE_MAXIMIZE)
def compare_orders(
    series: TableLike,
    regressors: RegressorsLike = None,
    *,
    max_order: ArmaOrder = (2, 2),
    d: float | None = None,
    slopes: SlopesOption = "common",
    variances: VariancesOption = "auto",
) -> pd.DataFrame:
    """Fit every order (p, q) up to a limit under the paper's errors, and compare them, like the paper's Table 3.

    Args:
        series: The values, in any units, with one row a date and one column a unit: a DataFrame, a Series or an array.
            NaN marks a missing value. At least 20 dates are needed. Turn prices into `log_returns` first.
        regressors: None; or a Series, DataFrame or array whose columns are common to all the units; or a mapping from
            each name to such a series, or to a table with one column a unit. Dated regressors are joined by date.
        max_order: The largest numbers (p, q) of AR and MA lags to try, each up to 10.
        d: A value between −0.5 and 0.5 at which to hold the long memory, such as 0 for ARMA errors. None estimates it.
        slopes: "common" for one set of slopes, or "unit" for a set for each unit.
        variances: "common" for one sigma, "unit" for one for each unit, or "auto" for "unit" if a test at the 0.1%
            level finds that the scales of the units differ.

    Returns:
        One row an order, indexed by `p` and `q`. The columns are Whittle's `log_likelihood`; `mse`, the variance of the
        innovations averaged over the units, in the squared units of the series; `aic` and `bic`, where lower is better;
        and whether the fit `converged`.
    """
    data, options = check_input(series, regressors, order=max_order, d=d, slopes=slopes, variances=variances)
    warn(*data.concerns())
    panel = data.arrays()
    return estimation.order_criteria(panel, options, estimation.no_absorbed_power(panel), max_order)
