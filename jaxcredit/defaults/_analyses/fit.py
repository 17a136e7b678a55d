"""Quasi-maximum likelihood from many starts."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxcredit import inference
from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import IdentificationWarning, InputError, listing
from jaxcredit._base.notes import warn
from jaxcredit.defaults._data.counts import CountData, prepare
from jaxcredit.defaults._data.design import DISTRIBUTIONS, TooShortError, pose
from jaxcredit.defaults._kernels.estimation import (
    encode_within,
    in_order,
    random_starts,
    regime_order,
    start_from,
)
from jaxcredit.defaults._model.switching_counts import BY_REGIME, SwitchingCounts
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.inference.internal import make_fit
from jaxcredit.inference.internal_kernels import (
    Coordinates,
    Fixed,
    Objective,
    ParameterMap,
    best_result,
    map_parameters,
    optimize_from_starts,
)

_MOST_CHOSEN = 3  # regimes


def fit(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: int | str = 2,
    distribution: str = "poisson",
    exposure: Any = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    stable: bool = True,
    recursion: str = "printed",
    starts: int | Sequence[SwitchingCounts] | None = None,
    seed: int = 0,
    lags: Sequence[int] = (1,),
    seasonal: float | None = None,
    harmonics: int = 2,
    switching: bool | Sequence[str] = False,
) -> CountFit:
    """Fit the model by quasi-maximum likelihood. Regimes come back in order of mean fitted count.

    Args:
        counts: One count a date; NaN where it is missing.
        covariates: One column a covariate, joined by date if both have dates. See `make_covariates`.
        regimes: The number of regimes, or "auto" for the lowest BIC from 1 to 3.
        distribution: "poisson", "negative-binomial", or "auto" for the one of those with the lower BIC. Or "binomial"
            or "beta-binomial", which give default probabilities.
        exposure: The size of the population at risk on each date, in any unit; for binomial counts, the firms.
        fixed: Parameters to hold, such as `{"contagion[1]": 0}` or `{"persistence": 0}`.
        shared: Fields that are the same in every regime, such as `["persistence", "effects"]`.
        stable: Keep |a| < 1 and |a + b| < 1 in each regime. Outside that region a regime can explode.
        recursion: "printed", or "transposed" to reproduce the paper's tables.
        starts: The number of random starts, by default 40 a regime; or models to start from.
        seed: Sets the starts.
        lags: The lags of the count, such as `[1, 12]`. With one above 1, the counts up to the last only start the
            filter.
        seasonal: The dates in a cycle, such as 12, for seasonal terms that all regimes share.
        harmonics: How many sine waves make up that cycle; half its length gives any pattern.
        switching: The covariates that move the transition probabilities, or True for all. To have them do nothing
            else, add `fixed={"effects": 0}`.
    """
    data = prepare(counts, covariates, exposure)
    options: dict[str, Any] = {"fixed": fixed, "shared": shared, "stable": stable, "recursion": recursion}
    options |= {"lags": lags, "seasonal": seasonal, "harmonics": harmonics, "switching": switching}
    if switching and regimes == 1:
        raise InputError("One regime has no transitions. Use two or more, or drop switching.")
    result = best_of(data, regimes, distribution, starts, seed, options)
    warn(*result._concerns())
    return result


def best_of(
    data: CountData, regimes: Any, distribution: str, starts: Any, seed: int, options: dict[str, Any]
) -> CountFit:
    require_choice(distribution, "distribution", [*DISTRIBUTIONS, "auto"])
    counts = range(1, _MOST_CHOSEN + 1) if regimes == "auto" else [regimes]
    laws = ["poisson", "negative-binomial"] if distribution == "auto" else [distribution]
    return min(fit_each(data, counts, laws, starts, seed, options), key=lambda fit: fit.bic)


def fit_each(
    data: CountData,
    regimes: Sequence[int],
    distributions: Sequence[str],
    starts: Any,
    seed: int,
    options: dict[str, Any],
) -> Iterator[CountFit]:
    """The first must suit the series' length. Larger models that do not are left out."""
    for number, (count, distribution) in enumerate(itertools.product(regimes, distributions)):
        try:
            objective = pose(data, count, distribution, **options)
        except TooShortError:
            if not number:
                raise
        else:
            yield estimate(data, objective, starts, seed)


def estimate(
    data: CountData, objective: Objective, starts: int | Sequence[SwitchingCounts] | None, seed: int
) -> CountFit:
    parameter_map, template = objective.parameter_map, objective.model
    if isinstance(starts, Sequence):
        points = np.stack([_given_start(model, objective) for model in starts])
    else:
        starts = 40 * template.regimes if starts is None else starts
        require_whole(starts, "starts", 1, 100_000)
        points = np.asarray(random_starts(key_from(seed), objective, starts))
    peaks = optimize_from_starts(objective, points, describe=regime_order)

    # Ordering the regimes must not move a fixed value to another label, if any start allows that.
    keeps_labels = np.array([_keeps_fixed(parameter_map, template, order) for order in peaks.description])
    eligible = keeps_labels & (peaks.status == inference.Status.CONVERGED)
    peak = best_result(peaks, eligible | ~eligible.any())
    order = peak.description
    model = in_order(objective, peak.point, order)
    if not _keeps_fixed(parameter_map, template, order):
        objective = _relabelled(objective, model, order)
        held = listing(np.array(parameter_map.names)[objective.parameter_map.fixed])
        warn(IdentificationWarning(f"With the regimes in order of mean count, the fixed parameters are now {held}."))
    peak = peak._replace(point=encode_within(objective.parameter_map, model))
    return make_fit(objective, peak, peaks)._extended(CountFit, **data._asdict())


def _given_start(model: SwitchingCounts, objective: Objective) -> Coordinates:
    def shapes(each: Any) -> dict[str, Any]:
        return {name: np.shape(value) for name, value in vars(each).items() if eqx.is_array(value)}

    if not isinstance(model, SwitchingCounts) or shapes(model) != shapes(objective.model):
        raise InputError(f"Each start must be a SwitchingCounts with the fields {shapes(objective.model)}.")
    return start_from(model, objective)


def _reorder(name: str, values: np.ndarray, order: np.ndarray) -> np.ndarray:
    return values[order][:, order] if name == "transition" else values[order] if name in BY_REGIME else values


def _keeps_fixed(parameter_map: ParameterMap, template: SwitchingCounts, order: np.ndarray) -> bool:
    held = {b.name: np.where(b.fixed, np.asarray(getattr(template, b.name)), np.inf) for b in parameter_map.blocks}
    return all(np.array_equal(values, _reorder(name, values, order)) for name, values in held.items())


def _relabelled(objective: Objective, model: SwitchingCounts, order: np.ndarray) -> Objective:
    blocks = objective.parameter_map.blocks
    held = np.concatenate([_reorder(block.name, block.fixed, order).ravel() for block in blocks])
    parameter_map, model = map_parameters(
        model,
        [name for name, is_held in zip(objective.parameter_map.names, held, strict=True) if is_held],
        [block.name for block in blocks if block.shared],
        {block.name: block.constraint for block in blocks},
    )
    return Objective(parameter_map, model, objective.data, objective.likelihood)
