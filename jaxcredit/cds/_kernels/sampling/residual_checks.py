"""The residuals of one draw, summed up as in the paper's Tables 3, 4 and 6.

Under the model, the pricing errors over ζ are standard normal. So are the intensity's steps, once standardised by their
mean and variance given the clock. Those standardised steps are also independent of the clock and of the short rate.
They are the innovations of this file, and are not the z of `guided`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path, TabulatedQuotes
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.gibbs import ChainState

_MOMENTS = ("mean", "std_dev", "skewness", "kurtosis")
CLOCK_CORRELATION = ("innovations", "correlation with the clock")
# The residual and the statistic of each entry that `residual_checks` gives.
CHECK_LABELS = (
    *(("pricing errors", moment) for moment in _MOMENTS),
    *(("innovations", moment) for moment in _MOMENTS),
    CLOCK_CORRELATION,
    ("innovations", "correlation with short-rate changes"),
)


class _Standardized(NamedTuple):
    values: Array  # zero where they are not used
    mean: Scalar
    std_dev: Scalar


def residual_checks(state: ChainState, quotes: TabulatedQuotes, rate_changes: Path) -> Float[Array, " check"]:
    observed = quotes.dates.observed
    has_step = gibbs.has_step(quotes)
    step = gibbs.step_moments(state, quotes)
    errors = _standardize(state.errors / state.noise, observed)
    innovations = _standardize((state.path - step.mean) / jnp.sqrt(step.variance), has_step)

    def correlation_with(series: Path) -> Scalar:
        return (innovations.values * _standardize(series, has_step).values).mean(where=has_step)

    return jnp.stack(
        [
            *_moments(errors, observed),
            *_moments(innovations, has_step),
            correlation_with(state.elapsed),
            correlation_with(rate_changes),
        ]
    )


def _standardize(values: Array, used: Array) -> _Standardized:
    mean = values.mean(where=used)
    std_dev = values.std(where=used)
    return _Standardized(jnp.where(used, (values - mean) / std_dev, 0.0), mean, std_dev)


def _moments(residuals: _Standardized, used: Array) -> list[Scalar]:
    skewness = (residuals.values**3).mean(where=used)
    kurtosis = (residuals.values**4).mean(where=used)
    return [residuals.mean, residuals.std_dev, skewness, kurtosis]
