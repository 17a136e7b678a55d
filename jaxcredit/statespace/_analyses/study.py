"""A simulation study of a user's model."""

from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.checks import require_whole
from jaxcredit._base.files import PathLike
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_REPLICATE, untraced
from jaxcredit._base.types import Array
from jaxcredit.filters import ParticleModel
from jaxcredit.inference import Fit, replicate
from jaxcredit.inference.internal import fit_at_maximum, fit_from_maxima
from jaxcredit.inference.internal_kernels import (
    BestOfStarts,
    Constraint,
    CoreBatchSize,
    Fixed,
    Flag,
    Maximization,
    Objective,
    OptimizeResult,
    random_starts,
    starting_point,
)
from jaxcredit.statespace._analyses.fit import best_and_all
from jaxcredit.statespace._data.series import CovariatesLike, DatedData, prepare_covariates
from jaxcredit.statespace._kernels.scoring import objective_of, with_values
from jaxcredit.statespace._model.model import Model, system_of
from jaxcredit.statespace._model.recursions import Observations
from jaxcredit.statespace._results.study import Study

_LONGEST = 1_000_000  # dates. More is surely a slip


class _Replicate(NamedTuple):
    estimates: Float[Array, " entry"]
    std_errors: Float[Array, " entry"]
    converged: Bool[Array, ""]
    on_bound: Bool[Array, ""]


@untraced(USE_REPLICATE)
def study(
    model: Model,
    length: int,
    *,
    replicates: int = 1000,
    covariates: CovariatesLike = None,
    starts: int = 1,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """Fit many series drawn from a model of your own, to see how well so many dates determine its parameters.

    The replicates are spread over every core. Each one's answer depends only on the seed and its number.

    Args:
        model: An instance of your subclass of `Model`. Its values are the truth, and each fit's first start.
        length: The number of dates in a series.
        replicates: The number of series.
        covariates: For a `system` that takes them, a table or an array with `length` rows, or a dictionary of those.
            Every series has the same.
        starts: The number of starts in each fit. All but the first are drawn at random around the truth.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values, which are then
            the truth too, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.
        seed: Sets all the simulations.
        executor: A `concurrent.futures` executor, such as a Dask client's, to run the replicates in other processes.
        checkpoint: A folder that keeps finished work, so that the same call resumes.
        progress: Whether to show a progress bar on standard error.

    Returns:
        A `Study`. Its `table()` gives each parameter's bias, the spread of its estimates, and the coverage of its 95%
        intervals.

    Raises:
        InputError: If a regime or particle system has no `observation`.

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
        >>> result = jc.statespace.study(Level(noise=1.0, drift=0.5), length=400, replicates=500)
        >>> bool(result.table()["coverage"].between(0.9, 0.98).all())
        True
    """
    require_whole(length, "length", 2, _LONGEST)
    require_whole(starts, "starts", 1)
    covariate_arrays = DatedData(pd.Series(), prepare_covariates(covariates, pd.RangeIndex(length))).covariate_arrays()
    objective = objective_of(model, np.zeros(length), covariate_arrays, fixed, shared, constraints)
    starting_point(objective.parameter_map, objective.model)  # refuses a truth that breaks its constraints
    work: Callable[..., _Replicate] = BestOfStarts(_SimulatedFit(objective, starts, restart=True))
    arguments: tuple[Any, ...] = ()
    if isinstance(system_of(model, covariate_arrays), ParticleModel):
        work = _simulated_particle_fit
        arguments = (objective, starts)
    fits = replicate(
        work,
        replicates,
        *arguments,
        seed=seed,
        batch_size=CoreBatchSize(1),
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    parameter_map = objective.parameter_map
    names = pd.Index(parameter_map.names, name="parameter")
    result = Study(
        title=f"{type(model).__name__}, {length:,} dates",
        truth=pd.Series(np.asarray(parameter_map.flatten(objective.model)), names),
        estimates=pd.DataFrame(fits.estimates, columns=names),
        reported_errors=pd.DataFrame(fits.std_errors, columns=names),
        outcomes=pd.DataFrame({"converged": fits.converged, "on_bound": fits.on_bound}),
    )
    warn(*result._concerns())
    return result


class _SimulatedFit(Maximization):
    """An item is a key. The objective's model is the truth, and its data give only the length and any covariates."""

    starts: int

    def prepare(self, item: PRNGKeyArray) -> tuple[Observations, Float[Array, "start coordinate"]]:
        data_key, start_key = jr.split(item)
        parameter_map = self.objective.parameter_map
        starts = random_starts(parameter_map, parameter_map.encode(self.objective.model), start_key, self.starts)
        return _simulated(data_key, self.objective), starts

    def objective_for(self, own_data: Observations) -> Objective:
        return with_values(self.objective, own_data)

    def conclude(self, objective: Objective, result: OptimizeResult) -> _Replicate:
        return _replicate_of(fit_at_maximum(objective.with_quickest_hessian(once=False), result))


def _simulated_particle_fit(key: PRNGKeyArray, truth: Objective, starts: int) -> _Replicate:
    data_key, fit_key = jr.split(key)
    objective = with_values(truth, _simulated(data_key, truth))
    return _replicate_of(fit_from_maxima(objective, *best_and_all(objective, starts, fit_key), given=()))


def _simulated(key: PRNGKeyArray, truth: Objective) -> Observations:
    placeholder, *covariates = truth.data
    return truth.model.simulate(key, len(placeholder), *covariates).observations


def _replicate_of(fit: Fit) -> _Replicate:
    return _Replicate(
        estimates=fit._estimates,
        std_errors=fit._errors(),
        converged=fit.converged & ~jnp.any(fit._flags == Flag.UNIDENTIFIED),
        on_bound=jnp.any(fit._flags == Flag.ON_BOUND),
    )
