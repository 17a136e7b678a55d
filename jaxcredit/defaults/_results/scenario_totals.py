"""From each scenario's simulated paths to the tables of a `StressTest`.

Every row of those tables is a mixture of scenarios. A single scenario is the mixture that gives it all the weight.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit.defaults._data.scenarios import MIX, UNCHANGED, baselines
from jaxcredit.defaults._results.count_paths import CountPaths
from jaxcredit.defaults._results.stress_test import StressTest

_QUANTILE_LEVELS = {"5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95, "99%": 0.99, "99.9%": 0.999}
_SHORTFALL_LEVELS = ("99%", "99.9%")
_BASELINE_COLUMNS = ("mean", "5%", "50%", "95%", "99.9%")


class _CumulativeDefaults(NamedTuple):
    """The law of the defaults from the first coming date on."""

    by_date: pd.DataFrame  # up to each date
    total: dict[str, float]  # up to the last date


def summarize_scenarios(
    simulated: dict[str, CountPaths], weights: pd.Series, future: pd.Index, title: str, number_of_draws: int
) -> StressTest:
    """Compare each scenario with its baseline.

    Args:
        simulated: The paths of the user's scenarios and of unchanged covariates, all from the same random numbers.
        weights: Of the user's scenarios, by name. They sum to one.
        future: The paths' dates.
        title: The name of the model.
        number_of_draws: Of the parameters. Path i was simulated at draw i modulo this number.
    """
    mixtures = {name: pd.Series({name: 1.0}) for name in simulated}
    baseline_of = baselines(list(weights.index))
    if len(weights) > 1:
        mixtures[MIX] = weights[weights > 0]
        # The mix is compared with the user's own baseline, if there is one.
        baseline_of[MIX] = next((name for name in baseline_of.values() if name != UNCHANGED), UNCHANGED)
    laws = {name: _cumulative_defaults(simulated, mixture, future) for name, mixture in mixtures.items()}

    paths = {}
    totals = {}
    for name, baseline in baseline_of.items():
        paths[name] = laws[name].by_date.assign(baseline_median=laws[baseline].by_date["50%"])
        totals[name] = {
            "weight": weights.get(name, 1.0),
            **laws[name].total,
            "flag": _flag(name, mixtures[name], baseline, simulated),
            "baseline": baseline,
            **{f"baseline {column}": laws[baseline].total[column] for column in _BASELINE_COLUMNS},
            **_excess(simulated, mixtures[name], baseline, number_of_draws),
        }
    return StressTest(
        paths=pd.concat(paths, names=["scenario", "date"]),
        totals=pd.DataFrame.from_dict(totals, orient="index").rename_axis("scenario"),
        title=title,
    )


def _cumulative_defaults(simulated: dict[str, CountPaths], mixture: pd.Series, future: pd.Index) -> _CumulativeDefaults:
    """The paths of all the mixture's scenarios are pooled, and each scenario's weight is spread over its own."""
    cumulative = np.concatenate([simulated[name].counts for name in mixture.index]).cumsum(axis=1)
    paths_a_scenario = len(cumulative) // len(mixture)
    probabilities = np.repeat(mixture.to_numpy(), paths_a_scenario) / paths_a_scenario
    levels = list(_QUANTILE_LEVELS.values())
    by_level = np.quantile(cumulative, levels, axis=0, weights=probabilities, method="inverted_cdf")
    quantiles = dict(zip(_QUANTILE_LEVELS, by_level, strict=True))
    mean = sum(weight * simulated[name].intensity.mean(axis=0) for name, weight in mixture.items())

    total = {"mean": np.sum(mean)}
    total |= {label: by_date[-1] for label, by_date in quantiles.items()}
    for label in _SHORTFALL_LEVELS:
        total[f"shortfall {label}"] = _expected_shortfall(
            cumulative[:, -1], probabilities, quantile=total[label], level=_QUANTILE_LEVELS[label]
        )
    by_date = pd.DataFrame({"mean": mean, "cumulative_mean": np.cumsum(mean), **quantiles}, future)
    return _CumulativeDefaults(by_date, total)


def _expected_shortfall(outcomes: np.ndarray, probabilities: np.ndarray, quantile: float, level: float) -> float:
    """q + E[max(N − q, 0)] / (1 − level), where q is the quantile. This form is right for a discrete N too."""
    # Subtracting only above q avoids ∞ − ∞ where paths exploded.
    exceedances = np.subtract(outcomes, quantile, where=outcomes > quantile, out=np.zeros(len(outcomes)))
    return quantile + probabilities @ exceedances / (1 - level)


def _flag(name: str, mixture: pd.Series, baseline: str, simulated: dict[str, CountPaths]) -> str:
    """A row is flagged if one of its scenarios is, or else if its baseline is."""
    flagged = [scenario for scenario in mixture.index if simulated[scenario].flag]
    if flagged and name == MIX:
        return f"it includes the flagged scenario {flagged[0]}"
    if flagged:
        return simulated[name].flag
    if simulated[baseline].flag:
        return f"its baseline, {baseline}, is in doubt: {simulated[baseline].flag}"
    return ""


def _excess(
    simulated: dict[str, CountPaths], mixture: pd.Series, baseline: str, number_of_draws: int
) -> dict[str, float]:
    """The expected defaults beyond the baseline's, and the 95% range of that number over the draws of the parameters.

    The difference is taken path by path. Paths share their random numbers, so most of the simulation's noise cancels.
    """
    expected = sum(weight * simulated[name].intensity.sum(axis=1) for name, weight in mixture.items())
    with np.errstate(invalid="ignore"):  # exploded paths are infinite, and flagged
        by_path = pd.Series(expected - simulated[baseline].intensity.sum(axis=1))
        excess = {"excess": by_path.mean(), "excess_lower": np.nan, "excess_upper": np.nan}
        if number_of_draws > 1:
            by_draw = by_path.groupby(by_path.index % number_of_draws).mean()
            excess["excess_lower"] = by_draw.quantile(0.025, interpolation="nearest")
            excess["excess_upper"] = by_draw.quantile(0.975, interpolation="nearest")
    return excess
