"""Scenarios as they are published, each beside its baseline."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.report._defaults_tables import stress_tables

QUARTERS = pd.period_range("1990Q1", "2023Q4", freq="Q", name="date")
RNG = np.random.default_rng(0)
JOBLESS = pd.DataFrame({"jobless": RNG.uniform(-2, 2, len(QUARTERS))}, QUARTERS)
COUNTS = pd.Series(RNG.poisson(np.exp(2 + 0.3 * JOBLESS["jobless"])), QUARTERS)
STATIC = {"regimes": 1, "fixed": {"persistence": 0, "contagion": 0}, "starts": 2}


@pytest.fixture(scope="module")
def fit():
    return jc.defaults.fit(COUNTS, JOBLESS, **STATIC)


def path(values, start="2024Q1", frequency="Q"):
    return pd.DataFrame({"jobless": values}, pd.period_range(start, periods=len(values), freq=frequency, name="date"))


def expected(fit, values):
    return np.exp(fit.params["intercept"] + fit.params["effects"] * np.asarray(values)).sum()


@pytest.fixture
def read(tmp_path):
    JOBLESS.to_csv(tmp_path / "history.csv")
    return lambda source, counts=COUNTS, use="jobless": jc.io.read_scenarios(
        source, counts, use=[use], history=tmp_path / "history.csv"
    )


def test_files_and_sheets_give_the_same_scenarios(read, tmp_path):
    paths = {"calm": path([0.0, 0.1, 0.2]), "slump": path([1.0, 2.0, 1.5])}
    pd.concat(paths, names=["scenario"]).to_csv(tmp_path / "both.csv")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        path([1, 2, 3]).rename(columns={"jobless": "10Y"}).to_timestamp().to_excel(book, sheet_name="Yield curves")
        for name, table in paths.items():
            table.to_csv(tmp_path / f"{name}.csv")
            table.to_timestamp().to_excel(book, sheet_name=name)
    one = read(tmp_path / "both.csv")
    assert one.loc["slump", "jobless"].tolist() == [1, 2, 1.5]
    pd.testing.assert_frame_equal(read([tmp_path / "calm.csv", tmp_path / "slump.csv"]), one)
    with pytest.warns(jc.DataWarning, match="left out Yield curves"):
        pd.testing.assert_frame_equal(read(tmp_path / "book.xlsx"), one)
    with pytest.raises(jc.InputError, match="Two scenarios are called calm"):
        read([tmp_path / "calm.csv"] * 2)


def test_sheets_with_their_history_above_the_projections(read, fit, tmp_path):
    """The Bank of England's layout."""
    past = [[f"Q{date.quarter} {date.year}", 1.0, value] for date, value in JOBLESS["jobless"]["2015":].items()]
    with pd.ExcelWriter(tmp_path / "paths.xlsx") as book:
        pd.DataFrame([["These paths are no forecast."]]).to_excel(
            book, sheet_name="Disclaimer", header=False, index=False
        )
        for name, value in (("Macro (Base)", 0.0), ("Macro (Stress)", 2.0)):
            coming = [[f"Q{quarter} 2024", 1.0, value] for quarter in range(1, 5)]
            rows = [
                ["", "UK", "UK"],
                ["", "Real GDP", "jobless"],
                ["Historical data", "", ""],
                *past,
                ["Projections", "", ""],
                *coming,
            ]
            pd.DataFrame(rows).to_excel(book, sheet_name=name, header=False, index=False)
    with pytest.warns(jc.DataWarning, match="overlaps the counts on 2015-01-01 to 2023-10-01. There it only repeats"):
        row = fit.stress(read(tmp_path / "paths.xlsx"), uncertainty=False).totals.loc["Macro (Stress)"]
    assert (row["baseline"], row["flag"]) == ("Macro (Base)", "")
    assert row["excess"] == pytest.approx(expected(fit, [2] * 4) - expected(fit, [0] * 4))


def test_an_overlap_is_named_and_can_be_replayed(read, fit, tmp_path):
    values = [1.9, -1.9, 1.9, 0.0, 0.0]
    path(values, "2023Q2").to_csv(tmp_path / "slump.csv")
    with pytest.warns(jc.JaxcreditWarning, match="overlap the counts, 2023-04-01 to 2023-10-01.*--replay"):
        assert fit.stress(read(tmp_path / "slump.csv"), uncertainty=False).totals["flag"].all()
    whole = fit.stress(read(tmp_path / "slump.csv"), uncertainty=False, replay=True)
    assert whole.totals.loc["slump", "mean"] == pytest.approx(expected(fit, values))


def test_a_gap_or_a_slower_calendar_is_named(read, fit, tmp_path):
    with pytest.raises(jc.InputError, match=r"gap after the last count.*2024-01-01 to 2024-04-01"):
        fit.stress(path([1.0, 1.0], "2024Q3"))
    with pytest.raises(jc.InputError, match="yearly path, but there is a count for every quarter"):
        fit.stress(path([1.0, 1.0], "2024", "Y"))
    path([1.0, 1.5]).to_csv(tmp_path / "slump.csv")
    with pytest.warns(jc.DataWarning, match="take the covariates' actual values"):
        bridged = read(tmp_path / "slump.csv", COUNTS[:-2])
    np.testing.assert_allclose(bridged["jobless"], [*JOBLESS["jobless"][-2:], 1.0, 1.5])


def test_a_blank_in_a_path_is_named(fit):
    with pytest.warns(jc.DataWarning, match="blank on 2024-07-01"):
        fit.stress(path([1.0, 1.0, np.nan]), uncertainty=False)
    with pytest.raises(jc.InputError, match="no jobless for 2024-04-01"):
        fit.stress(path([1.0, np.nan, 1.0]))


def test_a_path_is_centred_on_the_history_even_where_it_overlaps(read, tmp_path):
    path([50.0, 60.0], "2023Q4").to_csv(tmp_path / "slump.csv")
    centred = read(tmp_path / "slump.csv", use="jobless:center")
    np.testing.assert_allclose(centred.iloc[:, 0], np.array([50, 60]) - JOBLESS["jobless"].mean())


def test_the_excess_has_the_interval_of_the_delta_method(fit):
    stress = fit.stress({"slump": path([1.5] * 8)})
    row = stress.totals.loc["slump"]
    last = JOBLESS["jobless"].iloc[-1]
    high = expected(fit, [1.5] * 8)
    low = expected(fit, [last] * 8)
    slopes = pd.Series({"intercept": high - low, "effects": 1.5 * high - last * low})
    error = np.sqrt(slopes @ fit.cov_params().loc[slopes.index, slopes.index] @ slopes)
    assert row["baseline mean"] == pytest.approx(low, rel=0.02)
    np.testing.assert_allclose(
        row[["excess_lower", "excess_upper"]].astype(float),
        high - low + np.array([-1.96, 1.96]) * error,
        atol=0.7 * error,
    )
    assert "is more than noise" in stress.summary()


def test_a_reports_table_starts_with_the_extra_defaults_and_their_noise(fit):
    stress = fit.stress({"base": path([0.0] * 8), "slump": path([1.5] * 8)})
    _, summary, _ = stress_tables(stress, prefix="")
    row = stress.totals.loc["slump"]
    interval = f"{row['excess_lower']:.0f} to {row['excess_upper']:.0f}"
    assert summary.view["slump"].head(4).tolist() == [f"{row['excess']:.0f}", "yes", interval, "base"]


@pytest.mark.slow
def test_a_covariate_without_effect_is_seldom_more_than_noise():
    def claims(seed):
        counts = pd.Series(np.random.default_rng(seed).poisson(8, len(QUARTERS)), QUARTERS)
        fit = jc.defaults.fit(counts, JOBLESS, **STATIC)
        return "is more than noise" in fit.stress({"slump": path([1.9] * 4)}, paths=2000, seed=seed).summary()

    assert 2 <= sum(map(claims, range(1, 201))) <= 21  # 10 are expected, and 99.9% of runs would pass


@pytest.mark.slow
def test_the_federal_reserves_files_on_farm_filings(command, data):
    folder = data / "defaults"
    files = ["--scenarios", folder / "fed-2024-baseline.csv", "--scenarios", folder / "fed-2024-severely-adverse.csv"]
    options = ["--to", 2023, "--covariates", folder / "fed-2024-history.csv", "--use", "Unemployment rate", "--json"]
    first = command("defaults", folder / "farm-filings-quarterly.csv", *options, *files).summary["findings"][0]
    assert "13 quarters" in first
    assert "more defaults than Supervisory Baseline" in first
    assert "no more than noise" in first
