"""Cumulative defaults under each scenario, and under their mix."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import JaxcreditWarning
from jaxcredit.defaults._data.future import MIX
from jaxcredit.defaults._results.outlook import Paths, flagged
from jaxcredit.inference._results.result import Result, as_text

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
_SHORTFALLS = (0.99, 0.999)


class StressTest(Result):
    """Defaults over the coming dates. With several scenarios, the one named "mix" draws from them by their weights.

    Attributes:
        paths: By scenario and date: the `mean` count, the `cumulative_mean`, and the quantiles of the cumulative count.
        totals: By scenario, for the whole horizon: its `weight`, the `mean`, the quantiles, the expected shortfalls
            beyond 99% and 99.9%, and a `flag` that says why the figures cannot be relied on.
        title: The model that was simulated.
    """

    paths: pd.DataFrame
    totals: pd.DataFrame
    title: str

    def table(self) -> pd.DataFrame:
        return self.totals

    def _finding(self, name: str) -> str:
        row = self.totals.loc[name]
        if row["flag"]:
            return f"{name}: no reliable figure, since {row['flag']}"
        return (
            f"{name}: {row['mean']:,.0f} (90% interval {row['5%']:,.0f} to {row['95%']:,.0f}; {row['99.9%']:,.0f} at "
            f"99.9%, with an expected shortfall of {row['shortfall 99.9%']:,.0f})"
        )

    def _span(self) -> str:
        return calendars.span(*self.paths.index.get_level_values(1)[[0, -1]])

    def _paragraphs(self) -> list[str]:
        return [f"Defaults from {self._span()}, under {self.title}", as_text(self.totals)]

    def _concerns(self) -> list[JaxcreditWarning]:
        flags = self.totals["flag"].drop(MIX, errors="ignore")
        return [
            each for name, flag in flags.items() for each in flagged(f"The scenario {name}, under {self.title},", flag)
        ]


def summarise(drawn: dict[str, Paths], weights: pd.Series, future: pd.Index, title: str) -> StressTest:
    members = {name: pd.Series({name: 1.0}) for name in drawn} | ({MIX: weights[weights > 0]} if len(drawn) > 1 else {})
    paths, totals = {}, {}
    for name, shares in members.items():
        cumulative = np.concatenate([drawn[each].counts for each in shares.index]).cumsum(axis=1)
        chances = np.repeat(shares.to_numpy(), len(cumulative) // len(shares)) * len(shares) / len(cumulative)
        quantiles = np.quantile(cumulative, LEVELS, axis=0, weights=chances, method="inverted_cdf")
        mean = sum(share * drawn[each].intensity.mean(axis=0) for each, share in shares.items())
        by_level = {f"{100 * level:g}%": values for level, values in zip(LEVELS, quantiles, strict=True)}
        paths[name] = pd.DataFrame({"mean": mean, "cumulative_mean": np.cumsum(mean), **by_level}, future)
        totals[name] = {
            "weight": weights.get(name, 1.0),
            "mean": np.sum(mean),
            **{key: values[-1] for key, values in by_level.items()},
        }
        for level in _SHORTFALLS:
            edge = quantiles[LEVELS.index(level), -1]
            excess = np.subtract(cumulative[:, -1], edge, where=cumulative[:, -1] > edge, out=np.zeros(len(chances)))
            totals[name][f"shortfall {100 * level:g}%"] = edge + chances @ excess / (1 - level)
        doubtful = [each for each in shares.index if drawn[each].flag]
        totals[name]["flag"] = drawn[name].flag if name in drawn else f"it holds {doubtful[0]}" if doubtful else ""
    table = pd.DataFrame.from_dict(totals, orient="index").rename_axis("scenario")
    return StressTest(pd.concat(paths, names=["scenario", "date"]), table, title)
