"""The law of future spreads: quantiles, value at risk and kurtosis. These use the exact CIR transition."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy import special

from jaxcredit._checks import as_floats, key_from, require_fraction, require_whole
from jaxcredit._dates import TRADING_DAYS
from jaxcredit._errors import InputError
from jaxcredit._types import Array
from jaxcredit.cds._model import TimeChangedCIR
from jaxcredit.inference._devices import on_host
from jaxcredit.processes import cir, clock

LEVELS = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999)
DAY = 1 / TRADING_DAYS

_clock_nodes = eqx.filter_jit(clock.quadrature)


def forecast(
    model: TimeChangedCIR,
    intensity: float,
    horizon: float = DAY,
    *,
    maturities: Any = (5.0,),
    levels: Sequence[float] = LEVELS,
    rate: Any = 0.03,
    recovery: float = 0.4,
) -> pd.DataFrame:
    """Quantiles of par spreads after `horizon` years, given no default: one row a maturity, one column a level.

    They are found by quadrature, so they have no simulation error. They leave out the measurement noise.
    """
    years = np.atleast_1d(as_floats(maturities, "maturities"))
    spreads = model.par_spread(years[:, None], _intensity_quantiles(model, intensity, horizon, levels), rate, recovery)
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
    worst = _intensity_quantiles(model, intensity, horizon, [level if notional > 0 else 1 - level])
    protection, premium = on_host(model.legs(maturity, np.r_[intensity, worst], rate, recovery))
    values = protection - (protection[0] / premium[0] if coupon is None else coupon) * premium
    return float(notional * (values[1] - values[0]))


def _intensity_quantiles(
    model: TimeChangedCIR, intensity: float, horizon: float, levels: Sequence[float]
) -> np.ndarray:
    """Of a mixture of noncentral χ² over the business time that passes."""
    if not (0 <= intensity < np.inf and 0 < horizon < np.inf):
        raise InputError(
            f"intensity must not be negative, and horizon must be positive years; got {intensity}, {horizon}."
        )
    for level in levels:
        require_fraction(level, "Each level")
    elapsed, weights = on_host(_clock_nodes(np.array(float(horizon)), model.alpha, 128))
    mu, kappa, sigma = float(model.mu), float(model.kappa_p), float(model.sigma)
    scale = -(sigma**2) * np.expm1(-kappa * elapsed) / (4 * kappa)
    freedom, shift = 4 * mu / sigma**2, intensity * np.exp(-kappa * elapsed) / scale
    nearly_normal = freedom + shift > 1e5

    low, high = np.zeros(len(levels)), np.full(len(levels), np.sqrt(100 * (intensity + mu / kappa + sigma**2 / kappa)))
    for _ in range(45):  # bisection on the root of the intensity
        middle = (low + high) / 2
        x = middle[:, None] ** 2 / scale
        normal = special.ndtr((x - freedom - shift) / np.sqrt(2 * freedom + 4 * shift))
        exact = special.chndtr(np.minimum(x, 1e6), freedom, np.minimum(shift, 1e5))
        below = np.where(nearly_normal, normal, exact) @ weights < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high**2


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
            on_host(_stationary_pairs(key_from(seed), changed, np.array(float(h)), draws)) for h in horizons
        ]
        nodes = np.linspace(0, max(pairs.max() for pairs, _ in draws_by_horizon) ** 0.5, 128) ** 2
        spreads, row = np.asarray(changed.par_spread(maturity, nodes, rate, recovery)), []
        for pairs, weights in draws_by_horizon:
            change = np.diff(np.interp(pairs, nodes, spreads), axis=0)[0]
            change -= np.average(change, weights=weights)
            row.append(np.average(change**4, weights=weights) / np.average(change**2, weights=weights) ** 2)
        rows.append(row)
    return pd.DataFrame(rows, pd.Index(alphas, name="alpha"), pd.Index(horizons, name="horizon"))


@eqx.filter_jit
def _stationary_pairs(key: PRNGKeyArray, model: TimeChangedCIR, horizon: Array, count: int) -> tuple[Array, Array]:
    """Intensities now and later, and weights. Long business times, which make the kurtosis, are drawn more often."""
    elapsed, chances = clock.quadrature(horizon, model.alpha, 64)
    tilted = chances * (1 + elapsed / horizon)
    node = jnp.searchsorted(jnp.cumsum(tilted)[:-1] / tilted.sum(), (jnp.arange(count) + 0.5) / count)
    first, second = jr.split(key)
    now = jr.gamma(first, 2 * model.mu / model.sigma**2, (count,)) * model.sigma**2 / (2 * model.kappa_p)
    draw = jax.vmap(cir.draw_with_drift, (0, 0, 0, None, None, None))
    later = draw(jr.split(second, count), now, elapsed[node], model.mu, model.kappa_p, model.sigma)
    return jnp.stack([now, later]), (chances / tilted)[node]
