"""Sample autocorrelations."""

import numpy as np
from jaxtyping import Float


def autocorrelations(values: Float[np.ndarray, " time"], lags: int) -> Float[np.ndarray, " lag"]:
    """The sample autocorrelations at lags k = 1 to `lags`. With x the values less their mean:

        r[k] = Σ x[t] x[t − k] / Σ x[t]²

    A missing value (NaN) adds nothing to either sum. A constant series has no autocorrelations, and gives zeros.
    """
    centred = np.nan_to_num(values - np.nanmean(values))
    lagged_products = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(1, lags + 1)])
    sum_of_squares = max(centred @ centred, np.finfo(float).tiny)
    return lagged_products / sum_of_squares
