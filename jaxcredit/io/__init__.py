"""Users' files as labelled pandas objects. Each reader logs what it read to the `jaxcredit` logger, at INFO.

Every file passes through four stages. Each is a package, and imports only from the earlier ones.

1. `_cells`: the file's bytes become a `CellGrid`, whatever the format, encoding or separator.
2. `_layout`: the grid becomes a `RawTable`, with a header, one row a date, and the rows or columns of one name.
3. `_dated`: that becomes a `DatedTable`, with its dates parsed and its window applied. Its columns parse as numbers.
4. `_readers`: the public functions choose columns, apply units, and return pandas objects.

`_options` has the options that all readers take. `_saved` is apart from all this: it is the format of `jc.save`.
"""

from jaxcredit._base.date_arguments import read_date
from jaxcredit.io._readers.columns import read_columns
from jaxcredit.io._readers.counts import read_counts, read_events
from jaxcredit.io._readers.curve_tables import is_one_curve
from jaxcredit.io._readers.curves import read_curves
from jaxcredit.io._readers.defaults import read_defaults
from jaxcredit.io._readers.discount_curves import read_discount_curves
from jaxcredit.io._readers.panels import read_panel
from jaxcredit.io._readers.periods import read_periods
from jaxcredit.io._readers.positions import read_positions
from jaxcredit.io._readers.recoveries import read_recoveries
from jaxcredit.io._readers.scenarios import read_scenarios
from jaxcredit.io._readers.split import split_file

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
    "read_positions",
    "read_recoveries",
    "read_scenarios",
    "split_file",
]
