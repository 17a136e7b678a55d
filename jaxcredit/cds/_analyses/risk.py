"""The law of future spreads: quantiles, value at risk and kurtosis. These use the exact CIR transition."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.checks import as_floats, key_from, require_fraction, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.units import DAY
from jaxcredit.cds._kernels.pricing.future_intensity import intensity_quantiles, stationary_pairs
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS


def forecast(
    model: TimeChangedCIR,
    intensity: float,
    horizon: float = DAY,
    *,
    maturities: Any = (5.0,),
    levels: Sequence[float] = QUANTILE_LEVELS,
    rate: Any = 0.03,
    recovery: float = 0.4,
) -> pd.DataFrame:
    """Quantiles of par spreads after `horizon` years, given no default: one row a maturity, one column a level.

    They are found by quadrature, so they have no simulation error. They leave out the measurement noise.
    """
    years = np.atleast_1d(as_floats(maturities, "maturities"))
    spreads = model.par_spread(years[:, None], intensity_quantiles(model, intensity, horizon, levels), rate, recovery)
    return pd.DataFrame(np.array(spreads), pd.Index(years, name="maturity"), pd.Index(levels, name="level"))


def value_at_risk(
    model: TimeChangedCIR,
    intensity: float,
    horizon: float = DAY,
    *,
    notional: float = 1.0,
    maturity: float = 5.0,
    coupon: float | None = None,
    level: float = 0.99,
    rate: Any = 0.03,
    recovery: float = 0.4,
) -> float:
    """The loss on a CDS position that is exceeded with probability 1 − level over `horizon` years.

    A positive notional has sold protection and a negative one bought it, at `coupon` (by default today's par spread).
    The loss is from the move of the intensity alone: it leaves out default itself, coupons and the passing of time.
    """
    require_fraction(level, "level")
    worst = intensity_quantiles(model, intensity, horizon, [level if notional > 0 else 1 - level])
    protection, premium = on_host(model.legs(maturity, np.r_[intensity, worst], rate, recovery))
    values = protection - (protection[0] / premium[0] if coupon is None else coupon) * premium
    return float(notional * (values[1] - values[0]))


def kurtosis(
    model: TimeChangedCIR,
    alphas: Sequence[float] = (0.5, 1, 2, 5, 10, 20, 50, 100, 1000),
    horizons: Sequence[float] = (DAY, 1 / 12, 1.0),
    *,
    maturity: float = 5.0,
    rate: Any = 0.03,
    recovery: float = 0.4,
    draws: int = 200_000,
    seed: int = 0,
) -> pd.DataFrame:
    """The kurtosis of stationary changes in a par spread, one row an alpha and one column a horizon (Figure 2)."""
    require_whole(draws, "draws", 1000, 20_000_000)
    if not (np.asarray(horizons) > 0).all():
        raise InputError(f"horizons must be positive years, not {horizons}.")
    rows = []
    for alpha in alphas:
        changed = TimeChangedCIR(**vars(model) | {"alpha": alpha})
        draws_by_horizon = [
            on_host(stationary_pairs(key_from(seed), changed, np.array(float(h)), draws)) for h in horizons
        ]
        nodes = np.linspace(0, max(pairs.max() for pairs, _ in draws_by_horizon) ** 0.5, 128) ** 2
        spreads, row = np.asarray(changed.par_spread(maturity, nodes, rate, recovery)), []
        for pairs, weights in draws_by_horizon:
            change = np.diff(np.interp(pairs, nodes, spreads), axis=0)[0]
            change -= np.average(change, weights=weights)
            row.append(np.average(change**4, weights=weights) / np.average(change**2, weights=weights) ** 2)
        rows.append(row)
    return pd.DataFrame(rows, pd.Index(alphas, name="alpha"), pd.Index(horizons, name="horizon"))
