"""From any result to a folder of files."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike, require_writable, write_together
from jaxcredit.cds import ForecastComparison, IntensityFilter, IntensityPosterior, QuoteFit
from jaxcredit.defaults import Assessment, CountFit, ProbabilityBound
from jaxcredit.inference import Backtest, Fit, Posterior, Study
from jaxcredit.panel import Detection, PanelFit
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._cds_page import comparison_page, filter_page, intensity_page
from jaxcredit.report._defaults_page import bound_page, count_page
from jaxcredit.report._inference_pages import fit_page, posterior_page, study_page
from jaxcredit.report._page import Beside, Page
from jaxcredit.report._panel_page import detection_page, panel_page
from jaxcredit.report._quotes_page import quotes_page
from jaxcredit.report._render import to_files, to_text
from jaxcredit.report._spreads_page import search_page, spread_page
from jaxcredit.report._style import Shade
from jaxcredit.spreads import ForwardSearch, SpreadFit


class Report:
    """What the command line prints and writes about a result.

    Args:
        result: Any result of an analysis.
        beside: Further results to show with it. Beside a `QuoteFit`: its `Backtest`, a `PositionRisk`, and the fit
            before an update. Beside a CDS posterior: a `QuoteFit` with those, the posterior of CIR, and a
            `ForecastComparison`. Beside a fit of default counts: its `Assessment` and that one's forecast (both are
            otherwise made here), a `StressTest` and the rival's, a `ProbabilityBound`, a `Backtest`, its posterior, a
            `RegimeTest`, and the tables that compare models or covariates. Beside a forward search: a `Backtest`, and
            the search before an update.
        shade: Periods to shade in plots over time, as (start, end) pairs such as ("2007-12", "2009-06").
        forecast: For default counts or CDS quotes, a forecast to show in place of the default one.
        recovery: For a forward search, the recovery rate behind its intensities and default probabilities.

    Attributes:
        title: The page's heading. Like the three lists, it is yours to change before you write the report.
        findings: The answer in words, a paragraph each.
        warnings: What to know before relying on it.
        inputs: Notes on what was read.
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
        if forecast is not None and not any(isinstance(each, CountFit | QuoteFit) for each in (result, *others.left)):
            raise InputError("forecast applies only to a fit of default counts or of CDS quotes.")
        self._built = page = _page_of(result, others, shade, forecast, recovery)
        others.require_all_shown(result)
        self.title, self.findings, self.warnings, self.inputs = page.title, page.findings, page.warnings, []

    def reading(self) -> str:
        """The findings and the main tables, as text."""
        return to_text(self._page)

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return self._page.full_summary()

    def write(self, folder: PathLike) -> None:
        """Write `report.html`, `summary.json`, the saved result `fit.npz` and CSV tables.

        The folder is made if need be. Earlier files there are replaced only once all the new ones are whole.
        """
        require_writable(folder)
        write_together(folder, to_files(self._page))

    def __repr__(self) -> str:
        return self.reading()

    @property
    def _page(self) -> Page:
        return dataclasses.replace(self._built, **{name: getattr(self, name) for name in Report.__annotations__})


def write(
    result: Any,
    folder: PathLike,
    *,
    shade: Shade = (),
    forecast: pd.DataFrame | None = None,
    recovery: float = 0.4,
    beside: Sequence[Any] = (),
) -> None:
    """Write a result's `Report` to a folder, as the command line's `--out` does."""
    require_writable(folder)
    Report(result, beside=beside, shade=shade, forecast=forecast, recovery=recovery).write(folder)


def _page_of(result: Any, beside: Beside, shade: Shade, forecast: pd.DataFrame | None, recovery: float) -> Page:
    match result:
        case CountFit():
            return count_page(result, beside, shade, result.forecast() if forecast is None else forecast)
        case ProbabilityBound():
            return bound_page(result)
        case Assessment():
            beside.left.append(result)
            return _page_of(result.fit, beside, shade, forecast, recovery)
        case ForwardSearch():
            return search_page(result, beside, shade, recovery)
        case SpreadFit():
            return spread_page(result, shade)
        case IntensityPosterior():
            page = intensity_page(result, shade, beside.take(IntensityPosterior), beside.take(ForecastComparison))
            if (quotes := beside.take(QuoteFit)) is None:
                return page
            leading = quotes_page(quotes, beside, shade, forecast)
            leading.absorb(page, "fit.npz")
            return leading
        case QuoteFit():
            return quotes_page(result, beside, shade, forecast)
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
        case Study():
            return study_page(result)
        case Posterior():
            return posterior_page(result)
        case Fit():
            return fit_page(result)
    raise InputError(f"There is no report for a {type(result).__name__}. Pass the result of an analysis.")
