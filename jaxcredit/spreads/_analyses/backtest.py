"""Judging forecasts of spreads out of sample."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from jaxcredit._base.checks import require_whole
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._curves.backtest import WINDOW, random_walk, window_before
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import Forecaster, Forecasts, holdout_row, run_backtest
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS
from jaxcredit.numerics.student import StudentMixture
from jaxcredit.spreads._analyses.fit import estimate
from jaxcredit.spreads._analyses.robust_fit import estimate_robustly
from jaxcredit.spreads._data.curves import SpreadData, SpreadsLike, prepare, template_for
from jaxcredit.spreads._model.affine import AffineSpreads, ModelName
from jaxcredit.spreads._model.robust import robust_class
from jaxcredit.spreads._results.spread_fit import SpreadFit
from jaxcredit.statespace.internal import RANDOM_WALK

_Estimator = Callable[[SpreadData, AffineSpreads, np.ndarray], SpreadFit]

_FEWEST_DATES = 20  # to fit on: about a month of trading days


@untraced(USE_MAXIMIZE)
def backtest(
    spreads: SpreadsLike,
    *,
    holdout_from: Hashable,
    refit_every: int | None = None,
    window: int | None = WINDOW,
    model: ModelName = "vasicek",
    factors: int = 1,
    maturities: ArrayLike | None = None,
    dt: ArrayLike | None = None,
) -> Backtest:
    """Forecast each held-out date from the dates before it, and compare three forecasters.

    They are the model with robust errors, the model with the paper's errors, and the rival: a random walk in the log
    spreads, with heavy tails and a covariance that follows the recent changes. A log score is the log density of a
    date's log spreads. If any spread is zero or negative, the walk and the scores are in the spreads themselves.

    Args:
        spreads: Decimals a year (0.01 is 100 bp), one row a date and one column a maturity; NaN where missing. A
            DataFrame keeps its dates. An array needs `maturities`.
        holdout_from: The first date to forecast, as a date or as text such as "2024-01"; without dates, a row's label.
            At least 20 dates must come before it, and 10 from it on.
        refit_every: Estimate the parameters again after this many held-out rows. By default they are estimated once.
            The filter takes in every date either way.
        window: The number of latest dates that each fit uses; None for all the earlier dates.
        model: The factors' process, "vasicek" or "cir".
        factors: The number of independent factors, up to 5 and no more than there are maturities.
        maturities: The maturity of each column, in years. By default they are read from column names such as 5, "5Y"
            or "60M".
        dt: The years between rows, as one number or as the T − 1 gaps. By default they come from the dates: 1/250 for
            a weekday, 1/52 for a week, 1/12 for a month. Without dates the default is 1/250.

    Returns:
        A `jc.inference.Backtest` of the "robust model", the "paper's model" and the "random walk". Its `table()`
        compares them, and `log_scores` has each one's score by date, where higher is better.

    Raises:
        InputError: If `holdout_from` leaves too few dates on either side, or the dates before it cannot be fitted.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> years = [3, 5, 7, 10]
        >>> truth = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, noise=[4e-4, 3e-4, 2e-4, 4e-4], maturities=years)
        >>> spreads = truth.simulate(jax.random.key(0), 60).spreads
        >>> result = jc.spreads.backtest(spreads, maturities=years, holdout_from=45)
        >>> result.log_scores.columns.tolist()
        ['robust model', "paper's model", 'random walk']
        >>> len(result.log_scores)
        15
    """
    data = prepare(spreads, maturities, dt)
    first_held_out = holdout_row(data.spreads, holdout_from, _FEWEST_DATES)
    if window is not None:
        require_whole(window, "window", _FEWEST_DATES)
    in_logs = not (data.spreads <= 0).any(axis=None)

    def forecast(estimator: _Estimator, held_out: slice) -> Forecasts:
        training_rows = window_before(data.spreads, held_out.start, window)
        training = data.window(training_rows)
        template = template_for(training, model, factors, _FEWEST_DATES)
        fit = estimator(training, template, np.ones(len(training.spreads), bool))
        training_and_held_out = data.window(slice(training_rows.start, held_out.stop))
        return _one_step_forecasts(fit.model, training_and_held_out, len(training.spreads), in_logs)

    forecasters: dict[str, Forecaster] = {
        "robust model": partial(forecast, estimate_robustly),
        "paper's model": partial(forecast, estimate),
        RANDOM_WALK: random_walk(data.spreads, window, in_logs),
    }
    cautions = () if in_logs else ("Some spreads are not positive, so the random walk and the scores are not in logs.",)
    result = run_backtest(data.spreads, first_held_out, refit_every, forecasters, cautions)
    warn(*result._concerns())
    return result


def _one_step_forecasts(model: AffineSpreads, data: SpreadData, first_row: int, in_logs: bool) -> Forecasts:
    """The forecast of each row from `first_row` on, given the rows before it."""
    # The paper's model is the robust one with its extensions off, so one compiled filter serves both.
    robust_model = robust_class(model)(**vars(model))
    output = on_host(robust_model._history(*data.robust_inputs()).output)
    rows = slice(first_row, len(data.spreads))
    outcomes = data.spreads.to_numpy()[rows]
    law = StudentMixture(
        weights=output.weights[rows, None],
        locations=output.locations[rows],
        scales=output.scales[rows],
        tail=float(robust_model.tail),
    )
    log_scores = output.log_likelihood[rows]
    if in_logs:
        log_scores = log_scores + np.nansum(np.log(outcomes), axis=1)  # the density of log y is y times that of y
    return Forecasts(log_scores, law.quantiles(np.array(QUANTILE_LEVELS)), law.cdf(outcomes))
