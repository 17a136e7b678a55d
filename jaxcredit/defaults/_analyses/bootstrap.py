"""The parametric bootstrap test of the number of regimes, under the user's own model."""

from concurrent.futures import Executor
from typing import Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._analyses.fit import estimate
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.objective import MAX_REGIMES, build_objective
from jaxcredit.defaults._data.options import DistributionAndModelOptions, ModelOptions, TermOptions
from jaxcredit.defaults._kernels.estimation import random_starts
from jaxcredit.defaults._kernels.replicates import BootstrapMaximum
from jaxcredit.defaults._results.regime_test import RegimeTest
from jaxcredit.inference import replicate
from jaxcredit.inference.internal_kernels import (
    BestOfStarts,
    CoreBatchSize,
    Objective,
    best_result,
    optimize_from_starts,
)


@untraced(USE_MAXIMIZE)
@document_options(DistributionAndModelOptions, ModelOptions, TermOptions)
def bootstrap_regimes(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array | None = None,
    *,
    regimes: int = 2,
    exposure: pd.Series | Array | None = None,
    replicates: int = 199,
    starts: int = 20,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Unpack[DistributionAndModelOptions],
) -> RegimeTest:
    """Test a model with one regime fewer against one with `regimes` regimes.

    The likelihood ratio is not χ² here, because the extra regime's parameters are not identified under the null. So
    its law is simulated: series are drawn from the smaller model's fit, and both models are fitted to each.

    The test takes the distribution as given. A second Poisson regime may only be standing in for overdispersion, which
    the test in `assess` allows for.

    Args:
        counts: The defaults on each date, as a pandas Series or an array; NaN where one is missing.
        covariates: One column a covariate, with a value on every date. They are joined by date if they have dates.
        regimes: The number of regimes under the alternative, from 2 to 8.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the firms.
        replicates: The number of simulated series. The smallest possible p-value is 1 / (`replicates` + 1).
        starts: The number of random starting points in each fit, to the data and to every simulated series alike.
        seed: Sets every random number.
        executor: Runs the simulated series elsewhere, such as in a process pool or on a Dask cluster.
        progress: Whether to show a progress bar on standard error.
        **options: Any of the following.

    Returns:
        The observed likelihood ratio, the simulated ones, and the `p_value`.
    """
    require_whole(regimes, "regimes", 2, MAX_REGIMES)
    data = prepare(counts, covariates, exposure)
    smaller = build_objective(data, regimes - 1, **options)
    larger = build_objective(data, regimes, **options)

    null = estimate(data, smaller, starts, seed)
    alternative = best_result(optimize_from_starts(larger, random_starts(key_from(seed), larger, starts)))
    observed = 2 * float(alternative.value - null.log_likelihood)

    def maxima(objective: Objective) -> np.ndarray:
        """The same seed gives both models the same series."""
        work = BestOfStarts(BootstrapMaximum(objective, null.model, starts))
        return replicate(work, replicates, seed=seed, batch_size=CoreBatchSize(1), executor=executor, progress=progress)

    simulated = 2 * (maxima(larger) - maxima(smaller))
    # The larger model contains the smaller, so a negative ratio only means that the search missed a known point.
    test = RegimeTest(regimes=regimes, statistic=max(observed, 0.0), simulated=np.maximum(simulated, 0.0))
    warn(*test._concerns())
    return test
