"""Quasi-maximum likelihood from many starts.

The likelihood has several local maxima, and is the same under any labelling of the regimes. So a fit optimises from
many starts, keeps the best, and then numbers its regimes by their mean count.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Literal

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import IdentificationWarning, InputError, listing
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._data.counts import CountData, prepare
from jaxcredit.defaults._data.objective import TooShortError, build_objective, fixed_entries
from jaxcredit.defaults._data.options import DISTRIBUTIONS, Distribution, ModelOptions
from jaxcredit.defaults._kernels.estimation import (
    encode_within_bounds,
    model_in_order,
    random_starts,
    regime_order,
    start_at,
)
from jaxcredit.defaults._model.switching_counts import REGIME_FIELDS, Recursion, SwitchingCounts
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.inference.internal import make_fit, warn_of_unused_likelihood
from jaxcredit.inference.internal_kernels import (
    Coordinates,
    Fixed,
    Objective,
    OptimizeResult,
    Status,
    best_result,
    map_parameters,
    optimize_from_starts,
)

StartsOption = int | Sequence[SwitchingCounts] | None

MAX_STARTS = 100_000  # far more than any fit needs; it stops a mistyped number from running for days
_STARTS_A_REGIME = 40  # more starts find a higher maximum more often, and take time in proportion
_AUTO_REGIMES = (1, 2, 3)  # those that the paper compares
_AUTO_DISTRIBUTIONS: tuple[Distribution, ...] = ("poisson", "negative-binomial")


@untraced(USE_MAXIMIZE)
def fit(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array | None = None,
    *,
    regimes: int | Literal["auto"] = 2,
    distribution: Distribution | Literal["auto"] = "poisson",
    exposure: pd.Series | Array | None = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    stable: bool = True,
    recursion: Recursion = "printed",
    starts: StartsOption = None,
    seed: int = 0,
    lags: Sequence[int] = (1,),
    seasonal: float | None = None,
    harmonics: int = 2,
    switching: bool | Sequence[str] = False,
) -> CountFit:
    """Fit the Markov-switching autoregression to default counts, by quasi-maximum likelihood.

    In regime j of a hidden Markov chain, the count Y[t] has the mean exp(η[t]), times any exposure, where

        η[t] = intercept[j] + persistence[j] η[t−1] + contagion[j] log(1 + Y[t−1]) + effects[j] · X[t]

    and X[t] holds the covariates. With an exposure, the last count is divided by it too.

    Args:
        counts: The defaults on each date, as a pandas Series or an array: whole numbers, with NaN where one is missing.
        covariates: One column a covariate, with a value on every date. They are joined to the counts by date if both
            have dates, and otherwise by label or position. `make_covariates` builds them from macro series.
        regimes: The number of regimes, from 1 to 8; or "auto" for the one from 1 to 3 with the lowest BIC.
        distribution: The law of a count given its intensity: "poisson", "negative-binomial", or "auto" for the one of
            those two with the lower BIC. Or "binomial" or "beta-binomial", which need the number of firms as the
            exposure, and give default probabilities.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the number of
            firms.
        fixed: Parameters to hold at given values, by name. `{"contagion[1]": 0}` holds one in the first regime, and
            `{"persistence": 0}` in every regime.
        shared: The fields that take one value in all regimes, such as `["persistence", "effects"]`.
        stable: Whether to keep `|persistence| < 1` and `|persistence + contagion| < 1` in each regime. Outside that
            region a regime can explode.
        recursion: "printed" for the filter as the paper prints it, or "transposed", which reproduces its tables.
        starts: The number of random starting points, by default 40 for each regime; or a list of `SwitchingCounts`
            models to start from.
        seed: Sets the random starting points.
        lags: The lags of the count that enter η, in dates from 1 to 366, such as `[1, 12]`. With a lag above 1, the
            counts up to the longest lag only start the filter.
        seasonal: The number of dates in a seasonal cycle, such as 12 for monthly counts. It adds seasonal terms that
            all regimes share.
        harmonics: How many sine waves make up that cycle. Half the cycle's length allows any pattern.
        switching: The names of the covariates that also move the transition probabilities, or True for all. To have
            them do nothing else, add `fixed={"effects": 0}`.

    Returns:
        The estimates with their standard errors, and methods for the regimes' probabilities, checks of fit, forecasts
        and scenarios. The regimes are numbered by their mean fitted count, lowest first.

    Raises:
        InputError: If the data or an option cannot be used, or there are fewer than four counts for each parameter.
        FitError: If the likelihood is not finite at any start.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.defaults.SwitchingCounts([0.5, 0.3], [-0.5, 0.4], [-0.35, 0.5], [[0.95, 0.05], [0.05, 0.95]])
        >>> counts = truth.simulate(jax.random.key(0), 390).counts
        >>> fit = jc.defaults.fit(counts, regimes=2)
        >>> (fit.contagion_test()["p_value"] < 0.05).tolist()
        [False, True]
        >>> list(fit.forecast(12).columns)
        ['mean', 'lower', 'median', 'upper', 'plug_in', 'regime 1', 'regime 2']
    """
    data = prepare(counts, covariates, exposure)
    if switching and regimes == 1:
        raise InputError("One regime has no transitions. Use two or more, or drop switching.")
    options = ModelOptions(
        fixed=fixed,
        shared=shared,
        stable=stable,
        recursion=recursion,
        lags=lags,
        seasonal=seasonal,
        harmonics=harmonics,
        switching=switching,
    )
    result = fit_lowest_bic(data, regimes, distribution, options, starts=starts, seed=seed)
    warn(*result._concerns())
    return result


def fit_lowest_bic(
    data: CountData,
    regimes: int | Literal["auto"],
    distribution: Distribution | Literal["auto"],
    options: ModelOptions,
    *,
    starts: StartsOption,
    seed: int,
    padded_length: int | None = None,
) -> CountFit:
    """The fit of one model; or, where an argument is "auto", the best of its choices."""
    require_choice(distribution, "distribution", [*DISTRIBUTIONS, "auto"])
    regime_choices = _AUTO_REGIMES if regimes == "auto" else [regimes]
    distributions = _AUTO_DISTRIBUTIONS if distribution == "auto" else [distribution]
    fits = fit_each(data, regime_choices, distributions, options, starts=starts, seed=seed, padded_length=padded_length)
    return min(fits, key=lambda candidate: candidate.bic)


def fit_each(
    data: CountData,
    regime_choices: Sequence[int],
    distributions: Sequence[Distribution],
    options: ModelOptions,
    *,
    starts: StartsOption,
    seed: int,
    padded_length: int | None = None,
) -> Iterator[CountFit]:
    """A fit for each combination that the series is long enough for. It must be long enough for the first."""
    for position, (regimes, distribution) in enumerate(itertools.product(regime_choices, distributions)):
        try:
            objective = build_objective(data, regimes, distribution, padded_length=padded_length, **options)
        except TooShortError:
            if position == 0:
                raise
        else:
            yield estimate(data, objective, starts, seed)


def estimate(data: CountData, objective: Objective, starts: StartsOption, seed: int) -> CountFit:
    """Maximise an objective on `data` from each start, and give the best maximum with its regimes in order."""
    results = optimize_from_starts(objective, _starting_points(objective, starts, seed), describe=regime_order)

    # A fixed value belongs to a numbered regime. Prefer a maximum at which ordering the regimes leaves it there.
    keeps_fixed = np.array([_keeps_fixed_values(objective, order) for order in results.description])
    eligible = keeps_fixed & (results.status == Status.CONVERGED)
    best = best_result(results, eligible if eligible.any() else True)

    order = best.description
    model = model_in_order(objective, best.point, order)
    if not _keeps_fixed_values(objective, order):
        objective = _relabelled(objective, model, order)
        names = listing(np.array(objective.parameter_map.names)[objective.parameter_map.fixed])
        warn(
            IdentificationWarning(
                "Numbering the regimes by their mean count moved a fixed value to another regime, so the fixed "
                f"parameters are now {names}."
            )
        )
    best = best._replace(point=encode_within_bounds(objective.parameter_map, model))
    return make_count_fit(data, objective, best, results)


def make_count_fit(data: CountData, objective: Objective, best: OptimizeResult, results: OptimizeResult) -> CountFit:
    """The fit at `best`, with its covariances and its data. `results` holds every start's."""
    return make_fit(objective, best, results, dates=data.counts.index)._extended(CountFit, **data._asdict())


def _starting_points(objective: Objective, starts: StartsOption, seed: int) -> np.ndarray:
    if isinstance(starts, Sequence):
        return np.stack([_given_start(model, objective) for model in starts])
    count = _STARTS_A_REGIME * objective.model.regimes if starts is None else starts
    require_whole(count, "starts", 1, MAX_STARTS)
    return np.asarray(random_starts(key_from(seed), objective, count))


def _given_start(model: SwitchingCounts, objective: Objective) -> Coordinates:
    required = _field_shapes(objective.model)
    if not isinstance(model, SwitchingCounts) or _field_shapes(model) != required:
        raise InputError(f"Each start must be a SwitchingCounts with these fields and shapes: {required}.")
    warn_of_unused_likelihood(model, "A fit of default counts")
    return start_at(model, objective)


def _field_shapes(model: SwitchingCounts) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in vars(model).items() if eqx.is_array(value)}


def _in_order(name: str, values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """An array in the shape of the field `name`, with its regimes in this order."""
    if name == "transition":
        return values[order][:, order]
    if name in REGIME_FIELDS:
        return values[order]
    return values


def _keeps_fixed_values(objective: Objective, order: np.ndarray) -> bool:
    """Whether the same entries are fixed, at the same values, once the regimes are put in this order."""
    return all(
        np.array_equal(values, _in_order(name, values, order), equal_nan=True)
        for name, values in fixed_entries(objective.parameter_map, objective.model).items()
    )


def _relabelled(objective: Objective, ordered_model: SwitchingCounts, order: np.ndarray) -> Objective:
    """The same likelihood, in which each fixed entry has followed its regime to its new number."""
    blocks = objective.parameter_map.blocks
    is_fixed = np.concatenate([_in_order(block.name, block.fixed, order).ravel() for block in blocks])
    parameter_map, model = map_parameters(
        ordered_model,
        fixed=list(itertools.compress(objective.parameter_map.names, is_fixed)),
        shared=[block.name for block in blocks if block.shared],
        constraints={block.name: block.constraint for block in blocks},
    )
    return Objective(parameter_map, model, objective.data, objective.likelihood)
