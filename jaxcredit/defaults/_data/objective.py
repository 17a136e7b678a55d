"""From checked data and the user's options to the likelihood that a fit maximises.

`build_objective` makes a template: a model of the right shapes, whose only values that matter are the fixed ones. It
then maps the template's free parameters to the optimiser's coordinates, and attaches the padded data.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.names import find_name
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._data.options import DISTRIBUTIONS, Distribution
from jaxcredit.defaults._data.plausibility import counts_above_exposure
from jaxcredit.defaults._kernels.estimation import terms_with_gaps, terms_without_gaps
from jaxcredit.defaults._model.switching_counts import REGIME_FIELDS, Recursion, SwitchingCounts
from jaxcredit.inference import Interval, Real
from jaxcredit.inference.internal_kernels import (
    Constraint,
    Context,
    Fixed,
    Objective,
    ParameterMap,
    entry_names,
    map_parameters,
    require_fixed_values,
)

MAX_REGIMES = 8  # the filter's work grows with the square of the number
_MAX_LAG = 366  # a year of daily counts
_FEWEST_COUNTS_A_PARAMETER = 4  # a floor that refuses hopeless fits. A good one needs many more
_STEEPEST_SWITCH = 8.0  # log odds for one standard deviation of a covariate, at which a switch is all but a step
_ROW_SUM_TOLERANCE = 1e-9  # for rounding in fixed transition probabilities


class TooShortError(InputError):
    """The series is too short for this model, though perhaps not for a smaller one."""


class ScaledInterval(Interval):
    """Between `low` and `high` times `scale`."""

    scale: np.ndarray

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        return self.low * self.scale, self.high * self.scale


def build_objective(
    data: CountData,
    regimes: int,
    distribution: Distribution = "poisson",
    *,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    stable: bool = True,
    recursion: Recursion = "printed",
    lags: Sequence[int] = (1,),
    seasonal: float | None = None,
    harmonics: int = 2,
    switching: bool | Sequence[str] = False,
    padded_length: int | None = None,
    constraints: Mapping[str, Constraint] | None = None,
) -> Objective:
    """The likelihood to maximise. The options from `fixed` to `switching` are described in `options`.

    Args:
        padded_length: The length to pad the data to; by default the next standard one.
        constraints: By field, to use in place of the usual ones.

    Raises:
        TooShortError: If there are too few counts for the number of parameters.
    """
    require_whole(regimes, "regimes", 1, MAX_REGIMES)
    require_choice(distribution, "distribution", DISTRIBUTIONS)
    require_fixed_values(fixed)
    if regimes > 1:
        _require_shareable(shared)
    traits = DISTRIBUTIONS[distribution]
    if traits.link == "logit":
        _require_firms(data)
    later_lags = _later_lags(lags)
    moves_transitions = _switching_mask(data, switching) if regimes > 1 else None

    template = SwitchingCounts(
        intercept=np.zeros(regimes),
        persistence=np.zeros(regimes),
        contagion=np.zeros(regimes),
        transition=np.full((regimes, regimes), 1 / regimes),
        effects=None if data.covariates is None else np.zeros((regimes, data.covariates.shape[1])),
        dispersion=np.ones(regimes) if traits.has_dispersion else None,
        recursion=recursion,
        later_contagion=np.zeros((regimes, len(later_lags))) if later_lags else None,
        later_lags=later_lags,
        seasonal=None if seasonal is None else np.zeros(_number_of_waves(seasonal, harmonics, len(data.counts))),
        period=float(seasonal or 12),
        switching=None if moves_transitions is None else np.zeros((regimes - 1, len(moves_transitions))),
        link=traits.link,
    )
    fixed_values: dict[str, Any] = dict(fixed) if isinstance(fixed, Mapping) else {}
    fixed_values |= _terms_left_out(regimes, lags, moves_transitions)
    all_constraints = {**constraints_for(data, template, stable=stable), **(constraints or {})}
    parameter_map, template = map_parameters(template, fixed_values, shared, all_constraints)

    _require_possible_fixed_values(parameter_map, template, stable)
    _require_long_enough(data.observations_after(template._presample), parameter_map.size)
    return _objective_on(data, parameter_map, template, padded_length)


def objective_of_fitted(model: SwitchingCounts, fixed: Collection[str], data: CountData) -> Objective:
    """The likelihood that a fitted model maximises, given the names of its fixed parameters.

    A fit does not record its options, so they are read from its values. A free field that is equal in all regimes was
    shared, and a model inside the stable region is kept there.
    """
    fields = {name: np.asarray(values) for name, values in model._regime_fields().items()}
    partly_fixed = {name.partition("[")[0] for name in fixed}
    shared = [
        name
        for name, values in fields.items()
        if model.regimes > 1 and name not in partly_fixed and (values == values[0]).all()
    ]
    coefficients = [fields[name] for name in _autoregressive_fields(model)]
    partial_sums = np.column_stack(coefficients).cumsum(axis=1)
    stable = bool((abs(partial_sums) < 1).all())
    parameter_map, model = map_parameters(model, fixed, shared, constraints_for(data, model, stable=stable))
    return _objective_on(data, parameter_map, model)


def constraints_for(data: CountData, model: SwitchingCounts, *, stable: bool) -> dict[str, Constraint]:
    """The constraints that replace the model's declared ones, by field.

    A covariate's slopes are searched per standard deviation of it, so that its units do not matter.
    """
    constraints: dict[str, Constraint] = {}
    if not stable:
        constraints = dict.fromkeys(_autoregressive_fields(model), Real())
    if data.covariates is None:
        return constraints

    scale = 1 / data.covariates.std().replace(0, 1).to_numpy()
    constraints["effects"] = Real(scale)
    if model.switching is not None:
        # A covariate that separates the regimes exactly has no finite slope, so the slope is bounded. With more than
        # two regimes it cannot be: relabelling takes differences of slopes, which could leave the bounds.
        bounded = ScaledInterval(-_STEEPEST_SWITCH, _STEEPEST_SWITCH, scale)
        constraints["switching"] = bounded if model.regimes == 2 else Real(scale)
    return constraints


def fixed_entries(parameter_map: ParameterMap, template: SwitchingCounts) -> dict[str, np.ndarray]:
    """Each field's fixed values, with NaN for the entries that are free."""
    return {
        block.name: np.where(block.fixed, np.asarray(getattr(template, block.name)), np.nan)
        for block in parameter_map.blocks
    }


def _objective_on(
    data: CountData, parameter_map: ParameterMap, model: SwitchingCounts, padded_length: int | None = None
) -> Objective:
    likelihood = terms_with_gaps if data.has_gaps else terms_without_gaps
    return Objective(parameter_map, model, data.arrays(model.link, padded_length), likelihood)


def _autoregressive_fields(model: SwitchingCounts) -> list[str]:
    if model.later_lags:
        return ["persistence", "contagion", "later_contagion"]
    return ["persistence", "contagion"]


def _later_lags(lags: Sequence[int]) -> tuple[int, ...]:
    given = np.atleast_1d(lags).tolist()
    for lag in given:
        require_whole(lag, "Each lag", 1, _MAX_LAG)
    return tuple(sorted(set(given) - {1}))


def _number_of_waves(period: float, harmonics: int, length: int) -> int:
    """A cosine and a sine for each harmonic. A cycle of n dates has only n − 1 patterns beside the intercept."""
    require_whole(harmonics, "harmonics", 1)
    if isinstance(period, bool | str) or not 2 <= period <= length / 2:
        raise InputError(
            f"seasonal must be the number of dates in a cycle, such as 12, and from 2 to half of the series' {length} "
            f"dates; got {period!r}."
        )
    return min(2 * harmonics, int(np.ceil(period)) - 1)


def _switching_mask(data: CountData, switching: bool | Sequence[str]) -> Bool[np.ndarray, " covariate"] | None:
    """Which covariates move the transition probabilities; None if none does."""
    if switching is False or (switching is not True and len(switching) == 0):
        return None
    if data.covariates is None:
        raise InputError("Transitions can depend only on covariates, and there are none. Give them with --use.")
    names = data.covariates.columns
    if switching is True:
        return np.ones(len(names), bool)
    return names.isin([find_name(name, names, "covariate") for name in np.atleast_1d(switching).tolist()])


def _terms_left_out(regimes: int, lags: Sequence[int], moves_transitions: np.ndarray | None) -> dict[str, float]:
    """Zeros, by name, for the parameters that the model always has but the options do not ask for."""
    zeros: dict[str, float] = {}
    if 1 not in np.atleast_1d(lags):
        zeros["contagion"] = 0.0
    if moves_transitions is not None:
        shape = (regimes - 1, len(moves_transitions))
        names = np.reshape(entry_names("switching", shape), shape)
        zeros |= dict.fromkeys(names[:, ~moves_transitions].ravel().tolist(), 0.0)
    return zeros


def _require_shareable(shared: Collection[str]) -> None:
    for name in ("transition", "seasonal", "switching"):
        if name in set(shared):
            raise InputError(f"{name} cannot be shared. The fields that can are {', '.join(REGIME_FIELDS)}.")


def _require_firms(data: CountData) -> None:
    """Binomial counts need an exposure that counts firms."""
    if data.exposure is None:
        raise InputError("Binomial counts need the number of firms on each date, in whole numbers: give --exposure.")
    fractional = data.exposure[data.exposure % 1 != 0]
    if len(fractional):
        raise InputError(
            f"The exposure is fractional on {calendars.name_dates(fractional.index)} (first: {fractional.iloc[0]:g}), "
            "perhaps because it is an average over the period. Binomial counts need whole numbers of firms: round it, "
            "or use --distribution poisson, which takes any exposure."
        )
    if excess := counts_above_exposure(data):
        raise InputError(f"{excess} Binomial counts cannot exceed the firms: correct them, or leave them blank.")


def _require_possible_fixed_values(parameter_map: ParameterMap, template: SwitchingCounts, stable: bool) -> None:
    """Free entries are NaN here, so they pass every comparison."""
    fixed = fixed_entries(parameter_map, template)
    a = fixed["persistence"]
    b = fixed["contagion"]
    if stable and ((abs(a) >= 1) | (abs(b) >= 2) | (abs(a + b) >= 1)).any():
        raise InputError(
            "The fixed values break |persistence| < 1 or |persistence + contagion| < 1. Change them, or lift those "
            "limits with --allow-explosive (stable=False)."
        )

    transition = fixed["transition"]
    fixed_part_too_large = np.nansum(transition, axis=1) > 1 + _ROW_SUM_TOLERANCE
    whole_row_wrong = abs(transition.sum(axis=1) - 1) > _ROW_SUM_TOLERANCE
    if (transition < 0).any() or fixed_part_too_large.any() or whole_row_wrong.any():
        raise InputError("The fixed transition probabilities must not be negative, and must let each row sum to 1.")

    if "dispersion" in fixed and (fixed["dispersion"] <= 0).any():
        raise InputError("A fixed dispersion must be positive.")


def _require_long_enough(observations: int, parameters: int) -> None:
    needed = _FEWEST_COUNTS_A_PARAMETER * parameters
    if observations < needed:
        raise TooShortError(
            f"The series is too short: it has {observations} counts, and {parameters} parameters need at least "
            f"{needed}. Use a longer window, shorter periods, or fewer regimes or covariates."
        )
