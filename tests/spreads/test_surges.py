"""A surge that builds up and falls back is no bad quote."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.spreads._data.surges import find_surge

LOADS = np.array([1.2, 1.1, 1.0, 0.9])


def calm(seed, length=60):
    rng = np.random.default_rng(seed)
    return 0.02 + 1e-4 * rng.normal(size=(length, 1)).cumsum(axis=0) + 3e-5 * rng.normal(size=(length, 4))


def hump(rise, fall, length=60):
    return np.interp(np.arange(length), [30 - rise, 30, 30 + fall], [0, 1, 0])[:, None]


@given(
    st.integers(0, 99),
    st.integers(3, 15),
    st.integers(3, 15),
    st.integers(0, 2),
    st.integers(0, 2),
    st.sampled_from([-1, 1]),
)
def test_the_top_of_a_surge_is_never_a_bad_quote(seed, rise, fall, before, after, sign):
    surge = find_surge(
        calm(seed) + sign * 0.015 * hump(rise, fall) * LOADS, 30 - before, 30 + after, sign * 0.001 * LOADS
    )
    assert surge.peak == 30
    assert surge.first <= 31 - rise < 29 + fall <= surge.last  # noise that goes the same way may lengthen it


@given(st.integers(0, 99), st.integers(0, 55), st.integers(0, 4), st.integers(0, 3), st.sampled_from([-0.002, 0.002]))
def test_a_constant_error_is_no_surge(seed, first, extra, column, size):
    curves = calm(seed)
    error = size * np.eye(4)[column]
    curves[first : first + extra + 1] += error
    assert find_surge(curves, first, first + extra, error) is None


@pytest.mark.parametrize("errors", ["paper", pytest.param("robust", marks=pytest.mark.slow)])
def test_a_search_keeps_a_surge_and_still_replaces_a_typo(errors):
    curves = pd.DataFrame(calm(0) + 0.01 * hump(3, 4) * LOADS, pd.bdate_range("2024-01-01", periods=60), [3, 5, 7, 10])
    curves.iloc[10, 1] += 0.003
    search = jc.spreads.forward_search(curves, errors=errors, replicates=64)
    assert search.bad_quotes[["date", "maturity"]].to_numpy().tolist() == [[curves.index[10], 5.0]]
    (surge,) = search.market_moves.query("status == 'reversed'").itertuples()
    assert surge.size == pytest.approx(0.0105, rel=0.1)
    assert "built up and fell back" in " ".join(jc.report.Report(search).findings)
