"""Cumulative defaults under each scenario beside its baseline, and the sentences that say what they show."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import JaxcreditWarning, plural
from jaxcredit.defaults._data.scenarios import MIX
from jaxcredit.defaults._results.reliability import flag_warnings
from jaxcredit.defaults._results.wording import count_words
from jaxcredit.inference.internal import Result, format_table


class StressTest(Result):
    """The defaults over the coming dates under each scenario.

    With several scenarios there is one more, named "mix", which draws from them by their weights.

    Each scenario has a baseline under the same model, dates and random numbers. That is the scenario with "base",
    "baseline" or "central" in its name, or else a path on which the covariates keep their last values.

    Attributes:
        paths: Numbers of defaults, indexed by `scenario` and `date`. `mean` is the expected count on that date. The
            other columns describe the total up to that date: `cumulative_mean`; the quantiles `5%`, `25%`, `50%`,
            `75%`, `95%`, `99%` and `99.9%`; and the `baseline_median`.
        totals: The total defaults over all the dates, indexed by `scenario`. The columns are its `weight` in the mix;
            the `mean`; the quantiles from `5%` to `99.9%`; `shortfall 99%` and `shortfall 99.9%`, the mean of the
            worst 1% and 0.1% of outcomes; and a `flag`, which says why the figures cannot be relied on, or is empty.
            Then come the name of its `baseline`, with `baseline mean`, `baseline 5%`, `baseline 50%`, `baseline 95%`
            and `baseline 99.9%`; and the `excess` of its mean over the baseline's. `excess_lower` and `excess_upper`
            are a 95% interval for that excess, from the uncertainty of the parameters; NaN if that was left out.
        title: The name of the model that was simulated, such as "2 Poisson regimes".
    """

    paths: pd.DataFrame
    totals: pd.DataFrame
    title: str

    def table(self) -> pd.DataFrame:
        """The total defaults under each scenario.

        Returns:
            The table `totals`, indexed by `scenario`, in numbers of defaults over all the dates. It has the scenario's
            `weight`, `mean`, quantiles (`5%` to `99.9%`), expected shortfalls (`shortfall 99%`, `shortfall 99.9%`) and
            `flag`; the name of its `baseline`, with that one's mean and quantiles (`baseline mean`, `baseline 5%` to
            `baseline 99.9%`); and the `excess` of its mean over the baseline's, with a 95% interval from
            `excess_lower` to `excess_upper`.
        """
        return self.totals

    def _paragraphs(self) -> list[str]:
        return [
            f"Defaults over {stress_horizon(self)}, under {self.title}",
            *(scenario_answer(self, name) for name in stressed_scenarios(self)),
            format_table(self.totals.drop(columns="flag").T),
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns: list[JaxcreditWarning] = []
        for name, flag in self.totals["flag"].drop(MIX, errors="ignore").items():
            concerns += flag_warnings(f"The scenario {name}, under {self.title},", flag)
        return concerns


def stress_horizon(stress: StressTest) -> str:
    """Such as "8 quarters, 2024-01-01 to 2025-10-01"."""
    dates = stress.paths.loc[stress.totals.index[0]].index
    return f"{plural(len(dates), calendars.period_name(dates))}, {calendars.span(dates[0], dates[-1])}"


def stressed_scenarios(stress: StressTest) -> list[str]:
    """The scenarios that are neither a baseline nor the mix, the one with the highest median first."""
    if "baseline" not in stress.totals:  # a result that was saved in format 2
        return []
    stressed = stress.totals.drop([MIX, *stress.totals["baseline"]], errors="ignore")
    return list(stressed["50%"].sort_values(ascending=False, kind="stable").index)


def is_more_than_noise(stress: StressTest, name: str) -> bool | None:
    """Whether the interval of a scenario's excess leaves out zero; None if it has no interval."""
    row = stress.totals.loc[name]
    if not np.isfinite(row["excess_lower"]):
        return None
    return bool(row["excess_lower"] > 0 or row["excess_upper"] < 0)


def scenario_difference(stress: StressTest, name: str) -> str:
    """How many more defaults a scenario brings than its baseline. The sentence starts with the scenario's name."""
    row = stress.totals.loc[name]
    if row["flag"]:  # its mean may rest on a few paths
        column = "50%"
        measure = "in the median"
        caution = f" These figures are flagged, since {row['flag']}."
    else:
        column = "mean"
        measure = "on average"
        caution = ""
    stressed = row[column]
    baseline = row[f"baseline {column}"]
    direction = "more" if stressed >= baseline else "fewer"
    return (
        f"{name} brings {count_words(abs(stressed - baseline))} {direction} defaults than {row['baseline']}: "
        f"{count_words(stressed)} against {count_words(baseline)} {measure}.{caution}"
    )


def scenario_answer(stress: StressTest, name: str) -> str:
    """That difference, and whether it is more than noise."""
    row = stress.totals.loc[name]
    sentences = [scenario_difference(stress, name)]
    significant = is_more_than_noise(stress, name)
    if significant is not None:
        verdict = "more than noise" if significant else "no more than noise"
        sentences.append(
            f"The difference is {verdict}: given the uncertainty of the parameters, the 95% interval for the expected "
            f"extra defaults is {count_words(row['excess_lower'])} to {count_words(row['excess_upper'])}."
        )
    sentences.append(
        f"For scale, the baseline's own total falls between {row['baseline 5%']:,.0f} and {row['baseline 95%']:,.0f} "
        "with 90% probability."
    )
    return " ".join(sentences)


def scenario_total(stress: StressTest, name: str) -> str:
    """A scenario's total and its tail, as an item for a list."""
    row = stress.totals.loc[name]
    quantiles = f"90% interval {row['5%']:,.0f} to {row['95%']:,.0f}; 99.9% point {row['99.9%']:,.0f}"
    if row["flag"]:
        return f"{name}: flagged, with a median of {row['50%']:,.0f} ({quantiles})"
    shortfall = f"with an expected shortfall of {row['shortfall 99.9%']:,.0f}"
    return f"{name}: {count_words(row['mean'])} ({quantiles}, {shortfall})"
