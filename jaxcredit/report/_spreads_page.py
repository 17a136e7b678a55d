"""The reports of a term-structure fit and of a forward search."""

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.curves import tenor_name
from jaxcredit._base.errors import listing
from jaxcredit.report import _spreads_plots as plots
from jaxcredit.report._page import Page, Plot, Table, fit_summary, records
from jaxcredit.report._style import Shade
from jaxcredit.spreads import ForwardSearch, SpreadFit


def spread_page(fit: SpreadFit, shade: Shade) -> Page:
    noises = listing(
        (
            f"{1e4 * noise:.1f} bp at {tenor_name(years)}"
            for noise, years in zip(fit.model.noise.tolist(), fit.spreads, strict=True)
        ),
        12,
    )
    findings = [
        f"{fit._title()}. On {fit.observations:,} dates the log-likelihood is {fit.log_likelihood:.2f} and the BIC "
        f"{fit.bic:.1f}. The noise is {noises}."
    ]
    summary = fit_summary(fit) | {"maturities": list(fit.spreads.columns), "floored": fit.floored}
    by_date = pd.concat([fit.factors(), fit.predictions().rename(columns=tenor_name)], axis=1).rename_axis("date")
    tables = [
        Table("parameters", fit.table(), "Parameters", printed=True),
        Table("predictions", by_date),
        Table("forecast", fit.forecast().rename_axis(["date", "maturity"])),
    ]
    caption = "Below the spreads, their errors against the filter's one-step predictions."
    plot = Plot("Spreads", caption, lambda: plots.plot_spreads(fit, shade=shade))
    return Page("Credit spreads", fit, findings, summary, [plot], tables, list(fit.warnings))


def search_page(search: ForwardSearch, earlier: ForwardSearch | None, shade: Shade, recovery: float) -> Page:
    page = spread_page(search.fit, shade)
    structure, episodes, order = search.term_structure(recovery=recovery), search.episodes(), search.entry_order()
    latest = search.term_structure(recovery=recovery, date=search.fit.spreads.index[-1])
    five = structure.loc[5.0]
    if len(episodes):
        which = (
            f"The outliers are {listing((calendars.span(*row) for row in episodes[['start', 'end']].to_numpy()), 12)}."
        )
    else:
        which = f"The last dates to join the subset, last first, are {calendars.name_dates(order.index[:-6:-1], 5)}."
    page.findings = [
        search._finding(),
        which,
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
        "recovery": recovery,
        "term_structure": records(structure),
    }
    bands = search.envelope.bands(search.alpha, dates=int(search.subsets.index[-1]))
    page.tables += [
        Table("episodes", episodes, "Episodes"),
        Table("term-structure", structure, f"Typical intensity and default probability, {recovery:.0%} recovery"),
        Table("term-structure-latest", latest),
        Table("entry-order", order),
        Table(
            "search", pd.concat([search.minimum_distance, bands, search.estimates], axis=1).loc[search.estimates.index]
        ),
    ]
    page.plots += _search_plots(search, recovery)
    page.title, page.result, page.warnings = "Outliers in credit spreads", search, list(search.warnings)
    page.saved["envelope.npz"] = search.envelope
    return page


def _search_plots(search: ForwardSearch, recovery: float) -> list[Plot]:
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
        Plot(
            "Intensity term structure",
            f"One curve for each subset from half the dates to the clean sample, with {recovery:.0%} recovery. "
            "Beyond the quoted maturities the curve is the model's extrapolation.",
            lambda: plots.plot_term_structure(search, recovery=recovery),
        ),
    ]
