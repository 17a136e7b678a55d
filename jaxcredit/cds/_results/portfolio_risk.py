"""A portfolio's value and risk, and the hedge that lowers it most."""

from collections.abc import Hashable, Iterable

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_array, key_from
from jaxcredit._base.errors import DataWarning, InputError, JaxcreditWarning, plural
from jaxcredit._base.names import find_name
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels import scenarios
from jaxcredit.cds._kernels.hedging import best_notionals
from jaxcredit.cds._results.hazard_curve import format_amount
from jaxcredit.inference.internal import Result, format_table, percent
from jaxcredit.inference.internal_kernels import on_host

_SHOWN_POSITIONS = 10


class Hedge(Result):
    """The trades that lower a portfolio's expected shortfall most, over its own scenarios.

    The figures after the hedge come from the scenarios that chose it, so with many names they flatter it.

    Attributes:
        trades: A table of positions, to add to the portfolio's: `name`, `notional`, `maturity` and `coupon`. A negative
            notional buys protection. Each is the name's contract nearest to five years, at its par spread.
        value_at_risk: Of the portfolio with those trades.
        expected_shortfall: The same for the expected shortfall.
        unhedged_shortfall: The expected shortfall without them.
    """

    trades: pd.DataFrame
    value_at_risk: float
    expected_shortfall: float
    unhedged_shortfall: float

    def _paragraphs(self) -> list[str]:
        return [
            f"These trades take the expected shortfall from {format_amount(self.unhedged_shortfall)} to "
            f"{format_amount(self.expected_shortfall)}, and the value at risk to {format_amount(self.value_at_risk)}.",
            format_table(self.trades, index=False),
        ]


class PortfolioRisk(Result):
    """A portfolio's value, and what it can lose from a move of the quotes. Amounts are in the notionals' currency.

    Attributes:
        date: The latest date that any name has.
        steps: The horizon of the losses, in dates.
        level: Their confidence level, such as 0.99.
        value: The sum of the positions' clean values.
        value_at_risk: The loss that is exceeded with probability 1 − level. A loss is positive.
        expected_shortfall: The mean loss, given that it exceeds the value at risk.
        contributions: A table with the positions' own index. Beside each one's `name`, `notional`, last day `maturity`
            and `coupon`, it has its `par_spread`, `value`, total `cs01` and `jump_to_default`. `marginal_shortfall` is
            the derivative of the portfolio's shortfall by its notional. `expected_shortfall` is the notional times
            that, and adds up to the whole. A hedge's is negative.
        cs01: By name and quoted maturity in years, the change in value when that par spread rises by 1 bp.
        marginal_risk: By name, for all that have quotes: the last day `maturity` and the `par_spread` of the contract
            nearest to five years, and the `marginal_shortfall` of selling a notional of one in it.
        losses: The portfolio's loss in each scenario.
    """

    date: pd.Timestamp
    steps: int
    level: float
    value: float
    value_at_risk: float
    expected_shortfall: float
    contributions: pd.DataFrame
    cs01: pd.DataFrame
    marginal_risk: pd.DataFrame
    losses: np.ndarray
    _forecast: scenarios.JointForecast  # from which the scenarios are drawn again, since they are far larger
    _contracts: np.ndarray  # each position's, among the forecast's; −1 if its name has defaulted
    _benchmarks: np.ndarray  # each name's contract nearest to five years
    _seed: int
    _cautions: tuple[str, ...]

    @property
    def jumps_to_default(self) -> pd.Series:
        """By name, the change in the portfolio's value if that name defaults today. The largest loss is first."""
        return self.contributions.groupby("name", sort=False)["jump_to_default"].sum().sort_values()

    def shortfall(self, notionals: ArrayLike) -> Scalar:
        """The expected shortfall at other notionals, over the same scenarios. It works under `jit`, `grad` and `vmap`.

        Args:
            notionals: One for each position, in the order of `contributions`.

        Returns:
            A scalar. It is convex and piecewise linear in the notionals, so its second derivative is zero.
        """
        amounts = as_array(notionals, "notionals")
        if amounts.shape != self._contracts.shape:
            raise InputError(
                f"Give one notional for each of the {len(self._contracts)} positions, not {amounts.shape}."
            )
        unit_losses = self._unit_losses()
        is_live = self._contracts >= 0
        by_contract = jnp.zeros(len(unit_losses)).at[self._contracts[is_live]].add(amounts[is_live])
        return scenarios.expected_shortfall(by_contract, unit_losses, self.level)

    @untraced(USE_METHODS)
    def hedge(self, names: Hashable | Iterable[Hashable]) -> Hedge:
        """The trades in some names that lower the expected shortfall most.

        Args:
            names: One name or a list, from those that had quotes. They need have no position.

        Returns:
            The `trades`, with the `value_at_risk` and the `expected_shortfall` that are left.

        Raises:
            FitError: If there is too little history for so many names.
        """
        wanted = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
        chosen = list(dict.fromkeys(find_name(name, self.marginal_risk.index, "name with quotes") for name in wanted))
        if not chosen:
            raise InputError("Give at least one name to hedge with.")
        contracts = self._benchmarks[self.marginal_risk.index.get_indexer(chosen)]
        unit_losses = np.asarray(self._unit_losses())[contracts]
        notionals = best_notionals(self.losses, unit_losses, self.level)
        hedged = on_host(
            scenarios.tail_risk(np.append(1.0, notionals), np.vstack([self.losses, unit_losses]), self.level)
        )
        terms = self.marginal_risk.loc[chosen].rename(columns={"par_spread": "coupon"}).reset_index()
        return Hedge(
            trades=terms.assign(notional=notionals)[["name", "notional", "maturity", "coupon"]],
            value_at_risk=float(np.quantile(hedged.losses, self.level)),
            expected_shortfall=float(hedged.expected_shortfall),
            unhedged_shortfall=self.expected_shortfall,
        )

    def _unit_losses(self) -> Array:
        return scenarios.draw_unit_losses(key_from(self._seed), self._forecast, len(self.losses))

    def _paragraphs(self) -> list[str]:
        largest = largest_contributions(self)[["name", "notional", "maturity", "value", "cs01", "expected_shortfall"]]
        return [describe_portfolio(self), format_table(largest)]

    def _concerns(self) -> list[JaxcreditWarning]:
        return [DataWarning(text) for text in self._cautions]


def describe_portfolio(risk: PortfolioRisk) -> str:
    positions = risk.contributions
    return (
        f"On {calendars.iso(risk.date)} the portfolio of {plural(len(positions), 'position')} in "
        f"{plural(positions['name'].nunique(), 'name')} is worth {format_amount(risk.value)}. Over "
        f"{plural(risk.steps, 'date')} its {percent(risk.level)} value at risk is {format_amount(risk.value_at_risk)}, "
        f"and its expected shortfall {format_amount(risk.expected_shortfall)}."
    )


def largest_contributions(risk: PortfolioRisk) -> pd.DataFrame:
    """The positions that add most to the expected shortfall, or take most from it, from the riskiest down."""
    table = risk.contributions
    by_size = np.argsort(-table["expected_shortfall"].abs().to_numpy(), kind="stable")
    return table.iloc[by_size[:_SHOWN_POSITIONS]].sort_values("expected_shortfall", ascending=False, kind="stable")
