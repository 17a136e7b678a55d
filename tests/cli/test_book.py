"""A book of names: its folders, its index, and resuming it."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.cli._book import _book_lines
from jaxcredit.report._book_index import failed_row, index_files, rank


def small_report(item):
    """A report that needs no fit. Every item gets one warning, and an item above 1 gets a second."""
    if item == "bad":
        raise jc.InputError("No quotes.")
    estimates = pd.DataFrame({"a": [0.9, 1.1, item]})
    study = jc.inference.Study(
        title="A study",
        truth=pd.Series({"a": 1.0}),
        estimates=estimates,
        reported_errors=estimates,
        outcomes=pd.DataFrame({"converged": [True] * 3}),
    )
    report = jc.report.Report(study)
    report.warnings.append("It is short.")
    if item > 1:
        report.warnings.append("Look here.")
    return report


def test_names_stay_text_a_failure_stops_nothing_and_a_run_resumes(tmp_path):
    out = tmp_path / "out"
    items_run = []

    def analysis(item):
        items_run.append(item)
        if items_run == [0, 1, 2]:
            raise KeyboardInterrupt
        return small_report(item)

    book = {"../x": 0, "<b>": 1, "=1+1": 2, "CON": 0.5, "broken": "bad"}
    with pytest.raises(KeyboardInterrupt):
        jc.report.write_book(analysis, book, out, workers=1)
    table = jc.report.write_book(analysis, book, out, workers=1)
    assert items_run == [0, 1, 2, 2, 0.5, "bad"]

    index_page = (out / "index.html").read_text(encoding="utf-8")
    assert table["attention"][:2].to_dict() == {"broken": "No quotes.", "=1+1": "Look here."}
    assert index_page.count("It is short.") == 1

    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    for link in table["report"].dropna():
        assert (out / link).resolve().parents[1] == out / "names"
        assert (out / link).exists()
    assert "<b>" not in index_page
    assert "<b>" not in (out / table["report"]["<b>"]).read_text(encoding="utf-8")
    assert "\n'=1+1," in (out / "book.csv").read_text()

    jc.report.write_book(analysis, book | {"CON": 0.7}, out, workers=1)
    assert items_run[6:] == [0.7, "bad"]


def done_row(attention="", urgency=0.0, warnings=(), **figures):
    return {"status": "done", "attention": attention, "urgency": urgency, **figures, "warnings": list(warnings)}


def ranked(rows):
    table, _ = rank(rows, links={name: f"names/{name}/report.html" for name in rows})
    return table


def test_the_index_ranks_failures_stale_names_news_findings_and_warnings_in_that_order():
    friday = {"last_date": "2024-03-08", "period": "weekday"}
    monday = {"last_date": "2024-03-11", "period": "weekday"}
    table = ranked(
        {
            "quiet": done_row(**monday),
            "monthly": done_row(last_date="2024-03-01", period="month"),
            "warned": done_row(warnings=["Quotes are stale."], **monday),
            "finding": done_row("Contagion is found.", 2.0, **monday),
            "news": done_row("The 5Y moved.", 3.9, **monday),
            "stale": done_row(**friday),
            "failed": failed_row("No quotes."),
        }
    )
    assert list(table.index) == ["failed", "stale", "news", "finding", "warned", "quiet", "monthly"]
    assert "1 weekday before" in table.loc["stale", "attention"]


@pytest.mark.parametrize(
    ("figures", "shown"),
    [
        (
            {"last_bp": 123.456, "next_99%": 130.04, "value_at_risk": 31234.5678},
            {"last quote (bp)": "123.5", "next quote: 99% quantile (bp)": "130.0", "value at risk": "31,235"},
        ),
        (
            {"contagion": True, "next_99%": 12.0, "default_probability": 0.0012345},
            {"contagion found": "yes", "next count: 99% quantile": "12", "default probability": "0.123%"},
        ),
    ],
)
def test_the_index_page_has_words_and_few_digits_and_the_csv_file_has_the_fields(figures, shown):
    files = index_files(ranked({"ALPHA": done_row(**figures)}), warnings=[])
    html = files["index.html"].decode()
    headings = re.findall(r"<th [^>]*>(.*?)</th>", html)
    cells = re.findall(r"<td[^>]*>(.*?)</td>", html, re.DOTALL)
    assert dict(zip(headings[2:], cells[2:], strict=True)) == shown | {"warnings": "0"}
    assert 'href="names/ALPHA/report.html"' in cells[0]
    assert files["book.csv"].decode().startswith(f"name,status,attention,{','.join(figures)},warnings,report\n")


def test_the_printed_book_fits_the_terminal():
    lines = "\n".join(_book_lines(ranked({f"name {n}": failed_row("A long reason. " * 30) for n in range(25)})))
    assert max(map(len, lines.splitlines())) <= 100
    assert lines.endswith("and 5 more")


@pytest.fixture
def long_file(tmp_path):
    """Three banks' weekly returns. One has a late spike, and one has a cell that is no number."""
    rng = np.random.default_rng(0)
    weeks = pd.date_range("2010-01-01", periods=60, freq="W-FRI", name="date")
    tables = {
        name: pd.DataFrame({"return": rng.normal(size=60).round(3).astype(object)}, weeks)
        for name in ("calm", "hit", "broken")
    }
    tables["hit"].iloc[-2] = 15
    tables["broken"].iloc[5] = "oops"
    pd.concat(tables, names=["bank"]).to_csv(tmp_path / "long.csv")
    return tmp_path / "long.csv"


@pytest.mark.slow
def test_a_long_file_runs_over_processes(command, long_file, tmp_path):
    out = tmp_path / "out"
    run = command("panel", long_file, "--each", "bank", "--order", "0,0", "--workers", 2, "--out", out, "--json")
    rows = run.summary["names"]
    assert [(row["name"], row["status"]) for row in rows] == [("broken", "failed"), ("hit", "done"), ("calm", "done")]
    assert "'oops' is not a number" in rows[0]["attention"]
    alone = command("panel", long_file, "--where", "bank=hit", "--order", "0,0", "--json").summary
    assert alone["events"] == json.loads((out / "names/hit/summary.json").read_text())["events"]


def test_a_book_needs_a_folder_and_a_key_that_exists(command, long_file, tmp_path):
    assert "--out" in command("panel", long_file, "--each", "bank").err
    assert "Did you mean bank" in command("panel", long_file, "--each", "banks", "--out", tmp_path / "out").err
