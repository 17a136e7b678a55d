"""What `cds` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.cds._data.market import SVENSSON_COLUMNS, Market
from jaxcredit.cds._kernels.pricing.revaluation import Terms
from jaxcredit.cds._kernels.scenarios import JointForecast
from jaxcredit.cds._model.intensity import Simulated, model_name
from jaxcredit.cds._model.legs import Legs
from jaxcredit.cds._model.quote_model import FilteredQuotes
from jaxcredit.cds._results.comparison import comparison_verdict
from jaxcredit.cds._results.findings import dates_in_tails, filtered_quotes, next_contract, valuation_curve
from jaxcredit.cds._results.hazard_curve import describe_position, format_amount
from jaxcredit.cds._results.intensity_filter import describe_filter
from jaxcredit.cds._results.intensity_posterior import broken_assumptions
from jaxcredit.cds._results.portfolio_backtest import portfolio_backtest_finding, portfolio_winner
from jaxcredit.cds._results.portfolio_risk import describe_portfolio, largest_contributions

__all__ = [
    "SVENSSON_COLUMNS",
    "FilteredQuotes",
    "JointForecast",
    "Legs",
    "Market",
    "Simulated",
    "Terms",
    "broken_assumptions",
    "comparison_verdict",
    "dates_in_tails",
    "describe_filter",
    "describe_portfolio",
    "describe_position",
    "filtered_quotes",
    "format_amount",
    "largest_contributions",
    "model_name",
    "next_contract",
    "portfolio_backtest_finding",
    "portfolio_winner",
    "valuation_curve",
]
