import json

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

DATES = pd.bdate_range("2023-01-02", periods=320)
MARKUP = "<b>B</b>"


@pytest.fixture
def book(command, tmp_path):
    """Runs a book of two sound names and one with three dates."""
    generator = np.random.default_rng(0)
    tables = {
        name: pd.DataFrame(
            [80, 150] * np.exp(0.01 * (generator.normal(size=(320, 3)) @ [[1, 1], [0.3, 0], [0, 0.3]]).cumsum(axis=0)),
            DATES,
            ["1Y", "5Y"],
        )
        for name in ("A", MARKUP, "C")
    }
    tables["C"] = tables["C"].iloc[:3]
    pd.concat(tables, names=["ticker", "date"]).round(2).to_csv(tmp_path / "quotes.csv")

    def run(rows, *options, out="book"):
        (tmp_path / "positions.csv").write_text("name,notional,maturity,coupon\n" + rows)
        arguments = ["--each", "ticker", "--units", "bp", "--no-posterior", "--horizon", 5, "--workers", 1]
        files = [tmp_path / "quotes.csv", "--positions", tmp_path / "positions.csv", "--out", tmp_path / out]
        return command("cds", *files, *arguments, *options)

    return run


def test_an_unknown_name_is_refused_before_any_fit(book, tmp_path):
    result = book("A,1e7,5Y,1%\nZED,1e7,5Y,1%\n")
    assert result.status == 2
    assert "'ZED'" in result.err
    assert not (tmp_path / "book" / "names").exists()


@pytest.mark.slow
def test_the_index_leads_with_the_total_and_an_update_extends_it(book, tmp_path):
    rows = f"a,1e7,5Y,1%\n{MARKUP},-5e6,3Y,1%\nC,2e6,5Y,1%\n"
    monday = book(rows, "--to", DATES[-2].date(), "--json")
    assert monday.status == 0
    assert "This total is incomplete. It leaves out the positions in C" in monday.summary["findings"][0]
    assert "This total is incomplete" in monday.err
    page = (tmp_path / "book" / "index.html").read_text(encoding="utf-8")
    assert page.index("value at risk is") < page.index("What the portfolio can lose") < page.index("The names</h2>")
    assert MARKUP not in page
    name = json.loads((tmp_path / "book" / "names" / "A" / "summary.json").read_text(encoding="utf-8"))
    assert name["backtest"]["at_horizon"]["steps"] == 5

    tuesday = book(rows, "--update", tmp_path / "book", "--defaulted", "c=25%", "--json", out="tuesday").summary
    assert "incomplete" not in " ".join(tuesday["findings"])
    assert tuesday["portfolio"]["date"] == str(DATES[-1].date())
    assert tuesday["portfolio"]["contributions"][2]["value"] == -1.5e6
    before, after = (jc.load(tmp_path / day / "total" / "backtest.npz") for day in ("book", "tuesday"))
    pd.testing.assert_frame_equal(after.value_at_risk.iloc[:-1], before.value_at_risk, check_freq=False)

    dated = book(rows, "--holdout-from", DATES[200].date(), "--json", out="dated").summary
    assert dated["portfolio_backtest"]["observations"] == 116


def test_a_total_that_fails_leaves_an_index_that_says_so(tmp_path):
    def total(folders):
        raise jc.InputError(f"Only {list(folders)} finished.")

    def bound(counts):
        return jc.defaults.probability_bound(counts, exposure=[500, 500])

    with pytest.raises(jc.InputError, match=r"Only \['A'\] finished"):
        jc.report.write_book(bound, {"A": [0, 1], "B": [0, -1]}, tmp_path, workers=1, total=total)
    assert "There is no total. Only" in (tmp_path / "index.html").read_text(encoding="utf-8")
