import errno
import io
import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from saved.make_fixtures import OWN_MODELS, figures, schemas
from toy_models import Normal

import jaxcredit as jc
from jaxcredit.io._saved import schema
from jaxcredit.io._saved.archive import to_bytes
from jaxcredit.io._saved.nodes import attributes_of

FILES = sorted(Path(__file__).parent.glob("format-*/*.npz"))
FIRST = Path(__file__).with_name("format-1")
REPORTS = ["defaults.CountFit", "spreads.ForwardSearch", "cds.IntensityPosterior", "panel.Detection", "inference.Study"]
COMPILING = ["defaults.Assessment", "spreads.ForwardSearch", "cds.QuoteFit"]  # their figures take long
OTHER_REPORTS = [
    "spreads.SpreadFit",
    "cds.ForecastComparison",
    "cds.IntensityFilter",
    "panel.PanelFit",
    "inference.Fit",
    "inference.Posterior",
]


def manifest(path):
    with np.load(path) as archive:
        return archive["manifest"].tobytes().decode()


def test_the_schemas_cover_their_classes_and_are_those_of_the_current_format():
    folder = Path(__file__).with_name(f"format-{schema.FORMAT_VERSION}")
    for kind, attributes in schema.SCHEMAS.values():
        assert sorted(attributes.values()) == sorted(attributes_of(kind))
    assert schemas() == json.loads((folder / "schemas.json").read_text())
    stored = {name for path in folder.glob("*.npz") for name in re.findall(r'"kind": "(\w+\.\w+)"', manifest(path))}
    assert stored == {*schema.SCHEMAS, *(f"user.{model.__name__}" for model in OWN_MODELS)}


def test_migrations_run_in_a_chain(monkeypatch):
    def renaming(fields):
        return {"fits": fields.pop("posteriors"), **fields}

    assert jc.load(FIRST / "cds.ForecastComparison.npz").posteriors == ()
    later = schema._schema(jc.cds.ForecastComparison, "filtered baseline", fits="posteriors")
    monkeypatch.setitem(schema.SCHEMAS, "cds.ForecastComparison", later)
    monkeypatch.setitem(schema.MIGRATIONS, schema.FORMAT_VERSION, {"cds.ForecastComparison": renaming})
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + 1)
    assert jc.load(FIRST / "cds.ForecastComparison.npz").posteriors == ()


def test_a_posterior_of_format_1_gives_arviz_its_mean_states():
    posterior = jc.load(FIRST / "cds.IntensityPosterior.npz")
    np.testing.assert_array_equal(posterior.to_arviz().states["intensity"], posterior.states["intensity"])


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=f"{path.parent.name}/{path.stem}", marks=[pytest.mark.slow] * (path.stem in COMPILING))
        for path in FILES
    ],
)
def test_a_released_file_opens_whole_and_gives_its_figures(path, tmp_path):
    value = jc.load(path, models=OWN_MODELS)
    assert type(value) is schema.SCHEMAS[path.stem].kind
    expected, found = json.loads(path.with_name("figures.json").read_text())[path.stem], figures(value)
    assert found.keys() >= expected.keys()  # a class may have gained a forecast since
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)
    jc.save(value, tmp_path / "again.npz")
    again = jc.load(tmp_path / "again.npz", models=OWN_MODELS)
    shown = jax.tree.structure if isinstance(value, eqx.Module) else repr  # a module's repr hides defaults by identity
    assert (to_bytes(again), shown(again)) == (to_bytes(value), shown(value))


indexes = st.sampled_from(
    [
        pd.date_range("2020-03-27", periods=4, tz="Europe/Paris", name="date"),
        pd.DatetimeIndex(np.array(["0622-01-01", "1284-01-01", "2020-01-01", "2500-01-01"], "datetime64[s]")),
        pd.period_range("2020-01-06", periods=4, freq="W-FRI"),
        pd.Index(["a", "=1+1", "é", ""]),
        pd.Index([0.5, 1, 5, 10]),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["unit", None]),
    ]
)


@given(indexes, indexes, st.lists(st.floats(), min_size=16, max_size=16), st.text())
def test_tables_come_back_exactly(tmp_path_factory, rows, columns, values, text):
    path, frame = tmp_path_factory.getbasetemp() / "table.npz", pd.DataFrame(np.reshape(values, (4, 4)), rows, columns)
    mixed = pd.DataFrame(
        {"text": text.encode("utf-8", "ignore").decode(), "flag": True, "when": pd.Timestamp("2020-01-01")}, rows
    )
    jc.save([frame, mixed, frame.iloc[:, 0], values[0]], path)
    loaded = jc.load(path)
    pd.testing.assert_frame_equal(loaded[0], frame, check_exact=True, check_freq=False)
    pd.testing.assert_frame_equal(loaded[1], mixed, check_freq=False)
    pd.testing.assert_series_equal(loaded[2], frame.iloc[:, 0], check_exact=True, check_freq=False)
    np.testing.assert_equal(loaded[3], values[0])


def test_a_users_model_needs_its_class(tmp_path):
    jc.save(Normal(1.0, 2.0), tmp_path / "own.npz")
    assert jc.load(tmp_path / "own.npz", models=[Normal]).scale == 2
    with pytest.raises(jc.InputError, match=r"models=\[Normal\]"):
        jc.load(tmp_path / "own.npz")


@given(st.floats(0, 0.999))
def test_a_truncated_file_gets_a_clear_error(tmp_path_factory, share):
    path, whole = tmp_path_factory.getbasetemp() / "cut.npz", (FIRST / "defaults.CountFit.npz").read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(jc.InputError, match="truncated"):
        jc.load(path)


def test_a_newer_file_gets_a_clear_error(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxcredit.io._saved.archive.FORMAT_VERSION", 99)
        jc.save(jc.panel.ARFIMA(), tmp_path / "new.npz")
    with pytest.raises(jc.InputError, match="newer jaxcredit"):
        jc.load(tmp_path / "new.npz")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_earlier_results_whole(tmp_path, monkeypatch, failure):
    jc.report.write(jc.load(FIRST / "inference.Fit.npz"), tmp_path)
    before, outcomes = contents(tmp_path), iter([None, None, failure])

    def fsync(_):
        if outcome := next(outcomes):
            raise outcome

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises((jc.InputError, KeyboardInterrupt)):
        jc.report.write(jc.load(FIRST / "inference.Posterior.npz"), tmp_path)
    assert contents(tmp_path) == before


def test_an_interrupt_while_files_are_swapped_waits_for_them_all(tmp_path, monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        jc.report.write(jc.load(FIRST / "inference.Fit.npz"), tmp_path)
    assert set(contents(tmp_path)) == {"fit.npz", "parameters.csv", "report.html", "summary.json"}


def test_an_unwritable_folder_is_noticed_before_the_file_is_read(command, tmp_path):
    (tmp_path / "taken").touch()
    run = command("cds", tmp_path / "absent.csv", "--out", tmp_path / "taken" / "out")
    assert (run.status, "Cannot write" in run.err) == (2, True)


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    for kind in REPORTS + OTHER_REPORTS:
        jc.report.write(jc.load(FIRST / f"{kind}.npz"), folder / kind)
    return folder


@pytest.mark.slow
def test_names_stay_text_in_pages_and_tables(reports):
    for page in reports.glob("*/report.html"):
        assert "<script" not in page.read_text(encoding="utf-8")
    assert "&lt;script&gt;" in (reports / "panel.Detection/report.html").read_text(encoding="utf-8")
    assert "'=1+1" in set(pd.read_csv(reports / "panel.Detection/events.csv")["unit"])
    for table in reports.glob("*/*.csv"):
        cells = pd.read_csv(io.BytesIO(table.read_bytes()), dtype=str, header=None, keep_default_na=False).stack()
        assert not cells.str.match(r"[=+@]").any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", REPORTS)
def test_a_browser_shows_each_report(reports, kind, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    switches = "headless disable-gpu disable-quic no-first-run disable-sync"
    switches += " disable-background-networking disable-component-update"
    switches += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    line = [browser, *(f"--{switch}" for switch in switches.split()), f"--user-data-dir={tmp_path}", "--dump-dom"]
    page = subprocess.run(
        [*line, (reports / kind / "report.html").as_uri()], capture_output=True, timeout=90, check=True
    )
    dom, summary = page.stdout.decode(), json.loads((reports / kind / "summary.json").read_text())
    assert summary["findings"][0][:20] in dom
    assert "<script" not in dom
    assert {source[:22] for source in re.findall(r'src="([^"]*)"', dom)} == {"data:image/png;base64,"}
