"""Saving and loading: a NumPy `.npz` archive of arrays, with a JSON manifest that names every field."""

import dataclasses
import io
import json
import math
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxcredit import cds, defaults, inference, panel, spreads
from jaxcredit._base.checks import as_array
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike, write_together
from jaxcredit._base.version import __version__
from jaxcredit.cds._data.market import Market

FORMAT_VERSION = 1

# These names are part of the format: a class may be renamed, its entry here may not.
_KINDS: dict[str, type] = {
    "inference.Fit": inference.Fit,
    "inference.Posterior": inference.Posterior,
    "inference.Study": inference.Study,
    "defaults.SwitchingCounts": defaults.SwitchingCounts,
    "defaults.CountFit": defaults.CountFit,
    "defaults.RegimeTest": defaults.RegimeTest,
    "spreads.Vasicek": spreads.Vasicek,
    "spreads.CIR": spreads.CIR,
    "spreads.SpreadFit": spreads.SpreadFit,
    "spreads.Envelope": spreads.Envelope,
    "spreads.ForwardSearch": spreads.ForwardSearch,
    "cds.TimeChangedCIR": cds.TimeChangedCIR,
    "cds.Svensson": cds.Svensson,
    "cds.ZeroCurve": cds.ZeroCurve,
    "cds.Priors": cds.Priors,
    "cds.IntensityPosterior": cds.IntensityPosterior,
    "cds.IntensityFilter": cds.IntensityFilter,
    "cds.ForecastComparison": cds.ForecastComparison,
    "cds.Market": Market,
    "panel.ARFIMA": panel.ARFIMA,
    "panel.PanelFit": panel.PanelFit,
    "panel.Detection": panel.Detection,
}
_KIND_NAMES = {kind: name for name, kind in _KINDS.items()}


def save(value: Any, path: PathLike) -> None:
    """Save a model or a result, whole or not at all. Later releases can load it."""
    path = Path(path)
    write_together(path.parent, {path.name: to_bytes(value)})


def load(path: PathLike, *, models: Collection[type] = ()) -> Any:
    """Load what `save` wrote. No code is run from the file, so name the classes of any models of your own."""
    require_float64()
    try:
        with np.load(Path(path), allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].tobytes())
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} was saved by the newer jaxcredit {manifest['jaxcredit']}, in format "
                    f"{manifest['format_version']}; this release reads up to format {FORMAT_VERSION}. Upgrade it."
                )
            kinds = _KINDS | {f"user.{model.__name__}": model for model in models}
            return _Reader(archive, kinds).read(manifest["content"])
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is truncated, damaged, or was not written by jc.save. Use another copy, or run the analysis again."
        ) from error


def to_bytes(value: Any) -> bytes:
    writer = _Writer()
    manifest = {"format_version": FORMAT_VERSION, "jaxcredit": __version__, "content": writer.write(value)}
    text = np.frombuffer(json.dumps(manifest, allow_nan=False).encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, manifest=text, **writer.arrays)
    return buffer.getvalue()


def _stored_name(field: dataclasses.Field[Any]) -> str:
    return field.name.lstrip("_")


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}

    def write(self, value: Any) -> Any:
        if isinstance(value, inference.Status):
            return {"type": "status", "name": value.name}
        if isinstance(value, np.number | np.bool_):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, pd.Timestamp | pd.Period):
            # Left to itself, pandas 2 keeps a date before 1678 as an object.
            index = pd.date_range(value, periods=1, unit=value.unit) if type(value) is pd.Timestamp else [value]
            return {"type": "label", "index": self.write(pd.Index(index))}
        if isinstance(value, list | tuple):
            return {"type": "list" if isinstance(value, list) else "tuple", "items": list(map(self.write, value))}
        if isinstance(value, dict):
            return {"type": "dict", "items": [[self.write(key), self.write(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray | jax.Array):
            return self._array(value)
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return self._labelled(value)
        if isinstance(value, eqx.Module):
            fields = {
                _stored_name(field): self.write(getattr(value, field.name)) for field in dataclasses.fields(value)
            }
            kind = _KIND_NAMES.get(type(value), f"user.{type(value).__name__}")
            return {"type": "module", "kind": kind, "fields": fields}
        raise InputError(f"Cannot save a {type(value).__name__}: only models, results, arrays and tables can be saved.")

    def _array(self, value: Any) -> dict[str, Any]:
        if value.dtype == object:
            return {"type": "objects", "items": list(map(self.write, value.tolist()))}
        key = f"array{len(self.arrays)}"
        self.arrays[key] = np.asarray(value)
        return {"type": "array", "key": key, "jax": isinstance(value, jax.Array)}

    def _labelled(self, value: Any) -> dict[str, Any]:
        if isinstance(value, pd.DataFrame):
            uniform = value.dtypes.nunique() == 1 and value.dtypes.iloc[0].kind in "fib"
            values = value.to_numpy() if uniform else [pd.Index(column) for _, column in value.items()]
            parts = {"type": "frame", "values": values, "index": value.index, "columns": value.columns}
        elif isinstance(value, pd.Series):
            parts = {"type": "series", "values": pd.Index(value), "index": value.index, "name": value.name}
        elif isinstance(value, pd.MultiIndex):
            parts = {"type": "levels", "levels": [value.get_level_values(level) for level in range(value.nlevels)]}
        elif isinstance(value, pd.PeriodIndex):
            parts = {"type": "periods", "values": value.asi8, "frequency": value.freqstr, "name": value.name}
        elif isinstance(value, pd.DatetimeIndex):
            zone = None if value.tz is None else str(value.tz)
            universal = value if value.tz is None else value.tz_convert(None)
            parts = {"type": "dates", "values": universal.to_numpy(), "zone": zone, "name": value.name}
        else:
            parts = {"type": "index", "values": np.asarray(value), "name": value.name}
        return {name: self.write(part) for name, part in parts.items()}


@dataclasses.dataclass
class _Reader:
    archive: Any
    kinds: dict[str, type]

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return list(map(self.read, node))
        if not isinstance(node, dict):
            return node
        if node["type"] == "module":
            return self._module(node["kind"], node["fields"])
        part = {name: self.read(value) for name, value in node.items()}
        match part["type"]:
            case "status":
                return inference.Status[part["name"]]
            case "float":
                return float(part["text"])
            case "label":
                return part["index"][0]
            case "list":
                return part["items"]
            case "tuple":
                return tuple(part["items"])
            case "dict":
                return dict(part["items"])
            case "objects":
                return pd.Series(part["items"], dtype=object).to_numpy()
            case "array":
                array = self.archive[part["key"]]
                return array if not part["jax"] else as_array(array) if array.dtype == float else jax.device_put(array)
            case _:
                return _labelled(part)

    def _module(self, kind: str, stored: dict[str, Any]) -> Any:
        if kind not in self.kinds:
            name = kind.removeprefix("user.")
            own = f"your own model {name}. Load it with jc.load(path, models=[{name}])"
            raise InputError(f"The file holds {own if name != kind else f'a {kind}, which needs a newer jaxcredit'}.")
        fields = dataclasses.fields(self.kinds[kind])
        if set(stored) != {_stored_name(field) for field in fields}:
            raise InputError(f"The saved {kind} has the fields {', '.join(stored)}, which its class no longer matches.")
        # As JAX rebuilds a pytree: a batch of models is valid, though no constructor would take it.
        module: Any = object.__new__(self.kinds[kind])
        for field in fields:
            object.__setattr__(module, field.name, self.read(stored[_stored_name(field)]))
        return module


def _labelled(part: dict[str, Any]) -> Any:
    match part["type"]:
        case "frame" if isinstance(part["values"], list):
            return pd.DataFrame(dict(enumerate(part["values"])), part["index"]).set_axis(part["columns"], axis=1)
        case "frame":
            return pd.DataFrame(part["values"], part["index"], part["columns"])
        case "series":
            return pd.Series(part["values"], part["index"]).rename(part["name"])
        case "levels":
            return pd.MultiIndex.from_arrays(part["levels"])
        case "periods":
            return pd.PeriodIndex.from_ordinals(part["values"], freq=part["frequency"], name=part["name"])
        case "dates":
            dates = pd.DatetimeIndex(part["values"], name=part["name"])
            return dates if part["zone"] is None else dates.tz_localize("UTC").tz_convert(part["zone"])
        case "index":
            return pd.Index(
                part["values"].tolist() if part["values"].dtype == object else part["values"], name=part["name"]
            )
    raise KeyError(part["type"])
