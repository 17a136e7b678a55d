"""Whatever is saved comes back as it was, or is refused."""

import collections
import dataclasses
import datetime
import enum
import zoneinfo
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import jaxcredit as jc
from jaxcredit.io._saved import tables

PARIS = [tz.gettz("Europe/Paris"), zoneinfo.ZoneInfo("Europe/Paris")]
ZONES = [*PARIS, tz.tzutc(), tz.tzoffset("X", -5400), tz.tzlocal(), datetime.timezone(datetime.timedelta(hours=2))]


class Pair(NamedTuple):
    low: float
    high: Any


class Holder(eqx.Module):
    held: Any


@pytest.fixture
def again(tmp_path):
    def save_and_load(value, *models):
        jc.save(value, tmp_path / "saved.npz")
        return jc.load(tmp_path / "saved.npz", models=models)

    return save_and_load


def test_a_users_named_tuple_keeps_its_class(again):
    class Local(NamedTuple):
        size: int

    class Declaring(eqx.Module):
        held: list[Local]

    assert type(again(Holder(Pair(1.0, Pair(2.0, None))), Holder).held.high) is Pair
    assert type(again(Declaring([Local(3)]), Declaring).held[0]) is Local
    with pytest.raises(jc.InputError, match="top level"):
        again(Holder(Local(3)), Holder)


def test_books_and_simulations_keep_their_fields(again):
    drawn = jc.spreads.Vasicek(0.03, 0.6, 0.01, 0, 1e-4, 5).simulate(jax.random.key(0), 3)
    book = again(jc.inference.BookResults({"a": drawn}, {Path("b.csv"): "FitError"}))
    np.testing.assert_array_equal(book.results["a"].factors, drawn.factors)
    assert book.failures == {Path("b.csv"): "FitError"}


@pytest.mark.parametrize("zone", ZONES, ids=repr)
def test_a_fit_keeps_its_time_zone(again, zone):
    fit = jc.load(Path(__file__).with_name("format-1") / "spreads.SpreadFit.npz")
    fit = dataclasses.replace(fit, spreads=fit.spreads.tz_localize(zone))
    pd.testing.assert_frame_equal(again(fit).spreads, fit.spreads)
    assert type(again(fit).spreads.index.tz) is type(zone)


@pytest.mark.parametrize("zone", ZONES, ids=repr)
def test_a_time_zone_as_format_1_wrote_it_is_read(zone):
    dates = pd.date_range("2020-03-27", periods=4, tz=zone)
    part = {"type": "dates", "values": dates.tz_convert(None).to_numpy(), "zone": str(zone), "name": None}
    assert [date.isoformat() for date in tables.from_parts(part)] == [date.isoformat() for date in dates]


COLUMNS = [
    pd.Categorical(["b", None, "a"], ["b", "a"], ordered=True),
    pd.array([1, None, 3], "Int64"),
    pd.array(["a", None, ""], "string"),
    pd.array([True, None, False], "boolean"),
    pd.array([1.5, None, 2], "float64[pyarrow]"),
    pd.Index(["a", 1, None], dtype=object),
    pd.Index(["a", "b", "c"], dtype=object),
    pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
    pd.RangeIndex(2, 8, 2),
    pd.interval_range(0, 3),
    pd.timedelta_range("1D", periods=3),
    pd.bdate_range("2020-01-01", periods=3, freq="C", holidays=["2020-01-02"]),
    pd.date_range("2020-01-15", periods=3, freq=pd.DateOffset(months=1)),
    np.array([1, 2, 3], np.float32),
]


@pytest.mark.parametrize("values", COLUMNS, ids=lambda values: f"{type(values).__name__}-{values.dtype}")
def test_every_dtype_comes_back_as_a_column_and_as_an_index(again, values):
    frame = pd.DataFrame({"a": pd.Series(values, dtype=values.dtype), "b": 1.0}).set_axis(values)
    frame.attrs["source"] = "a file"
    pd.testing.assert_frame_equal(again(frame), frame, check_exact=True, check_index_type=True)
    assert again(frame).attrs == frame.attrs


def test_scalars_keys_and_arrays_of_objects_come_back(again):
    values = [np.float32(0.1), np.datetime64("2020-01"), pd.NaT, datetime.datetime(2020, 1, 1, 12), jax.random.key(3)]
    values += [np.array([["a", None], [1, (2, 3)]], object), pd.Timedelta("1h"), datetime.timedelta(2, 3)]
    assert repr(again(values)) == repr(values)


@pytest.mark.parametrize(
    "value",
    [
        enum.IntEnum("Grade", "A B").A,
        collections.defaultdict(list),
        np.ma.masked_array([1, 2], [True, False]),
        np.ones(2, jax.numpy.bfloat16),
        {1, 2},
        len,
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_would_come_back_changed_is_refused(value, tmp_path):
    with pytest.raises(jc.InputError, match="Cannot save"):
        jc.save(Holder(value), tmp_path / "saved.npz")
    assert not list(tmp_path.iterdir())
