"""Quasi-maximum likelihood from many starts, and the posterior."""

from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxcredit import inference
from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import IdentificationWarning, InputError, listing, warn
from jaxcredit.defaults._data.counts import CountData, prepare
from jaxcredit.defaults._kernels.estimation import (
    climb_and_order,
    encode_within,
    in_order,
    random_starts,
    start_from,
    terms_with_gaps,
    terms_without_gaps,
)
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.inference._analyses.maximize import conclude, usable
from jaxcredit.inference._kernels.climb import highest
from jaxcredit.inference._kernels.devices import lanes_for, map_batch
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.constraints import Constraint, Real
from jaxcredit.inference._model.layout import Coordinates, Fixed, Layout, lay_out, require_values

DISTRIBUTIONS = ("poisson", "negative-binomial")
MAX_REGIMES = 8
_DATES_A_PARAMETER = 4


def fit(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: int = 2,
    distribution: str = "poisson",
    exposure: Any = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    stable: bool = True,
    recursion: str = "printed",
    starts: int | Sequence[SwitchingCounts] | None = None,
    seed: int = 0,
) -> CountFit:
    """Fit the model by quasi-maximum likelihood. Regimes come back in order of mean fitted count.

    Args:
        counts: One count a date; NaN where it is missing.
        covariates: One column a covariate, joined by date if both have dates. See `make_covariates`.
        regimes: The number of regimes.
        distribution: "poisson" or "negative-binomial".
        exposure: The size of the population at risk on each date, in any unit.
        fixed: Parameters to hold, such as `{"contagion[1]": 0}` or `{"persistence": 0}`.
        shared: Fields that are the same in every regime, such as `["persistence", "effects"]`.
        stable: Keep |a| < 1 and |a + b| < 1 in each regime. Outside that region a regime can explode.
        recursion: "printed", or "transposed" to reproduce the paper's tables.
        starts: The number of random starts, by default 40 a regime; or models to start from.
        seed: Sets the starts.
    """
    data = prepare(counts, covariates, exposure)
    result = estimate(data, pose(data, regimes, distribution, fixed, shared, stable, recursion), starts, seed)
    warn(*result._concerns())
    return result


def pose(
    data: CountData,
    regimes: int,
    distribution: str = "poisson",
    fixed: Fixed = (),
    shared: Collection[str] = (),
    stable: bool = True,
    recursion: str = "printed",
) -> Objective:
    """The likelihood to maximise."""
    require_whole(regimes, "regimes", 1, MAX_REGIMES)
    require_choice(distribution, "distribution", DISTRIBUTIONS)
    require_values(fixed)
    if "transition" in shared and regimes > 1:
        raise InputError("transition cannot be shared; intercept, persistence, contagion, effects and dispersion can.")
    zeros = np.zeros(regimes)
    template = SwitchingCounts(
        zeros,
        zeros,
        zeros,
        np.full((regimes, regimes), 1 / regimes),
        None if data.covariates is None else np.zeros((regimes, data.covariates.shape[1])),
        None if distribution == "poisson" else np.ones(regimes),
        recursion=recursion,
    )
    layout, template = lay_out(template, fixed, shared, constraints_for(data, stable))
    _check_fixed(layout, template, stable)
    if data.observed < (needed := _DATES_A_PARAMETER * layout.size):
        raise InputError(
            f"The series is too short: {data.observed} counts for {layout.size} parameters, where {needed} is the "
            "least. Use a longer window, shorter periods, or fewer regimes or covariates."
        )
    return Objective(layout, template, data.arrays(), terms_with_gaps if data.has_gaps else terms_without_gaps)


def estimate(
    data: CountData, objective: Objective, starts: int | Sequence[SwitchingCounts] | None, seed: int
) -> CountFit:
    layout, template = objective.layout, objective.model
    if isinstance(starts, Sequence):
        points = np.stack([_given_start(model, objective) for model in starts])
    else:
        starts = 40 * template.regimes if starts is None else starts
        require_whole(starts, "starts", 1, 100_000)
        points = np.asarray(random_starts(key_from(seed), objective, starts))
    peaks, orders = map_batch(climb_and_order, points, objective, lanes=lanes_for(1))

    # Ordering the regimes must not move a fixed value to another label, if any start allows that.
    keeps_labels = np.array([_keeps_fixed(layout, template, order) for order in orders])
    eligible = keeps_labels & (peaks.status == inference.Status.CONVERGED)
    peak = highest(peaks, eligible | ~eligible.any())
    order = orders[np.argmax((peaks.point == peak.point).all(axis=1))]
    model = in_order(objective, peak.point, order)
    if not _keeps_fixed(layout, template, order):
        objective = _relabelled(objective, model, order)
        held = listing(np.array(layout.names)[objective.layout.fixed])
        warn(IdentificationWarning(f"With the regimes in order of mean count, the fixed parameters are now {held}."))
    peak = peak._replace(point=encode_within(objective.layout, model))
    return usable(conclude(objective, peak, peaks))._extended(CountFit, **data._asdict())


def _given_start(model: SwitchingCounts, objective: Objective) -> Coordinates:
    def shapes(each: Any) -> dict[str, Any]:
        return {name: np.shape(value) for name, value in vars(each).items() if eqx.is_array(value)}

    if not isinstance(model, SwitchingCounts) or shapes(model) != shapes(objective.model):
        raise InputError(f"Each start must be a SwitchingCounts with the fields {shapes(objective.model)}.")
    return start_from(model, objective)


def _reorder(name: str, values: np.ndarray, order: np.ndarray) -> np.ndarray:
    return values[order][:, order] if name == "transition" else values[order]


def _keeps_fixed(layout: Layout, template: SwitchingCounts, order: np.ndarray) -> bool:
    held = {b.name: np.where(b.fixed, np.asarray(getattr(template, b.name)), np.inf) for b in layout.blocks}
    return all(np.array_equal(values, _reorder(name, values, order)) for name, values in held.items())


def _relabelled(objective: Objective, model: SwitchingCounts, order: np.ndarray) -> Objective:
    blocks = objective.layout.blocks
    held = np.concatenate([_reorder(block.name, block.fixed, order).ravel() for block in blocks])
    layout, model = lay_out(
        model,
        [name for name, is_held in zip(objective.layout.names, held, strict=True) if is_held],
        [block.name for block in blocks if block.shared],
        {block.name: block.constraint for block in blocks},
    )
    return Objective(layout, model, objective.data, objective.likelihood)


def constraints_for(data: CountData, stable: bool) -> dict[str, Constraint]:
    constraints: dict[str, Constraint] = {} if stable else {"persistence": Real(), "contagion": Real()}
    if data.covariates is not None:
        constraints["effects"] = Real(1 / data.covariates.std().to_numpy())
    return constraints


def _check_fixed(layout: Layout, template: SwitchingCounts, stable: bool) -> None:
    held = {b.name: np.where(b.fixed, np.asarray(getattr(template, b.name)), np.nan) for b in layout.blocks}
    a, b, rows = held["persistence"], held["contagion"], held["transition"]
    if stable and ((abs(a) >= 1) | (abs(b) >= 2) | (abs(a + b) >= 1)).any():
        raise InputError("The fixed values break |persistence| < 1 or |persistence + contagion| < 1. See stable=False.")
    if (rows < 0).any() or (np.nansum(rows, axis=1) > 1 + 1e-9).any() or (abs(rows.sum(axis=1) - 1) > 1e-9).any():
        raise InputError("The fixed transition probabilities must not be negative, and must let each row sum to 1.")
    if (held.get("dispersion", np.ones(1)) <= 0).any():
        raise InputError("A fixed dispersion must be positive.")
