"""`fit`, and the parts of it that the other verbs use."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import inside_transformation, is_traced
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.notes import warn
from jaxcredit.filters import ParticleModel
from jaxcredit.inference import Fit, ParticleFit, Status
from jaxcredit.inference.internal import find_maxima, fit_from_maxima
from jaxcredit.inference.internal_kernels import TIE, Constraint, Fixed, Objective, OptimizeResult, best_result
from jaxcredit.statespace._data.series import CovariatesLike, DataLike, DatedData, prepare
from jaxcredit.statespace._kernels.scoring import objective_of
from jaxcredit.statespace._model.model import Model, as_covariates, as_observations, system_of
from jaxcredit.statespace._results.state_fit import ParticleStateSpaceFit, StateSpaceFit

Starts = int | Sequence[Model] | None

_DEFAULT_STARTS = 8  # they add little to the time of compiling, and find most second maxima


def fit(
    model: Model,
    data: DataLike,
    *,
    covariates: CovariatesLike = None,
    exclude: Sequence[Hashable] = (),
    starts: Starts = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    seed: int = 0,
) -> StateSpaceFit:
    """Fit a model of your own by maximum likelihood. Any `log_prior` plays no part.

    It also runs under `jit`, `vmap` and `grad`, where it can be differentiated as `jc.inference.maximize` can. There it
    gives a plain `jc.inference.Fit`, which has no dates.

    Args:
        model: An instance of your subclass of `Model`. Its values are the first start.
        data: A Series, a table or an array, with one row a date; NaN where missing. A row is one step of the model.
        covariates: For a `system` that takes them: a pandas object, which is joined by date; an array with the data's
            rows; or a dictionary of those.
        exclude: Dates to leave out of the likelihood, as labels of `data`.
        starts: How many starts, all but the first drawn at random around the model's values; or a list of further
            models to start from. The default is 8, or 1 for a particle system.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values, such as
            `{"noise[1]": 0.1}`, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.
        seed: Sets the random starts, and any particles.

    Returns:
        A `StateSpaceFit`, with the estimates in `params` and `model`, and the methods `states()`, `residuals()`,
        `predictions()`, `forecast()`, `influence()` and `update()`. That of a particle system is a
        `jc.inference.ParticleFit` too.

    Raises:
        InputError: If the system's shapes do not suit the data, or a starting value breaks its constraint.
        FitError: If the log-likelihood is not finite at any start.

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
        >>> data = Level(noise=4.0, drift=1.0).simulate(jax.random.key(0), 500).observations
        >>> fit = jc.statespace.fit(Level(noise=1.0, drift=1.0), data)
        >>> bool(3 < fit.params["noise"] < 5)
        True
        >>> fit.forecast(2).columns.tolist()
        ['mean', 'std_dev', 'lower', 'upper']
    """
    require_float64()
    if inside_transformation(model, data, covariates, fixed):
        return _fit_arrays(model, data, covariates, exclude, starts, seed, (fixed, shared, constraints))  # type: ignore[return-value]
    dated = prepare(data, covariates)
    subset = _subset_without(exclude, dated.dates)
    objective = objective_of(model, dated.values(subset), dated.covariate_arrays(), fixed, shared, constraints)
    result = fit_objective(objective, dated, subset, starts, seed)
    warn(*result._concerns())
    return result


def _fit_arrays(
    model: Model,
    data: Any,
    covariates: Any,
    exclude: Sequence[Hashable],
    starts: Starts,
    seed: int,
    options: tuple[Any, ...],
) -> Fit:
    """Under a transformation. Data that are not traced are still checked, sorted and joined."""
    if is_traced((data, covariates)):
        if len(exclude):
            raise InputError("Traced data have no dates to exclude. Set those rows to NaN instead.")
        values = as_observations(data)
        covariates = as_covariates(covariates, len(values))
    else:
        dated = prepare(data, covariates)
        values = dated.values(_subset_without(exclude, dated.dates))
        covariates = dated.covariate_arrays()
    objective = objective_of(model, values, covariates, *options)
    return fit_from_maxima(objective, *best_and_all(objective, starts, seed), given=())


def best_and_all(objective: Objective, starts: Starts, seed: int) -> tuple[OptimizeResult, OptimizeResult]:
    """The best start's result, and all the starts'."""
    results = find_maxima(objective, starts_or_default(objective, starts), seed)
    return best_start(objective, results), results


def starts_or_default(objective: Objective, starts: Starts) -> int | Sequence[Any]:
    if starts is not None:
        return starts
    _, *covariates = objective.data
    is_slow = isinstance(system_of(objective.model, *covariates), ParticleModel)
    return 1 if is_slow else _DEFAULT_STARTS


def best_start(objective: Objective, results: OptimizeResult) -> OptimizeResult:
    """A tie goes to the first start, so that regimes keep the user's order."""
    first_is_best = (results.status[0] == Status.CONVERGED) & (results.value[0] > results.value.max() - TIE)
    best = best_result(results, eligible=(np.arange(len(results.value)) == 0) | ~first_is_best)
    if not inside_transformation(best) and best.status == Status.NOT_FINITE:
        objective.model.log_likelihood(*objective.data)  # which names the row or the field, if it can
        raise FitError(
            "The log-likelihood's derivatives are not finite at any start. Check system() for a root or a logarithm of "
            "zero, and try other starting values."
        )
    return best


def fit_objective(
    objective: Objective, dated: DatedData, subset: np.ndarray, starts: Starts, seed: int
) -> StateSpaceFit:
    """The labelled fit of an objective that holds the dates of `subset`. The caller issues its warnings."""
    plain = fit_from_maxima(objective, *best_and_all(objective, starts, seed), given=[dated.table])
    fields = {
        "data": dated.table,
        "covariates": dated.covariates,
        "subset": subset,
        "fitted_through": dated.dates[-1],
        "_seed": seed,
    }
    if not isinstance(plain, ParticleFit):
        return plain._extended(StateSpaceFit, **fields)
    errors = {"log_likelihood_error": plain.log_likelihood_error, "filter_noise": plain.filter_noise}
    return plain._extended(ParticleStateSpaceFit, **fields, **errors)


def _subset_without(exclude: Sequence[Hashable], dates: pd.Index) -> np.ndarray:
    labels = [exclude] if isinstance(exclude, str) else list(exclude)
    rows = dates.get_indexer(labels)
    if (rows < 0).any():
        raise InputError(f"Cannot exclude {calendars.iso(labels[np.argmax(rows < 0)])}: it is not a date of the data.")
    return ~np.isin(np.arange(len(dates)), rows)
