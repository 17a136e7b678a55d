"""From any result to a folder of files. `_page_of` chooses the page that suits the result's class."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxcredit import statespace
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike, require_writable, write_together
from jaxcredit.cds import (
    ForecastComparison,
    IntensityFilter,
    IntensityPosterior,
    PortfolioBacktest,
    PortfolioRisk,
    QuoteFit,
)
from jaxcredit.defaults import Assessment, CountFit, ProbabilityBound
from jaxcredit.inference import Backtest, Fit, Posterior, Study
from jaxcredit.panel import Detection, PanelFit
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._cds_page import comparison_page, filter_page, intensity_page
from jaxcredit.report._defaults_page import bound_page, count_page
from jaxcredit.report._inference_pages import fit_page, posterior_page, study_page
from jaxcredit.report._page import Beside, Page
from jaxcredit.report._panel_page import detection_page, panel_page
from jaxcredit.report._portfolio_page import portfolio_backtest_page, portfolio_page
from jaxcredit.report._quotes_page import quotes_page
from jaxcredit.report._render import to_files, to_text
from jaxcredit.report._spreads_page import search_page, spread_page
from jaxcredit.report._statespace_page import own_fit_page, own_posterior_page
from jaxcredit.report._statespace_search_page import own_search_page
from jaxcredit.report._style import Shade
from jaxcredit.spreads import ForwardSearch, SpreadFit

_TAKES_FORECAST = (CountFit, QuoteFit, statespace.StateSpaceFit, statespace.ForwardSearch)


class Report:
    """What the command line prints and writes about a result: its findings in words, its plots and its tables.

    Printing a report shows the findings and the main tables. You may change its four attributes before you write it.

    Args:
        result: The result of an analysis: any fit, posterior, backtest or study; an `Assessment` or a
            `ProbabilityBound`; a `ForwardSearch`; an `IntensityFilter` or a `ForecastComparison`; a `PortfolioRisk`;
            or a `Detection`.
        beside: A list of further results to show in the same report. Which are allowed depends on `result`.

            - With a fit of default counts: its `Assessment` and that assessment's forecast, which are both computed
              here if you do not give them; a `StressTest`, and after it the rival model's; a `ProbabilityBound`; a
              `Backtest`; its posterior; a `RegimeTest`; and the tables that compare models or covariates.
            - With a `StateSpaceFit`, or the `ForwardSearch` of your own model: a `Backtest`.
            - With a `ForwardSearch` of spreads: a `Backtest`, and the search as it was before an update.
            - With a `QuoteFit`: a `Backtest`, a `PositionRisk`, and the fit as it was before an update.
            - With a `PortfolioRisk`: a `PortfolioBacktest`.
            - With an `IntensityPosterior`: the posterior of the CIR model, a `ForecastComparison`, and a `QuoteFit`
              with any of the results that go with that.

        shade: Periods to shade in the plots over time, as a list of (start, end) pairs such as
            `[("2007-12", "2009-06")]`.
        forecast: A forecast to show in place of the default one: the table from the `forecast` of a `CountFit` or a
            `StateSpaceFit`, or from a `QuoteFit`'s for a list of steps, such as `fit.forecast([1, 10])`. Your own model
            has no default one if it has covariates.
        recovery: For a `ForwardSearch` of spreads, the recovery rate that turns them into default intensities and
            probabilities, as a decimal: 0.4 is 40%.

    Attributes:
        title: The page's heading.
        findings: The answer in words, as a list of paragraphs.
        warnings: What to know before relying on the findings, as a list of texts.
        inputs: Notes on what was read, as a list of lines. It starts empty; the command line fills it from a `Notes`.

    Raises:
        InputError: If `result` has no kind of report, or that report has no place for `forecast` or for something in
            `beside`.
    """

    title: str
    findings: list[str]
    warnings: list[str]
    inputs: list[str]

    def __init__(
        self,
        result: Any,
        *,
        beside: Sequence[Any] = (),
        shade: Shade = (),
        forecast: pd.DataFrame | None = None,
        recovery: float = 0.4,
    ) -> None:
        others = Beside(beside)
        takes_forecast = any(isinstance(given, _TAKES_FORECAST) for given in (result, *others.remaining))
        if forecast is not None and not takes_forecast:
            raise InputError("forecast applies only to a fit of default counts, of CDS quotes or of your own model.")
        page = _page_of(result, others, shade, forecast, recovery)
        others.require_all_shown(result)

        self._original_page = page
        self.title = page.title
        self.findings = page.findings
        self.warnings = page.warnings
        self.inputs = []

    def reading(self) -> str:
        """The report as the command line prints it.

        Returns:
            The findings, wrapped to 100 columns, and then the main tables. The warnings are not included.
        """
        return to_text(current_page(self))

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`.

        Returns:
            A dictionary of plain JSON values, with None for NaN or infinity and with dates as YYYY-MM-DD. It always has
            `format_version`, and the lists `findings`, `warnings` and `input`. A fit adds `observations`, `converged`
            and `parameters`, which maps each name to its `estimate` and `std_error`. The other fields depend on the
            analysis, and the manual's page on the command line lists them.
        """
        return current_page(self).full_summary()

    def write(self, folder: PathLike) -> None:
        """Write `report.html`, `summary.json`, the result as `fit.npz`, and each table as a CSV file.

        Most results in `beside` are saved too, each in its own `.npz` file. Earlier files of the same names are
        replaced only once all the new ones are safely on the disk.

        Args:
            folder: Where to write, as text or a `Path`. It is made if need be.

        Raises:
            InputError: If the files cannot be written.
        """
        require_writable(folder)
        write_together(folder, to_files(current_page(self)))

    def __repr__(self) -> str:
        return self.reading()


def current_page(report: Report) -> Page:
    """A report's page, with any changes that the user has made to the report's attributes."""
    return dataclasses.replace(
        report._original_page,  # noqa: SLF001 (this module's own class)
        title=report.title,
        findings=report.findings,
        warnings=report.warnings,
        inputs=report.inputs,
    )


def write(
    result: Any,
    folder: PathLike,
    *,
    shade: Shade = (),
    forecast: pd.DataFrame | None = None,
    recovery: float = 0.4,
    beside: Sequence[Any] = (),
) -> None:
    """Write a result's report to a folder, as the command line's `--out` does.

    The folder gets `report.html`, a page that needs no network; `summary.json`; the result as `fit.npz`, which
    `jc.load` reads; and each table as a CSV file. Earlier files of the same names are replaced only once all the new
    ones are safely on the disk.

    Args:
        result: The result of an analysis: any fit, posterior, backtest or study; an `Assessment` or a
            `ProbabilityBound`; a `ForwardSearch`; an `IntensityFilter` or a `ForecastComparison`; a `PortfolioRisk`;
            or a `Detection`.
        folder: Where to write, as text or a `Path`. It is made if need be.
        shade: Periods to shade in the plots over time, as a list of (start, end) pairs such as
            `[("2007-12", "2009-06")]`.
        forecast: A forecast to show in place of the default one: the table from the `forecast` of a `CountFit` or a
            `StateSpaceFit`, or from a `QuoteFit`'s for a list of steps, such as `fit.forecast([1, 10])`. Your own model
            has no default one if it has covariates.
        recovery: For a `ForwardSearch` of spreads, the recovery rate that turns them into default intensities and
            probabilities, as a decimal: 0.4 is 40%.
        beside: A list of further results to show in the same report. Which are allowed depends on `result`.

            - With a fit of default counts: its `Assessment` and that assessment's forecast, which are both computed
              here if you do not give them; a `StressTest`, and after it the rival model's; a `ProbabilityBound`; a
              `Backtest`; its posterior; a `RegimeTest`; and the tables that compare models or covariates.
            - With a `StateSpaceFit`, or the `ForwardSearch` of your own model: a `Backtest`.
            - With a `ForwardSearch` of spreads: a `Backtest`, and the search as it was before an update.
            - With a `QuoteFit`: a `Backtest`, a `PositionRisk`, and the fit as it was before an update.
            - With a `PortfolioRisk`: a `PortfolioBacktest`.
            - With an `IntensityPosterior`: the posterior of the CIR model, a `ForecastComparison`, and a `QuoteFit`
              with any of the results that go with that.

    Raises:
        InputError: If the files cannot be written, if `result` has no kind of report, or if that report has no place
            for `forecast` or for something in `beside`.

    Examples:
        >>> import os
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> bound = jc.defaults.probability_bound([0, 1, 0], exposure=[500, 500, 500])
        >>> jc.report.write(bound, "report")
        >>> sorted(os.listdir("report"))
        ['fit.npz', 'probability-bound.csv', 'report.html', 'summary.json']
    """
    require_writable(folder)  # before the report is built, which may take a while
    Report(result, beside=beside, shade=shade, forecast=forecast, recovery=recovery).write(folder)


def _page_of(result: Any, beside: Beside, shade: Shade, forecast: pd.DataFrame | None, recovery: float) -> Page:
    """The families' classes come before `Posterior` and `Fit`, since they inherit from those."""
    match result:
        case CountFit():
            return count_page(result, beside, shade, result.forecast() if forecast is None else forecast)
        case ProbabilityBound():
            return bound_page(result)
        case Assessment():  # it is shown as part of its fit's page
            beside.remaining.append(result)
            return _page_of(result.fit, beside, shade, forecast, recovery)
        case ForwardSearch():
            return search_page(result, beside, shade, recovery)
        case SpreadFit():
            return spread_page(result, shade)
        case IntensityPosterior():
            return _cds_posterior_page(result, beside, shade, forecast)
        case QuoteFit():
            return quotes_page(result, beside, shade, forecast)
        case PortfolioRisk():
            return portfolio_page(result, beside, shade)
        case PortfolioBacktest():
            return portfolio_backtest_page(result, shade)
        case Backtest():
            return backtest_page(result, shade)
        case ForecastComparison():
            return comparison_page(result, shade)
        case IntensityFilter():
            return filter_page(result)
        case Detection():
            return detection_page(result, shade)
        case PanelFit():
            return panel_page(result)
        case statespace.ForwardSearch():
            return own_search_page(result, beside, shade, forecast)
        case statespace.StateSpaceFit():
            return own_fit_page(result, beside, shade, forecast)
        case Posterior(model=statespace.Model()):
            return own_posterior_page(result, shade)
        case Study():
            return study_page(result)
        case Posterior():
            return posterior_page(result)
        case Fit():
            return fit_page(result, shade)
    raise InputError(f"There is no report for a {type(result).__name__}. Pass the result of an analysis.")


def _cds_posterior_page(
    posterior: IntensityPosterior, beside: Beside, shade: Shade, forecast: pd.DataFrame | None
) -> Page:
    """If a quote model is beside the posterior, its forecast leads the page. The posterior is still `fit.npz`."""
    baseline = beside.take(IntensityPosterior)
    comparison = beside.take(ForecastComparison)
    intensity = intensity_page(posterior, shade, baseline, comparison)
    quote_fit = beside.take(QuoteFit)
    if quote_fit is None:
        return intensity
    page = quotes_page(quote_fit, beside, shade, forecast)
    page.absorb(intensity, "fit.npz")
    return page
