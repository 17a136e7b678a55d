"""New quotes against saved ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit._curves.revisions import revise

DATES = pd.bdate_range("2024-01-01", periods=46)
WALK = np.exp(np.random.default_rng(0).normal(0, 0.01, (46, 1)).cumsum(axis=0))
QUOTES = pd.DataFrame((WALK * [0.008, 0.016]).round(6), DATES, [1.0, 5.0])
SAVED = QUOTES[:40]


@given(st.sets(st.integers(0, 39), min_size=1, max_size=8), st.integers(40, 46))
def test_a_few_corrections_are_taken_and_named(rows, length):
    given = QUOTES[:length].copy()
    given.iloc[list(rows), 1] *= 1.5
    history, later, (caution,) = revise(SAVED, given)
    pd.testing.assert_frame_equal(pd.concat([history, later]), given, check_freq=False)
    assert all(f"{DATES[row]:%Y-%m-%d} (5Y" in caution for row in rows)


@pytest.mark.parametrize(
    "other",
    [
        3.1 * QUOTES,
        1.01 * QUOTES,
        QUOTES * [1, 1.2],
        2 * QUOTES[38:],
        2 * QUOTES[39:],
        pd.concat([QUOTES[:25], 2 * QUOTES[25:]]),
    ],
)
def test_another_series_is_refused(other):
    with pytest.raises(jc.InputError, match="another series"):
        revise(SAVED, other)


def test_what_cannot_be_used_or_compared_is_named():
    assert revise(SAVED, QUOTES).cautions == revise(SAVED, QUOTES[40:]).cautions == []
    assert "corrected on" in revise(SAVED, QUOTES.round(4)).cautions[0]  # coarser rounding is the same series
    assert "corrected on 1 date" in revise(SAVED, 1.5 * QUOTES[39:40]).cautions[0]
    assert "share no date" in revise(SAVED, 3 * QUOTES[40:]).cautions[0]
    assert "no row for 2024-01-08" in revise(SAVED.drop(DATES[5]), QUOTES).cautions[0]
    blank = QUOTES.copy()
    blank.iloc[5, 0] = np.nan
    assert "2024-01-08 are now blank" in revise(SAVED, blank).cautions[0]
    with pytest.raises(jc.InputError, match="no date after"):
        revise(SAVED, SAVED)


def test_months_dated_by_their_other_end_are_compared():
    firsts, lasts = (QUOTES.set_axis(pd.date_range("2020-01-01", periods=46, freq=code)) for code in ("MS", "ME"))
    assert len(revise(firsts[:40], lasts).later) == 6
    with pytest.raises(jc.InputError, match="another series"):
        revise(firsts[:40], 2 * lasts)
