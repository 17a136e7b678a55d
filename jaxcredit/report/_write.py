"""From any result to a folder of files."""

from typing import Any

import pandas as pd

from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike, require_writable
from jaxcredit.cds import ForecastComparison, IntensityFilter, IntensityPosterior
from jaxcredit.defaults import CountFit
from jaxcredit.inference import Fit, Posterior, Study
from jaxcredit.panel import Detection, PanelFit
from jaxcredit.report._cds_page import comparison_page, filter_page, intensity_page
from jaxcredit.report._defaults_page import count_page
from jaxcredit.report._inference_pages import fit_page, posterior_page, study_page
from jaxcredit.report._page import Page
from jaxcredit.report._panel_page import detection_page, panel_page
from jaxcredit.report._render import write_page
from jaxcredit.report._spreads_page import search_page, spread_page
from jaxcredit.report._style import Shade
from jaxcredit.spreads import ForwardSearch, SpreadFit


def write(
    result: Any, folder: PathLike, *, shade: Shade = (), forecast: pd.DataFrame | None = None, recovery: float = 0.4
) -> None:
    """Write `report.html`, `summary.json`, the saved result `fit.npz` and CSV tables, as the command line does.

    Args:
        result: Any result of an analysis.
        folder: Made if need be. Earlier files there are replaced only once all the new ones are whole.
        shade: Periods to shade in plots over time, as (start, end) pairs such as ("2007-12", "2009-06").
        forecast: For default counts, a forecast to show in place of the default one.
        recovery: For a forward search, the recovery rate behind its intensities and default probabilities.
    """
    require_writable(folder)
    if forecast is not None and not isinstance(result, CountFit):
        raise InputError("forecast applies only to a fit of default counts.")
    write_page(page_of(result, shade, forecast, recovery), folder)


def page_of(result: Any, shade: Shade = (), forecast: pd.DataFrame | None = None, recovery: float = 0.4) -> Page:
    match result:
        case CountFit():
            return count_page(result, shade, result.forecast() if forecast is None else forecast)
        case ForwardSearch():
            return search_page(result, shade, recovery)
        case SpreadFit():
            return spread_page(result, shade)
        case IntensityPosterior():
            return intensity_page(result, shade)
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
