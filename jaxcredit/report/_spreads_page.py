"""The reports of a term-structure fit and of a search for outliers. The second extends the first."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import listing, plural
from jaxcredit._base.tenors import benchmark_maturity, tenor_name
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import format_p_value, title_of
from jaxcredit.report import _search_plots as search_plots
from jaxcredit.report import _spreads_plots as plots
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._influence import add_influence
from jaxcredit.report._page import FINDING, NEWS, RECENT, Beside, Page, Plot, fit_summary, records
from jaxcredit.report._search_parts import (
    episodes_table,
    history_tables,
    least_fitting_sentence,
    outliers_sentence,
    verdict_summary,
)
from jaxcredit.report._style import BASIS_POINTS, Shade
from jaxcredit.report._tables import Column, Table
from jaxcredit.spreads import CIR, ForwardSearch, SpreadFit
from jaxcredit.spreads.internal import REVERSED, late_jump_date, why_robust
from jaxcredit.statespace.internal import verdict_sentence

_HEADLINE_MATURITY = 5.0  # years: the most traded
_MOST_URGENT = 0.99  # what a p-value of zero adds to an alert's urgency. Below 1, so that it stays within its class


def spread_page(fit: SpreadFit, shade: Shade) -> Page:
    """The report of a fit."""
    page = _fit_page(fit, shade)
    add_influence(page, fit, shade, _volatilities(fit))
    return page


def _volatilities(fit: SpreadFit) -> dict[str, str]:
    """Each factor's σ in words. It sets the forecast's width, and a history says far more of it than of θ or κ."""
    if fit.model.factors == 1:
        return {"sigma": "the volatility"}
    return {f"sigma[{factor}]": f"the volatility of factor {factor}" for factor in range(1, fit.model.factors + 1)}


def _fit_page(fit: SpreadFit, shade: Shade) -> Page:
    findings = [
        f"The model is {title_of(fit)}. On {fit.observations:,} dates its log-likelihood is {fit.log_likelihood:.2f} "
        f"and its BIC {fit.bic:.1f}. {_pricing_errors_sentence(fit)}"
    ]
    summary = fit_summary(fit) | {"maturities": list(fit.spreads.columns), "floored": fit.floored, "errors": fit.errors}
    if isinstance(fit.model, CIR):
        ratios = fit.model.feller_ratio.tolist()
        summary["feller_ratio"] = ratios
        findings.append(
            f"The Feller ratio 2κθ/σ² is {listing((f'{ratio:.3g}' for ratio in ratios), 5)}; below 1 a factor can "
            "reach zero."
        )

    by_date = pd.concat([fit.factors(), fit.predictions().rename(columns=tenor_name)], axis=1).rename_axis("date")
    tables = [
        Table("parameters", fit.table(), "Parameters (theta and noise are decimals: 0.0001 is 1 bp)", printed=True),
        Table("predictions", by_date),
        Table("forecast", fit.forecast().rename_axis(["date", "maturity"])),
    ]
    return Page(
        title="Credit spreads",
        result=fit,
        findings=findings,
        summary=summary,
        plots=[_spreads_plot(fit, shade)],
        tables=tables,
        warnings=list(fit.warnings),
        dates=fit.spreads.dropna(how="all").index,
    )


def _pricing_errors_sentence(fit: SpreadFit) -> str:
    by_maturity = zip(fit.model.noise.tolist(), fit.spreads.columns, strict=True)
    noises = listing((f"{BASIS_POINTS * noise:.1f} bp at {tenor_name(years)}" for noise, years in by_maturity), 12)
    if fit.errors == "paper":
        return f"The standard deviation of the noise is {noises}."
    return (
        f"A pricing error keeps {float(fit.model.persistence):.1%} of its size from one date to the next, and the "
        f"usual shock to it is {noises}."
    )


def _spreads_plot(result: SpreadFit | ForwardSearch, shade: Shade) -> Plot:
    caption = "The quotes and, below them, how far each was from the model's forecast of one date before."
    return Plot("Spreads", caption, lambda: plots.plot_spreads(result, shade=shade))


def search_page(search: ForwardSearch, beside: Beside, shade: Shade, recovery: float) -> Page:
    """The report of a search. Beside it may stand the search that it updates, and a backtest."""
    typical = search.term_structure(recovery=recovery)
    latest = search.term_structure(recovery=recovery, date=search.fit.spreads.index[-1])

    page = _fit_page(search.fit, shade)
    page.title = "Outliers in credit spreads"
    page.result = search
    page.warnings = list(search.warnings)
    page.findings = [
        *_search_findings(search, earlier=beside.take(ForwardSearch)),
        *page.findings,
        _intensity_sentence(typical, latest, recovery),
    ]
    page.summary |= _search_summary(search, typical, latest, recovery)
    page.tables += _search_tables(search, typical, latest, recovery)
    page.plots = [_spreads_plot(search, shade), *_search_plots(search), _term_structure_plot(search, recovery)]
    page.figures = {
        "verdict": search.verdict,
        "p_value": search.p_value,
        "errors": search.errors,
        "bad_quotes": len(search.bad_quotes),
        "market_moves": len(search.market_moves),
    }
    page.alerts += _alerts(search)
    page.saved["envelope.npz"] = search.envelope
    add_influence(page, search.fit, shade, _volatilities(search.fit))

    backtest = beside.take(Backtest)
    if backtest is not None:
        page.absorb(backtest_page(backtest, shade), "backtest.npz")
    return page


def _search_findings(search: ForwardSearch, earlier: ForwardSearch | None) -> Iterator[str]:
    yield verdict_sentence(search)
    if earlier is not None:
        new_dates = search.fit.spreads.index.difference(earlier.fit.spreads.index)
        flagged = calendars.name_dates(new_dates.intersection(search.outliers), 20) or "none"
        yield f"New dates, with the saved search's settings: {len(new_dates)}. Outliers among them: {flagged}."

    if len(search.outliers):
        yield outliers_sentence(search)
    elif search.errors == "paper":
        yield least_fitting_sentence(search)

    if len(search.bad_quotes):
        yield _bad_quotes_sentence(search.bad_quotes)
    moves = search.market_moves
    is_surge = moves["status"] == REVERSED
    if not is_surge.all():
        yield _moves_sentence(moves[~is_surge], "stayed")
    if is_surge.any():
        yield _moves_sentence(moves[is_surge], "built up and fell back")

    yield _forecast_sentence(search)
    if why_robust(search):
        yield why_robust(search)


def _bad_quotes_sentence(bad_quotes: pd.DataFrame) -> str:
    dates = calendars.name_dates(pd.Index(bad_quotes["date"].unique()), 6)
    largest = bad_quotes.loc[bad_quotes["size"].abs().idxmax()]
    return (
        f"{plural(len(bad_quotes), 'bad quote')} left the curve and came back, on {dates}. The largest error is in the "
        f"{tenor_name(largest['maturity'])} on {calendars.iso(largest['date'])}: it was quoted at "
        f"{BASIS_POINTS * largest['quote']:,.1f} bp, and we suggest {BASIS_POINTS * largest['suggested']:,.1f} bp."
    )


def _moves_sentence(moves: pd.DataFrame, what_they_did: str) -> str:
    strongest_first = (
        f"{calendars.span(move.start, move.end)} ({BASIS_POINTS * move.largest:+,.0f} bp at "
        f"{tenor_name(move.maturity)}, {format_p_value(move.p_value)})"
        for move in moves.sort_values("p_value", kind="stable").itertuples()
    )
    pronoun = "them" if len(moves) > 1 else "it"
    return (
        f"{plural(len(moves), 'market move')} {what_they_did}, so the cleaned curves keep {pronoun}: "
        f"{listing(strongest_first, 4)}."
    )


def _forecast_sentence(search: ForwardSearch) -> str:
    maturity = benchmark_maturity(search.fit.spreads)
    quotes = search.fit.spreads[maturity].dropna()

    def forecast(lasting: bool) -> str:
        next_date = BASIS_POINTS * search.forecast(1, lasting=lasting).xs(maturity, level=1).iloc[0]
        return f"{next_date['mean']:,.0f} bp (95% interval {next_date['lower']:,.0f} to {next_date['upper']:,.0f})"

    last_quote = (
        f"The {tenor_name(maturity)} was last quoted at {BASIS_POINTS * quotes.iloc[-1]:,.0f} bp, on "
        f"{calendars.iso(quotes.index[-1])}."
    )
    jump_date = late_jump_date(search)
    if jump_date is None:
        return f"{last_quote} The next date's forecast is {forecast(lasting=True)}."
    return (
        f"{last_quote} It is too early to tell whether the jump on {calendars.iso(jump_date)} lasts. If it does, the "
        f"next date's forecast is {forecast(lasting=True)}; if those quotes are bad, {forecast(lasting=False)}."
    )


def _intensity_sentence(typical: pd.DataFrame, latest: pd.DataFrame, recovery: float) -> str:
    five_years = typical.loc[_HEADLINE_MATURITY]
    in_bp = BASIS_POINTS * five_years
    return (
        f"With {recovery:.0%} recovery the typical five-year default intensity is {in_bp['median']:,.0f} bp a year "
        f"({in_bp['lower']:,.0f} to {in_bp['upper']:,.0f}, depending on which dates are used), which gives a "
        f"risk-neutral probability of {five_years['default_probability_median']:.1%} of default within five years. On "
        f"the last date the intensity is {BASIS_POINTS * latest.loc[_HEADLINE_MATURITY, 'median']:,.0f} bp."
    )


def _search_summary(
    search: ForwardSearch, typical: pd.DataFrame, latest: pd.DataFrame, recovery: float
) -> dict[str, Any]:
    return {
        **verdict_summary(search),
        "bad_quotes": search.bad_quotes.to_dict("records"),
        "market_moves": search.market_moves.to_dict("records"),
        "negative_intensity": bool(min(typical["median"].min(), latest["median"].min()) < 0),
        "recovery": recovery,
        "term_structure": records(typical),
    }


def _search_tables(search: ForwardSearch, typical: pd.DataFrame, latest: pd.DataFrame, recovery: float) -> list[Table]:
    cleaned = (BASIS_POINTS * search.cleaned).rename(columns=lambda years: f"{tenor_name(years)} (bp)")
    tables = [
        episodes_table(search, "greatest evidence" if search.errors == "robust" else "largest squared distance"),
        _bad_quotes_table(search.bad_quotes),
        _moves_table(search.market_moves),
        Table("cleaned", cleaned.rename_axis("date")),
        _term_structure_table(typical, recovery),
        Table("term-structure-latest", latest),
        *history_tables(search),
    ]
    if late_jump_date(search) is not None:
        tables.append(Table("forecast-if-bad-quote", search.forecast(lasting=False).rename_axis(["date", "maturity"])))
    return tables


def _for_reading(frame: pd.DataFrame, spread_columns: list[str]) -> pd.DataFrame:
    """The table with its maturities as tenors, such as 5Y, and these columns in basis points."""
    in_basis_points = {name: BASIS_POINTS * frame[name] for name in spread_columns}
    return frame.assign(maturity=frame["maturity"].map(tenor_name), **in_basis_points)


def _bad_quotes_table(bad_quotes: pd.DataFrame) -> Table:
    columns = {
        "quote": Column("quote (bp)", ",.1f"),
        "suggested": Column("suggested value (bp)", ",.1f"),
        "size": Column("error (bp)", "+,.1f"),
    }
    view = _for_reading(bad_quotes, list(columns))[["date", "maturity", *columns]]
    return Table("bad-quotes", bad_quotes, "Bad quotes", columns=columns, view=view)


def _moves_table(moves: pd.DataFrame) -> Table:
    columns = {
        "start": Column("first date"),
        "end": Column("last date"),
        "size": Column("mean change (bp)", "+,.1f"),
        "maturity": Column("maturity that moved most"),
        "largest": Column("its change (bp)", "+,.1f"),
    }
    return Table("market-moves", moves, "Market moves", columns=columns, view=_for_reading(moves, ["size", "largest"]))


def _term_structure_table(typical: pd.DataFrame, recovery: float) -> Table:
    intensities = {
        "median": Column("median intensity (bp a year)", ",.0f"),
        "lower": Column("lowest (bp)", ",.0f"),
        "upper": Column("highest (bp)", ",.0f"),
    }
    probabilities = {
        "default_probability_median": Column("median default probability", ".1%"),
        "default_probability_lower": Column("lowest", ".1%"),
        "default_probability_upper": Column("highest", ".1%"),
    }
    columns = intensities | probabilities
    view = _for_reading(typical.reset_index(), list(intensities))[["maturity", *columns]]
    title = f"Typical intensity and default probability over the subsets of dates, {recovery:.0%} recovery"
    return Table("term-structure", typical, title, columns=columns, view=view)


def _alerts(search: ForwardSearch) -> list[tuple[float, str]]:
    """Why a book should draw attention to this name. A smaller p-value is more urgent."""
    recent_outliers = search.outliers.intersection(search.fit.spreads.index[-RECENT:])
    if len(recent_outliers):
        return [(NEWS + _MOST_URGENT - search.p_value, f"Out of line on {calendars.name_dates(recent_outliers)}.")]
    urgency = FINDING + _MOST_URGENT - min(search.p_value, _MOST_URGENT)
    if search.verdict != "none":
        return [(urgency, verdict_sentence(search))]
    jump_date = late_jump_date(search)
    if jump_date is not None:
        return [(urgency, f"The jump on {calendars.iso(jump_date)} may be a move or a bad quote.")]
    return []


def _search_plots(search: ForwardSearch) -> Iterator[Plot]:
    replicates = len(search.envelope.curves)
    if search.errors == "robust":
        yield Plot(
            "Evidence by date",
            "The evidence that each date is part of a bad quote or a market move, scaled so that a clean series "
            f"seldom passes 1. Of {replicates:,} clean simulated series, {search.alpha:.0%} cross the alarm line "
            "anywhere.",
            lambda: search_plots.plot_distances(search),
        )
        return
    yield search_plots.envelope_plot(search)
    if len(search.outliers):
        yield Plot(
            "Counting the outliers",
            "The bands are redrawn as if the sample were shorter. On the right it has no outlier, and the curve stays "
            "below the alarm line. On the left it has one date more, and the curve crosses the line.",
            lambda: search_plots.plot_redrawn_envelopes(search),
        )
    yield search_plots.distances_plot(search)
    yield Plot(
        "Estimates along the search",
        "Any outliers join after the dashed line. Parameters that the data cannot tell apart, such as theta and the "
        "risk premium, may swing together while the fitted curve stays the same.",
        lambda: search_plots.plot_estimates(search),
    )


def _term_structure_plot(search: ForwardSearch, recovery: float) -> Plot:
    return Plot(
        "Intensity term structure",
        f"The mean default intensity to each maturity, with {recovery:.0%} recovery. There is one curve for each "
        "subset of the dates, from the half that fit best to all but the outliers. Beyond the quoted maturities the "
        "curve is the model's extrapolation.",
        lambda: plots.plot_term_structure(search, recovery=recovery),
    )
