"""The result of stage 3."""

import dataclasses
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, listing
from jaxcredit.io._dated.number_format import NumberFormat
from jaxcredit.io._layout.header import Header
from jaxcredit.io._layout.key_labels import key_labels
from jaxcredit.io._layout.selection import find_in_file
from jaxcredit.io._options import ReadOptions


@dataclasses.dataclass(frozen=True)
class DatedTable:
    """The dated rows of a file, within the window and in the file's order. A date may have several rows.

    The dates are not among its columns. The cells are still as they were written.
    """

    file: str  # its name, for messages
    options: ReadOptions
    header: Header
    row_headings: list[str]  # for each row of the header, what it has above the dates: "Tenor", say
    cells: np.ndarray
    lines: np.ndarray  # by row: its line in the file
    dates: pd.DatetimeIndex  # by row
    sample: np.ndarray  # rows from the whole file, so that the window does not change what a column is taken for
    number_format: NumberFormat

    @property
    def names(self) -> list[str]:
        return self.header.names

    @cached_property
    def positions(self) -> dict[str, int]:
        """Of the columns whose name no other has. Only those can be read."""
        counts = Counter(self.names)
        return {name: position for position, name in enumerate(self.names) if counts[name] == 1}

    @property
    def numeric_columns(self) -> list[str]:
        return self.number_format.numeric_columns

    @property
    def text_columns(self) -> list[str]:
        """The columns that can be read and are not numeric."""
        numeric = set(self.numeric_columns)
        return [name for name in self.positions if name not in numeric]

    def matching(self, label: str) -> list[str]:
        """The names of the columns that have this name or label; only the numeric ones, if there are any."""
        if label in self.positions:
            return [label]
        names = [self.names[column] for column in self.header.columns_called(label)]
        if len(names) == 1:
            return names
        return [name for name in names if name in self.numeric_columns] or names

    def find(self, label: str) -> str:
        """The name of the one column that has this name or label."""
        names = self.matching(label)
        if len(names) > 1:
            advice = f"Choose one of {listing(names)}" if len(set(names)) > 1 else "Give them different names"
            raise InputError(f"{self.file}: More than one column is called {label!r}. {advice}.")
        return names[0] if names else find_in_file(self.file, label, self.names, "column")

    def find_all(self, label: str) -> list[str]:
        """The names of all the columns that have this name or label. There must be at least one."""
        return [self.find(name) for name in self.matching(label) or [label]]

    def labels(self, name: str) -> list[str]:
        """What each row of the header says about a column."""
        return list(self.header.labels[:, self.positions[self.find(name)]])

    def column(self, name: str) -> np.ndarray:
        """A column's cells."""
        return self.cells[:, self.positions[self.find(name)]]

    def text(self, name: str) -> np.ndarray:
        """A column's cells as text, with the spellings of one name made the same."""
        return key_labels(self.column(name), self.dates.to_numpy())

    def rows(self, kept: np.ndarray) -> "DatedTable":
        return dataclasses.replace(self, cells=self.cells[kept], lines=self.lines[kept], dates=self.dates[kept])
