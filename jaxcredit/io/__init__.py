"""Users' files as labelled pandas objects. Each reader logs what it read to the `jaxcredit` logger, at INFO."""

from jaxcredit._base.date_arguments import read_date
from jaxcredit.io._defaults import read_defaults
from jaxcredit.io._layout import split_file
from jaxcredit.io._panels import read_panel
from jaxcredit.io._rates import read_discount_curves, read_recoveries
from jaxcredit.io._scenarios import read_scenarios
from jaxcredit.io._series import read_columns, read_counts, read_events, read_periods
from jaxcredit.io._term_structures import is_one_curve, read_curves

__all__ = [
    "is_one_curve",
    "read_columns",
    "read_counts",
    "read_curves",
    "read_date",
    "read_defaults",
    "read_discount_curves",
    "read_events",
    "read_panel",
    "read_periods",
    "read_recoveries",
    "read_scenarios",
    "split_file",
]
