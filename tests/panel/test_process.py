"""The ARFIMA process and the event statistics, against integrals and dense matrices."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, signal, stats

import jaxcredit as jc
from jaxcredit.panel import ARFIMA, fractional_difference
from jaxcredit.panel._kernels.circulant import circulant_statistics
from jaxcredit.panel._kernels.event_statistics import exact_statistics

MODEL = ARFIMA([0.6], 0.1, [0.3], 1.5)
models = st.builds(ARFIMA, st.floats(-0.9, 0.9), st.floats(-0.45, 0.45), st.floats(-0.9, 0.9))


def patterns(model, length):
    """With the axes (type, date of the effect, date of the event)."""
    columns = [np.arange(length) == 0, model.impulse_response(length), np.ones(length), 0.7 ** np.arange(length)]
    return np.array([linalg.toeplitz(np.asarray(column, float), np.zeros(length)) for column in columns])


def dense_statistics(precision, series, designs):
    """The sizes and the scores, by equation 4 of the paper."""
    information = np.einsum("kts,tu,kus->ks", designs, precision, designs, optimize=True)
    products = np.einsum("kts,t->ks", designs, precision @ series)
    with np.errstate(all="ignore"):
        return products / information, products / np.sqrt(information)


def exact_precision(model, observed):
    """Over the observed dates, with the mean estimated."""
    precision = np.zeros((len(observed), len(observed)))
    covariance = linalg.toeplitz(model.autocovariances(len(observed))) / float(model.sigma) ** 2
    precision[np.ix_(observed, observed)] = np.linalg.inv(covariance[np.ix_(observed, observed)])
    return precision - np.outer(precision.sum(0), precision.sum(0)) / precision.sum()


@pytest.mark.parametrize("model", [MODEL, ARFIMA([1.2, -0.5], -0.3, [-0.4]), ARFIMA(0.98, 0.3)])
def test_autocovariances_integrate_the_spectrum(model):
    d = float(model.d)

    def smooth_part(frequency, lag):
        frequency = max(frequency, 1e-12)
        unit = np.exp(-1j * frequency)
        transfer = np.polyval(np.r_[-model.ma[::-1], 1], unit) / np.polyval(np.r_[-model.ar[::-1], 1], unit)
        return abs(transfer) ** 2 * (abs(1 - unit) / frequency) ** (-2 * d) * np.cos(lag * frequency) / np.pi

    autocovariances = np.asarray(model.autocovariances(40)) / float(model.sigma) ** 2
    for lag in (0, 1, 39):
        expected = integrate.quad(smooth_part, 0, np.pi, (lag,), weight="alg", wvar=(-2 * d, 0), limit=500)[0]
        assert autocovariances[lag] == pytest.approx(expected, rel=1e-6)
    assert model.spectral_density(0.7) == pytest.approx(smooth_part(0.7, 0) * 0.7 ** (-2 * d) * model.sigma**2 / 2)


def test_impulse_response_and_fractional_differences():
    response = fractional_difference(MODEL.impulse_response(50), 0.1)
    np.testing.assert_allclose(response, signal.lfilter([1, -0.3], [1, -0.6], np.arange(50) == 0), atol=1e-12)
    np.testing.assert_allclose(fractional_difference([1.0, 4.0, 9.0], 1), [1, 3, 5])


def test_simulation_has_the_exact_covariance():
    model = ARFIMA(0.8, 0.4, -0.5)
    draws = jc.inference.replicate(lambda key: model.simulate(key, 30), 2000)
    white = linalg.solve_triangular(np.linalg.cholesky(linalg.toeplitz(model.autocovariances(30))), draws.T, lower=True)
    assert stats.kstest((white**2).sum(axis=0), stats.chi2(30).cdf).pvalue > 1e-3
    assert stats.kstest(white[0], "norm").pvalue > 1e-3


def test_forecasts_are_the_gaussian_conditional_means():
    series = np.array(MODEL.simulate(jax.random.key(0), 60))
    series[[7, 8, 40]] = np.nan
    observed = np.flatnonzero(~np.isnan(series))
    covariance = linalg.toeplitz(MODEL.autocovariances(65))
    gain = covariance[60:, observed] @ np.linalg.inv(covariance[np.ix_(observed, observed)])
    forecast = MODEL.forecast(series, 5, mean=0.0)
    np.testing.assert_allclose(forecast.mean, gain @ series[observed], atol=1e-7)
    np.testing.assert_allclose(
        forecast.std_error**2, np.diag(covariance[60:, 60:] - gain @ covariance[observed, 60:]), rtol=0.01
    )


@pytest.mark.parametrize("length", [64, 65])
@given(model=models, seed=st.integers(0, 2**31))
def test_statistics_match_the_dense_formula(length, model, seed):
    series = np.random.default_rng(seed).normal(5, 1, length)
    designs = patterns(model, length)
    inverse = np.r_[0, 1 / (2 * np.pi * model.spectral_density(2 * np.pi * np.arange(1, length) / length))]
    circulant = linalg.circulant(np.fft.ifft(inverse).real)
    by_fft = circulant_statistics(model, series[None], 4)
    for ours, dense in zip(by_fft, dense_statistics(circulant, series, designs), strict=True):
        np.testing.assert_allclose(ours[0, ::2, 1:], dense[::2, 1:], rtol=1e-8, atol=1e-9)
    whittle = -(np.log(2 * np.pi / inverse[1:]).sum() + series @ circulant @ series) / 2
    assert model.log_likelihood(series) == pytest.approx(whittle)

    exact = dense_statistics(exact_precision(model, np.ones(length, bool)), series, designs)
    padded = np.pad(series, (0, 80 - length))
    by_fft = exact_statistics(model, padded[None], None, np.arange(80) < length, 4)
    for ours, dense in zip(by_fft, exact, strict=True):
        np.testing.assert_allclose(ours[0, :, 2 : length - 1], dense[:, 2:-1], rtol=1e-5, atol=1e-6)


def test_circulant_spikes_and_shocks_are_near_the_exact_ones_away_from_the_ends():
    series = np.asarray(MODEL.simulate(jax.random.key(1), 280)) / 1.5
    _, exact = dense_statistics(exact_precision(MODEL, np.ones(280, bool)), series, patterns(MODEL, 280))
    (circulant,) = circulant_statistics(MODEL, series[None], 2).scores
    assert abs(circulant - exact[:2])[:, 28:-28].max() < 0.1


@pytest.mark.parametrize(
    ("fields", "cause"), [({"ar": 1.0}, "stationary"), ({"ma": [0.5, 0.6]}, "invertible"), ({"d": 0.5}, "0.5")]
)
def test_impossible_processes_are_refused(fields, cause):
    with pytest.raises(jc.InputError, match=cause):
        ARFIMA(**fields)
