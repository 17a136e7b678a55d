"""The tick that quotes are rounded to, as far as the quotes so far show it."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._curves.units import FINEST_TICK

_USUAL_TICKS = np.array([FINEST_TICK, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4])  # up to 1 bp
_RECENT_CURVES = 60  # about a quarter, so that a vendor's change of tick is followed
_MOST_OFF_TICK = 0.2  # the share of those curves that may have a quote off the tick
_ON_TICK = 1e-4  # the part of a tick that converting units may leave over


def known_ticks(values: Float[np.ndarray, "time maturity"]) -> Float[np.ndarray, " time"]:
    """The tick known after each date: the largest usual one that most of the recent curves are multiples of.

    Only dates up to each one count, so a backtest may use the result. A date with no quotes keeps the last tick.
    """
    quoted = ~np.isnan(values).all(axis=1)
    multiples = values[quoted, :, None] / _USUAL_TICKS
    off_tick = (np.abs(multiples - multiples.round()) > _ON_TICK).any(axis=1)
    share_off_tick = pd.DataFrame(off_tick).rolling(_RECENT_CURVES, min_periods=1).mean().to_numpy()
    ticks = (_USUAL_TICKS * (share_off_tick < _MOST_OFF_TICK)).max(axis=1, initial=FINEST_TICK)
    last_quoted = np.maximum(quoted.cumsum() - 1, 0)
    return ticks[last_quoted]
