"""The law of future spreads in the paper's model: quantiles, value at risk and kurtosis.

These use the exact CIR transition, and leave out the pricing errors.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_floats, key_from, require_fraction, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._base.units import DAY
from jaxcredit.cds._kernels.pricing.future_intensity import IntensityPairs, intensity_quantiles, stationary_pairs
from jaxcredit.cds._model.discount import Rate
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS

_FEWEST_DRAWS = 1000  # a fourth moment needs many
_MOST_DRAWS = 20_000_000  # half a gigabyte for each horizon
_PRICED_INTENSITIES = 128  # the draws' spreads are interpolated between so many, evenly spaced in √h


@untraced(USE_METHODS)
def forecast(
    model: TimeChangedCIR,
    intensity: float,
    horizon: float = DAY,
    *,
    maturities: ArrayLike = (5.0,),
    levels: Sequence[float] = QUANTILE_LEVELS,
    rate: Rate = 0.03,
    recovery: float = 0.4,
) -> pd.DataFrame:
    """Quantiles of the model's later par spreads, given no default.

    They are found by quadrature, so they have no simulation error. They leave out the pricing errors.

    Args:
        model: The parameters, such as a posterior's `model`.
        intensity: Today's, in business time, as a decimal a year.
        horizon: In calendar years; by default one day.
        maturities: The years that each contract will then have to run.
        levels: The probabilities of the quantiles.
        rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`.
        recovery: The share of the notional recovered on default.

    Returns:
        Par spreads as decimals, one row a maturity and one column a level.
    """
    years = np.atleast_1d(as_floats(maturities, "maturities"))
    intensities = intensity_quantiles(model, intensity, horizon, levels)
    spreads = model.par_spread(years[:, None], intensities, rate, recovery)
    return pd.DataFrame(np.array(spreads), pd.Index(years, name="maturity"), pd.Index(levels, name="level"))


@untraced(USE_METHODS)
def value_at_risk(
    model: TimeChangedCIR,
    intensity: float,
    horizon: float = DAY,
    *,
    notional: float = 1.0,
    maturity: float = 5.0,
    coupon: float | None = None,
    level: float = 0.99,
    rate: Rate = 0.03,
    recovery: float = 0.4,
) -> float:
    """The loss on a CDS position that is exceeded with probability 1 − level.

    The loss is from the move of the intensity alone. It leaves out default itself, coupons and the passing of time.

    Args:
        model: The parameters, such as a posterior's `model`.
        intensity: Today's, in business time, as a decimal a year.
        horizon: In calendar years; by default one day.
        notional: In any currency. Positive if protection was sold, and negative if it was bought.
        maturity: The years that the contract has to run.
        coupon: Its fixed coupon, as a decimal a year; by default today's par spread.
        level: The confidence level.
        rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`.
        recovery: The share of the notional recovered on default.

    Returns:
        The loss, as a positive amount in the currency of the notional.
    """
    require_fraction(level, "level")
    adverse_level = level if notional > 0 else 1 - level  # a seller loses as the intensity rises
    adverse_intensity = intensity_quantiles(model, intensity, horizon, [adverse_level])
    protection, premium = on_host(model.legs(maturity, np.r_[intensity, adverse_intensity], rate, recovery))
    if coupon is None:
        coupon = protection[0] / premium[0]
    upfront_today, adverse_upfront = protection - coupon * premium
    return float(notional * (adverse_upfront - upfront_today))


@untraced(USE_METHODS)
def kurtosis(
    model: TimeChangedCIR,
    alphas: Sequence[float] = (0.5, 1, 2, 5, 10, 20, 50, 100, 1000),
    horizons: Sequence[float] = (DAY, 1 / 12, 1.0),
    *,
    maturity: float = 5.0,
    rate: Rate = 0.03,
    recovery: float = 0.4,
    draws: int = 200_000,
    seed: int = 0,
) -> pd.DataFrame:
    """How the clock fattens the tails of changes in a par spread, by simulation: the paper's Figure 2.

    Each change starts from an intensity drawn from its stationary law.

    Args:
        model: The parameters. Its own alpha is not used.
        alphas: The precisions of the clock to try.
        horizons: The lengths of the changes, in calendar years; by default a day, a month and a year.
        maturity: Of the par spread, in years.
        rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`.
        recovery: The share of the notional recovered on default.
        draws: How many changes to simulate for each cell, from 1,000 to 20 million.
        seed: Sets every random number.

    Returns:
        The kurtosis, which is 3 for a normal, with one row an alpha and one column a horizon.
    """
    require_whole(draws, "draws", _FEWEST_DRAWS, _MOST_DRAWS)
    if not (np.asarray(horizons) > 0).all():
        raise InputError(f"horizons must be positive years, not {horizons}.")
    rows = []
    for alpha in alphas:
        varied = dataclasses.replace(model, alpha=alpha)
        samples = [
            on_host(stationary_pairs(key_from(seed), varied, np.array(float(years)), draws)) for years in horizons
        ]
        highest = max(max(pairs.before.max(), pairs.after.max()) for pairs in samples)
        intensities = np.linspace(0, highest**0.5, _PRICED_INTENSITIES) ** 2
        spreads = np.asarray(varied.par_spread(maturity, intensities, rate, recovery))
        rows.append([_kurtosis_of_changes(pairs, intensities, spreads) for pairs in samples])
    return pd.DataFrame(rows, pd.Index(alphas, name="alpha"), pd.Index(horizons, name="horizon"))


def _kurtosis_of_changes(pairs: IntensityPairs, intensities: np.ndarray, spreads: np.ndarray) -> float:
    changes = np.interp(pairs.after, intensities, spreads) - np.interp(pairs.before, intensities, spreads)
    changes -= np.average(changes, weights=pairs.weights)
    return np.average(changes**4, weights=pairs.weights) / np.average(changes**2, weights=pairs.weights) ** 2
