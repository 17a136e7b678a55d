"""The values of a key column, with the spellings of one name made the same.

A key column, such as "ticker" or "rating", tells apart the rows of one date. In a file that was put together over time,
one firm may be "Crédit Sud", "Crédit  Sud" and "CrÃ©dit Sud", and another "ACME" at first and "Acme" later.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxcredit._base.names import fold_name, spelling
from jaxcredit.io._cells.grid import as_text


def key_labels(cells: np.ndarray, dates: np.ndarray | None = None) -> np.ndarray:
    """Each cell as text. Names that differ only by spacing or encoding take the commonest spelling.

    Given each row's date, so do names that differ by letter case and share no date. The ratings Aa and AA do share
    dates, and stay apart.
    """
    codes, distinct = pd.factorize(cells)
    spellings = [spelling(as_text(cell)) for cell in distinct]
    commonest_first = np.argsort(-np.bincount(codes), kind="stable")
    usual_spellings: dict[str, str] = {}
    for position in commonest_first:
        usual_spellings.setdefault(_without_spaces(spellings[position]), spellings[position])
    distinct_labels = np.array([usual_spellings[_without_spaces(name)] for name in spellings], dtype=object)
    labels = distinct_labels[codes]

    if dates is not None:
        for commonest, *others in case_variants(usual_spellings.values()):
            for other in others:
                if set(dates[labels == other]).isdisjoint(dates[labels == commonest]):
                    labels[labels == other] = commonest
    return labels


def case_variants(names: Iterable[str]) -> list[list[str]]:
    """The groups of names that differ only by letter case, each in the order given."""
    groups = defaultdict(list)
    for name in names:
        groups[fold_name(name)].append(name)
    return [group for group in groups.values() if len(group) > 1]


def positions_by_label(labels: Sequence[str] | np.ndarray) -> dict[str, np.ndarray]:
    """Where each label stands, with the labels in the order in which they first appear."""
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
    positions_by_code = pd.Series(codes).groupby(codes).indices
    return {distinct[code]: positions for code, positions in positions_by_code.items()}


def _without_spaces(name: str) -> str:
    return name.replace(" ", "")
