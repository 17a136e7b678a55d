"""Tests of the paper's errors, which are normal, independent across units and of constant variance.

`innovations_of` whitens a fit's residuals, and `standardise` puts them in robust standard deviations.
`rejection_reason` then runs the tests. Each uses capped values or quantiles, so that a few events reject nothing.

This is NumPy, so that the choice of errors compiles nothing. Arrays have one row a date, and NaN where a value is
unknown.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import fft, linalg, special

from jaxcredit.panel._data.robust_scale import MEDIAN_ABSOLUTE_NORMAL, median_nonzero_size
from jaxcredit.panel._kernels.common_factors import FEWEST_FOR_A_MARKET
from jaxcredit.panel._model.arfima import ARFIMA

DateByUnit = Float[np.ndarray, "time unit"]

_TEST_LEVEL = 0.001  # of each test. It is low, so that data which fit the paper's model nearly always get it
_CAP = 3.0  # standard deviations
_MEAN_CAPPED_SQUARE = 0.995  # the mean of min(z², _CAP²) for a standard normal z
_SCALE_REFINEMENTS = 3
# Changes of white noise have an autocorrelation of −1/2, which widens a sum of their squares by 1 + 2 (1/2)².
_VARIANCE_INFLATION_OF_CHANGES = 1.5

# Changing volatility.
_CLUSTER_LAGS = range(3, 26)  # one event can raise the sizes of three dates in a row, so shorter lags are left out
_CLUSTER_THRESHOLD = 4  # standard deviations. A normal sum would need 3.1, but in a short panel it is skewed right
_BURST_WINDOWS = (16, 32, 64, 128)  # dates
_TRIES_PER_WINDOW = 4  # windows that overlap are counted as this many independent tries for each window's length

# Common factors.
_MOST_FACTORS = 3
_UNITS_PER_FACTOR = 3  # besides the unit that the factor is to explain
_TRACY_WIDOM_POINT = 3.3  # the 99.9% point of that law, which a largest eigenvalue follows
_MOST_SPECTRUM_LAGS = 8  # of the autocorrelations that give the innovations' spectrum
_DATES_PER_SPECTRUM_LAG = 40
_SPECTRUM_POINTS = 128
_EDGE_SEARCH_POINTS = special.expit(np.linspace(-8, 8, 400))  # between 0 and 1, and dense near both
_JUMP = 2.5  # standard deviations

# Heavy tails, by the 95% point of |z| over its median.
_FEWEST_FOR_TAILS = 100  # values, of which five lie beyond the 95% point
_NORMAL_QUANTILE_RATIO = 2.906  # 1.96 / 0.6745
_LOG_RATIO_VARIANCE = 1.68  # roughly n times the variance of the ratio's log, for n normal values
_LEAST_RATIO_THAT_MATTERS = 3.05  # 5% above the normal's. A very large panel would otherwise reject for less


class StandardisedInnovations(NamedTuple):
    """Innovations, or their changes, in robust standard deviations."""

    values: DateByUnit
    scales: Float[np.ndarray, " unit"]  # those standard deviations, in the units of the series
    variance_inflation: float  # by which dependence between dates widens a sum of squares

    @property
    def capped(self) -> DateByUnit:
        return np.clip(self.values, -_CAP, _CAP)


def whitening_filter(process: ARFIMA, length: int) -> Float[np.ndarray, " lag"]:
    """The coefficients of φ(B) (1 − B)ᵈ / θ(B), which turn a series into its innovations."""
    lags = np.arange(1, length)
    differencing = np.r_[1.0, np.cumprod((lags - 1 - float(process.d)) / lags)]
    phi = np.r_[1, -np.asarray(process.ar)]
    theta = np.r_[1, -np.asarray(process.ma)]
    # Dividing by θ(B) is solving a lower triangular system that has θ's coefficients on its bands.
    bands = np.tile(theta[:, None], length)
    return linalg.solve_banded((len(theta) - 1, 0), bands, np.convolve(differencing, phi)[:length])


def innovations_of(process: ARFIMA, residuals: pd.DataFrame) -> DateByUnit:
    """Gaps are interpolated for the filter. The result is NaN there, and wherever the date before is unknown."""
    centred = (residuals - residuals.median()).reset_index(drop=True)
    filled = centred.interpolate(limit_area="inside").fillna(0).to_numpy()
    innovations = _convolve_columns(filled, whitening_filter(process, len(filled)))
    return np.where(centred.notna() & centred.shift().notna(), innovations, np.nan)


def _convolve_columns(columns: DateByUnit, weights: np.ndarray) -> DateByUnit:
    """With zeros before the first date."""
    size = fft.next_fast_len(len(columns) + len(weights), real=True)
    product = fft.rfft(columns, size, axis=0) * fft.rfft(weights, size)[:, None]
    return fft.irfft(product, size, axis=0)[: len(columns)]


def standardise(innovations: DateByUnit, *, take_changes: bool) -> StandardisedInnovations:
    """Centre each unit on its median, and scale it so that its capped values have the mean square of normal ones.

    Before a search, `take_changes`: a level shift is then one large value, and not a long run of them.
    """
    table = pd.DataFrame(innovations)
    if take_changes:
        table = table.diff()
    table = table - table.median()
    scales = median_nonzero_size(table).fillna(1) / MEDIAN_ABSOLUTE_NORMAL
    for _ in range(_SCALE_REFINEMENTS):
        capped_squares = (table / scales).clip(-_CAP, _CAP) ** 2
        scales *= np.sqrt(capped_squares.mean().fillna(1) / _MEAN_CAPPED_SQUARE)
    return StandardisedInnovations(
        values=(table / scales).to_numpy(),
        scales=scales.to_numpy(),
        variance_inflation=_VARIANCE_INFLATION_OF_CHANGES if take_changes else 1.0,
    )


def rejection_reason(innovations: StandardisedInnovations) -> str:
    """The first assumption that fails, in words. It is empty if none does."""
    if _volatility_clusters(innovations) or _volatility_bursts(innovations):
        return "their volatility changes"
    if factor_loadings(innovations).size:
        return "the units move together"
    if _tails_are_heavy(innovations):
        return "they have heavy tails"
    return ""


def _volatility_clusters(innovations: StandardisedInnovations) -> bool:
    """By the autocorrelations of the absolute values, summed over lags and units."""
    sizes = pd.DataFrame(np.abs(innovations.capped))
    standardised_sizes = ((sizes - sizes.mean()) / sizes.std()).fillna(0).to_numpy()
    lag_weights = 1.0 * np.isin(np.arange(_CLUSTER_LAGS.stop), _CLUSTER_LAGS)
    statistic = (standardised_sizes * _convolve_columns(standardised_sizes, lag_weights)).sum()
    std_error = np.sqrt(len(_CLUSTER_LAGS) * (standardised_sizes**2).sum()) * innovations.variance_inflation
    return bool(statistic > _CLUSTER_THRESHOLD * std_error)


def _volatility_bursts(innovations: StandardisedInnovations) -> bool:
    """By a χ² test of the largest mean square of any unit over a window of dates, with Bonferroni's correction."""
    squares = pd.DataFrame(innovations.capped**2)
    for window in _BURST_WINDOWS:
        largest_mean = squares.rolling(window).mean().max().max()
        degrees_of_freedom = window / innovations.variance_inflation
        p_value = special.chdtrc(degrees_of_freedom, degrees_of_freedom * largest_mean)
        tries = squares.count().sum() * len(_BURST_WINDOWS) * _TRIES_PER_WINDOW / window
        if p_value < _TEST_LEVEL / max(tries, 1):
            return True
    return False


def _tails_are_heavy(innovations: StandardisedInnovations) -> bool:
    """By the 95% point of the absolute values over their median."""
    sizes = np.abs(innovations.values[~np.isnan(innovations.values)])
    if len(sizes) < _FEWEST_FOR_TAILS:
        return False
    median, upper_quantile = np.quantile(sizes, [0.5, 0.95])
    log_std_error = np.sqrt(_LOG_RATIO_VARIANCE * innovations.variance_inflation / len(sizes))
    critical_ratio = _NORMAL_QUANTILE_RATIO * np.exp(-special.ndtri(_TEST_LEVEL) * log_std_error)
    return bool(upper_quantile > median * max(critical_ratio, _LEAST_RATIO_THAT_MATTERS))


def factor_loadings(innovations: StandardisedInnovations) -> Float[np.ndarray, "unit factor"]:
    """The principal components that are too large for independent units, in the units of the series.

    If there is none, but most units jumped on one date, there is one factor with equal standardised loadings.
    """
    units = innovations.values.shape[1]
    if units < 2:
        return np.zeros((1, 0))
    columns = np.nan_to_num(innovations.capped)
    columns /= np.linalg.norm(columns, axis=0) + 1e-300  # so that their products are correlations
    most_factors = min(_MOST_FACTORS, max((units - 1) // _UNITS_PER_FACTOR, 1))
    eigenvalues, loadings = _principal_components(columns, most_factors)

    # Each component is judged against the mean of the eigenvalues that the larger components leave.
    dates = np.median((~np.isnan(innovations.values)).sum(axis=0))
    variance_taken = np.r_[0, np.cumsum(eigenvalues)[:-1]]
    mean_remaining = (units - variance_taken) / (units - np.arange(most_factors))
    significant = eigenvalues > _critical_eigenvalue(columns, dates) * mean_remaining
    factor_count = int(np.cumprod(significant).sum())  # up to the first that is not

    if factor_count == 0 and _units_jump_together(innovations):
        return innovations.scales[:, None].copy()
    return loadings[:, :factor_count] * innovations.scales[:, None]


def _principal_components(columns: DateByUnit, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of ZᵀZ, largest first, and each one's eigenvector times its square root.

    ZZᵀ has the same eigenvalues, and is the smaller matrix if there are more units than dates.
    """
    dates, units = columns.shape
    products = columns.T @ columns if units <= dates else columns @ columns.T
    eigenvalues, vectors = linalg.eigh(products, subset_by_index=(len(products) - count, len(products) - 1))
    loadings = vectors * np.sqrt(np.abs(eigenvalues)) if units <= dates else columns.T @ vectors
    return eigenvalues[::-1], loadings[:, ::-1]


def _critical_eigenvalue(columns: DateByUnit, dates: float) -> float:
    """The 99.9% point of the largest eigenvalue of the correlations of N independent units over T dates.

    Dependence between dates raises it. Let S be the units' pooled spectrum, and o = c S / (1 − c S) at each
    frequency. El Karoui (2007) gives

        centre = the least, over 0 < c < 1 / max S, of (N + T mean(o)) / c
        scale  = (N + T mean(o³))^(1/3) / c, at that c

    where T times the eigenvalue is the centre plus the scale times a Tracy-Widom variable.
    """
    units = columns.shape[1]
    lag_count = np.clip(len(columns) // _DATES_PER_SPECTRUM_LAG, 1, _MOST_SPECTRUM_LAGS)
    lags = np.arange(1, lag_count + 1)
    autocorrelations = np.array([np.sum(columns[lag:] * columns[:-lag]) for lag in lags]) / units
    frequencies = np.pi * (np.arange(_SPECTRUM_POINTS) + 0.5) / _SPECTRUM_POINTS
    spectrum = np.maximum(1 + 2 * np.cos(frequencies[:, None] * lags) @ autocorrelations, 0)

    c = _EDGE_SEARCH_POINTS / spectrum.max()
    odds = 1 / (1 - c[:, None] * spectrum) - 1
    centres = (units + dates * odds.mean(axis=1)) / c
    least = centres.argmin()
    scale = np.cbrt(units + dates * np.mean(odds[least] ** 3)) / c[least]
    return float(centres[least] + _TRACY_WIDOM_POINT * scale) / max(dates, 1)


def _units_jump_together(innovations: StandardisedInnovations) -> bool:
    """Whether on some date most units jumped, and by a binomial test that is too many for independent ones."""
    present = (~np.isnan(innovations.values)).sum(axis=1)
    jumped = (np.abs(innovations.values) > _JUMP).sum(axis=1)
    p_values = special.bdtrc(jumped - 1, present, 2 * special.ndtr(-_JUMP))
    too_rare = p_values < _TEST_LEVEL / len(p_values)
    return bool((too_rare & (2 * jumped > present) & (present >= FEWEST_FOR_A_MARKET)).any())
