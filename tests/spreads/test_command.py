import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc


@pytest.mark.slow
def test_yields_in_and_then_new_dates_against_the_saved_search(command, tmp_path):
    truth = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, [4e-4, 3e-4, 2e-4, 4e-4], [3, 5, 7, 10])
    dates = pd.bdate_range("2024-01-01", periods=63, name="date")
    riskfree = pd.DataFrame(np.linspace(3, 4, 63 * 4).reshape(63, 4), dates, ["3Y", "5Y", "7Y", "10Y"])
    yields = riskfree + 100 * np.asarray(truth.simulate(jax.random.key(0), 63).spreads)
    yields.iloc[[24, 61], 0] += 0.6
    yields.to_csv(tmp_path / "yields.csv")
    riskfree.to_csv(tmp_path / "riskfree.csv")
    arguments = [
        "spreads",
        tmp_path / "yields.csv",
        "--riskfree",
        tmp_path / "riskfree.csv",
        "--units",
        "percent",
        "--json",
    ]

    first = command(*arguments, "--to", "2024-03-22", "--replicates", 128, "--out", tmp_path / "out").summary
    assert (first["outliers"], first["observations"]) == (["2024-02-02"], 60)
    assert abs(first["parameters"]["sigma"]["estimate"] - 0.01) < 4 * first["parameters"]["sigma"]["std_error"]
    for option, name in (("--update", "fit.npz"), ("--envelope", "envelope.npz")):
        assert command(*arguments, option, tmp_path / "out" / name).summary["outliers"] == ["2024-02-02", "2024-03-26"]
