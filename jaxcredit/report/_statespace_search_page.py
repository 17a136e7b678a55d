"""The report of a forward search with a user's model. It extends that of the fit without the outliers."""

import dataclasses

import numpy as np
import pandas as pd

from jaxcredit.report._page import FINDING, Beside, Page, Plot, records
from jaxcredit.report._search_parts import (
    episodes_table,
    history_tables,
    least_fitting_sentence,
    outliers_sentence,
    verdict_summary,
)
from jaxcredit.report._search_plots import distances_plot, envelope_plot, plot_estimates
from jaxcredit.report._statespace_page import own_fit_page, when
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Column, Table, format_cell
from jaxcredit.statespace import ForwardSearch, StateSpaceFit
from jaxcredit.statespace.internal import NONE, by_series, smoothed_std_dev, verdict_sentence

_MOST_DESCRIBED = 3  # outliers in the findings. The table has the rest
_OTHER_DATES = "the other dates"
_OTHER_SERIES = "the other series"
_LAST_IS_OUTLIER = (
    "The last observation is an outlier, and it is too early to tell whether that move lasts. The last state and the "
    "forecast assume that it does not."
)
_OUTLIER_COLUMNS = {
    "series": Column("series furthest out"),
    "std_devs": Column("in standard deviations", "+.1f"),
    "judged_by": Column("expected from"),
}


def own_search_page(search: ForwardSearch, beside: Beside, shade: Shade, forecast: pd.DataFrame | None) -> Page:
    page = own_fit_page(search, beside, shade, forecast)
    page.title = f"Outliers under the model {type(search.model).__name__}"
    page.summary |= verdict_summary(search)
    findings = [verdict_sentence(search)]
    if len(search.outliers):
        furthest = _furthest_out(search.fit)
        findings += [
            f"{outliers_sentence(search)} The estimates, states and forecast leave out every outlier.",
            _sizes_finding(search, furthest),
        ]
        if page.dates is not None and page.dates[-1] in search.outliers:
            findings.append(_LAST_IS_OUTLIER)
        page.summary["furthest_out"] = records(furthest)
        page.tables.insert(0, Table("outliers", furthest, "Outliers", printed=True, columns=_OUTLIER_COLUMNS))
    else:
        findings.append(least_fitting_sentence(search))
    page.findings = [*findings, *page.findings]
    page.tables += [
        episodes_table(search, "largest squared distance"),
        Table("cleaned", by_series(search.cleaned).rename_axis(search.fit.data.index.name or "date")),
        *history_tables(search),
    ]
    estimates_caption = "Any outliers join after the dashed line. A jump there shows what they do to that estimate."
    page.plots[1:1] = [  # after the data
        envelope_plot(search),
        distances_plot(search),
        Plot("Estimates along the search", estimates_caption, lambda: plot_estimates(search)),
    ]
    page.figures |= {"verdict": search.verdict, "p_value": search.p_value}
    if search.verdict != NONE:
        page.alerts.append((FINDING, verdict_sentence(search)))
    page.saved["envelope.npz"] = search.envelope
    return page


def _furthest_out(fit: StateSpaceFit) -> pd.DataFrame:
    """For each date that the fit leaves out, the series that is the most standard deviations from what was expected.

    Each value is compared with its prediction from the other dates, which shows a move of all the series together. It
    is compared too with its prediction from those and the other series, which shows one that has left the rest.
    """
    data = by_series(fit.data)
    comparisons = [_compared(fit, fit, series, _OTHER_DATES) for series in range(data.shape[1])]
    if data.shape[1] > 1:
        for series in range(data.shape[1]):
            others = data.copy()
            others.iloc[~fit.subset, series] = np.nan
            given_others = dataclasses.replace(fit, data=others, subset=np.ones_like(fit.subset))
            comparisons.append(_compared(fit, given_others, series, _OTHER_SERIES))
    distances = np.stack([comparison["std_devs"].abs().fillna(-1) for comparison in comparisons])
    return pd.concat([comparisons[best].iloc[[row]] for row, best in enumerate(distances.argmax(axis=0))])


def _compared(fit: StateSpaceFit, predictor: StateSpaceFit, series: int, judged_by: str) -> pd.DataFrame:
    """One series on the dates that `fit` leaves out, beside the predictions of a fit that lacks those values."""
    values = by_series(fit.data).iloc[:, series]
    expected = by_series(predictor.predictions("smoothed")).iloc[:, series]
    columns = {
        "series": str(values.name),
        "value": values,
        "expected": expected,
        "difference": values - expected,
        "std_devs": (values - expected) / smoothed_std_dev(predictor)[:, series],
        "judged_by": judged_by,
    }
    return pd.DataFrame(columns).rename_axis("date")[~fit.subset]


def _sizes_finding(search: ForwardSearch, furthest: pd.DataFrame) -> str:
    worst_first = furthest.sort_values("std_devs", key=abs, ascending=False, kind="stable").head(_MOST_DESCRIBED)
    descriptions = (
        f"{row.series} at {when(search.fit.data.index, row.Index)} was {format_cell(row.value)}, where {row.judged_by} "
        f"suggest {format_cell(row.expected)} ({row.std_devs:+.1f} standard deviations)"
        for row in worst_first.itertuples()
    )
    return f"Furthest out: {'; '.join(descriptions)}."
