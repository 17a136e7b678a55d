"""`forward_search`: check the options, and choose between the paper's search and the robust one."""

from concurrent.futures import Executor
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxcredit._base.checks import require_choice, require_fraction, require_model_name, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.threads import run_in_threads
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit.numerics.padding import padded_length
from jaxcredit.spreads._analyses.episode_search import search_episodes
from jaxcredit.spreads._analyses.fit import make_spread_fit, maximize_likelihood
from jaxcredit.spreads._analyses.robust_fit import rejection_reason
from jaxcredit.spreads._analyses.subset_search import (
    ForwardSearch,
    SearchOptions,
    count_parameters,
    make_result,
    schedule_of,
    trace_and_envelope,
)
from jaxcredit.spreads._data.curves import SpreadData, SpreadsLike, prepare, template_for
from jaxcredit.spreads._kernels.search import DistanceKind
from jaxcredit.spreads._model.affine import MODELS, AffineSpreads, ModelName
from jaxcredit.spreads._model.robust import ErrorsOption
from jaxcredit.spreads._results.envelope import EPISODES, Envelope, EpisodeEnvelope
from jaxcredit.statespace.internal import (
    MISFIT,
    EnvelopeSimulation,
    default_step,
    fewest_dates,
    plan_simulation,
    require_room,
)
from jaxcredit.statespace.internal_kernels import BlockCriterion, SearchSchedule


@untraced(USE_MAXIMIZE)
def forward_search(
    spreads: SpreadsLike,
    *,
    model: ModelName = "vasicek",
    factors: int = 1,
    maturities: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    replicates: int | None = None,
    envelope: Envelope | None = None,
    alpha: float = 0.05,
    distance: DistanceKind = "standardized",
    criterion: BlockCriterion = "median",
    step: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
    errors: ErrorsOption = "auto",
) -> ForwardSearch:
    """Find the bad quotes and market moves in a history of spreads, and fit the model without the outliers.

    With the paper's errors this is the forward search of Bellini and Riani. It fits the model to a small subset of the
    dates, and keeps adding the dates that are nearest to it. Outliers join last, even those that would mask each other
    in a fit to all the dates. With robust errors it weighs, at every date, the evidence for a quote that is off for up
    to five dates, and for a move of the whole curve. Either way, the same search on clean simulated series (the
    envelope) sets the alarm line.

    Args:
        spreads: Decimals a year (0.01 is 100 bp), one row a date and one column a maturity; NaN where missing. A
            DataFrame keeps its dates. An array needs `maturities`.
        model: The factors' process, "vasicek" or "cir".
        factors: The number of independent factors, up to 5 and no more than there are maturities.
        maturities: The maturity of each column, in years. By default they are read from column names such as 5, "5Y"
            or "60M".
        dt: The years between rows, as one number or as the T − 1 gaps. By default they come from the dates: 1/250 for
            a weekday, 1/52 for a week, 1/12 for a month. Without dates the default is 1/250.
        replicates: The number of simulated series. By default the simulation stops, at 128 or more, once further series
            could not change the verdict. It then runs at most 1,000 for up to 250 dates, and 200 for more.
        envelope: The `envelope` of an earlier search, to use in place of a simulation. With `errors="auto"`, that of
            a robust search makes this one robust too.
        alpha: The false-alarm rate, which is how often a clean series is said to have any outlier.
        distance: "standardized" scales each innovation by its own covariance before measuring it. "paper" does not, and
            then misjudges the dates that follow a gap in the subset.
        criterion: How the first subset is chosen among blocks of dates. "median" takes the block whose fit has the
            least median distance, and "trimmed" the least sum of the smaller half of the distances.
        step: The most dates to add at once. By default it is 1 for up to 144 dates, and about a thirtieth of the dates
            for more.
        seed: Sets the starting values and the simulated series.
        executor: A `concurrent.futures` executor, such as a Dask client's, that runs the simulation in other processes.
        progress: Whether to show a progress bar on standard error.
        errors: "paper" for independent normal pricing errors. "robust" for errors that persist, have heavy tails and
            change in scale; `distance`, `criterion` and `step` then play no part. "auto" takes the paper's errors,
            unless a rank test rejects them or their search ends in a misfit.

    Returns:
        A `ForwardSearch`. Its `verdict` is "none", "outliers" or "misfit", and `outliers` lists the dates. `bad_quotes`
        and `market_moves` say what they were, `cleaned` has the corrected spreads, and `fit` the estimates.

    Raises:
        InputError: If there are too few dates, a maturity is constant or repeats another, or the `envelope` is for a
            different kind of search.
        FitError: If the likelihood is not finite, or the search fails on many of the simulated series.

    Examples:
        Three consecutive dates have the same bad quote, 40 bp too high.

        >>> import jax
        >>> import numpy as np
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> years = [3, 5, 7, 10]
        >>> truth = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, noise=[4e-4, 3e-4, 2e-4, 4e-4], maturities=years)
        >>> spreads = np.array(truth.simulate(jax.random.key(0), 60).spreads)
        >>> spreads[24:27, 0] += 0.004
        >>> search = jc.spreads.forward_search(spreads, maturities=years, replicates=64)
        >>> search.verdict, search.outliers.tolist()
        ('outliers', [24, 25, 26])
        >>> search.bad_quotes["maturity"].tolist()
        [3.0, 3.0, 3.0]
    """
    require_choice(errors, "errors", get_args(ErrorsOption))
    require_choice(distance, "distance", get_args(DistanceKind))
    require_choice(criterion, "criterion", get_args(BlockCriterion))
    require_model_name(model, MODELS)
    require_whole(factors, "factors", 1)
    require_fraction(alpha, "alpha")
    if step is not None:
        require_whole(step, "step", 1)
    data = prepare(spreads, maturities, dt)
    dates = len(data.spreads)

    simulation = plan_simulation(replicates, dates, alpha, seed, executor, progress)

    maturity_count = data.spreads.shape[1]
    least_dates = fewest_dates(padded_length(dates), maturity_count, count_parameters(factors, maturity_count))
    template = template_for(data, model, factors, least_dates=least_dates)
    step = step or default_step(padded_length(dates))
    schedule = schedule_of(data, factors, step, distance, criterion)

    robust_envelope = envelope if isinstance(envelope, EpisodeEnvelope) else None
    robust = errors == "robust" or (errors == "auto" and robust_envelope is not None)
    if envelope is not None:
        _require_suitable(envelope, template, schedule, robust)
    require_room(schedule, dates, simulation)

    search: ForwardSearch
    if robust:
        search = search_episodes(
            data, template, simulation, alpha=alpha, requested_errors=errors, envelope=robust_envelope
        )
    else:
        options = SearchOptions(alpha=alpha, step=step, seed=seed, requested_errors=errors)
        search = _papers_search_first(data, template, schedule, simulation, envelope, options)
    warn(*search._concerns())
    return search


def _require_suitable(envelope: Envelope, template: AffineSpreads, schedule: SearchSchedule, robust: bool) -> None:
    if not isinstance(envelope, Envelope):
        raise InputError(f"envelope must be the envelope of a search, not a {type(envelope).__name__}.")
    envelope._require_suits(template, EPISODES if robust else schedule.distance, int(schedule.sizes[-1]))
    if not robust:
        envelope._require_similar_steps(schedule.sizes)


def _papers_search_first(
    data: SpreadData,
    template: AffineSpreads,
    schedule: SearchSchedule,
    simulation: EnvelopeSimulation,
    envelope: Envelope | None,
    options: SearchOptions,
) -> ForwardSearch:
    """The paper's search. Under "auto" the robust search takes over if the paper's errors fail, before it or in it."""
    may_switch = options.requested_errors == "auto"

    def robust_search(reason: str) -> ForwardSearch:
        return search_episodes(
            data, template, simulation, alpha=options.alpha, requested_errors="auto", rejection_reason=reason
        )

    every_date = np.ones(len(data.spreads), dtype=bool)
    maximization = maximize_likelihood(data, template, every_date, seed=options.seed)
    anchor = maximization.objective.model_at(maximization.best.point)
    reason = rejection_reason(anchor, data) if may_switch else None
    if reason is not None:
        return robust_search(reason)

    # Beside the search, a second thread checks the fit to all the dates. That compiles what the last fit will need.
    (trace, envelope), _ = run_in_threads(
        lambda: trace_and_envelope(data, anchor, schedule, simulation, envelope, options.alpha),
        lambda: make_spread_fit(data, every_date, maximization),
    )
    search = make_result(data, template, trace, envelope, options)
    if may_switch and search.verdict == MISFIT:
        return robust_search("too many dates are out of line")
    return search
