"""The report of a CDS portfolio: its total risk, where that comes from and, where it is given, its backtest."""

from jaxcredit._base.tenors import tenor_name
from jaxcredit.cds import PortfolioBacktest, PortfolioRisk
from jaxcredit.cds.internal import (
    describe_portfolio,
    format_amount,
    largest_contributions,
    portfolio_backtest_finding,
    portfolio_winner,
)
from jaxcredit.report._page import Beside, Page, Plot, records
from jaxcredit.report._portfolio_plots import plot_portfolio, plot_portfolio_backtest
from jaxcredit.report._style import BASIS_POINTS, Shade
from jaxcredit.report._tables import Column, Table

_AMOUNT = "z,.0f"
_SHOWN_JUMPS = 10
_TRADE = 1e6  # the notional for which a marginal risk is shown

_POSITION_COLUMNS = {
    "notional": Column("notional sold", _AMOUNT),
    "par_spread": Column("spread (bp)", ",.1f"),
    "value": Column("value", _AMOUNT),
    "cs01": Column("CS01", _AMOUNT),
    "expected_shortfall": Column("part of the expected shortfall", _AMOUNT),
}
_BACKTEST_COLUMNS = {
    "breach_rate": Column("share of the dates", ".1%"),
    "kupiec": Column("Kupiec's test of their number (p-value)", "p"),
    "christoffersen": Column("Christoffersen's test of independence (p-value)", "p"),
    "quantile_loss": Column("quantile loss (lower is better)", _AMOUNT),
    "p_value": Column("test of no gap (p-value)", "p"),
    "traffic_light": Column("Basel traffic light"),
}


def portfolio_page(risk: PortfolioRisk, beside: Beside, shade: Shade) -> Page:
    fields = ("date", "steps", "level", "value", "value_at_risk", "expected_shortfall")
    summary = {field: getattr(risk, field) for field in fields} | {"contributions": records(risk.contributions)}
    caption = (
        "The loss from a move of all the quotes together; a gain is negative. The end bars hold all the scenarios "
        "beyond them. The names' contributions add up to the expected shortfall, and a hedge's points left."
    )
    page = Page(
        title="A CDS portfolio",
        result=risk,
        findings=[describe_portfolio(risk), _sources_finding(risk)],
        summary={"portfolio": summary},
        plots=[Plot("What the portfolio can lose", caption, lambda: plot_portfolio(risk))],
        tables=[_contributions_table(risk), _jumps_table(risk), _cs01_table(risk), _marginal_table(risk)],
        warnings=list(risk.warnings),
    )
    backtest = beside.take(PortfolioBacktest)
    if backtest is not None:
        page.absorb(portfolio_backtest_page(backtest, shade), "backtest.npz")
    return page


def _sources_finding(risk: PortfolioRisk) -> str:
    by_name = risk.contributions.groupby("name", sort=False)["expected_shortfall"].sum()
    jumps = risk.jumps_to_default
    sentences = [f"A rise of 1 bp in every spread changes its value by {format_amount(risk.cs01.to_numpy().sum())}."]
    if len(by_name) > 1 and by_name.max() > 0:
        sentences.insert(0, f"{by_name.idxmax()} adds most to the shortfall: {format_amount(by_name.max())}.")
    if jumps.iloc[0] < 0:
        sentences.append(
            f"The value at risk leaves out default. The costliest would be that of {jumps.index[0]}, a loss of "
            f"{format_amount(-jumps.iloc[0])}."
        )
    return " ".join(sentences)


def _contributions_table(risk: PortfolioRisk) -> Table:
    view = largest_contributions(risk)[["name", "maturity", *_POSITION_COLUMNS]].set_index("name")
    view["par_spread"] *= BASIS_POINTS
    title = "The positions that add most to the expected shortfall, or take most from it"
    return Table("contributions", risk.contributions, title, printed=True, columns=_POSITION_COLUMNS, view=view)


def _jumps_table(risk: PortfolioRisk) -> Table:
    jumps = risk.jumps_to_default.to_frame()
    columns = {"jump_to_default": Column("change in value on its default", _AMOUNT)}
    return Table("jumps-to-default", jumps, "The costliest defaults", columns=columns, view=jumps.head(_SHOWN_JUMPS))


def _cs01_table(risk: PortfolioRisk) -> Table:
    cs01 = risk.cs01.rename(columns=tenor_name)
    title = "CS01: the change in value when one par spread rises by 1 bp"
    return Table("cs01", cs01, title, columns={tenor: Column(tenor, _AMOUNT) for tenor in cs01})


def _marginal_table(risk: PortfolioRisk) -> Table:
    table = risk.marginal_risk
    view = table.assign(
        par_spread=BASIS_POINTS * table["par_spread"], marginal_shortfall=_TRADE * table["marginal_shortfall"]
    )
    heading = f"change in the shortfall for each {format_amount(_TRADE)} sold"
    columns = _POSITION_COLUMNS | {"marginal_shortfall": Column(heading, _AMOUNT)}
    return Table("marginal-risk", table, "The marginal risk of a small trade", columns=columns, view=view)


def portfolio_backtest_page(backtest: PortfolioBacktest, shade: Shade) -> Page:
    table = backtest.table()
    summary = {
        "holdout_from": backtest.losses.index[0],
        "observations": len(backtest.losses),
        "steps": backtest.steps,
        "level": backtest.level,
        "winner": portfolio_winner(backtest),
        "forecasters": records(table),
    }
    caption = "What today's positions would have lost on past dates, against the value at risk that was forecast then."
    if backtest.steps > 1:
        caption += " The losses overlap, so one move can give several breaches in a row."
    return Page(
        title="A CDS portfolio out of sample",
        result=backtest,
        findings=[portfolio_backtest_finding(backtest)],
        summary={"portfolio_backtest": summary},
        plots=[Plot("Backtest", caption, lambda: plot_portfolio_backtest(backtest, shade=shade))],
        tables=[
            Table("backtest", table, "Backtest: how each forecaster did", columns=_BACKTEST_COLUMNS),
            Table("backtest-losses", backtest.losses.to_frame().join(backtest.value_at_risk)),
        ],
        warnings=list(backtest.warnings),
    )
