"""The result of stage 2."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcredit._base.files import PathLike
from jaxcredit.io._layout.header import Header

# The values of `RawTable.width_faults`. A row that fits its header has 0.
TOO_LONG = 1
TOO_SHORT = -1


class KeyValue(NamedTuple):
    """One entry of the option `where`, such as ticker = ALPHA."""

    key: str
    value: str


@dataclasses.dataclass(frozen=True, eq=False)
class RawTable:
    """A file's table, or one name's part of it, before its cells are parsed.

    Every reader takes one in place of a path, so that a file of many names is opened only once.
    """

    file: str  # its name, for messages
    description: str  # of its format, for the log
    separator: str | None  # None unless the file is text
    header: Header
    title_lines: np.ndarray  # the lines above the header's main row
    body: np.ndarray  # the cells below that row, footers and other undated rows included
    lines: np.ndarray  # by row: its line in the file
    width_faults: np.ndarray  # by row: whether it had more or fewer cells than the header
    date_cells: np.ndarray  # by row: its date as one cell
    date_columns: list[int]  # where those come from: one column, or a year's and then the other parts'
    selections: tuple[KeyValue, ...] = ()  # that have been applied

    @property
    def other_columns(self) -> list[int]:
        """All but the dates."""
        return [column for column in range(len(self.header.names)) if column not in self.date_columns]

    def with_rows(self, kept: np.ndarray, selection: KeyValue) -> "RawTable":
        return dataclasses.replace(
            self,
            body=self.body[kept],
            lines=self.lines[kept],
            width_faults=self.width_faults[kept],
            date_cells=self.date_cells[kept],
            selections=(*self.selections, selection),
        )

    def with_columns(self, kept: list[int], selection: KeyValue) -> "RawTable":
        """The dates, and then the `kept` columns."""
        columns = [*self.date_columns, *kept]
        return dataclasses.replace(
            self,
            header=self.header.columns(columns),
            body=self.body[:, columns],
            date_columns=list(range(len(self.date_columns))),
            selections=(*self.selections, selection),
        )

    def content(self) -> tuple[np.ndarray, ...]:
        """What a book hashes to see whether a name's data have changed. Lines move when other names gain rows."""
        return self.header.labels, self.body, self.width_faults


Source = PathLike | RawTable
