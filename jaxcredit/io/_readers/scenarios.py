"""The reader for scenarios: in one file, a file each, or a sheet each.

    scenario,weight,date,UNRATE
    base,0.7,2017-10,4.1
    base,0.7,2017-11,4.1
    slump,0.3,2017-10,4.6
    slump,0.3,2017-11,5.2

A scenario gives a series, and the model takes a covariate, such as UNRATE:diff. Its first differences reach back before
the scenario starts, so each series is joined to its history before it is transformed.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note, warn
from jaxcredit.defaults.internal import by_period, continue_covariate, parse_request, require_frequent_enough
from jaxcredit.io._cells.grid import CellGrid, as_text
from jaxcredit.io._dated.load import load_dated_table
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.load import SeveralTablesError, load_raw_table, make_raw_table
from jaxcredit.io._layout.raw_table import RawTable, Source
from jaxcredit.io._options import ReadOptions, Where, for_second_file
from jaxcredit.io._readers.columns import as_list, columns_by_date

_ROWS_SEARCHED = 50  # of a sheet, for the name of a series: its titles and its header
_NAMES_LISTED = 20  # of scenarios or sheets: all, in any usual set


class _CovariateRequest(NamedTuple):
    """An entry of `use`, such as UNRATE:diff."""

    series: str
    transforms: list[str]

    @property
    def label(self) -> str:
        """The covariate's name in a fit."""
        return ":".join([self.series, *self.transforms])


class _ScenarioRows(NamedTuple):
    """One scenario's part of a table."""

    name: str
    title: str  # of its sheet or stacked table, or else of its file
    table: DatedTable


@document_options(ReadOptions)
def read_scenarios(
    path: Source | Sequence[Source],
    counts: pd.Series,
    *,
    use: Sequence[str] = (),
    history: Source | None = None,
    history_where: Where | None = None,
    exposure: str | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Future paths of the covariates, for `CountFit.stress`.

    Args:
        path: A text, Excel, OpenDocument or Parquet file, or a list of them. Each has dates and the series, and
            perhaps a column `weight`. A column may name each row's scenario. Otherwise each sheet or file is one
            scenario, and gives it its name.
        counts: The counts that the model was fitted to, indexed by date. They set the length of a period.
        use: The fit's covariates. Each is a series with any transforms after colons, such as "UNRATE:diff". A column
            with that whole name is taken as it is. Otherwise the column "UNRATE" continues that series of `history`,
            and is then transformed.
        history: The file that the fit's covariates came from. If it goes on past the last count, it also fills any
            dates between that count and the start of a scenario.
        history_where: The part of that file to read, such as `{"country": "US"}`.
        exposure: The name of the column with the number of firms at risk, if the scenarios have one.
        **options: Any of the following. But `start` and `end` are ignored, and every file is read as a second file.

    Returns:
        A table indexed by `scenario` and `date`, which is the first day of each period of the counts. It has a column
        for each entry of `use`, and `weight` and `exposure` where the files have them.

    Raises:
        InputError: If a file cannot be read or lacks a series, if a path has fewer dates a year than the counts, or if
            two scenarios have one name.
    """
    use = as_list(use)
    sources = list(path) if isinstance(path, Sequence) and not isinstance(path, str) else [path]
    history_table = None
    if history is not None and use:
        history_table = load_dated_table(history, for_second_file(options, "covariates", history_where), quiet=True)
    if not sources:
        raise InputError("Give at least one file of scenarios.")

    options = for_second_file(options, "scenarios", options.get("where"))
    series_names = [request.partition(":")[0] for request in use] or [exposure or ""]
    scenarios = []
    for source in sources:
        for title, raw in _titled_tables(source, series_names, options):
            scenarios += _split_into_scenarios(load_dated_table(raw, options), title)

    paths = {}
    for scenario in _with_distinct_names(scenarios):
        paths[scenario.name] = _covariate_path(scenario, counts, use, history_table, exposure)
    note(f"  {plural(len(paths), 'scenario')}: {listing(paths, _NAMES_LISTED)}")
    return pd.concat(paths, names=["scenario", "date"])


def _titled_tables(source: Source, series_names: list[str], options: ReadOptions) -> Iterator[tuple[str, RawTable]]:
    """A file's one table; or those of its sheets or stacked tables that mention one of the series."""
    try:
        raw = load_raw_table(source, options)
    except SeveralTablesError as several:
        file = several.file
        kept = {title: grid for title, grid in several.grids.items() if _mentions(grid, series_names)}
        if not kept:
            raise InputError(f"No {several.kind} of {file} has a column {listing(series_names)}.") from None
        if len(kept) < len(several.grids):
            left_out = listing((title for title in several.grids if title not in kept), _NAMES_LISTED)
            warn(DataWarning(f"{file}: left out {left_out}, with no column {listing(series_names)}."))
        for title, grid in kept.items():
            yield title, make_raw_table(grid, f"{file}, {title}", options)
    else:
        yield Path(raw.file).stem, raw


def _mentions(grid: CellGrid, names: list[str]) -> bool:
    texts = {fold_name(as_text(cell)) for cell in grid.cells[:_ROWS_SEARCHED].ravel()}
    return any(fold_name(name) in text for name in names for text in texts)


def _split_into_scenarios(table: DatedTable, title: str) -> list[_ScenarioRows]:
    key = _scenario_column(table)
    if key is None:
        return [_ScenarioRows(name=title, title=title, table=table)]
    written = pd.Series(table.text(key)).replace("", None)
    names = written.ffill().fillna(title).to_numpy()  # a name may stand only in the first of its rows
    return [_ScenarioRows(name=name, title=title, table=table.rows(names == name)) for name in pd.unique(names)]


def _scenario_column(table: DatedTable) -> str | None:
    """The column that names each row's scenario: one with that word in its name, or else the only full one of text."""
    for name in table.positions:
        if "scenario" in fold_name(name):
            return name
    candidates = [name for name in table.text_columns if (table.column(name) != "").all()]
    if table.dates.is_unique:  # words that vary then only mark the rows, as "Historical" and "Projection" do
        candidates = [name for name in candidates if len(set(table.column(name))) == 1]
    elif len(candidates) > 1:
        raise InputError(
            f"{table.file} could have its scenarios' names in {listing(candidates)}. Call that column scenario."
        )
    return candidates[0] if len(candidates) == 1 else None


def _with_distinct_names(scenarios: list[_ScenarioRows]) -> list[_ScenarioRows]:
    """A name that several files or sheets share gets their titles as well."""
    uses = Counter(scenario.name for scenario in scenarios)
    renamed = []
    for scenario in scenarios:
        name = scenario.name if uses[scenario.name] == 1 else f"{scenario.title}: {scenario.name}"
        renamed.append(scenario._replace(name=name))
    new_uses = Counter(scenario.name for scenario in renamed)
    for original, scenario in zip(scenarios, renamed, strict=True):
        if new_uses[scenario.name] > 1:
            raise InputError(f"Two scenarios are called {original.name}. Give each once, under a name of its own.")
    return renamed


def _covariate_path(
    scenario: _ScenarioRows, counts: pd.Series, use: list[str], history: DatedTable | None, exposure: str | None
) -> pd.DataFrame:
    """One scenario's covariates, with any weight and exposure, by the periods of the counts."""
    table = scenario.table
    require_frequent_enough(scenario.name, table.dates.unique().sort_values(), counts.index)
    requests = [_parse(request, history or table) for request in use]

    columns = {}
    for label, name in (("weight", "weight"), ("exposure", exposure)):
        if name and table.matching(name):
            columns[label] = _by_period_of(counts, table, name)
    for request in requests:
        if table.matching(request.label):
            columns[request.label] = _by_period_of(counts, table, request.label)
    for request in requests:
        if request.label not in columns:
            columns[request.label] = _transformed(request, table, history, counts)
    if not columns:
        raise InputError(f"Say which series of {table.file} the scenarios move, with --use or --exposure.")

    path = pd.DataFrame(columns).sort_index()
    if history is not None and all(history.matching(request.series) for request in requests):
        path = _fill_gap(scenario.name, path, requests, history, counts)
    return path.to_timestamp()


def _parse(request: str, table: DatedTable) -> _CovariateRequest:
    """A request with transforms must start with one of the table's names or labels. A plain one is taken as it is."""
    choices = [request]
    if ":" in request:
        choices = list(dict.fromkeys([*table.names, *filter(None, table.header.labels.ravel())]))
    series, transforms = parse_request(request, choices)
    return _CovariateRequest(series, transforms)


def _by_period_of(counts: pd.Series, table: DatedTable, label: str) -> pd.Series:
    """A column's mean in each period of the counts' calendar."""
    series = columns_by_date(table, [table.find(label)], quiet=True).iloc[:, 0]
    return by_period(series, calendars.calendar_of(counts.index) or "D")


def _transformed(
    request: _CovariateRequest, table: DatedTable, history: DatedTable | None, counts: pd.Series
) -> pd.Series:
    if history is None:
        raise InputError(
            f"{table.file} has no column {request.label}. Add it, or give the `history` of {request.series}, so that "
            "it can be computed."
        )
    future = _by_period_of(counts, table, request.series)
    past = _by_period_of(counts, history, request.series)
    return continue_covariate(past, future, request.transforms, counts)


def _fill_gap(
    name: str, path: pd.DataFrame, requests: list[_CovariateRequest], history: DatedTable, counts: pd.Series
) -> pd.DataFrame:
    """A path that starts late, with the dates since the last count filled in, if the history has them all."""
    past = {request.label: _by_period_of(counts, history, request.series) for request in requests}
    last_count = calendars.as_periods(counts.index, path.index.freq)[-1]
    gap = pd.period_range(last_count + 1, path.index[0] - 1)
    if gap.empty:
        return path
    in_gap = {}
    for request in requests:
        series = past[request.label]
        in_gap[request.label] = continue_covariate(series, series.reindex(gap), request.transforms, counts)
    actual = pd.DataFrame(in_gap)
    if actual.isna().any(axis=None):
        return path
    warn(
        DataWarning(
            f"The scenario {name} leaves a gap after the last count, {calendars.span(gap[0], gap[-1])}. Those dates "
            "take the covariates' actual values, and their defaults count in its totals."
        )
    )
    filled = pd.concat([actual, path])[path.columns]
    weight_and_exposure = filled.columns.difference(actual.columns)
    filled[weight_and_exposure] = filled[weight_and_exposure].bfill()
    return filled
