"""Cumulative defaults under each scenario beside its baseline, and under their mix."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import JaxcreditWarning, plural
from jaxcredit.defaults._data.scenarios import MIX, baselines
from jaxcredit.defaults._results.outlook import Paths, flagged
from jaxcredit.defaults._results.wording import count_words
from jaxcredit.inference.internal import Result, format_table

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
_SHORTFALLS = (0.99, 0.999)
_BASELINE_COLUMNS = ("mean", "5%", "50%", "95%", "99.9%")


class StressTest(Result):
    """Defaults over the coming dates. With several scenarios, the one named "mix" draws from them by their weights.

    Each scenario has a baseline under the same model, over the same dates. That is the scenario with "base", "baseline"
    or "central" in its name, or else a path on which the covariates keep their last values.

    Attributes:
        paths: By scenario and date: the `mean` count, the `cumulative_mean`, the quantiles of the cumulative count, and
            its `baseline_median`.
        totals: By scenario, for the whole horizon: its `weight`, the `mean`, the quantiles, the expected shortfalls
            beyond 99% and 99.9%, and a `flag` that says why the figures cannot be relied on. Then the name of its
            `baseline`, with that one's mean and quantiles; the `excess` of its mean over the baseline's; and
            `excess_lower` and `excess_upper`, a 95% interval from the uncertainty of the parameters, if that was asked
            for.
        title: The model that was simulated.
    """

    paths: pd.DataFrame
    totals: pd.DataFrame
    title: str

    def table(self) -> pd.DataFrame:
        return self.totals

    def _difference(self, name: str) -> str:
        """How many more defaults a scenario brings than its baseline."""
        row = self.totals.loc[name]
        # A flagged mean may rest on a few paths, so the medians speak instead.
        centre, measure = ("50%", "in the median") if row["flag"] else ("mean", "on average")
        own, base = row[centre], row[f"baseline {centre}"]
        difference = (
            f"{name} brings {count_words(abs(own - base))} {'more' if own >= base else 'fewer'} defaults than "
            f"{row['baseline']}: {count_words(own)} against {count_words(base)} {measure}."
        )
        return f"{difference} These figures are flagged, since {row['flag']}." if row["flag"] else difference

    def _answer(self, name: str) -> str:
        """That difference, and whether it is more than noise."""
        row = self.totals.loc[name]
        answer = self._difference(name)
        if np.isfinite(row["excess_lower"]):
            certain = row["excess_lower"] > 0 or row["excess_upper"] < 0
            answer += (
                f" The difference is {'more than' if certain else 'no more than'} noise: the 95% interval for "
                f"the scenario's effect is {count_words(row['excess_lower'])} to {count_words(row['excess_upper'])}."
            )
        chance = f"{row['baseline 5%']:,.0f} to {row['baseline 95%']:,.0f}"
        return f"{answer} By chance alone the baseline has a 90% range of {chance}."

    def _finding(self, name: str) -> str:
        row = self.totals.loc[name]
        quantiles = f"90% interval {row['5%']:,.0f} to {row['95%']:,.0f}; {row['99.9%']:,.0f} at 99.9%"
        if row["flag"]:
            return f"{name}: flagged, with a median of {row['50%']:,.0f} ({quantiles})"
        shortfall = f"with an expected shortfall of {row['shortfall 99.9%']:,.0f}"
        return f"{name}: {count_words(row['mean'])} ({quantiles}, {shortfall})"

    def _span(self) -> str:
        dates = self.paths.loc[self.totals.index[0]].index
        return f"{plural(len(dates), calendars.period_name(dates))}, {calendars.span(dates[0], dates[-1])}"

    def _compared(self) -> list[str]:
        """The scenarios to set beside their baselines, the worst first. A file of format 2 has no baselines."""
        if "baseline" not in self.totals:
            return []
        rows = self.totals.drop([MIX, *self.totals["baseline"]], errors="ignore")
        return list(rows["50%"].sort_values(ascending=False, kind="stable").index)

    def _paragraphs(self) -> list[str]:
        heading = f"Defaults over {self._span()}, under {self.title}"
        return [heading, *map(self._answer, self._compared()), format_table(self.totals.drop(columns="flag").T)]

    def _concerns(self) -> list[JaxcreditWarning]:
        flags = self.totals["flag"].drop(MIX, errors="ignore")
        return [
            each for name, flag in flags.items() for each in flagged(f"The scenario {name}, under {self.title},", flag)
        ]


def summarise(drawn: dict[str, Paths], weights: pd.Series, future: pd.Index, title: str, draws: int) -> StressTest:
    """`drawn` has the scenarios that `weights` names, and their baselines. All share their random numbers.

    Path i was simulated at draw i mod `draws` of the parameters; `draws` is 1 if they stayed at their estimates.
    """
    mixes = {name: pd.Series({name: 1.0}) for name in drawn}
    compared = baselines(list(weights.index))
    if len(weights) > 1:
        mixes[MIX] = weights[weights > 0]
        compared[MIX] = max(compared.values(), key=list(weights.index).__contains__)
    laws = {name: _cumulative_law(drawn, shares, future) for name, shares in mixes.items()}

    paths, totals = {}, {}
    for name, baseline in compared.items():
        (by_date, whole), (baseline_by_date, baseline_whole) = laws[name], laws[baseline]
        paths[name] = by_date.assign(baseline_median=baseline_by_date["50%"])
        totals[name] = {
            "weight": weights.get(name, 1.0),
            **whole,
            "flag": _flag(name, mixes[name], drawn, baseline),
            "baseline": baseline,
            **{f"baseline {column}": baseline_whole[column] for column in _BASELINE_COLUMNS},
            **_excess(drawn, mixes[name], drawn[baseline], draws),
        }
    table = pd.DataFrame.from_dict(totals, orient="index").rename_axis("scenario")
    return StressTest(pd.concat(paths, names=["scenario", "date"]), table, title)


def _cumulative_law(
    drawn: dict[str, Paths], shares: pd.Series, future: pd.Index
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Of the scenarios mixed in these shares: its figures by date, and for the whole horizon."""
    cumulative = np.concatenate([drawn[each].counts for each in shares.index]).cumsum(axis=1)
    paths_each = len(cumulative) // len(shares)
    probabilities = np.repeat(shares.to_numpy(), paths_each) / paths_each
    quantiles = np.quantile(cumulative, LEVELS, axis=0, weights=probabilities, method="inverted_cdf")
    by_level = {f"{100 * level:g}%": values for level, values in zip(LEVELS, quantiles, strict=True)}
    mean = sum(share * drawn[each].intensity.mean(axis=0) for each, share in shares.items())

    whole = {"mean": np.sum(mean), **{key: values[-1] for key, values in by_level.items()}}
    total = cumulative[:, -1]
    for level in _SHORTFALLS:
        quantile = quantiles[LEVELS.index(level), -1]
        beyond = np.subtract(total, quantile, where=total > quantile, out=np.zeros(len(total)))
        whole[f"shortfall {100 * level:g}%"] = quantile + probabilities @ beyond / (1 - level)
    return pd.DataFrame({"mean": mean, "cumulative_mean": np.cumsum(mean), **by_level}, future), whole


def _flag(name: str, shares: pd.Series, drawn: dict[str, Paths], baseline: str) -> str:
    doubtful = [each for each in shares.index if drawn[each].flag]
    if doubtful:
        return f"it holds {doubtful[0]}" if name == MIX else drawn[name].flag
    return f"its baseline, {baseline}, is in doubt: {drawn[baseline].flag}" if drawn[baseline].flag else ""


def _excess(drawn: dict[str, Paths], shares: pd.Series, baseline: Paths, draws: int) -> dict[str, float]:
    """The expected defaults beyond the baseline's, and their 95% interval over the draws of the parameters."""
    own = sum(share * drawn[each].intensity.sum(axis=1) for each, share in shares.items())
    with np.errstate(invalid="ignore"):  # exploded paths are infinite, and flagged
        by_path = pd.Series(own - baseline.intensity.sum(axis=1))
        by_draw = by_path.groupby(by_path.index % draws).mean()
        lower, upper = by_draw.quantile([0.025, 0.975], interpolation="nearest") if draws > 1 else (np.nan, np.nan)
        return {"excess": by_path.mean(), "excess_lower": lower, "excess_upper": upper}
