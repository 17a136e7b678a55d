"""pandas objects, dates and time zones as plain parts, and back. Format 1 lacks the parts that are read with `get`."""

import datetime
import re
import zoneinfo
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

Parts = dict[str, Any]

_CLOCKS = {kind.__name__: kind for kind in (datetime.date, datetime.time, datetime.datetime)}


def to_parts(value: Any) -> Parts | None:
    """None for a value that is none of these."""
    if value is pd.NaT or value is pd.NA:
        return {"type": "missing", "date": value is pd.NaT}
    match value:
        case pd.DataFrame():
            uniform = value.dtypes.nunique() == 1 and _is_plain(value.dtypes.iloc[0], "fib")
            values = value.to_numpy() if uniform else [_as_index(column) for _, column in value.items()]
            return {"type": "frame", "values": values, "index": value.index, "columns": value.columns} | _notes(value)
        case pd.Series():
            return {"type": "series", "values": _as_index(value), "index": value.index, "name": value.name} | _notes(
                value
            )
        case pd.Index():
            return _index_parts(value) | {"name": value.name}
        case pd.Timestamp():  # left to itself, pandas 2 keeps a date before 1678 as an object
            return {"type": "label", "index": pd.date_range(value, periods=1, unit=value.unit)}
        case pd.Period() | pd.Timedelta() | pd.Interval():
            return {"type": "label", "index": pd.Index([value])}
        case datetime.timedelta():
            return {"type": "duration", "parts": (value.days, value.seconds, value.microseconds)}
        case datetime.date() | datetime.time():
            return {"type": "clock", "kind": type(value).__name__, "text": value.isoformat()}
        case pd.offsets.BaseOffset():
            options = {name: option for name, option in value.kwds.items() if name != "calendar"}
            return {"type": "offset", "kind": type(value).__name__, "options": options | _count(value)}
    return None


def from_parts(part: Parts) -> Any:
    match part["type"]:
        case "frame" | "series":
            table = _table(part)
            table.attrs = part.get("notes", {})
            return table
        case "missing":
            return pd.NaT if part["date"] else pd.NA
        case "label":
            return part["index"][0]
        case "duration":
            return datetime.timedelta(*part["parts"])
        case "clock":
            return _CLOCKS[part["kind"]].fromisoformat(part["text"])
        case "offset":
            return {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}[part["kind"]](**part["options"])
        case "levels":
            return pd.MultiIndex.from_arrays(part["levels"])
    return _index(part).rename(part["name"])


def _is_plain(dtype: Any, kinds: str) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in kinds


def _as_index(column: pd.Series) -> pd.Index:
    return pd.Index(column.array, dtype=column.dtype, tupleize_cols=False)


def _notes(table: Any) -> Parts:
    return {"notes": table.attrs} if table.attrs else {}


def _count(offset: Any) -> Parts:
    return {"n": offset.n, "normalize": offset.normalize}


def _index_parts(index: pd.Index) -> Parts:
    match index:
        case pd.MultiIndex():
            return {"type": "levels", "levels": [index.get_level_values(level) for level in range(index.nlevels)]}
        case pd.RangeIndex():
            return {"type": "range", "ends": (index.start, index.stop, index.step)}
        case pd.PeriodIndex():
            return {"type": "periods", "values": index.asi8, "frequency": index.freqstr}
        case pd.DatetimeIndex():
            universal = (index if index.tz is None else index.tz_convert(None)).to_numpy()
            return {"type": "dates", "values": universal, "zone": _zone_name(index.tz), "frequency": index.freq}
        case pd.TimedeltaIndex():
            return {"type": "durations", "values": index.to_numpy(), "frequency": index.freq}
        case pd.CategoricalIndex():
            return {"type": "categories", "codes": index.codes, "values": index.categories, "ordered": index.ordered}
        case pd.IntervalIndex():
            return {"type": "intervals", "ends": (index.left, index.right, index.closed)}
    values = index.to_numpy(None if isinstance(index.dtype, np.dtype) else object)
    stored = f"string[{index.dtype.storage}]" if str(index.dtype) == "string" else str(index.dtype)
    return {"type": "index", "values": values, "dtype": stored}


def _index(part: Parts) -> pd.Index:
    match part["type"]:
        case "range":
            return pd.RangeIndex(*part["ends"])
        case "periods":
            return pd.PeriodIndex.from_ordinals(part["values"], freq=part["frequency"])
        case "dates":
            dates = pd.DatetimeIndex(part["values"])
            dates = dates if part["zone"] is None else dates.tz_localize("UTC").tz_convert(_zone(part["zone"]))
            return dates if part.get("frequency") is None else _with_frequency(dates, part["frequency"])
        case "durations":
            return pd.TimedeltaIndex(part["values"], freq=part["frequency"])
        case "categories":
            return pd.CategoricalIndex(pd.Categorical.from_codes(part["codes"], part["values"], part["ordered"]))
        case "intervals":
            return pd.IntervalIndex.from_arrays(*part["ends"])
        case "index":
            values, dtype = part["values"], part.get("dtype")
            dtype = None if dtype == "str" and pd.Index([""]).dtype == object else dtype  # pandas 2 has no such dtype
            return pd.Index(values.tolist() if values.dtype == object else values, dtype=dtype, tupleize_cols=False)
    raise KeyError(part["type"])


def _with_frequency(dates: pd.DatetimeIndex, frequency: Any) -> pd.DatetimeIndex:
    """Versions of pandas disagree on whether a day in a time zone is 24 hours. The dates themselves are what counts."""
    try:
        return pd.DatetimeIndex(dates, freq=frequency)
    except ValueError:
        return dates


def _table(part: Parts) -> Any:
    def column(values: pd.Index) -> pd.Series:
        return pd.Series(values.array, dtype=values.dtype)

    if part["type"] == "series":
        return column(part["values"]).set_axis(part["index"]).rename(part["name"])
    if not isinstance(part["values"], list):
        return pd.DataFrame(part["values"], part["index"], part["columns"])
    frame = pd.DataFrame(dict(enumerate(map(column, part["values"]))), range(len(part["index"])))
    return frame.set_axis(part["index"]).set_axis(part["columns"], axis=1)


def _zone_name(zone: Any) -> str | None:
    if isinstance(zone, zoneinfo.ZoneInfo):
        return f"zoneinfo/{zone.key}"
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None)))
    return None if zone is None else f"pytz/{zone.zone}" if getattr(zone, "zone", None) else str(zone)


def _zone(name: str) -> Any:
    """dateutil's and pytz's own zones are stored as they print."""
    library, _, key = name.partition("/")
    if library in ("zoneinfo", "pytz"):
        try:
            return zoneinfo.ZoneInfo(key) if library == "zoneinfo" else import_module("pytz").timezone(key)
        except ImportError:
            return key
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", name):
        return tz.gettz(found[1]) or found[1]
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        return tz.tzoffset(found[1], int(found[2]))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    return {"tzutc()": tz.tzutc(), "tzlocal()": tz.tzlocal()}.get(name, name)
