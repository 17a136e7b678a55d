"""What `cds` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.cds._data.market import SVENSSON_COLUMNS, Market
from jaxcredit.cds._model.intensity import Legs, Simulated
from jaxcredit.cds._model.quote_model import FilteredQuotes
from jaxcredit.cds._results.hazard_curve import amount
from jaxcredit.cds._results.intensity_posterior import model_name

__all__ = ["SVENSSON_COLUMNS", "FilteredQuotes", "Legs", "Market", "Simulated", "amount", "model_name"]
