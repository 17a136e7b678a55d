"""The posterior of a panel regression."""

import dataclasses
from collections.abc import Callable

from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_VECTOR_MAP, untraced
from jaxcredit._base.types import Scalar
from jaxcredit.inference import Posterior, Real
from jaxcredit.inference.internal import ChainSettings, draw_posterior
from jaxcredit.inference.internal_kernels import Objective, map_parameters
from jaxcredit.panel._analyses.estimation import fit_under_paper_errors, pooled_sigma
from jaxcredit.panel._analyses.options import OrderOption, PanelOptions, SlopesOption, VariancesOption, check_input
from jaxcredit.panel._data.alignment import RegressorsLike, TableLike
from jaxcredit.panel._kernels.panel_arrays import PanelArrays
from jaxcredit.panel._kernels.regression import PanelRegression, transform_for_sampling
from jaxcredit.panel._model.arfima import ARFIMA
from jaxcredit.panel._results.panel_fit import PanelFit

# One unit of a slope's coordinate is this many standard errors. Whatever the units of the data, its posterior is then
# about as wide as those of the other coordinates.
_SLOPE_SCALE = 10


@untraced(USE_VECTOR_MAP)
def sample(
    series: TableLike,
    regressors: RegressorsLike = None,
    *,
    order: OrderOption = "auto",
    d: float | None = None,
    slopes: SlopesOption = "common",
    variances: VariancesOption = "auto",
    log_prior: Callable[[PanelRegression], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_acceptance: float = 0.9,
    seed: int = 0,
) -> Posterior:
    """Draw from the posterior of a panel regression with ARFIMA errors, by NUTS on Whittle's likelihood.

    It assumes the paper's errors, which are normal and of constant variance, and it does not look for events. To leave
    events out, pass the `cleaned` series of a detection.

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
        log_prior: A function that gives the log prior density of an object with the fields `ar`, `d`, `ma`, `sigma` and
            `slope`. The default is flat on the slopes and over the stationary region, and 1 / σ on each sigma.
        chains: The number of independent chains.
        draws: The draws kept from each chain.
        warmup: The steps spent on tuning each chain, which are not kept.
        target_acceptance: Between 0 and 1. A higher value takes smaller steps, which diverge less.
        seed: Sets every random number.

    Returns:
        The draws and their diagnostics. The posterior's `model` is the errors' `ARFIMA` at the posterior means, whose
        `sigma` is the root mean square over the units.

    Raises:
        InputError: If there are too few dates, a regressor is constant or collinear, or an option is not valid.

    Examples:
        >>> import numpy as np
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> series = np.random.default_rng(0).normal(size=(63, 2))
        >>> posterior = jc.panel.sample(series, order=(0, 0), variances="common", chains=2, draws=500, warmup=300)
        >>> list(posterior.params.index)
        ['d', 'sigma']
        >>> print(round(posterior.params["sigma"]))
        1
    """
    settings = ChainSettings(chains=chains, draws=draws, warmup=warmup, target_acceptance=target_acceptance, seed=seed)
    data, options = check_input(series, regressors, order=order, d=d, slopes=slopes, variances=variances)
    warn(*data.concerns())
    panel = data.arrays()
    objective = _objective_from(fit_under_paper_errors(data, options, order), panel, options)
    posterior = draw_posterior(objective, log_prior or PanelRegression.log_prior, settings)
    warn(*posterior._concerns())

    means = posterior.model
    process = ARFIMA(means.ar, means.d, means.ma, sigma=pooled_sigma(means.sigma, panel))
    return dataclasses.replace(posterior, model=process)


def _objective_from(fit: PanelFit, panel: PanelArrays, options: PanelOptions) -> Objective:
    """The likelihood of all the parameters, with the fit's estimates as the place where the chains start."""
    sigma = fit.sigma.to_numpy()
    slopes = fit.slopes.to_numpy()
    start = PanelRegression(
        ar=fit.model.ar,
        d=fit.model.d,
        ma=fit.model.ma,
        sigma=sigma if options.unit_variances else sigma[:1],
        slope=slopes if options.unit_slopes else slopes[0],
    )
    constraints = {}
    if slopes.size:
        std_errors = fit.std_errors.filter(like="slope").to_numpy().reshape(start.slope.shape)
        constraints["slope"] = Real(_SLOPE_SCALE * std_errors)
    parameter_map, model = map_parameters(start, fixed=[] if options.d is None else ["d"], constraints=constraints)
    return Objective(parameter_map, model, (transform_for_sampling(panel),))
