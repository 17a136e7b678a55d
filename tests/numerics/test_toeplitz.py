"""The fast Toeplitz and Fourier operators against dense matrices and NumPy's FFT."""

import jax
import numpy as np
import pytest
from scipy import linalg

from jaxcredit.numerics import toeplitz
from jaxcredit.numerics.fourier import make_fourier_grid
from jaxcredit.panel import ARFIMA

LENGTH = 50
PADDED_LENGTH = 64
ACTIVE = np.arange(PADDED_LENGTH) < LENGTH


@pytest.fixture(scope="module")
def autocovariances():
    """Of a process near a unit root, whose covariance is badly conditioned."""
    return np.asarray(ARFIMA(0.95, 0.4, 0.5).autocovariances(PADDED_LENGTH))


@pytest.mark.parametrize("solve", [toeplitz._first_column_by_levinson, toeplitz._first_column_by_conjugate_gradients])
def test_both_ways_find_the_first_column_of_the_inverse(solve, autocovariances):
    expected = linalg.solve_toeplitz(autocovariances[:LENGTH], np.eye(LENGTH)[0])
    np.testing.assert_allclose(solve(autocovariances, ACTIVE), np.pad(expected, (0, PADDED_LENGTH - LENGTH)), atol=1e-8)


def test_products_with_the_inverse_match_the_dense_ones(autocovariances):
    series = np.random.default_rng(0).normal(size=PADDED_LENGTH) * ACTIVE

    @jax.jit
    def products(autocovariances, series):
        precision = toeplitz.invert(autocovariances, ACTIVE)
        return precision.times(series), precision.shifted_norms(precision.filtered(series, weight_power=0))

    product, norms = products(autocovariances, series)
    inverse = np.linalg.inv(linalg.toeplitz(autocovariances[:LENGTH]))
    delayed = linalg.toeplitz(series[:LENGTH], np.zeros(LENGTH))  # column s is the series started at s
    np.testing.assert_allclose(product[:LENGTH], inverse @ series[:LENGTH], atol=1e-7)
    np.testing.assert_allclose(norms[:LENGTH], np.diag(delayed.T @ inverse @ delayed), atol=1e-7)


@pytest.mark.parametrize("length", [49, 50])
def test_a_padded_series_is_transformed_at_its_own_frequencies(length):
    series = np.random.default_rng(0).normal(size=PADDED_LENGTH)
    transformed, restored = there_and_back(make_fourier_grid(length, PADDED_LENGTH), series)
    np.testing.assert_allclose(transformed[: length // 2], np.fft.rfft(series[:length])[1:], atol=1e-12)
    np.testing.assert_allclose(restored[:length], series[:length] - series[:length].mean(), atol=1e-12)
    assert not transformed[length // 2 :].any()


@jax.jit
def there_and_back(grid, series):
    transformed = grid.transform(series)
    return transformed, grid.inverse_transform(transformed)
