"""Key columns, which tell apart the rows of one date."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcredit._base.names import fold_name, spelling
from jaxcredit.io._grid import as_text


def key_labels(cells: np.ndarray, dates: np.ndarray | None = None) -> np.ndarray:
    """As text. Names that differ only by spacing or encoding take the commonest spelling.

    With each row's date, so do those that differ by letter case and share no date. Ratings such as Aa and AA do share.
    """
    codes, unique = pd.factorize(cells)
    spelt, usual = [spelling(as_text(cell)) for cell in unique], dict[str, str]()
    for position in np.argsort(-np.bincount(codes), kind="stable"):
        usual.setdefault(spelt[position].replace(" ", ""), spelt[position])
    labels = np.array([usual[name.replace(" ", "")] for name in spelt], object)[codes]
    if dates is not None:
        for commonest, *others in in_several_cases(usual.values()):
            for other in others:
                if set(dates[labels == other]).isdisjoint(dates[labels == commonest]):
                    labels[labels == other] = commonest
    return labels


def in_several_cases(names: Iterable[str]) -> list[list[str]]:
    """The groups of names that differ only by letter case, each in the order given."""
    groups = defaultdict(list)
    for name in names:
        groups[fold_name(name)].append(name)
    return [group for group in groups.values() if len(group) > 1]


def explaining(dates: pd.Index, worded: dict[str, np.ndarray], numbered: dict[str, np.ndarray]) -> list[str]:
    """The columns that account for repeated dates, the most telling first.

    A key's labels recur, so a note on one revised row is none. Numbers, such as a firm's code, count only where most
    dates repeat and they account for nearly all of it.
    """
    groups, found = pd.factorize(dates)[0], list[str]()
    mostly = dates.nunique() <= 0.6 * len(dates)
    codes = {name: pd.factorize(cells)[0] for name, cells in (worded | (numbered if mostly else {})).items()}
    recurring = {
        name: own
        for name, own in codes.items()
        if np.median(np.bincount(own)) >= min(2, dates.nunique() / 2) + 0.5 * (name in numbered)
    }
    while excess := len(groups) - (groups.max() + 1):
        joined = {
            name: pd.factorize(groups * (own.max() + 1) + own)[0]
            for name, own in recurring.items()
            if name not in found
        }
        gains = {name: (each.max() - groups.max()) / excess for name, each in joined.items()}
        usable = [
            name for name, gain in gains.items() if gain > (0.95 if name in numbered else 0.2 if not found else 0)
        ]
        if not usable:
            break
        found.append(max(usable, key=lambda name: (name in worded, gains[name], -recurring[name].max())))
        groups = joined[found[-1]]
    return found
