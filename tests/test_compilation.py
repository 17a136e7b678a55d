"""What compiles when, and that every main kernel would compile for a GPU."""

import os
from contextlib import contextmanager

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.quote_arrays import frame_for, quote_dates
from jaxcredit.cds._data.tabulation import tabulate_market
from jaxcredit.cds._kernels.filtering import particle_filters, quadrature
from jaxcredit.cds._kernels.sampling import chain_runs
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels
from jaxcredit.cds._kernels.sampling.gibbs import ChainState, SamplerTuning
from jaxcredit.defaults._analyses import study as count_study
from jaxcredit.inference._kernels import devices
from jaxcredit.numerics.fourier import make_fourier_grid
from jaxcredit.panel._analyses import study as panel_study
from jaxcredit.panel._kernels import event_search
from jaxcredit.panel._kernels.common_factors import FactorStructure
from jaxcredit.panel._kernels.panel_arrays import PanelArrays
from jaxcredit.panel._kernels.replicates import simulated_detection
from jaxcredit.panel._kernels.specification import make_specification
from jaxcredit.spreads._analyses.study import make_design
from jaxcredit.spreads._analyses.subset_search import schedule_of
from jaxcredit.spreads._data.curves import prepare as prepare_spreads
from jaxcredit.spreads._kernels import episodes
from jaxcredit.spreads._kernels.search import SpreadNullCurve

KEY = jax.random.key(0)


@contextmanager
def compilations():
    """Counts programs that this process asks for, and those of them that the cache on disk holds."""
    counts = {"asked": 0, "found": 0}

    def listen(event, **_):
        counts["asked"] += event.endswith("compile_requests_use_cache")
        counts["found"] += event.endswith("cache_hits")

    jax.monitoring.register_event_listener(listen)
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_listener(listen)


def test_fifty_data_sets_of_about_one_length_compile_once():
    rng = np.random.default_rng(0)
    with compilations() as first:
        jc.defaults.fit(rng.poisson(3, 170), regimes=1, starts=3)
    with compilations() as rest:
        for seed in range(50):
            jc.defaults.fit(rng.poisson(1 + seed, 170 + seed % 7), regimes=1, starts=3, seed=seed)
    assert (first["asked"] > 0, rest["asked"]) == (True, 0)


def test_a_panel_a_few_dates_longer_compiles_nothing():
    series = np.random.default_rng(0).normal(size=(63, 2))
    jc.panel.fit(series[:57], order=(0, 0), variances="common")
    with compilations() as longer:
        jc.panel.fit(series, order=(0, 0), variances="common")
    assert longer["asked"] == 0


@pytest.mark.slow
def test_a_second_run_of_a_command_compiles_nothing(command, tmp_path, request):
    request.addfinalizer(lambda: jc.configure(cache=os.environ["JAXCREDIT_CACHE"]))
    jc.configure(cache=tmp_path / "cache")
    counts = pd.Series(np.random.default_rng(0).poisson(3, 170), pd.date_range("2000-01-01", periods=170, freq="MS"))
    counts.to_csv(tmp_path / "counts.csv")
    for _ in range(2):
        jax.clear_caches()  # as in a new process
        with compilations() as seen:
            assert command("defaults", tmp_path / "counts.csv", "--regimes", 1, "--starts", 3).status == 0
    assert seen["found"] == seen["asked"]
    assert list((tmp_path / "cache").rglob("*-cache"))


def default_counts(length=100):
    return count_study.simulated_count_fit(jc.defaults.SwitchingCounts(*count_study.CASES[2]), length), KEY


def forward_search():
    truth, data, schedule, added = make_design("cir", 1, 60, 0.0)
    return SpreadNullCurve(schedule, truth, np.isnan(added), data.arrays()[1]), KEY


def panel_search():
    return simulated_detection(panel_study.blank_panel(3, 64, 0.0), None, contaminated=False, robust=False), KEY


def intensity():
    quotes = tabulate_market(prepare(np.full((16, 2), 0.01), {"maturities": [1, 5]}))
    return jc.cds.TimeChangedCIR(0.004, 0.5, -0.4, 0.3, 8.0, 0.06), quotes


def sweep(sampler):
    quotes, path, point = intensity()[1], np.ones(16), np.ones(4)
    table = np.ones((len(quotes.times), len(quotes.intensities)))
    state = ChainState(point, np.ones(()), np.ones(()), path, path, table, np.ones((2, 16)))
    tuning = SamplerTuning(np.eye(4), point, path, path, GaussianKernels(path, path), np.ones((4, 16)), path, path)
    return chain_runs.SAMPLERS[sampler], KEY, state, quotes, tuning, jc.cds.Priors()


def quote_filter():
    market = prepare(np.full((16, 2), 0.01), {"maturities": [1, 5]})
    model, frame = jc.cds.QuoteModel(0.004, 0.5, -0.4, 0.3, 8.0, 0.06), frame_for(market)
    return jc.cds.QuoteModel._run, model, frame, quote_dates(market, frame)


def robust_panel(units=3, length=64, slots=8):
    values = np.zeros((units, length))
    spec = make_specification((1, 1), d=None, unit_slopes=False, unit_variances=True, lags=2)
    panel = PanelArrays(
        values, values[:, None], values == 0, np.full(units, 1.0 * length), make_fourier_grid(length, length)
    )
    return (
        event_search.search,
        panel,
        spec,
        np.array(4.0),
        3,
        slots,
        FactorStructure(np.ones((units, 1)), np.ones(units, bool)),
    )


def robust_spreads():
    model = jc.spreads.RobustVasicek(0.02, 0.4, 0.004, -0.2, [1e-4] * 2, [1, 5], persistence=0.9)
    pattern = episodes.ChangeDesign(np.ones((32, 2), bool), np.ones((32, 2)), np.eye(2), np.array(1e-12))
    return episodes.null_evidence, KEY, model, np.ones(1), np.array(0.004), np.eye(2), pattern


KERNELS = {
    "robust panel search, in batches": lambda: (*robust_panel(), 2),
    "robust spread search": robust_spreads,
    "quote filter": quote_filter,
    "default counts": default_counts,
    "default counts, refilled": lambda: (
        devices._sharded,
        default_counts()[0],
        jax.random.split(KEY, (4, 32)),
        (),
        1,
        32,
    ),
    "forward search": forward_search,
    "panel search": panel_search,
    "guided sampler": lambda: sweep("guided"),
    "paper's sampler": lambda: sweep("paper"),
    "auxiliary filter": lambda: (particle_filters.auxiliary_filter, KEY, *intensity(), 128, True),
    "SIR filter": lambda: (particle_filters.sir_filter, KEY, *intensity(), 128, True),
    "quadrature filter": lambda: (
        quadrature.run_filter,
        *intensity(),
        quadrature.IntensityGrid(*np.ones((2, 32))),
        True,
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_cuda_with_no_host_callback(name):
    kernel, *arguments = KERNELS[name]()
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda arrays: kernel(*eqx.combine(arrays, rest))).trace(arrays)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


def test_the_associative_scan_lowers_for_cuda_with_no_loop_over_dates():
    model = jc.filters.LinearGaussian(0, 1, 0.9, 1, 1, 1)
    traced = jax.jit(lambda values: jc.filters.kalman_smoother(model, values, parallel=True)).trace(np.zeros(4096))
    assert "length=4096" not in str(traced.jaxpr)
    assert "lapack" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def batched(function, *arguments):
    """As `replicate` runs it on one device."""
    return lambda size: (devices._sharded, function, jax.random.split(KEY, (1, size)), arguments, 1, size)


def at_the_limits(name):
    if name == "default counts":
        return batched(default_counts(100_000)[0])
    if name == "forward search":
        years = np.arange(1, 41)
        data = prepare_spreads(np.zeros((20_000, len(years))), years, None)
        model, (values, gaps) = jc.spreads.Vasicek(0.03, 0.6, 0.01, 0, 1e-4 + 0 * years, years), data.arrays()
        schedule = schedule_of(data, 1, None, "standardized", "median")
        return batched(SpreadNullCurve(schedule, model, np.isnan(values), gaps))
    arguments = robust_panel(256, 5120, 512) if name == "panel of 256 units" else robust_panel(8, 200_000, 64)
    return lambda batch_size: (*arguments, batch_size)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default counts", "forward search", "panel of 256 units", "panel of 200,000 dates"])
def test_planned_memory_stays_within_half_of_a_16_gb_gpu(name, monkeypatch):
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(devices, "device_bytes", lambda: 16e9)
    work = at_the_limits(name)
    batch_size = devices.choose_batch_size(devices.CoreBatchSize(1), 8 if "200,000" in name else 256, work)
    assert devices.planned_bytes(*work(batch_size)) <= 8e9
