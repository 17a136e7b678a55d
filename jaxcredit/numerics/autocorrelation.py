"""Sample autocorrelations."""

import numpy as np


def autocorrelations(values: np.ndarray, lags: int) -> np.ndarray:
    """At lags 1 to `lags`, skipping missing values. A constant series has none, and gives zeros."""
    centred = np.nan_to_num(values - np.nanmean(values))
    products = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(1, lags + 1)])
    return products / max(centred @ centred, np.finfo(float).tiny)
