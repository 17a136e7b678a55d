"""The reader for scenarios: in one file, a file each, or a sheet each."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note, warn
from jaxcredit.defaults.internal import by_period, continue_covariate, parse_request, require_frequent_enough
from jaxcredit.io._grid import Grid, as_text
from jaxcredit.io._layout import Layout, SeveralTablesError, Source, lay_out, load
from jaxcredit.io._options import ReadOptions, for_second_file
from jaxcredit.io._series import columns_of
from jaxcredit.io._table import Table, read_table

_HEADER_ROWS = 50  # in which a sheet must name a series to count as a scenario


class _Request(NamedTuple):
    """A covariate, such as UNRATE:diff, as its series and its transforms."""

    series: str
    steps: list[str]

    @property
    def label(self) -> str:
        return ":".join([self.series, *self.steps])


class _Rows(NamedTuple):
    """One scenario's part of a table."""

    name: str
    title: str  # of its sheet, or else its file
    table: Table


def read_scenarios(
    path: Source | Sequence[Source],
    counts: pd.Series,
    *,
    use: Sequence[str] = (),
    history: Source | None = None,
    history_where: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Paths of the covariates, indexed by (scenario, date), for `CountFit.stress`.

    Args:
        path: A file or a list of them, each with a date and the series, and perhaps a `weight`. A column may name each
            row's scenario. Otherwise each sheet or file is one scenario, and gives it its name.
        counts: The counts that the scenarios follow.
        use: As for `read_defaults`. A column may be named like the covariate (`UNRATE:diff`), and is then taken as it
            is. Otherwise it continues that series of `history`, and is transformed.
        history: The file that the covariates came from, and `history_where` is its `where`. Where it goes on past the
            last count, it fills the dates up to a scenario's first.
        exposure: The column with the number of firms, if the scenarios have one.
    """
    use = [use] if isinstance(use, str) else use
    sources = list(path) if isinstance(path, list | tuple) else [path]
    past = None
    if history is not None and use:
        past = read_table(history, for_second_file(options, "covariates", history_where), again=True)

    asked = [each.partition(":")[0] for each in use] or [exposure or ""]
    own_options = for_second_file(options, "scenarios", options.get("where"))
    parts = [
        rows
        for title, layout in _layouts(sources, asked, own_options)
        for rows in _split(title, read_table(layout, own_options))
    ]
    paths = {
        name: _path(name, rows.table, counts, use, past, exposure)
        for name, rows in zip(_distinct_names(parts), parts, strict=True)
    }
    note(f"  {plural(len(paths), 'scenario')}: {listing(paths, 20)}")
    return pd.concat(paths, names=["scenario", "date"])


def _layouts(sources: list[Any], asked: list[str], options: ReadOptions) -> Iterator[tuple[str, Layout]]:
    """Each file, sheet or stacked table with its title. A sheet with none of the series `asked` for is no path."""
    if not sources:
        raise InputError("Give at least one file of scenarios.")
    for source in sources:
        try:
            layout = load(source, options)
        except SeveralTablesError as several:
            file = Path(source).name
            kept = {title: grid for title, grid in several.tables.items() if _mentions(grid, asked)}
            if not kept:
                raise InputError(f"No {several.key} of {file} has a column {listing(asked)}.") from None
            if others := [title for title in several.tables if title not in kept]:
                warn(DataWarning(f"{file}: left out {listing(others, 20)}, with no column {listing(asked)}."))
            for title, grid in kept.items():
                yield title, lay_out(grid, f"{file}, {title}", options, False)
        else:
            yield Path(layout.name).stem, layout


def _mentions(grid: Grid, names: list[str]) -> bool:
    texts = {fold_name(as_text(cell)) for cell in grid.cells[:_HEADER_ROWS].ravel()}
    return any(fold_name(name) in text for name in names for text in texts)


def _split(title: str, table: Table) -> list[_Rows]:
    """By the column that names each row's scenario, if there is one."""
    keys = [name for name in table.names if "scenario" in fold_name(name) and table.names.count(name) == 1][:1]
    if not keys:
        worded = [name for name in table.names if name not in table.numeric_columns and table.names.count(name) == 1]
        keys = [name for name in worded if (table.column(name) != "").all()]
        # Where no date repeats, words that vary only mark the rows, as "Historical" and "Projection" do.
        keys = [name for name in keys if not table.dates.is_unique or len(set(table.column(name))) == 1]
    if len(keys) > 1 and not table.dates.is_unique:
        raise InputError(f"{table.file} could have its scenarios' names in {listing(keys)}. Call that column scenario.")
    if len(keys) != 1:
        return [_Rows(title, title, table)]
    # A name may stand only in the first of its rows.
    names = pd.Series(table.text(keys[0])).replace("", None).ffill().fillna(title).to_numpy()
    return [_Rows(name, title, table.rows(names == name)) for name in pd.unique(names)]


def _distinct_names(parts: list[_Rows]) -> list[str]:
    """A name that several files or sheets share gets their titles as well."""
    uses = Counter(rows.name for rows in parts)
    names = [rows.name if uses[rows.name] == 1 else f"{rows.title}: {rows.name}" for rows in parts]
    if repeated := [rows.name for rows, name in zip(parts, names, strict=True) if names.count(name) > 1]:
        raise InputError(f"Two scenarios are called {repeated[0]}. Give each once, under a name of its own.")
    return names


def _path(
    name: str, table: Table, counts: pd.Series, use: Sequence[str], past: Table | None, exposure: str | None
) -> pd.DataFrame:
    """One scenario's covariates, with any weight and exposure, by the periods of the counts."""
    require_frequent_enough(name, table.dates.unique().sort_values(), counts.index)
    code = calendars.calendar_of(counts.index) or "D"
    requests = [_Request(*parse_request(each, _series_in(past or table) if ":" in each else [each])) for each in use]

    def column(source: Table, label: str) -> pd.Series:
        return by_period(columns_of(source, source.find(label), quiet=True).iloc[:, 0], code)

    extras = {"weight": "weight"} | ({"exposure": exposure} if exposure else {})
    columns = {label: column(table, own) for label, own in extras.items() if table.matching(own)}
    for request in requests:
        if table.matching(request.label):
            columns[request.label] = column(table, request.label)
    for request in (each for each in requests if each.label not in columns):
        if past is None:
            raise InputError(
                f"{table.file} has no column {request.label}. Give it, or the history to transform "
                f"{request.series} with."
            )
        coming = column(table, request.series)
        columns[request.label] = continue_covariate(column(past, request.series), coming, request.steps, counts)
    if not columns:
        raise InputError(f"Say which series of {table.file} the scenarios move, with --use or --exposure.")

    path = pd.DataFrame(columns).sort_index()
    if past is not None:
        known = {each.label: each for each in requests if past.matching(each.series)}
        history = {label: (column(past, each.series), each.steps) for label, each in known.items()}
        path = _bridged(name, path, history, counts) if len(known) == len(requests) else path
    return path.to_timestamp()


def _series_in(table: Table) -> list[str]:
    return list(dict.fromkeys([*table.names, *(label for label in table.header.labels.ravel() if label)]))


def _bridged(
    name: str, path: pd.DataFrame, history: dict[str, tuple[pd.Series, list[str]]], counts: pd.Series
) -> pd.DataFrame:
    """A path that starts late, with the dates since the last count filled in from a history that has them all."""
    last_count = calendars.own_periods(counts.index, path.index.freq)[-1]
    gap = pd.period_range(last_count + 1, path.index[0] - 1)
    if gap.empty:
        return path
    actual = pd.DataFrame(
        {
            label: continue_covariate(series, series.reindex(gap), steps, counts)
            for label, (series, steps) in history.items()
        }
    )
    if actual.isna().any(axis=None):
        return path
    warn(
        DataWarning(
            f"The scenario {name} leaves a gap after the last count, {calendars.span(gap[0], gap[-1])}. Those dates "
            "take the covariates' actual values, and their defaults count in its totals."
        )
    )
    whole = pd.concat([actual, path])[path.columns]
    others = whole.columns.difference(actual.columns)
    whole[others] = whole[others].bfill()
    return whole
