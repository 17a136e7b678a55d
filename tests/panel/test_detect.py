"""The fit and the search under the paper's errors."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxcredit as jc
from jaxcredit.panel import ARFIMA, detect, fit
from jaxcredit.panel._kernels.calibration import critical_value
from jaxcredit.panel._kernels.event_statistics import exact_statistics

MODEL = ARFIMA(0.6, 0.1, 0.3)
LENGTH = 301
DATES = pd.date_range("2010-01-01", periods=LENGTH, freq="W-FRI")
MARKET = pd.Series(np.random.default_rng(0).normal(size=LENGTH), DATES, name="market")
EVENTS = [  # unit, date, type and size
    ("a", 0, "AO", 12),
    ("a", 300, "AO", -12),
    ("b", 60, "IO", 20),
    ("c", 100, "LS", 6),
    ("c", 200, "LS", -6),
    ("d", 150, "AO", 20),
]
OPTIONS = {"order": (1, 1), "variances": "common", "critical_value": 4.5}


def clean_panel(seed=0):
    errors = np.asarray(MODEL._simulate(jax.random.key(seed), 8, LENGTH, 128)).T
    return pd.DataFrame(errors + np.arange(8), DATES, list("abcdefgh")).add(2 * MARKET, axis=0)


def pattern(model, kind, date):
    shape = {"AO": np.arange(LENGTH) == 0, "IO": model.impulse_response(LENGTH), "LS": np.ones(LENGTH)}[kind]
    return np.r_[np.zeros(date), shape[: LENGTH - date]]


@pytest.fixture(scope="module")
def series():
    panel = clean_panel()
    for unit, date, kind, size in EVENTS:
        panel[unit] += size * pattern(MODEL, kind, date)
    return panel


@pytest.fixture(scope="module")
def complete(series):
    return detect(series, MARKET, **OPTIONS)


@pytest.fixture(scope="module")
def with_gaps(series):
    gappy = series.mask(np.random.default_rng(1).random(series.shape) < 0.05)
    for unit, date, _, _ in EVENTS:
        gappy.loc[DATES[max(date - 1, 0) : date + 3], unit] = series[unit]
    gappy.iloc[:50, 2] = np.nan  # a late start
    gappy.iloc[220:, 3] = np.nan  # an early end
    gappy.iloc[100:130, 5] = np.nan
    return detect(gappy, MARKET, **OPTIONS)


@pytest.fixture(params=["complete", "with_gaps"])
def detection(request):
    return request.getfixturevalue(request.param)


def test_events_are_found_typed_and_sized(detection):
    events = detection.events
    assert events[["unit", "date", "type"]].to_numpy().tolist() == [
        [unit, DATES[date], kind] for unit, date, kind, _ in EVENTS
    ]
    assert (abs(events["size"] - [size for *_, size in EVENTS]) < 4 * abs(events["size"] / events["t"])).all()
    assert [note.split(":")[0] for note in events["note"][:2]] == ["first date", "last date"]
    assert events["runner_up"][2] == "AO"
    assert (abs(detection.params - [0.6, 0.1, 0.3, 1, 2]) < 3.5 * detection.std_errors).all()
    pd.testing.assert_frame_equal(detection.cleaned + detection.effects, detection.raw_fit.series)


def test_reported_shifts_have_their_exact_joint_t(detection):
    residuals = (detection.raw_fit.series["c"] - detection.params["slope"] * MARKET).to_numpy()
    observed = ~np.isnan(residuals)
    design = np.c_[np.ones(LENGTH), pattern(MODEL, "LS", 100), pattern(MODEL, "LS", 200)][observed]
    weighted = np.linalg.solve(
        linalg.toeplitz(detection.model.autocovariances(LENGTH))[np.ix_(observed, observed)], design
    )
    covariance = np.linalg.inv(design.T @ weighted)
    t = covariance @ weighted.T @ residuals[observed] / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(detection.events["t"][3:5], t[1:], atol=0.1, rtol=0)


def test_units_and_order_do_not_matter(complete, series):
    other = detect(1e-4 * series.iloc[::-1, ::-1], 1e3 * MARKET, **OPTIONS)
    np.testing.assert_allclose(other.effects[complete.effects.columns], 1e-4 * complete.effects, atol=1e-8)
    np.testing.assert_allclose(other.params * [1, 1, 1, 1e4, 1e7], complete.params, rtol=1e-3)


def test_forecasts_keep_a_shift(series):
    shifted = series.assign(e=series["e"] + 8 * pattern(MODEL, "LS", 150))
    forecast = detect(shifted, MARKET, **OPTIONS).forecast(30, np.zeros(30))
    assert forecast["mean"].unstack().iloc[-1][["c", "e"]].tolist() == pytest.approx([2, 12], abs=1)


def test_the_fit_minimises_whittles_objective():
    panel = clean_panel()
    result = fit(panel, MARKET, order=(1, 1), variances="common")
    z = np.exp(-2j * np.pi * np.arange(1, LENGTH) / LENGTH)

    def loss(x):
        ar, d, ma, sigma, slope = x
        expected = sigma**2 * abs((1 - ma * z) / (1 - ar * z) * (1 - z) ** -d) ** 2
        power = abs(np.fft.fft(panel.sub(slope * MARKET, axis=0).T)[:, 1:]) ** 2 / LENGTH
        return (np.log(2 * np.pi * expected) + power / expected).sum() / 2

    best = optimize.minimize(loss, [0.6, 0.1, 0.3, 1, 2], method="BFGS")
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(result.params, best.x, atol=1e-3)
    steps = 1e-4 * np.eye(5)
    hessian = [[loss(best.x + a + b) - loss(best.x + a) - loss(best.x + b) + best.fun for a in steps] for b in steps]
    np.testing.assert_allclose(result.std_errors, 1e-4 * np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.03)
    np.testing.assert_allclose(np.sqrt(np.diag(result.cov_params("paper"))), result.std_errors, rtol=0.35)
    np.testing.assert_allclose(result.unit_effects, panel.sub(best.x[4] * MARKET, axis=0).mean(), atol=1e-4)


def test_slopes_and_variances_by_unit_and_an_automatic_order():
    scales = np.geomspace(1, 8, 8)
    slopes = np.linspace(0, 2, 8)
    errors = np.asarray(ARFIMA(0.5)._simulate(jax.random.key(2), 8, LENGTH, 128)).T * scales
    result = fit(pd.DataFrame(errors + np.outer(MARKET, slopes), DATES), MARKET, d=0, slopes="unit")
    assert (result.order, result.flags["d"]) == ((1, 0), "fixed")
    assert (abs(result.params - np.r_[0.5, 0, scales, slopes]) < 3.5 * result.std_errors).drop("d").all()


def test_the_critical_value_gives_the_stated_false_alarm_rate():
    active = np.ones(100, bool)
    known_sigma = np.array(1e9)  # degrees of freedom
    limit = float(critical_value(jax.random.key(0), MODEL, active, 3, np.array(100.0), known_sigma, np.array(0.05)))
    series = MODEL._simulate(jax.random.key(1), 6000, 100, 128)
    t = np.asarray(exact_statistics(MODEL, series, None, active, 3).scores)
    alarms = np.nanmax(abs(t), axis=(1, 2)) > limit
    assert stats.binomtest(int(alarms.sum()), 6000, 0.05).pvalue > 1e-3


@pytest.mark.slow
def test_the_papers_study():
    study = jc.panel.study(replicates=128)
    table = study.table()
    rates = study.rates()
    assert (abs(table["bias"]) < 0.035).all()
    assert (table["rejected"] < 0.13).all()
    assert rates[["AO_typed_right", "IO_typed_right"]].min() > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 512)
    assert rates["LS_typed_right"] > 0.99


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda y: y.sub(2 * MARKET, axis=0).sub(np.arange(8)).cumsum(), "random walk"),
        (lambda y: y.assign(z=3.0), "constant value: z"),
        pytest.param(lambda y: y.assign(a=y["a"].iloc[::3]).ffill(), "stale", marks=pytest.mark.slow),
    ],
)
def test_odd_panels_are_flagged(change, said):
    result = detect(change(clean_panel()), MARKET, **OPTIONS)
    assert np.isfinite(result.params).all()
    assert said in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("series", "regressors", "cause"),
    [
        (clean_panel(), 0 * MARKET + 1, "market is constant"),
        (clean_panel(), {"x": MARKET, "again": 2 * MARKET}, "again is collinear with x"),
        (clean_panel().assign(z=MARKET), MARKET, "explain z exactly"),
        (clean_panel()[:10], None, "from 20"),
        (pd.Series(1.0, DATES), None, "constant"),
    ],
)
def test_unusable_panels_are_refused_by_cause(series, regressors, cause):
    with pytest.raises(jc.InputError, match=cause):
        detect(series, regressors)


def test_a_price_of_zero_ends_a_unit_with_a_warning():
    with pytest.warns(jc.DataWarning, match="price of x is zero or negative on 2 dates, from 2010-01-15"):
        returns = jc.panel.log_returns(pd.Series([100.0, 110, 0, 0], DATES[:4], name="x"))
    np.testing.assert_allclose(returns, [100 * np.log(1.1), np.nan, np.nan])


def test_long_and_wide_files_read_alike(tmp_path):
    wide = clean_panel().round(3).rename_axis("date")
    wide.join(MARKET).to_csv(tmp_path / "wide.csv")
    long = wide.melt(ignore_index=False, var_name="bank").join(MARKET).sample(frac=1, random_state=0)
    long.to_csv(tmp_path / "long.csv")
    for name in ("wide", "long"):
        series, regressors = jc.io.read_panel(tmp_path / f"{name}.csv", regressors=["Market"])
        np.testing.assert_array_equal(series[wide.columns], wide)
        np.testing.assert_allclose(pd.DataFrame(regressors["market"]).iloc[:, 0], MARKET)


@pytest.mark.slow
def test_the_nile(command, data):
    minima = jc.panel.fit(jc.io.read_columns(data / "panel/nile-minima.csv"), order=(0, 0))
    assert minima.params["d"] == pytest.approx(0.39, abs=0.03)
    flows = command(
        "panel", data / "panel/nile.csv", "--order", "0,0", "--date-column", "time", "--column", "value", "--json"
    )
    assert flows.summary["largest_statistics"][2]["date"] == "1899-01-01"
