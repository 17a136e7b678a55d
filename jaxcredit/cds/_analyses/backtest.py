"""Judging the forecasts of CDS quotes out of sample."""

from collections.abc import Hashable
from typing import Unpack

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._curves.backtest import WINDOW, CurveBacktest, require_horizon_and_level
from jaxcredit._curves.horizon_forecasts import HORIZON_MODEL
from jaxcredit.cds._analyses.fit_quotes import estimate, window_rows, without_unquoted_maturities
from jaxcredit.cds._data.market import MarketOptions, QuoteTable
from jaxcredit.cds._data.preparation import FEWEST_DATES, prepare
from jaxcredit.cds._data.quote_arrays import frame_for, padded, quote_dates
from jaxcredit.cds._kernels.filtering import quote_filter
from jaxcredit.cds._results.quote_fit import QuoteFit
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import Forecasts, holdout_row
from jaxcredit.inference.internal_kernels import Fixed


@untraced(USE_MAXIMIZE)
@document_options(MarketOptions)
def backtest(
    spreads: QuoteTable,
    *,
    holdout_from: Hashable,
    refit_every: int | None = None,
    window: int | None = WINDOW,
    fixed: Fixed = (),
    horizon: int = 1,
    level: float = 0.99,
    **market: Unpack[MarketOptions],
) -> Backtest:
    """Forecast each held-out date's quotes from those before it, as `QuoteFit.forecast` would, and by a rival.

    One date ahead the rival is a random walk in the logs of the quotes. It has Student's t, an exponentially weighted
    covariance, and a changing probability that a curve is repeated. It is tuned by maximum likelihood on the same dates
    as the model. Further ahead the rival is filtered historical simulation.

    Args:
        spreads: All the quotes, in and out of sample: par spreads as decimals, one row a date and one column a
            maturity; NaN where missing.
        holdout_from: The first held-out date. Without dates, its label in the index (the row number of an array).
        refit_every: Fit both again after this many dates. By default they are fitted once, before the holdout.
        window: The number of latest dates with quotes that each fit uses. It is at least 20, or None for all.
        fixed: Parameters of the quote model to hold, with their values, such as `{"momentum": 0}`.
        horizon: How many dates ahead the further forecast is, up to 60. There is none if this is 1.
        level: The confidence level whose two tails are judged.
        **market: Any of the following.

    Returns:
        Both forecasters' `log_scores` by date, the quote model's `quantiles`, and a `table()` that compares them.
        Its `at_horizon` holds the same for the horizon model, `horizon` dates ahead. That is None, with a warning, if
        the dates are too few.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.cds.QuoteModel(0.004, 0.3, -0.15, 0.07, 100.0, 0.015, persistence=0.99, correlation=0.8)
        >>> spreads = truth.simulate(jax.random.key(0), 300, [1, 5, 10], start=0.03, tick=1e-6).spreads
        >>> result = jc.cds.backtest(spreads, maturities=[1, 5, 10], holdout_from=200, horizon=5)
        >>> result.log_scores.shape
        (100, 2)
        >>> list(result.table().index)
        ['quote model', 'random walk']
        >>> list(result.at_horizon.table().index)
        ['horizon model', 'filtered historical simulation']
    """
    require_horizon_and_level(horizon, level)
    data = prepare(spreads, market)
    split = holdout_row(data.spreads, holdout_from, FEWEST_DATES)
    data = without_unquoted_maturities(data, window_rows(data, split, window))
    terms = CurveBacktest(data.spreads, split, refit_every, window, level)
    dates = quote_dates(data, frame_for(data), ahead=0)
    fits: list[QuoteFit] = []

    def by_quote_model(held_out: slice) -> Forecasts:
        """Fit on the window before these rows, from the last estimates, and filter on through them."""
        seen = terms.rows_seen(held_out)
        training = slice(seen.start, held_out.start)
        fit = estimate(data.at(training), padded(dates, training), fixed, start=fits[-1].model if fits else None)
        fits.append(fit)
        tested = slice(held_out.start - seen.start, held_out.stop - seen.start)
        outputs = quote_filter.outputs_at(fit.model, fit._forecaster.frame, padded(dates, seen), tested)
        laws = quote_filter.predictive_laws(fit.model, outputs)
        return terms.of_logs(outputs.log_likelihood, laws, dates.log_quotes[held_out])

    def cautions() -> tuple[str, ...]:
        failed = sum(not fit.converged for fit in fits)
        caution = f"{failed} of the backtest's {len(fits)} fits did not converge. Their forecasts count as they are."
        return (*data.cautions, caution) if failed else data.cautions

    further = {HORIZON_MODEL: terms.horizon_model(horizon, data.years_added(horizon))}
    result = terms.run({"quote model": by_quote_model}, further, horizon, cautions)
    warn(*result._concerns())
    return result
