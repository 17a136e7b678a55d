"""From a search's outcome to the tables of the units' events and of the market's."""

import numpy as np
import pandas as pd

from jaxcredit.panel._kernels.event_search import Outcome
from jaxcredit.panel._kernels.event_statistics import KINDS
from jaxcredit.panel._kernels.whittle import Panel


def event_table(panel: Panel, outcome: Outcome, rivals: np.ndarray) -> pd.DataFrame:
    """By the positions of units and dates. An event's `side` is the fewer of the values before it and from it on."""
    events, seen = outcome.found.events, panel.seen_cells()
    unit, slot = np.nonzero(events.active)
    kind, date, names = events.kind[unit, slot], events.date[unit, slot], np.array(KINDS)
    others = np.where(np.arange(rivals.shape[2]) == kind[:, None], 0.0, rivals[unit, slot])
    runner_up = np.abs(others).argmax(axis=1)
    score = others[np.arange(len(unit)), runner_up]

    before, total = seen.cumsum(axis=1)[unit, date] - 1, seen.sum(axis=1)[unit]
    notes = {
        "last date: the types cannot be told apart": before == total - 1,
        "first date: a spike here is the same as a shift on the next": before == 0,
        "the runner-up fits about as well": events.t[unit, slot] ** 2 - score**2 < 2,
    }
    columns = {
        "unit": unit,
        "date": date,
        "type": names[kind],
        "size": events.size[unit, slot],
        "t": events.t[unit, slot],
        "runner_up": np.where(score != 0, names[runner_up], ""),
        "runner_up_t": np.where(score != 0, score, np.nan),
        "note": np.select(list(notes.values()), list(notes), ""),
        "side": np.minimum(before, total - before),
    }
    return pd.DataFrame(columns)


def market_table(found: pd.DataFrame, breadth: np.ndarray, residuals: pd.DataFrame, critical: float) -> pd.DataFrame:
    """The events `found` in the units' median that most units show, and other dates on which most units jumped."""
    shown = found[
        (breadth[found["date"]] > 2) | (found["type"] == "LS") & (found["size"].abs() > 2 * _scale(residuals))
    ]
    near = np.isin(np.arange(len(breadth)), shown["date"].to_numpy()[:, None] + np.arange(3))
    dates = np.flatnonzero((breadth > critical) & (breadth >= np.r_[0, breadth[:-1]]) & ~near)
    columns = {
        "date": dates,
        "type": "AO",
        "size": residuals.iloc[dates].median(axis=1).to_numpy(),
        "t": breadth[dates],
    }
    wide = pd.DataFrame(columns | {"note": "most units jumped, not all the same way", "side": 1})
    return pd.concat([shown[wide.columns], wide][: 1 + bool(len(wide))]).sort_values("date", ignore_index=True)


def _scale(residuals: pd.DataFrame) -> float:
    return float(residuals.diff().abs().median().median() / 0.9539)
