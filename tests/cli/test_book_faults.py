"""Books on workers that die, share a process, or see other files."""

import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

BOUND = ["--exposure", "firms"]  # a book without defaults needs no fit, and so no compiling

SCRIPT = """
import os, sys, pandas as pd, jaxcredit as jc
jc.configure()

def analysis(item):
    if item == 3 and "kill" in sys.argv:
        os._exit(9)
    estimates = pd.DataFrame({"a": [0.9, 1.1, item]})
    study = jc.inference.Study("", pd.Series({"a": 1.0}), estimates, estimates, pd.DataFrame({"converged": [True] * 3}))
    report = jc.report.Report(study)
    report.findings = [os.environ.get(f"XLA_PYTHON_CLIENT_{name}") for name in ("PREALLOCATE", "MEM_FRACTION")]
    return report

jc.report.write_book(analysis, {f"n{item}": item for item in range(10)}, "out", workers=2)
"""


def write_counts(path, firms, years=12):
    index = pd.Index(range(2000, 2000 + years), name="year")
    pd.DataFrame({"defaults": 0, "firms": firms}, index).to_csv(path)
    return path


def summary_of(out, name):
    return json.loads((out / "names" / name / "summary.json").read_text())


@pytest.mark.slow
def test_a_dead_worker_costs_its_own_name_in_a_script_without_a_guard(tmp_path):
    def run(*words):
        subprocess.run([sys.executable, "book.py", *words], cwd=tmp_path, check=True, timeout=300)
        return {path.parent.name: path.stat().st_mtime_ns for path in tmp_path.glob("out/names/*/report.html")}

    (tmp_path / "book.py").write_text(SCRIPT)
    first = run("kill")
    assert sorted(first) == [f"n{item}" for item in range(10) if item != 3]
    assert "worker died" in json.loads((tmp_path / "out/summary.json").read_text())["names"][0]["attention"]
    preallocate, memory_share = summary_of(tmp_path / "out", "n0")["findings"]
    assert preallocate == "false"
    assert memory_share == "0.375"  # two workers share the 0.75 of a GPU's memory that one process would take
    second = run()
    assert second == first | {"n3": second["n3"]}


def test_threads_keep_their_notes_and_warnings_apart(command, tmp_path, monkeypatch):
    from jaxcredit.cli import _book

    barrier = threading.Barrier(2, timeout=60)
    read_defaults = jc.io.read_defaults

    def read_in_step(*args, **options):
        """Neither thread goes on until both have read, so their notes are made at the same time."""
        barrier.wait()
        data = read_defaults(*args, **options)
        barrier.wait()
        return data

    files = [write_counts(tmp_path / f"{name}.csv", 100) for name in ("north", "south")]
    files[0].write_text(files[0].read_text().replace("2005,0,100", ",0,100"))
    monkeypatch.setattr(jc.io, "read_defaults", read_in_step)
    monkeypatch.setattr(_book, "cluster", lambda *_: ThreadPoolExecutor(2))
    monkeypatch.setattr("jaxcredit.cli.defaults.analyse", quick_report)
    assert command("defaults", *files, *BOUND, "--out", tmp_path / "out").status == 0
    north = str(summary_of(tmp_path / "out", "north"))
    south = str(summary_of(tmp_path / "out", "south"))
    assert "south.csv" in south
    assert "south.csv" not in north
    assert "north.csv" not in south
    assert "undated row" in north
    assert "undated row" not in south


def quick_report(options):
    """Reads as the command does, and fits nothing."""
    jc.io.read_defaults(options.file, exposure="firms")
    estimates = pd.DataFrame({"a": [0.9, 1.1]})
    outcomes = pd.DataFrame({"converged": [True] * 2})
    return jc.report.Report(jc.inference.Study("", pd.Series({"a": 1.0}), estimates, estimates, outcomes))


def test_a_name_that_ends_early_is_flagged(command, tmp_path):
    files = [write_counts(tmp_path / f"{name}.csv", 100, years) for name, years in (("whole", 12), ("short", 9))]
    run = command("defaults", *files, *BOUND, "--workers", 1, "--out", tmp_path / "out", "--json")
    first, second = run.summary["names"]
    assert first["attention"].startswith("Stale: its data end on 2008-01-01, 3 years before")
    assert first["name"] == "short"
    assert "Stale" not in second["attention"]
    assert "1 of 2 names are stale" in run.err


@pytest.fixture
def cluster(tmp_path):
    """A Dask cluster of one worker, which runs in a folder of its own."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None, "memory_limit": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        (tmp_path / "worker").mkdir()
        client.run(os.chdir, tmp_path / "worker")
        yield SimpleNamespace(local=cluster, client=client, address=cluster.scheduler_address)


@pytest.mark.slow
def test_a_worker_reads_the_clients_files_and_not_its_own(cluster, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    weeks = pd.date_range("2010-01-01", periods=60, freq="W-FRI", name="date")
    for name in ("europe.csv", "asia.csv"):
        table = pd.DataFrame({"return": rng.normal(size=60)}, weeks)
        table.to_csv(name)
        table[:40].to_csv(tmp_path / "worker" / name)
    pd.Series([0, 1, 0], weeks[:3], name="slump").to_csv("shade.csv")
    options = ["--order", "0,0", "--errors", "paper", "--critical-value", 4, "--shade", "shade.csv", "--out", "out"]
    run = command("panel", "europe.csv", "asia.csv", *options, "--scheduler", cluster.address)
    assert run.status == 0
    assert summary_of(tmp_path / "out", "europe")["observations"] == 60


def test_a_sent_file_is_copied_where_the_worker_has_another(tmp_path):
    from jaxcredit.inference._analyses import sent_files

    path = tmp_path / "europe.csv"
    path.write_text("new")
    sent = sent_files.with_contents({"file": path, "others": [str(path), "ALPHA"]})
    with sent_files.on_disk(sent) as item:
        assert item == {"file": path, "others": [str(path), "ALPHA"]}
    path.write_text("old")
    with sent_files.on_disk(sent) as item:
        assert item["file"].name == path.name
        assert item["file"].read_text() == "new"
        assert Path(item["others"][0]).read_text() == "new"
    assert not item["file"].exists()


@pytest.mark.slow
def test_a_worker_of_another_release_is_refused(cluster):
    cluster.client.run(lambda: setattr(__import__("jaxcredit"), "__version__", "0.1.0"))
    with pytest.raises(jc.ConfigurationError, match=r"jaxcredit 0\.1\.0 where this process has"):
        jc.inference.run_book(abs, [1, 2], executor=cluster.client.get_executor(pure=False))


@pytest.mark.slow
def test_a_lost_scheduler_is_named(cluster):
    from distributed import Client

    with Client(cluster.address, timeout=2, set_as_default=False) as client:
        threading.Timer(3, lambda: cluster.local.sync(cluster.local.scheduler.close)).start()
        with pytest.raises(jc.ConfigurationError, match="scheduler was lost"):
            jc.inference.run_book(time.sleep, [20, 21], executor=client.get_executor(pure=False))
