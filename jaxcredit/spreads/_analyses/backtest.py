"""Judging forecasts of spreads out of sample."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from operator import itemgetter

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcredit._base.checks import require_whole
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._curves.backtest import WINDOW, CurveBacktest, mean_log_score, require_horizon_and_level, window_before
from jaxcredit._curves.horizon_forecasts import HORIZON_MODEL
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import Forecasts, holdout_row
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.padding import pad
from jaxcredit.numerics.student import StudentMixture
from jaxcredit.spreads._analyses.fit import estimate
from jaxcredit.spreads._analyses.robust_fit import estimate_robustly
from jaxcredit.spreads._data.curves import SpreadData, SpreadsLike, prepare, template_for
from jaxcredit.spreads._kernels.derived import robust_forecasts
from jaxcredit.spreads._model.affine import AffineSpreads, ModelName
from jaxcredit.spreads._model.robust import RobustSpreads, robust_class
from jaxcredit.spreads._results.spread_fit import SpreadFit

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
    horizon: int = 1,
    level: float = 0.99,
) -> Backtest:
    """Forecast each held-out date from the dates before it, and compare three forecasters.

    They are the model with robust errors, the model with the paper's errors, and the rival: a random walk in the log
    spreads, with heavy tails, a covariance that follows the recent changes, and a changing probability that a curve is
    repeated. At a longer horizon the rival is filtered historical simulation. A log score is the log density of a
    date's log spreads. If any spread is zero or negative, the rivals and the scores are in the spreads themselves.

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
        horizon: How many dates ahead the further forecast is, up to 60. There is none if this is 1.
        level: The confidence level whose two tails are judged.

    Returns:
        A `jc.inference.Backtest` of the "robust model", the "paper's model" and the "random walk". Its `table()`
        compares them, and `log_scores` has each one's score by date, where higher is better. Its `at_horizon` holds the
        same `horizon` dates ahead, and leads with the "horizon model" if every spread is positive. It is None, with a
        warning, if the dates are too few.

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
    require_horizon_and_level(horizon, level)
    data = prepare(spreads, maturities, dt)
    first_held_out = holdout_row(data.spreads, holdout_from, _FEWEST_DATES)
    if window is not None:
        require_whole(window, "window", _FEWEST_DATES)
    in_logs = not (data.spreads <= 0).any(axis=None)
    terms = CurveBacktest(data.spreads, first_held_out, refit_every, window, level, in_logs)

    @cache
    def fitted_before(estimator: _Estimator, row: int) -> RobustSpreads:
        """The paper's model is the robust one with its extensions off, so one compiled filter serves both."""
        training = data.window(window_before(data.spreads, row, window))
        template = template_for(training, model, factors, _FEWEST_DATES)
        fitted = estimator(training, template, np.ones(len(training.spreads), bool)).model
        return robust_class(fitted)(**vars(fitted))

    def forecast(estimator: _Estimator, steps: int, held_out: slice) -> Forecasts:
        seen = terms.rows_seen(held_out, steps)
        rows = slice(held_out.start - seen.start, held_out.stop - seen.start)
        return _forecasts(fitted_before(estimator, held_out.start), data.window(seen), rows, steps, terms)

    estimators: dict[str, _Estimator] = {"robust model": estimate_robustly, "paper's model": estimate}
    recommended = {HORIZON_MODEL: terms.horizon_model(horizon, np.zeros(len(data.spreads)))} if in_logs else {}
    cautions = () if in_logs else ("Some spreads are not positive, so the random walk and the scores are not in logs.",)
    result = terms.run(
        one_step={name: partial(forecast, estimator, 1) for name, estimator in estimators.items()},
        further=recommended | {name: partial(forecast, estimator, horizon) for name, estimator in estimators.items()},
        horizon=horizon,
        cautions=lambda: cautions,
    )
    warn(*result._concerns())
    return result


def _forecasts(model: RobustSpreads, data: SpreadData, rows: slice, steps: int, terms: CurveBacktest) -> Forecasts:
    """From the rows before each of `rows`, the forecast of the row that is `steps` − 1 after it."""
    history = on_host(model._history(*data.robust_inputs()))
    outcomes = data.spreads.to_numpy()[steps - 1 :][rows]
    log_outcomes = np.log(outcomes) if terms.in_log else 0.0 * outcomes  # the density of log y is y times that of y
    if steps == 1:
        output = jax.tree.map(itemgetter(rows), history.output)
        law = StudentMixture(output.weights[:, None], output.locations, output.scales, float(model.tail))
        log_scores = output.log_likelihood + np.nansum(log_outcomes, axis=1)
    else:
        origins = jax.tree.map(itemgetter(pad(np.arange(rows.start, rows.stop), rows.start)), history.previous)
        padded = on_host(robust_forecasts(model, origins, np.median(data.gaps[: rows.start - 1]), steps))
        locations, scales = (by_origin[: len(outcomes), :, None] for by_origin in padded)
        law = StudentMixture(np.ones(1), locations, scales, float(model.tail))
        log_scores = mean_log_score(law.log_density(outcomes) + log_outcomes)
    return Forecasts(log_scores, law.quantiles(terms.levels), law.cdf(outcomes))
