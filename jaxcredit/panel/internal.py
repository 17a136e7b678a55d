"""What `panel` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.panel._data.seasons import Seasons
from jaxcredit.panel._model.arfima import Forecast
from jaxcredit.panel._results.findings import (
    SIGNIFICANCE_LEVEL,
    TYPE_WORDS,
    errors_finding,
    events_finding,
    significance_finding,
)
from jaxcredit.panel._results.panel_fit import seasonal_period

__all__ = [
    "SIGNIFICANCE_LEVEL",
    "TYPE_WORDS",
    "Forecast",
    "Seasons",
    "errors_finding",
    "events_finding",
    "seasonal_period",
    "significance_finding",
]
