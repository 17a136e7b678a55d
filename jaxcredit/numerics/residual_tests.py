"""Tests that a series is independent standard normal. Each gives its statistic and its p-value."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcredit.numerics.autocorrelation import autocorrelations

Residuals = Float[np.ndarray, " time"]  # NaN where missing


def ljung_box(residuals: Residuals, lags: int) -> tuple[float, float]:
    """Of no autocorrelation (Ljung and Box, 1978): n (n + 2) Σ r[k]² / (n − k) is about χ²(`lags`)."""
    n = np.isfinite(residuals).sum()
    statistic = n * (n + 2) * np.sum(autocorrelations(residuals, lags) ** 2 / (n - np.arange(1, lags + 1)))
    return statistic, special.chdtrc(lags, statistic)


def jarque_bera(residuals: Residuals) -> tuple[float, float]:
    """Of normality (Jarque and Bera, 1980): n (skewness² + (kurtosis − 3)² / 4) / 6 is about χ²(2)."""
    observed = residuals[np.isfinite(residuals)]
    standardized = (observed - observed.mean()) / observed.std()
    skewness = np.mean(standardized**3)
    kurtosis = np.mean(standardized**4)
    statistic = len(observed) * (skewness**2 + (kurtosis - 3) ** 2 / 4) / 6
    return statistic, special.chdtrc(2, statistic)


def variance_ratio(residuals: Residuals) -> tuple[float, float]:
    """Of a constant variance (Harvey, 1989): the last h = n / 3 squares' sum over the first h's is F(h, h)."""
    squares = residuals[np.isfinite(residuals)] ** 2
    third = round(len(squares) / 3)
    statistic = squares[-third:].sum() / squares[:third].sum()
    return statistic, 2 * min(special.fdtr(third, third, statistic), special.fdtrc(third, third, statistic))
