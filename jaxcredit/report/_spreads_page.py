"""The reports of a term-structure fit and of a forward search."""

from collections.abc import Iterator

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import listing, plural
from jaxcredit._base.tenors import benchmark_maturity, tenor_name
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import format_p_value, title_of
from jaxcredit.report import _spreads_plots as plots
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._page import FINDING, NEWS, RECENT, Beside, Page, Plot, fit_summary, records
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Table
from jaxcredit.spreads import CIR, ForwardSearch, SpreadFit
from jaxcredit.spreads.internal import REVERSED, TOO_EARLY


def spread_page(fit: SpreadFit, shade: Shade) -> Page:
    noises = listing(
        (
            f"{1e4 * noise:.1f} bp at {tenor_name(years)}"
            for noise, years in zip(fit.model.noise.tolist(), fit.spreads, strict=True)
        ),
        12,
    )
    errors = f"The noise is {noises}."
    if fit.errors == "robust":
        errors = f"Pricing errors keep {float(fit.model.persistence):.1%} a date, and their usual shock is {noises}."
    findings = [
        f"{title_of(fit)}. On {fit.observations:,} dates the log-likelihood is {fit.log_likelihood:.2f} and the BIC "
        f"{fit.bic:.1f}. {errors}"
    ]
    summary = fit_summary(fit) | {"maturities": list(fit.spreads.columns), "floored": fit.floored, "errors": fit.errors}
    if isinstance(fit.model, CIR):
        summary["feller_ratio"] = ratios = fit.model.feller_ratio.tolist()
        findings.append(
            f"The Feller ratio 2κθ/σ² is {listing((f'{ratio:.3g}' for ratio in ratios), 5)}; below 1 a factor can "
            "reach zero."
        )
    by_date = pd.concat([fit.factors(), fit.predictions().rename(columns=tenor_name)], axis=1).rename_axis("date")
    tables = [
        Table("parameters", fit.table(), "Parameters", printed=True),
        Table("predictions", by_date),
        Table("forecast", fit.forecast().rename_axis(["date", "maturity"])),
    ]
    caption = "Below the spreads, their errors against the filter's one-step predictions."
    plot = Plot("Spreads", caption, lambda: plots.plot_spreads(fit, shade=shade))
    return Page(
        "Credit spreads",
        fit,
        findings,
        summary,
        [plot],
        tables,
        list(fit.warnings),
        dates=fit.spreads.dropna(how="all").index,
    )


def search_page(search: ForwardSearch, beside: Beside, shade: Shade, recovery: float) -> Page:
    page, earlier = spread_page(search.fit, shade), beside.take(ForwardSearch)
    structure, episodes, order = search.term_structure(recovery=recovery), search.episodes(), search.entry_order()
    latest = search.term_structure(recovery=recovery, date=search.fit.spreads.index[-1])
    five = structure.loc[5.0]
    if len(episodes):
        which = (
            f"The outliers are {listing((calendars.span(*row) for row in episodes[['start', 'end']].to_numpy()), 12)}."
        )
    elif search.errors == "robust":
        which = ""
    else:
        which = f"The last dates to join the subset, last first, are {calendars.name_dates(order.index[:-6:-1], 5)}."
    page.findings = [
        search._finding(),
        *filter(None, [which, *_event_findings(search), _outlook(search), search._choice()]),
        *page.findings,
        f"With {recovery:.0%} recovery the typical five-year intensity is {1e4 * five['median']:,.0f} bp a year "
        f"({1e4 * five['lower']:,.0f} to {1e4 * five['upper']:,.0f} along the search), a default probability of "
        f"{five['default_probability_median']:.1%}. On the last date it is {1e4 * latest.loc[5.0, 'median']:,.0f} bp.",
    ]
    if earlier is not None:
        new = search.fit.spreads.index.difference(earlier.fit.spreads.index)
        flagged = calendars.name_dates(new.intersection(search.outliers), 20) or "none"
        page.findings.insert(
            1, f"New dates, with the saved search's settings: {len(new)}. Outliers among them: {flagged}."
        )
    page.summary |= {
        "observations": int(search.subsets.index[-1]),
        "verdict": search.verdict,
        "p_value": search.p_value,
        "replicates": len(search.envelope.curves),
        "outliers": list(search.outliers),
        "episodes": episodes.to_dict("records"),
        "bad_quotes": search.bad_quotes.to_dict("records"),
        "market_moves": search.market_moves.to_dict("records"),
        "negative_intensity": bool(min(structure["median"].min(), latest["median"].min()) < 0),
        "recovery": recovery,
        "term_structure": records(structure),
    }
    bands = search.envelope.bands(search.alpha, dates=int(search.subsets.index[-1]))
    page.tables += [
        Table("episodes", episodes, "Episodes"),
        Table("bad-quotes", search.bad_quotes, "Bad quotes, as decimals"),
        Table("market-moves", search.market_moves, "Market moves, as decimals"),
        Table(
            "cleaned",
            (1e4 * search.cleaned).rename(columns=lambda years: f"{tenor_name(years)} (bp)").rename_axis("date"),
        ),
        Table("term-structure", structure, f"Typical intensity and default probability, {recovery:.0%} recovery"),
        Table("term-structure-latest", latest),
        Table("entry-order", order),
        Table(
            "search", pd.concat([search.minimum_distance, bands, search.estimates], axis=1).loc[search.estimates.index]
        ),
    ]
    if search._doubtful_from() is not None:
        page.tables.append(
            Table("forecast-if-bad-quote", search.forecast(lasting=False).rename_axis(["date", "maturity"]))
        )
    page.plots = [
        page.plots[0]._replace(draw=lambda: plots.plot_spreads(search, shade=shade)),
        *_search_plots(search, recovery),
    ]
    page.title, page.result, page.warnings = "Outliers in credit spreads", search, list(search.warnings)
    page.figures = {name: page.summary[name] for name in ("verdict", "p_value", "errors")}
    page.figures |= {"bad_quotes": len(search.bad_quotes), "market_moves": len(search.market_moves)}
    if len(recent := search.outliers.intersection(search.fit.spreads.index[-RECENT:])):
        page.alerts.append((NEWS + 0.99 - search.p_value, f"Out of line on {calendars.name_dates(recent)}."))
    elif search.verdict != "none" or search._doubtful_from() is not None:
        page.alerts.append(
            (
                FINDING + 0.99 - min(search.p_value, 0.99),
                search._finding() if search.verdict != "none" else "A late jump.",
            )
        )
    page.saved["envelope.npz"] = search.envelope
    if (backtest := beside.take(Backtest)) is not None:
        page.absorb(backtest_page(backtest, shade), "backtest.npz")
    return page


def _event_findings(search: ForwardSearch) -> Iterator[str]:
    bad, moves = search.bad_quotes, search.market_moves
    if len(bad):
        largest = bad.loc[bad["size"].abs().idxmax()]
        yield (
            f"{plural(len(bad), 'bad quote')} came and left, on "
            f"{calendars.name_dates(pd.Index(bad['date'].unique()), 6)}. The largest is the "
            f"{tenor_name(largest['maturity'])} on {calendars.iso(largest['date'])}: "
            f"{1e4 * largest['quote']:,.1f} bp, where we suggest {1e4 * largest['suggested']:,.1f}."
        )
    reversed_moves = moves["status"] == REVERSED
    for own, what in ((moves[~reversed_moves], "stayed"), (moves[reversed_moves], "built up and fell back")):
        if len(own):
            named = (
                f"{calendars.span(move.start, move.end)} ({1e4 * move.largest:+,.0f} bp at "
                f"{tenor_name(move.maturity)}, {format_p_value(move.p_value)})"
                for move in own.sort_values("p_value", kind="stable").itertuples()
            )
            yield (
                f"{plural(len(own), 'market move')} {what}, so the cleaned curves keep "
                f"{'them' if len(own) > 1 else 'it'}: {listing(named, 4)}."
            )


def _outlook(search: ForwardSearch) -> str:
    maturity = benchmark_maturity(search.fit.spreads)
    quotes = search.fit.spreads[maturity].dropna()

    def ahead(lasting: bool) -> str:
        mean, lower, upper = 1e4 * search.forecast(1, lasting=lasting).xs(maturity, level=1).iloc[0]
        return f"{mean:,.0f} bp (95% interval {lower:,.0f} to {upper:,.0f})"

    last = (
        f"The {tenor_name(maturity)} was last quoted at {1e4 * quotes.iloc[-1]:,.0f} bp, on "
        f"{calendars.iso(quotes.index[-1])}."
    )
    if (row := search._doubtful_from()) is None:
        return f"{last} The next date's forecast is {ahead(True)}."
    return (
        f"{last} It is {TOO_EARLY} whether the jump on {calendars.iso(search.fit.spreads.index[row])} lasts. If it "
        f"does, the next date's forecast is {ahead(True)}; if those quotes are bad, {ahead(False)}."
    )


def _search_plots(search: ForwardSearch, recovery: float) -> list[Plot]:
    structure = Plot(
        "Intensity term structure",
        f"One curve for each subset from half the dates to the clean sample, with {recovery:.0%} recovery. "
        "Beyond the quoted maturities the curve is the model's extrapolation.",
        lambda: plots.plot_term_structure(search, recovery=recovery),
    )
    if search.errors == "robust":
        caption = (
            "The evidence that each date is part of a bad quote or a move. Of "
            f"{len(search.envelope.curves):,} clean simulated series, {search.alpha:.0%} cross the alarm line anywhere."
        )
        return [Plot("Every date's distance", caption, lambda: plots.plot_distances(search)), structure]
    redrawn = Plot(
        "Counting the outliers",
        "The envelopes are redrawn for shorter samples. The right one is the largest whose alarm line is not crossed.",
        lambda: plots.plot_redrawn_envelopes(search),
    )
    return [
        Plot(
            "Minimum distance",
            f"The distance of the nearest date outside the subset, against {len(search.envelope.curves):,} searches on "
            f"clean simulated series. Only {search.alpha:.0%} of those cross the alarm line anywhere.",
            lambda: plots.plot_envelope(search),
        ),
        *([redrawn] if len(search.outliers) else []),
        Plot(
            "Every date's distance",
            "Masked outliers stand apart until they join the subset, and then blend in.",
            lambda: plots.plot_distances(search),
        ),
        Plot(
            "Estimates along the search",
            "The dashed line marks the end of the clean sample. On a ridge, parameters swing but the curve stays.",
            lambda: plots.plot_estimates(search),
        ),
        structure,
    ]
