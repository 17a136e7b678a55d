"""What `panel` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.panel._data.seasons import Seasons
from jaxcredit.panel._model.arfima import Forecast

__all__ = ["Forecast", "Seasons"]
