"""pandas objects, dates and time zones as dictionaries of simpler values, and back.

Each dictionary of parts has a "type". Its other values are arrays, plain values or simpler pandas objects, which
`nodes` writes in turn. The keys belong to the saved format. Format 1 lacks those that are read with `get`.
"""

import datetime
import re
import zoneinfo
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

Parts = dict[str, Any]

_DATETIME_CLASSES = {kind.__name__: kind for kind in (datetime.date, datetime.time, datetime.datetime)}


def to_parts(value: Any) -> Parts | None:
    """The parts of a pandas object, a date or a time; None for any other value."""
    if value is pd.NaT or value is pd.NA:
        return {"type": "missing", "date": value is pd.NaT}
    match value:
        case pd.DataFrame():
            return _frame_parts(value) | _notes(value)
        case pd.Series():
            parts = {"type": "series", "values": _as_index(value), "index": value.index, "name": value.name}
            return parts | _notes(value)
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
            options |= {"n": value.n, "normalize": value.normalize}
            return {"type": "offset", "kind": type(value).__name__, "options": options}
    return None


def from_parts(parts: Parts) -> Any:
    """The inverse of `to_parts`."""
    match parts["type"]:
        case "frame" | "series":
            table = _table(parts)
            table.attrs = parts.get("notes", {})
            return table
        case "missing":
            return pd.NaT if parts["date"] else pd.NA
        case "label":
            return parts["index"][0]
        case "duration":
            return datetime.timedelta(*parts["parts"])
        case "clock":
            return _DATETIME_CLASSES[parts["kind"]].fromisoformat(parts["text"])
        case "offset":
            # Looked up among the offsets alone, so that a file cannot name anything else to call.
            offsets = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}
            return offsets[parts["kind"]](**parts["options"])
        case "levels":
            return pd.MultiIndex.from_arrays(parts["levels"])
    return _index(parts).rename(parts["name"])


def _frame_parts(frame: pd.DataFrame) -> Parts:
    """One array if all columns have the same plain numeric type, and otherwise a list of columns."""
    one_type = frame.dtypes.nunique() == 1 and isinstance(frame.dtypes.iloc[0], np.dtype)
    if one_type and frame.dtypes.iloc[0].kind in "fib":
        values = frame.to_numpy()
    else:
        values = [_as_index(column) for _, column in frame.items()]
    return {"type": "frame", "values": values, "index": frame.index, "columns": frame.columns}


def _as_index(column: pd.Series) -> pd.Index:
    """An index can hold every dtype that a column can, so one set of rules serves both."""
    return pd.Index(column.array, dtype=column.dtype, tupleize_cols=False)


def _notes(table: Any) -> Parts:
    return {"notes": table.attrs} if table.attrs else {}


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


def _index(parts: Parts) -> pd.Index:
    match parts["type"]:
        case "range":
            return pd.RangeIndex(*parts["ends"])
        case "periods":
            return pd.PeriodIndex.from_ordinals(parts["values"], freq=parts["frequency"])
        case "dates":
            dates = pd.DatetimeIndex(parts["values"])
            if parts["zone"] is not None:
                dates = dates.tz_localize("UTC").tz_convert(_zone(parts["zone"]))
            return dates if parts.get("frequency") is None else _with_frequency(dates, parts["frequency"])
        case "durations":
            return pd.TimedeltaIndex(parts["values"], freq=parts["frequency"])
        case "categories":
            return pd.CategoricalIndex(pd.Categorical.from_codes(parts["codes"], parts["values"], parts["ordered"]))
        case "intervals":
            return pd.IntervalIndex.from_arrays(*parts["ends"])
        case "index":
            values = parts["values"]
            dtype = parts.get("dtype")
            if dtype == "str" and pd.Index([""]).dtype == object:  # pandas 2 has no such dtype
                dtype = None
            return pd.Index(values.tolist() if values.dtype == object else values, dtype=dtype, tupleize_cols=False)
    raise KeyError(parts["type"])


def _with_frequency(dates: pd.DatetimeIndex, frequency: Any) -> pd.DatetimeIndex:
    """Versions of pandas disagree on whether a day in a time zone is 24 hours. The dates themselves are what counts."""
    try:
        return pd.DatetimeIndex(dates, freq=frequency)
    except ValueError:
        return dates


def _table(parts: Parts) -> Any:
    def column(values: pd.Index) -> pd.Series:
        return pd.Series(values.array, dtype=values.dtype)

    if parts["type"] == "series":
        return column(parts["values"]).set_axis(parts["index"]).rename(parts["name"])
    if not isinstance(parts["values"], list):
        return pd.DataFrame(parts["values"], parts["index"], parts["columns"])
    frame = pd.DataFrame(dict(enumerate(map(column, parts["values"]))), range(len(parts["index"])))
    return frame.set_axis(parts["index"]).set_axis(parts["columns"], axis=1)


def _zone_name(zone: Any) -> str | None:
    if isinstance(zone, zoneinfo.ZoneInfo):
        return f"zoneinfo/{zone.key}"
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None)))
    if getattr(zone, "zone", None):
        return f"pytz/{zone.zone}"
    return None if zone is None else str(zone)


def _zone(name: str) -> Any:
    """dateutil's and pytz's own zones are stored as they print."""
    library, _, key = name.partition("/")
    if library in ("zoneinfo", "pytz"):
        try:
            return zoneinfo.ZoneInfo(key) if library == "zoneinfo" else import_module("pytz").timezone(key)
        except ImportError:
            return key
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", name):
        return tz.gettz(match[1]) or match[1]
    if match := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        return tz.tzoffset(match[1], int(match[2]))
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    return {"tzutc()": tz.tzutc(), "tzlocal()": tz.tzlocal()}.get(name, name)
