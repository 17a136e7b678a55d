import json

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

NAMES = ["../x", "<b>", "=1+1", "CON", "broken"]


def small_report(item):
    if item == "bad":
        raise jc.InputError("No quotes.")
    estimates = pd.DataFrame({"a": [0.9, 1.1, item]})
    report = jc.report.Report(
        jc.inference.Study(
            "A study", pd.Series({"a": 1.0}), estimates, estimates, pd.DataFrame({"converged": [True] * 3})
        )
    )
    report.warnings += ["It is short."] + ["Look here."] * (item > 1)
    return report


def test_names_stay_text_a_failure_stops_nothing_and_a_run_resumes(tmp_path):
    ran, out = [], tmp_path / "out"

    def analysis(item):
        ran.append(item)
        if ran == [0, 1, 2]:
            raise KeyboardInterrupt
        return small_report(item)

    book = dict(zip(NAMES, [0, 1, 2, 0.5, "bad"], strict=True))
    with pytest.raises(KeyboardInterrupt):
        jc.report.write_book(analysis, book, out, workers=1)
    table = jc.report.write_book(analysis, book, out, workers=1)
    assert ran == [0, 1, 2, 2, 0.5, "bad"]
    assert table["attention"][:2].to_dict() == {"broken": "No quotes.", "=1+1": "Look here."}
    assert (out / "index.html").read_text().count("It is short.") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert all(
        (out / link).resolve().parents[1] == out / "names" and (out / link).exists()
        for link in table["report"].dropna()
    )
    assert "<b>" not in (out / "index.html").read_text() + (out / table["report"]["<b>"]).read_text()
    assert "\n'=1+1," in (out / "book.csv").read_text()
    jc.report.write_book(analysis, book | {"CON": 0.7}, out, workers=1)
    assert ran[6:] == [0.7, "bad"]


@pytest.fixture
def long_file(tmp_path):
    rng, weeks = np.random.default_rng(0), pd.date_range("2010-01-01", periods=60, freq="W-FRI", name="date")
    tables = {
        name: pd.DataFrame({"return": rng.normal(size=60).round(3).astype(object)}, weeks)
        for name in ("calm", "hit", "broken")
    }
    tables["hit"].iloc[-2], tables["broken"].iloc[5] = 15, "oops"
    pd.concat(tables, names=["bank"]).to_csv(tmp_path / "long.csv")
    return tmp_path / "long.csv"


@pytest.mark.slow
def test_a_long_file_runs_over_processes(command, long_file, tmp_path):
    run = command(
        "panel", long_file, "--each", "bank", "--order", "0,0", "--workers", 2, "--out", tmp_path / "out", "--json"
    )
    assert [(row["name"], row["status"]) for row in run.summary["names"]] == [
        ("broken", "failed"),
        ("hit", "done"),
        ("calm", "done"),
    ]
    assert "'oops' is not a number" in run.summary["names"][0]["attention"]
    alone = command("panel", long_file, "--where", "bank=hit", "--order", "0,0", "--json").summary
    assert alone["events"] == json.loads((tmp_path / "out/names/hit/summary.json").read_text())["events"]


def test_a_book_needs_a_folder_and_a_key_that_exists(command, long_file, tmp_path):
    assert "--out" in command("panel", long_file, "--each", "bank").err
    assert "Did you mean bank" in command("panel", long_file, "--each", "banks", "--out", tmp_path / "out").err
