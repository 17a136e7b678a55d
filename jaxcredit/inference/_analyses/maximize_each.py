"""One model fitted to many data sets, in a batch that stays full."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import ConvergenceWarning, InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import untraced
from jaxcredit._base.types import Array
from jaxcredit.inference._analyses.maximize import fit_at_maximum, starting_points
from jaxcredit.inference._kernels.best_of_starts import BestOfStarts
from jaxcredit.inference._kernels.devices import map_batch, on_host
from jaxcredit.inference._kernels.objective import Objective, as_data
from jaxcredit.inference._kernels.optimization import MAX_STEPS, TOLERANCE, Maximization, OptimizeResult
from jaxcredit.inference._kernels.particle_likelihood import is_particle_likelihood
from jaxcredit.inference._model.constraints import Constraint
from jaxcredit.inference._model.fields import Fixed
from jaxcredit.inference._model.parameter_map import map_parameters
from jaxcredit.inference._results.fit import Fit

Method = Literal["scoring", "quasi-newton"]


@untraced("There, use jax.vmap of jc.inference.maximize.")
def maximize_each(
    model: Any,
    *data: Any,
    common: Sequence[Any] = (),
    starts: int | Sequence[Any] = 1,
    method: Method = "scoring",
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    batch_size: int | None = None,
    seed: int = 0,
) -> Fit:
    """Fit one model to each of many data sets, on every device.

    The answers are those of `jax.vmap` of `maximize`. But there every fit waits for the slowest, whereas here a fit
    that ends hands its place in the batch to the next.

    Args:
        model: An equinox module whose parameters are declared by `parameter`. Its values are each fit's first start.
        *data: The first arguments of its likelihood. Each is an array, whose first axis is the data set.
        common: Any further arguments of the likelihood, which are the same for every data set.
        starts: How many starts, all but the first drawn at random around the model's values; or a list of further
            models to start from. Every data set has the same.
        method: "scoring" is the optimiser of `maximize`. "quasi-newton" takes only its first step so, and then steps by
            gradients in reverse mode. That is quicker for a model with many parameters and a good start. It takes one
            start only.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values in the model's
            own units, such as `{"contagion[1]": 0}`, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.
        max_steps: The most steps from one start.
        tolerance: A fit has converged when its log-likelihood can be expected to gain less than this.
        batch_size: How many fits one device works on at once. On a CPU the default is 1 for scoring, and 16 for
            quasi-Newton steps. On a GPU it is up to 256 times that, as far as half its memory allows.
        seed: A whole number, which sets the random starts.

    Returns:
        A batch of fits: a `Fit` whose `params` and `std_errors` are tables with one row a data set. Its `converged` is
        false for a fit that failed, and a warning counts those.

    Raises:
        InputError: If the arrays differ in their number of data sets, or the likelihood calls a particle filter.

    Examples:
        >>> import equinox as eqx
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> class Losses(eqx.Module):
        ...     mean: jax.Array = jc.inference.parameter()
        ...
        ...     def log_likelihood_terms(self, losses):
        ...         return jax.scipy.stats.norm.logpdf(losses, self.mean)
        >>> fits = jc.inference.maximize_each(Losses(0.0), [[1.0, 2.0, 6.0], [0.0, 1.0, 2.0]])
        >>> fits.params["mean"].round(3).tolist()
        [3.0, 1.0]
    """
    require_float64()
    require_choice(method, "method", get_args(Method))
    require_whole(max_steps, "max_steps", 1)
    if batch_size is not None:
        require_whole(batch_size, "batch_size", 1)
    data_sets = _checked_data_sets(data)
    parameter_map, model = map_parameters(model, fixed, shared, constraints)
    first = jax.tree.map(lambda leaf: leaf[0], data_sets)
    objective = Objective(parameter_map, model, (*first, *as_data(tuple(common)))).with_quickest_hessian(once=False)
    if is_particle_likelihood(objective):
        raise InputError("A particle likelihood needs jc.inference.maximize. Call that for each data set in turn.")

    points = starting_points(objective, starts, seed)
    is_single = len(points) == 1
    if method == "quasi-newton" and not is_single:
        raise InputError('method="quasi-newton" takes one start. For more, use method="scoring".')
    fit_each = _FitOfDataSet(
        objective,
        points[0] if is_single else points,
        max_steps=max_steps,
        tolerance=tolerance,
        restart=True,
        quasi_newton=method == "quasi-newton",
    )
    work = fit_each if is_single else BestOfStarts(fit_each)
    fits = map_batch(work, data_sets, batch_size=batch_size or fit_each.core_batch_size)
    if not fits.converged.all():
        warn(ConvergenceWarning(f"{np.sum(~fits.converged)} of {len(fits.status)} fits did not converge."))
    return fits


class _FitOfDataSet(Maximization):
    """An item is the likelihood's first arguments."""

    points: Float[Array, "*start coordinate"]

    def prepare(self, item: PyTree) -> tuple[PyTree, Array]:
        return item, self.points

    def objective_for(self, own_data: PyTree) -> Objective:
        return dataclasses.replace(self.objective, data=(*own_data, *self.objective.data[len(own_data) :]))

    def conclude(self, objective: Objective, result: OptimizeResult) -> Fit:
        return fit_at_maximum(objective, result)


def _checked_data_sets(data: tuple[Any, ...]) -> PyTree:
    data_sets = on_host(as_data(data))
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data_sets)]
    counts = {shape[0] if shape else 0 for shape in shapes}
    if len(counts) != 1 or 0 in counts:
        raise InputError(
            f"Each argument needs a first axis with one entry a data set, but the shapes are {shapes}. Put any that "
            "all the data sets share in common=."
        )
    return data_sets
