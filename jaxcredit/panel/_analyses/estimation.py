"""From checked data to a `PanelFit`: choosing the order, estimating, and labelling the result.

Many functions take `absorbed_power`: the noise that fitted events took out of the series, by unit and frequency. It is
added back to the periodogram, and is zero for series that were not cleaned.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from jaxcredit._base.errors import FitError
from jaxcredit.inference import Status
from jaxcredit.inference.internal_kernels import entry_names, on_host
from jaxcredit.panel._analyses.options import AUTO_LAGS, OrderOption, PanelOptions
from jaxcredit.panel._data.series import PanelData
from jaxcredit.panel._kernels import weighting, whittle
from jaxcredit.panel._kernels.covariance import CovarianceBlocks, covariance_blocks
from jaxcredit.panel._kernels.panel_arrays import ByCell, PanelArrays, Power
from jaxcredit.panel._kernels.specification import PanelSpecification
from jaxcredit.panel._kernels.weighting import StandardisedPanel
from jaxcredit.panel._kernels.whittle import WhittleEstimate
from jaxcredit.panel._model.arfima import ARFIMA, ArmaOrder
from jaxcredit.panel._results.panel_fit import PanelFit

_PILOT_ORDER = (1, 1)  # whitens the series for their volatility, before the order has been chosen
_REWEIGHTINGS = 2  # the first whitens with an unweighted fit, and the second with a weighted one
_CORRELATION_CAP = 3  # standard deviations, so that one event does not make two units look correlated


class OrderChoice(NamedTuple):
    order: ArmaOrder
    criteria: pd.DataFrame | None  # of every order that was tried; None if the user gave the order


class RobustPanelFit(NamedTuple):
    fit: PanelFit
    criteria: pd.DataFrame | None


def no_absorbed_power(panel: PanelArrays) -> Power:
    return np.zeros((len(panel.values), len(panel.grid.frequencies)))


def estimate_panel(panel: PanelArrays, specification: PanelSpecification, absorbed_power: Power) -> WhittleEstimate:
    estimate = on_host(whittle.fit_panel(panel, specification, absorbed_power))
    if estimate.status == Status.NOT_FINITE:
        raise FitError("The likelihood is not finite. Check the series for extreme values, or rescale them.")
    return estimate


def choose_order(
    panel: PanelArrays, options: PanelOptions, order: OrderOption, absorbed_power: Power, design_effect: float = 1.0
) -> OrderChoice:
    """The user's order, or the one with the lowest BIC."""
    if not isinstance(order, str):
        return OrderChoice(order, criteria=None)
    criteria = order_criteria(panel, options, absorbed_power, (AUTO_LAGS, AUTO_LAGS), design_effect)
    p, q = criteria["bic"].idxmin()
    return OrderChoice((int(p), int(q)), criteria)


def order_criteria(
    panel: PanelArrays, options: PanelOptions, absorbed_power: Power, max_order: ArmaOrder, design_effect: float = 1.0
) -> pd.DataFrame:
    """The table of `compare_orders`. AIC and BIC take the log-likelihood divided by the `design_effect`."""
    max_p, max_q = max_order
    cells = int(panel.cells.sum())
    rows = {}
    for order in itertools.product(range(max_p + 1), range(max_q + 1)):
        estimate = estimate_panel(panel, options.specification(order, lags=max(max_order)), absorbed_power)
        log_likelihood = float(estimate.log_likelihood)
        deviance = -2 * log_likelihood / design_effect
        parameters = _count_parameters(panel, options, order)
        rows[order] = {
            "log_likelihood": log_likelihood,
            "mse": np.mean(estimate.sigma**2),
            "aic": deviance + 2 * parameters,
            "bic": deviance + np.log(cells) * parameters,
            "converged": bool(estimate.status == Status.CONVERGED),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["p", "q"])


def _count_parameters(panel: PanelArrays, options: PanelOptions, order: ArmaOrder) -> int:
    """The free parameters, without the units' means and seasonal patterns."""
    units, regressors, _ = panel.regressors.shape
    variances = units if options.unit_variances else 1
    slopes = units * regressors if options.unit_slopes else regressors
    return sum(order) + (options.d is None) + variances + slopes


def fit_under_paper_errors(data: PanelData, options: PanelOptions, order: OrderOption) -> PanelFit:
    """Of series that were not cleaned."""
    panel = data.arrays()
    absorbed_power = no_absorbed_power(panel)
    choice = choose_order(panel, options, order, absorbed_power)
    return make_panel_fit(data, panel, options, choice.order, absorbed_power)


def fit_under_robust_errors(
    data: PanelData, options: PanelOptions, order: OrderOption, absorbed_power: Power | None = None
) -> RobustPanelFit:
    """Whittle's fit to the panel once each innovation has been scaled to a constant variance."""
    panel = data.arrays()
    if absorbed_power is None:
        absorbed_power = no_absorbed_power(panel)
    pilot = options.specification(_PILOT_ORDER if isinstance(order, str) else order)
    standardised = _standardise(panel, pilot, absorbed_power)
    design_effect = _design_effect(standardised.weights.standardised_errors) if isinstance(order, str) else 1.0
    choice = choose_order(standardised.panel, options, order, absorbed_power, design_effect)
    fit = make_panel_fit(data, standardised.panel, options, choice.order, absorbed_power)

    # The scaling is a change of variables, so the likelihood of the series as given has its Jacobian too.
    log_jacobian = np.log(standardised.multipliers[panel.observed_mask()]).sum()
    volatility = fit.sigma.to_numpy() / standardised.multipliers.T[: len(data.series)]
    fit = dataclasses.replace(
        fit,
        log_likelihood=fit.log_likelihood + log_jacobian,
        start_log_likelihoods=fit.start_log_likelihoods + log_jacobian,
        _volatility=pd.DataFrame(volatility, data.series.index, data.series.columns),
    )
    return RobustPanelFit(fit, choice.criteria)


def _standardise(panel: PanelArrays, specification: PanelSpecification, absorbed_power: Power) -> StandardisedPanel:
    """Alternate between the process, which whitens the series, and the local variances."""
    weights = weighting.equal_weights(*panel.values.shape)
    standardised = StandardisedPanel(panel, multipliers=np.ones(panel.values.shape), weights=weights)
    for _ in range(_REWEIGHTINGS):
        estimate = estimate_panel(standardised.panel, specification, absorbed_power)
        process = specification.compiled_process(estimate.point)
        standardised = on_host(weighting.reweigh_and_standardise(panel, process, estimate.slopes, standardised.weights))
    return standardised


def _design_effect(standardised_errors: ByCell) -> float:
    """The factor by which correlated units overstate the evidence on the process.

    Two units with the correlation r have periodograms with the correlation r². So over N units the factor is
    Σₖᵢ rₖᵢ² / N. Sampling noise over T dates adds (N − 1) / T to that, which is taken off.
    """
    errors = np.clip(np.nan_to_num(standardised_errors), -_CORRELATION_CAP, _CORRELATION_CAP)
    errors /= np.linalg.norm(errors, axis=1, keepdims=True) + 1e-300
    units, length = errors.shape
    # Either product has the same sum of squares, so take the smaller.
    products = errors @ errors.T if units <= length else errors.T @ errors
    dates_with_data = errors.any(axis=0).sum()
    return max((products**2).sum() / units - (units - 1) / dates_with_data, 1.0)


def make_panel_fit(
    data: PanelData, panel: PanelArrays, options: PanelOptions, order: ArmaOrder, absorbed_power: Power
) -> PanelFit:
    """Estimate one order on `panel`, which is the data's arrays or their standardised version, and label the result."""
    p, q = order
    specification = options.specification(order)
    estimate = estimate_panel(panel, specification, absorbed_power)
    blocks = on_host(covariance_blocks(panel, specification, estimate, absorbed_power, (p, q), options.d is not None))

    process = blocks.process
    sigma = estimate.sigma if options.unit_variances else estimate.sigma[:1]
    slopes = estimate.slopes if options.unit_slopes else estimate.slopes[0]
    parameters = {"ar": process.ar, "d": process.d, "ma": process.ma, "sigma": sigma, "slope": slopes}
    process_flags = blocks.process_flags[:-1]  # the last entry is the common factor on sigma
    seasonal_parameters = 0 if data.seasons is None else data.seasons.coefficients.size
    return PanelFit(
        model=ARFIMA(process.ar, process.d, process.ma, sigma=pooled_sigma(estimate.sigma, panel)),
        log_likelihood=float(estimate.log_likelihood),
        status=Status(int(estimate.status)),
        steps=int(estimate.steps),
        observations=int(panel.cells.sum()),
        free_parameters=_count_parameters(panel, options, order) + seasonal_parameters,
        start_log_likelihoods=estimate.log_likelihood + estimate.start_advantages,
        _names=tuple(name for field, values in parameters.items() for name in entry_names(field, values.shape)),
        _estimates=np.concatenate([np.ravel(values) for values in parameters.values()]),
        _flags=np.r_[process_flags, np.zeros(sigma.size + slopes.size, dtype=int)],
        _covariances={
            kind: _whole_covariance(blocks, kind, sigma, panel, options) for kind in blocks.process_covariances
        },
        series=data.series,
        regressors=data.regressors,
        slopes=pd.DataFrame(estimate.slopes, data.series.columns, list(data.regressors)),
        sigma=pd.Series(estimate.sigma, data.series.columns, name="sigma"),
        _power=estimate.periodogram[: len(data.series) // 2],
        _cautions=data.cautions,
        _seasons=data.seasons,
    )


def pooled_sigma(sigma: np.ndarray, panel: PanelArrays) -> float:
    """The root mean square of σ over all the cells. `sigma` has one entry, or one for each unit."""
    return np.sqrt(np.average(np.broadcast_to(sigma, panel.cells.shape) ** 2, weights=panel.cells))


def _whole_covariance(
    blocks: CovarianceBlocks, kind: str, sigma: np.ndarray, panel: PanelArrays, options: PanelOptions
) -> np.ndarray:
    """One kind of covariance of all the parameters, in the order ar, d, ma, sigma, slope."""
    process_covariance = blocks.process_covariances[kind]
    slope_blocks = blocks.slope_sandwiches if kind == "sandwich" else blocks.slope_covariances
    if options.unit_variances:
        log_sigma_variances = blocks.log_sigma_sandwiches if kind == "sandwich" else 1 / (2 * panel.cells)
        return linalg.block_diag(process_covariance[:-1, :-1], np.diag(sigma**2 * log_sigma_variances), *slope_blocks)
    # The last entry is a factor on the common sigma, so it is scaled to that sigma's units.
    scales = np.r_[np.ones(len(process_covariance) - 1), sigma]
    return linalg.block_diag(process_covariance * scales * scales[:, None], *slope_blocks)
