"""The `defaults` command, on published files and on bad input."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc


@pytest.fixture
def counts_file(tmp_path):
    rng = np.random.default_rng(0)
    firms = rng.integers(900, 1100, 120)
    slump = rng.normal(size=120)
    frame = pd.DataFrame(
        {"defaults": rng.poisson(firms / 300 * np.exp(0.4 * slump)), "firms": firms, "=1+1<script>$x$": slump},
        pd.period_range("2001-01", periods=120, freq="M", name="month"),
    )
    frame.to_csv(tmp_path / "counts.csv")
    return tmp_path / "counts.csv"


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_papers_sample(command, data, seed):
    run = command("defaults", data / "defaults/bankruptcies-monthly.csv", "--regimes", 2, "--seed", seed, "--json")
    assert run.summary["log_likelihood"] >= -716.4
    assert [regime["p_value"] < 0.05 for regime in run.summary["regimes"]] == [False, True]
    assert run.summary["parameters"]["persistence[1]"]["std_error"] is None
    assert "persistence[1] = 1 is on its bound" in run.err


@pytest.mark.slow
def test_filings_give_the_same_fit_as_their_counts(command, data):
    window = ["--events", "month", "--from", "1985-01", "--to", "2017-09"]
    events = command("defaults", data / "defaults/bankruptcy-filings.csv", *window, "--json").summary
    counts = command("defaults", data / "defaults/bankruptcies-monthly.csv", "--json").summary
    assert events["parameters"] == counts["parameters"]


def test_published_files_read_as_they_are(data):
    assert len(jc.io.read_events(data / "defaults/fdic-banklist.csv")) == 568
    macro = jc.io.read_columns(data / "defaults/fred-md.csv")
    assert (len(macro), macro.loc["1959-02-01", "INDPRO"]) == (729, 23.0681)


@pytest.mark.slow
def test_a_run_writes_its_files_and_keeps_names_as_text(command, counts_file, tmp_path):
    out = tmp_path / "out"
    options = ["--regimes", 1, "--exposure", "firms", "--use", "=1+1<script>$x$", "--starts", 4, "--compare"]
    run = command("defaults", counts_file, *options, "--shade", "2007-12:2009-06", "--out", out)
    summary = json.loads((out / "summary.json").read_text())
    effect = summary["parameters"]["effects"]
    assert run.status == 0
    assert abs(effect["estimate"] - 0.4) < 4 * effect["std_error"]
    assert summary["covariate_comparison"][0]["p_value[1]"] < 1e-6
    assert jc.load(out / "fit.npz").log_likelihood == summary["log_likelihood"]
    assert "<script>" not in (out / "report.html").read_text()
    assert (out / "effects.csv").read_text().startswith("date,'=1+1")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "--column"),
        (["--column", "defalts"], "Did you mean defaults"),
        (["--column", "defaults", "--regimes", 0], "regimes"),
        (["--column", "defaults", "--from", "2030"], "no date in the window"),
        (["--column", "defaults", "--to", "soon"], "2017-09"),
        (["--column", "defaults", "--fix", "contagion=x"], "NAME=VALUE"),
        (["--column", "defaults", "--seed", -1], "seed"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_fix(command, counts_file, options, cause):
    run = command("defaults", counts_file, *options)
    assert run.status == 2
    assert cause in run.err
