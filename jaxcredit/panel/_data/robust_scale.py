"""A standard deviation that a few events do not inflate."""

import pandas as pd

MEDIAN_ABSOLUTE_NORMAL = 0.6745  # the median of |z| for a standard normal z


def median_nonzero_size(table: pd.DataFrame) -> pd.Series:
    """Each column's median absolute value. Zeros are left out, since they are mostly stale values."""
    return table.abs().where(table != 0).median()
