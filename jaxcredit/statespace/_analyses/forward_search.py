"""The forward search for outliers under a user's Gaussian system."""

import dataclasses
from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from functools import partial

import jax
import numpy as np
from scipy import special

from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.inference.internal_kernels import Constraint, Fixed, Objective, replace_fields
from jaxcredit.statespace._analyses.fit import Starts, best_and_all, fit_objective
from jaxcredit.statespace._analyses.simulation import finished_trace, plan_simulation, require_room, simulate_envelope
from jaxcredit.statespace._data.schedule import fewest_dates, long_step, make_schedule
from jaxcredit.statespace._data.series import CovariatesLike, DataLike, DatedData, prepare
from jaxcredit.statespace._kernels import system_search
from jaxcredit.statespace._kernels.scoring import objective_of, with_values
from jaxcredit.statespace._kernels.search_problem import SearchSchedule, SearchTrace
from jaxcredit.statespace._model.model import Gaussian, Model, system_of
from jaxcredit.statespace._results.envelope import Envelope
from jaxcredit.statespace._results.forward_search import ForwardSearch
from jaxcredit.statespace._results.order_statistics import order_statistic_score
from jaxcredit.statespace._results.subset_history import history_fields, last_step_within
from jaxcredit.statespace._results.verdict import MOST_OUTLIERS, judge, with_gross_outliers

_SUSPECT_SCORE = special.ndtri(0.99)  # a date is suspect if a clean sample's largest is this far out once in a hundred


@untraced(USE_METHODS)
def forward_search(
    model: Model,
    data: DataLike,
    *,
    covariates: CovariatesLike = None,
    alpha: float = 0.05,
    replicates: int | None = None,
    envelope: Envelope | None = None,
    step: int | None = None,
    starts: Starts = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> ForwardSearch:
    """Find the outliers under a Gaussian model of your own, and fit the model without them.

    The search fits the model to a small subset of the dates, and keeps adding the dates that the subset predicts best.
    Outliers join last, even those that would mask each other in a fit to all the dates. The same search on clean
    simulated series (the envelope) sets the alarm line.

    Args:
        model: An instance of your subclass of `Model`, whose system is a `LinearGaussian` or a `NonlinearGaussian`.
        data: A Series, a table or an array, with one row a date; NaN where missing.
        covariates: For a `system` that takes them: a pandas object, which is joined by date; an array with the data's
            rows; or a dictionary of those.
        alpha: The false-alarm rate, which is how often a clean series is said to have any outlier.
        replicates: The number of simulated series. By default the simulation stops, at 128 or more, once further series
            could not change the verdict. It then runs at most 1,000 for up to 250 dates, and 200 for more.
        envelope: The `envelope` of an earlier search, to use in place of a simulation.
        step: The most dates to add at once. By default it is a thirtieth of the dates. The last dozen always join one
            at a time.
        starts: How many starts the first and the last fit have, or a list of further models to start from. The default
            is 8.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values, such as
            `{"noise[1]": 0.1}`, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.
        seed: Sets the random starts and the simulated series.
        executor: A `concurrent.futures` executor, such as a Dask client's, that runs the simulation in other processes.
        progress: Whether to show a progress bar on standard error.

    Returns:
        A `ForwardSearch`. Its `verdict` is "none", "outliers" or "misfit", and `outliers` lists the dates. `cleaned`
        has the data with those dates replaced, and `fit` the estimates without them.

    Raises:
        InputError: If the system is not Gaussian, there are too few dates, or the `envelope` is for another search.
        FitError: If the likelihood is not finite, or the search fails on many of the simulated series.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> class Level(jc.statespace.Model):
        ...     noise: jax.Array = jc.inference.parameter(jc.inference.Positive())
        ...     drift: jax.Array = jc.inference.parameter(jc.inference.Positive())
        ...
        ...     def system(self):
        ...         return jc.filters.LinearGaussian(0.0, 1e8, 1.0, self.drift, 1.0, self.noise)
        >>> data = Level(noise=1.0, drift=0.05).simulate(jax.random.key(0), 100).observations
        >>> search = jc.statespace.forward_search(Level(noise=1.0, drift=1.0), data.at[40:43].add(8.0))
        >>> search.verdict, search.outliers.tolist()
        ('outliers', [40, 41, 42])
    """
    dated = prepare(data, covariates)
    system = system_of(model, dated.covariate_arrays())
    if not isinstance(system, Gaussian):
        raise InputError(
            f"The forward search needs a LinearGaussian or a NonlinearGaussian system, not a {type(system).__name__}. "
            'To look for odd dates under this model, use fit.residuals("standardized") and fit.influence().'
        )
    dates, cells = dated.frame.shape
    objective = objective_of(model, dated.values(), dated.covariate_arrays(), fixed, shared, constraints)
    schedule = _schedule(dated, objective.parameter_map.size, step)
    simulation = plan_simulation(replicates, dates, alpha, seed, executor, progress)
    require_room(schedule, dates, simulation)
    if envelope is not None:
        _require_suitable(envelope, model, schedule, cells)

    best, _ = best_and_all(objective, starts, seed)
    anchored = dataclasses.replace(objective, model=objective.model_at(best.point))
    trace = finished_trace(system_search.search(anchored, schedule), schedule, dates)
    if envelope is None:
        clean = _at_step(anchored, trace, _last_clean_step(trace, cells))
        envelope_of = partial(Envelope, model=clean.model, _cells=cells)
        null_curve = system_search.SystemNullCurve(schedule, clean)
        envelope = simulate_envelope(simulation, null_curve, envelope_of, trace, alpha)

    verdict = with_gross_outliers(judge(trace, envelope._calibration(), alpha), trace)
    kept = ~verdict.outliers
    clean_step = last_step_within(trace.subsets.sum(axis=1), (kept & dated.has_data).sum())
    without_outliers = with_values(_at_step(anchored, trace, clean_step), dated.values(kept))
    fit = fit_objective(without_outliers, dated, kept, starts, seed)
    fields = history_fields(trace, verdict, dated.has_data, fit.params.index)
    result = ForwardSearch(fit=fit, alpha=alpha, envelope=envelope, **fields)
    warn(*result._concerns())
    return result


def _schedule(dated: DatedData, parameters: int, step: int | None) -> SearchSchedule:
    if step is not None:
        require_whole(step, "step", 1)
    observed = dated.frame.notna().to_numpy()
    dates, cells = observed.shape
    needed = fewest_dates(dates, cells, parameters)
    if dated.has_data.sum() < needed:
        raise InputError(f"A search with this model needs {needed} dates with data, not {dated.has_data.sum()}.")
    return make_schedule(observed, parameters, step or long_step(dates), system_search.DELETION, "median")


def _require_suitable(envelope: Envelope, model: Model, schedule: SearchSchedule, cells: int) -> None:
    if not isinstance(envelope, Envelope):
        raise InputError(f"envelope must be the envelope of a search like this, not a {type(envelope).__name__}.")
    if envelope._cells != cells:
        raise InputError(f"The envelope is for {envelope._cells} columns, not {cells}. Simulate a new one.")
    envelope._require_suits(model, schedule.distance, int(schedule.sizes[-1]))
    envelope._require_similar_steps(schedule.sizes)


def _last_clean_step(trace: SearchTrace, cells: int) -> int:
    """The last step before a suspect date joins. Clean series are drawn from its estimates.

    Those of a smaller subset would understate the noise, and so be those of a model with a different envelope.
    """
    sizes = trace.subsets.sum(axis=1)
    late_steps = np.flatnonzero((sizes >= (1 - MOST_OUTLIERS) * sizes[-1]) & (sizes < sizes[-1]))
    scores = order_statistic_score(trace.minimum[late_steps], sizes[late_steps], sizes[late_steps] + 1, cells)
    suspect_steps = late_steps[scores > _SUSPECT_SCORE]
    return int(suspect_steps[0]) if len(suspect_steps) else len(sizes) - 1


def _at_step(objective: Objective, trace: SearchTrace, step: int) -> Objective:
    """The objective whose model has one step's estimates."""
    fields = objective.parameter_map.unflatten(trace.estimates[step])
    return dataclasses.replace(objective, model=replace_fields(objective.model, jax.device_put(fields)))
