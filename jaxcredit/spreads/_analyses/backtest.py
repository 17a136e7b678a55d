"""Judging forecasts of spreads out of sample."""

from functools import partial
from typing import Any

import numpy as np

from jaxcredit._base.checks import require_whole
from jaxcredit._base.notes import warn
from jaxcredit._curves.backtest import RANDOM_WALK, WINDOW, random_walk, window_before
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import Forecasts, holdout_row, run_backtest
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS
from jaxcredit.numerics.student import StudentMixture
from jaxcredit.spreads._analyses.fit import estimate
from jaxcredit.spreads._analyses.robust_fit import estimate_robustly
from jaxcredit.spreads._data.curves import prepare, template_for
from jaxcredit.spreads._model.robust import robust_kind

_FEWEST_DATES = 20


def backtest(
    spreads: Any,
    *,
    holdout_from: Any,
    refit_every: int | None = None,
    window: int | None = WINDOW,
    model: str = "vasicek",
    factors: int = 1,
    maturities: Any = None,
    dt: Any = None,
) -> Backtest:
    """Forecast each held-out date from those before it: with robust errors, with the paper's, and by a random walk.

    The random walk is that of `jc.cds.backtest`, and scores are densities of the log spreads. If any spread is zero or
    negative, the walk and the scores are in the spreads themselves.

    Args:
        spreads: As for `fit`, and so are `model`, `factors`, `maturities` and `dt`.
        holdout_from: As for `jc.cds.backtest`, and so are `refit_every` and `window`.
    """
    data = prepare(spreads, maturities, dt)
    split, logs = holdout_row(data.spreads, holdout_from, _FEWEST_DATES), not (data.spreads <= 0).any().any()
    if window is not None:
        require_whole(window, "window", _FEWEST_DATES)

    def forecast(robust: bool, stretch: slice) -> Forecasts:
        rows = window_before(data.spreads, stretch.start, window)
        training, whole = data.part(rows), data.part(slice(rows.start, stretch.stop))
        template, subset = template_for(training, model, factors, _FEWEST_DATES), np.ones(len(training.spreads), bool)
        fitted = (estimate_robustly if robust else estimate)(training, template, subset).model
        found = on_host(robust_kind(fitted)(**vars(fitted))._follow(*whole.roomy_arrays()).outlook)
        scores, weights, *law = (part[len(subset) : len(whole.spreads)] for part in found[:4])
        laws, values = (
            StudentMixture(weights[:, None], law[0], law[1], float(getattr(fitted, "tail", 0))),
            data.spreads.to_numpy()[stretch],
        )
        return Forecasts(
            scores + (np.nansum(np.log(values), axis=1) if logs else 0),
            laws.quantiles(np.array(QUANTILE_LEVELS)),
            laws.cdf(values),
        )

    forecasters = {"robust model": partial(forecast, True), "paper's model": partial(forecast, False)}
    cautions = () if logs else ("Some spreads are not positive, so the random walk and the scores are not in logs.",)
    result = run_backtest(
        data.spreads, split, refit_every, forecasters | {RANDOM_WALK: random_walk(data.spreads, window, logs)}, cautions
    )
    warn(*result._concerns())
    return result
