"""From the user's options to a likelihood."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.names import find_name
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._kernels.estimation import terms_with_gaps, terms_without_gaps
from jaxcredit.defaults._model.switching_counts import BY_REGIME, SwitchingCounts
from jaxcredit.inference import Interval, Real
from jaxcredit.inference.internal_kernels import (
    Constraint,
    Fixed,
    Objective,
    ParameterMap,
    entry_names,
    map_parameters,
    require_fixed_values,
)

# Each one's link, and whether it has a dispersion.
DISTRIBUTIONS = {
    "poisson": ("log", False),
    "negative-binomial": ("log", True),
    "binomial": ("logit", False),
    "beta-binomial": ("logit", True),
}
MAX_REGIMES, MAX_LAG = 8, 366
_DATES_A_PARAMETER = 4


class TooShortError(InputError):
    """The series is too short for this model, though perhaps not for a smaller one."""


class Bounded(Interval):
    """Between `low` and `high` times `scale`."""

    scale: Any

    def ends(self, context: Any) -> tuple[Any, Any]:
        return self.low * self.scale, self.high * self.scale


def distribution_of(model: SwitchingCounts, dispersed: bool | None = None) -> str:
    """The model's, or its relative with or without a dispersion."""
    wanted = (model.link, model.dispersion is not None if dispersed is None else dispersed)
    return next(name for name, kind in DISTRIBUTIONS.items() if kind == wanted)


def name_of(model: SwitchingCounts) -> str:
    law = distribution_of(model).replace("poisson", "Poisson").replace("negative-", "negative ")
    return f"{model.regimes} {law} regime{'s' * (model.regimes > 1)}"


def terms_of(model: SwitchingCounts) -> dict[str, Any]:
    """The options that give another model the same lags and seasons."""
    seasons = {} if model.seasonal is None else {"seasonal": model.period, "harmonics": -(-len(model.seasonal) // 2)}
    return {"lags": (1, *model.later_lags), **seasons}


def pose(
    data: CountData,
    regimes: int,
    distribution: str = "poisson",
    fixed: Fixed = (),
    shared: Collection[str] = (),
    stable: bool = True,
    recursion: str = "printed",
    *,
    lags: Sequence[int] = (1,),
    seasonal: float | None = None,
    harmonics: int = 2,
    switching: bool | Sequence[str] = False,
    room: int | None = None,
    constraints: dict[str, Constraint] | None = None,
) -> Objective:
    """The likelihood to maximise. `room` is the length to pad the data to."""
    require_whole(regimes, "regimes", 1, MAX_REGIMES)
    require_choice(distribution, "distribution", DISTRIBUTIONS)
    require_fixed_values(fixed)
    held, (link, dispersed) = dict(fixed) if isinstance(fixed, Mapping) else {}, DISTRIBUTIONS[distribution]
    if regimes > 1 and (whole := {"transition", "seasonal", "switching"} & set(shared)):
        raise InputError(f"{whole.pop()} cannot be shared; {', '.join(BY_REGIME)} can.")
    if link == "logit":
        _require_firms(data)
    later, zeros = _later_lags(lags), np.zeros(regimes)
    held |= {} if 1 in np.atleast_1d(lags) else {"contagion": 0.0}
    drivers = _drivers(data, switching) if regimes > 1 else None
    if drivers is not None:
        names = np.reshape(entry_names("switching", (regimes - 1, len(drivers))), (regimes - 1, -1))
        held |= dict.fromkeys(names[:, ~drivers].ravel().tolist(), 0.0)
    template = SwitchingCounts(
        zeros,
        zeros,
        zeros,
        np.full((regimes, regimes), 1 / regimes),
        None if data.covariates is None else np.zeros((regimes, data.covariates.shape[1])),
        np.ones(regimes) if dispersed else None,
        recursion=recursion,
        later_contagion=np.zeros((regimes, len(later))) if later else None,
        later_lags=later,
        seasonal=None if seasonal is None else np.zeros(_waves(seasonal, harmonics, len(data.counts))),
        period=float(seasonal or 12),
        switching=None if drivers is None else np.zeros((regimes - 1, len(drivers))),
        link=link,
    )
    parameter_map, template = map_parameters(
        template, held, shared, constraints_for(data, template, stable) | (constraints or {})
    )
    _check_fixed(parameter_map, template, stable)
    if (counted := int(data.counts.iloc[template._burn_in :].count())) < (
        needed := _DATES_A_PARAMETER * parameter_map.size
    ):
        raise TooShortError(
            f"The series is too short: {counted} counts for {parameter_map.size} parameters, where {needed} is the "
            "least. Use a longer window, shorter periods, or fewer regimes or covariates."
        )
    return Objective(
        parameter_map, template, data.arrays(link, room), terms_with_gaps if data.has_gaps else terms_without_gaps
    )


def pose_at(model: SwitchingCounts, held: Collection[str], data: CountData) -> Objective:
    """The likelihood that a fitted model maximises. Its values show what was shared, and whether it is stable."""
    fields = {name: np.asarray(value) for name in BY_REGIME if (value := getattr(model, name)) is not None}
    shared = [name for name, value in fields.items() if model.regimes > 1 and (value == value[0]).all()]
    shared = [name for name in shared if not any(each.split("[")[0] == name for each in held)]
    sums = np.column_stack([fields[name] for name in ("persistence", "contagion", "later_contagion") if name in fields])
    parameter_map, model = map_parameters(
        model, held, shared, constraints_for(data, model, bool((abs(sums.cumsum(axis=1)) < 1).all()))
    )
    return Objective(
        parameter_map, model, data.arrays(model.link), terms_with_gaps if data.has_gaps else terms_without_gaps
    )


def constraints_for(data: CountData, model: SwitchingCounts, stable: bool) -> dict[str, Constraint]:
    memory = ["persistence", "contagion", *(["later_contagion"] if model.later_lags else [])]
    constraints: dict[str, Constraint] = {} if stable else dict.fromkeys(memory, Real())
    if data.covariates is not None:
        scale = 1 / data.covariates.std().replace(0, 1).to_numpy()
        constraints["effects"] = Real(scale)
        if model.switching is not None:
            # A covariate that parts the regimes exactly has no finite slope. With more regimes, ordering them could
            # move a slope out of any bounds.
            constraints["switching"] = Bounded(-8.0, 8.0, scale) if model.regimes == 2 else Real(scale)
    return constraints


def _require_firms(data: CountData) -> None:
    if data.exposure is None:
        raise InputError("Binomial counts need the number of firms on each date, in whole numbers: give --exposure.")
    if len(fractional := data.exposure[data.exposure % 1 != 0]):
        raise InputError(
            f"The exposure is fractional on {calendars.name_dates(fractional.index)} (first: {fractional.iloc[0]:g}), "
            "as an average over a period is. Binomial counts need whole numbers of firms: round it, or use "
            "--distribution poisson, which takes any exposure."
        )
    if above := data.above_exposure():
        raise InputError(f"{above} Binomial counts cannot be: correct them, or leave them blank.")


def _later_lags(lags: Any) -> tuple[int, ...]:
    for lag in (given := np.atleast_1d(lags).tolist()):
        require_whole(lag, "Each lag", 1, MAX_LAG)
    return tuple(sorted(set(given) - {1}))


def _waves(period: Any, harmonics: int, length: int) -> int:
    require_whole(harmonics, "harmonics", 1)
    if isinstance(period, bool | str) or not 2 <= period <= length / 2:
        raise InputError(
            f"seasonal must be the dates in a cycle, such as 12, from 2 to half of the {length}; got {period!r}."
        )
    return min(2 * harmonics, int(np.ceil(period)) - 1)


def _drivers(data: CountData, switching: Any) -> np.ndarray | None:
    """Which covariates move the transition probabilities."""
    if switching is False or (switching is not True and not len(switching)):
        return None
    if data.covariates is None:
        raise InputError("Transitions can depend only on covariates, and there are none. Give them with --use.")
    names = data.covariates.columns
    if switching is True:
        return np.ones(len(names), bool)
    return names.isin([find_name(name, names, "covariate") for name in np.atleast_1d(switching).tolist()])


def _check_fixed(parameter_map: ParameterMap, template: SwitchingCounts, stable: bool) -> None:
    held = {b.name: np.where(b.fixed, np.asarray(getattr(template, b.name)), np.nan) for b in parameter_map.blocks}
    a, b, rows = held["persistence"], held["contagion"], held["transition"]
    if stable and ((abs(a) >= 1) | (abs(b) >= 2) | (abs(a + b) >= 1)).any():
        raise InputError("The fixed values break |persistence| < 1 or |persistence + contagion| < 1. See stable=False.")
    if (rows < 0).any() or (np.nansum(rows, axis=1) > 1 + 1e-9).any() or (abs(rows.sum(axis=1) - 1) > 1e-9).any():
        raise InputError("The fixed transition probabilities must not be negative, and must let each row sum to 1.")
    if (held.get("dispersion", np.ones(1)) <= 0).any():
        raise InputError("A fixed dispersion must be positive.")
