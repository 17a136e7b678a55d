"""Maximum likelihood from many starts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import inside_transformation, is_traced, key_from, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import FitError
from jaxcredit._base.notes import warn
from jaxcredit.inference._kernels.covariance import examine_information
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._kernels.devices import on_host
from jaxcredit.inference._kernels.host_loop import NormalPrior, optimize_from_host
from jaxcredit.inference._kernels.objective import Objective, as_data
from jaxcredit.inference._kernels.optimization import (
    MAX_STEPS,
    TOLERANCE,
    OptimizeResult,
    best_result,
    examine_maximum,
    optimize_from_starts,
    random_starts,
    starting_point,
)
from jaxcredit.inference._model.constraints import Constraint
from jaxcredit.inference._model.parameter_map import Fixed, map_parameters
from jaxcredit.inference._results.fit import Fit

_USUAL_DEVIATION = 1.5


def maximize(
    model: Any,
    *data: Any,
    starts: int | Sequence[Any] = 1,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    seed: int | PRNGKeyArray = 0,
) -> Fit:
    """Maximise `model.log_likelihood(*data)` over the model's declared parameters.

    If the model has `log_likelihood_terms(*data)`, one term an observation, the fit is faster and has outer-product
    and sandwich covariances too. Under `jit`, `vmap` or `replicate` nothing is raised or warned: read `status`.

    Args:
        model: An equinox module. Its values are the first start.
        data: The arguments of its `log_likelihood`.
        starts: How many starts, all but the first drawn around the model's values; or further models to start from.
        fixed: Parameters to hold, such as `{"contagion[1]": 0}`, or just their names to keep the model's values.
        shared: Fields whose entries along the first axis are equal.
        constraints: Constraints to use in place of the declared ones, by field.
        optimizer: An optax optimiser to run from each start. The default damped scoring then finishes its work.
        max_steps: The most steps from one start.
        tolerance: Stop when the log-likelihood can be expected to gain less than this.
        seed: Sets the random starts.
    """
    require_float64()
    require_whole(max_steps, "max_steps", 1)
    parameter_map, model = map_parameters(model, fixed, shared, constraints)
    objective = Objective(parameter_map, model, as_data(data))
    if isinstance(starts, Sequence):
        points = jnp.stack([starting_point(parameter_map, each) for each in (model, *starts)])
    else:
        require_whole(starts, "starts", 1, 100_000)
        points = random_starts(parameter_map, starting_point(parameter_map, model), key_from(seed), starts)
    results = optimize_from_starts(objective, points, optimizer=optimizer, max_steps=max_steps, tolerance=tolerance)
    fit = make_fit(objective, best_result(results), results)
    if not inside_transformation(fit):
        warn(*fit._concerns())
    return fit


def make_fit(objective: Objective, peak: OptimizeResult, peaks: OptimizeResult) -> Fit:
    """The fit at `peak`, with its covariances. Outside compiled code its numbers are plain, and a failure raises."""
    model, estimates, (covariances, flags, terms) = examine_maximum(objective, peak.point)
    lengths = [len(leaf) for leaf in jax.tree.leaves(objective.data) if np.ndim(leaf)]
    xp: Any = jnp if is_traced(terms) else np
    observations = xp.count_nonzero(terms) if terms.ndim else next(iter(lengths), 1)
    if hasattr(model, "_observations"):  # its terms are not observations
        observations = model._observations(*objective.data)
    fit = Fit(
        model=model,
        log_likelihood=peak.value,
        status=peak.status,
        steps=peak.steps,
        observations=observations,
        free_parameters=objective.parameter_map.size,
        start_log_likelihoods=peaks.value,
        _names=objective.parameter_map.names,
        _estimates=estimates,
        _flags=flags,
        _covariances=covariances,
    )
    return fit if inside_transformation(fit) else _on_host(fit)


def _on_host(fit: Fit) -> Fit:
    """The fit with plain Python and NumPy numbers, or an error if no start gave a likelihood."""
    if fit.status == Status.NOT_FINITE:
        raise FitError(
            "The log-likelihood or its derivatives are not finite at any start. "
            "Check the data for extreme values, and any starting or fixed values."
        )
    host = jax.tree.map(lambda leaf: leaf.item() if eqx.is_array(leaf) and leaf.ndim == 0 else leaf, on_host(fit))
    return eqx.tree_at(lambda f: (f.model, f.status), host, (fit.model, Status(host.status)))


def maximize_with_prior(
    objective: Objective, rows: int, observations: int, *, prior: tuple[Any, Any], tolerance: float
) -> Fit:
    """The fit of a long recursion over its first `rows` dates, from the objective's model.

    `prior` is a model at the centre of independent normal priors on the coordinates, and one a deviation off in each.
    Where the two agree the deviation is 1.5.
    """
    parameter_map = objective.parameter_map
    start, centre, off = (np.asarray(starting_point(parameter_map, each)) for each in (objective.model, *prior))
    penalty = NormalPrior(centre, np.where(off == centre, _USUAL_DEVIATION, off - centre) ** -2.0)
    end = optimize_from_host(objective, start, rows, penalty, tolerance)
    value = end.evaluation.value + penalty.precision @ (end.point - centre) ** 2 / 2
    model, estimates, covariance, flags = examine_information(
        parameter_map, objective.model, end.point, end.evaluation.information
    )
    fields = (
        model,
        value,
        end.status,
        end.steps,
        observations,
        parameter_map.size,
        np.array([value]),
        parameter_map.names,
    )
    return _on_host(Fit(*fields, estimates, flags, {"outer_product": covariance}))
