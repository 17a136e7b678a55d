"""The critical value c that a panel with no events exceeds anywhere with a given probability, alpha.

A panel of n cells has K n statistics, one for each of K kinds in each cell. With σ known each is standard normal, but
they are correlated, so they exceed c in clusters. If the number of clusters is Poisson, then

    −ln(1 − alpha) = the expected number of clusters = ϑ · 2 K n Φ(−c)

where ϑ, the extremal index, is one over the mean size of a cluster. Plain simulation would seldom see a cluster. So we
use the importance sampler of Naiman and Priebe (2001): pick a statistic, draw a series given that this statistic
exceeds the threshold, and count the M statistics that do. ϑ is the mean of 1 / M.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.toeplitz import DateMask
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._model.arfima import ARFIMA

# 1 / M lies between 0 and 1, so this many draws give ϑ to a few percent, and c to about 0.01.
_DRAWS = 256
_DRAWS_AT_ONCE = 16  # bounds the memory for a long series
_GUESSED_CLUSTER_SIZE = 2  # only sets the threshold at which ϑ is simulated, and ϑ changes slowly with that
_SMALLEST_UNIFORM = 1e-12  # zero would make the statistic infinite


class _ExceedanceDraw(NamedTuple):
    series_key: PRNGKeyArray
    kind: Array  # of the statistic that is made to exceed the threshold
    date: Array
    uniform: Scalar  # sets how far it exceeds it


@cached_jit
def critical_value(
    key: PRNGKeyArray,
    process: ARFIMA,
    active: DateMask,
    kind_count: int,
    cells: Scalar,
    degrees_of_freedom: Scalar,
    alpha: Scalar,
) -> Scalar:
    """c, for normal innovations whose σ is estimated with so many `degrees_of_freedom`."""
    tail_if_independent = -jnp.log1p(-alpha) / (2 * kind_count * cells)  # Φ(−c) at ϑ = 1
    theta = _extremal_index(key, process, active, kind_count, _GUESSED_CLUSTER_SIZE * tail_if_independent)
    return _for_estimated_sigma(-ndtri(tail_if_independent / theta), degrees_of_freedom)


def _extremal_index(key: PRNGKeyArray, process: ARFIMA, active: DateMask, kind_count: int, tail: Scalar) -> Scalar:
    """ϑ at the threshold that a standard normal exceeds with probability `tail`."""
    operator = event_statistics.make_operator(process, active, kind_count)
    unit = event_statistics.unit_information(operator, None)

    def inverse_cluster_size(draw: _ExceedanceDraw) -> Scalar:
        series = process._simulate(draw.series_key, 1, len(active), event_statistics.ARMA_MEMORY)[0] / process.sigma
        # Adding x p / √J raises this statistic by x, and leaves all that is independent of it as it was. So the result
        # is a draw of the series given the statistic.
        wanted_score = -ndtri(tail * draw.uniform)
        score = event_statistics.statistics_of(operator, unit, series).scores[draw.kind, draw.date]
        pattern = event_statistics.pattern_at(operator, draw.kind, draw.date)
        conditioned = series + (wanted_score - score) * pattern / jnp.sqrt(unit.information[draw.kind, draw.date])

        scores = event_statistics.statistics_of(operator, unit, conditioned).scores
        cluster_size = (jnp.abs(scores) > -ndtri(tail)).sum()
        return 1 / jnp.maximum(cluster_size, 1)

    draws = _stratified_draws(key, active.sum(), kind_count)
    return lax.map(inverse_cluster_size, draws, batch_size=_DRAWS_AT_ONCE).mean()


def _stratified_draws(key: PRNGKeyArray, length: Scalar, kind_count: int) -> _ExceedanceDraw:
    """Spread evenly over the kinds and dates. The first two dates and the last, which lack some kinds, are skipped."""
    series_key, position_key, tail_key = jr.split(key, 3)
    strata = (np.arange(_DRAWS) + jr.uniform(position_key, (_DRAWS,))) / _DRAWS
    positions = strata * kind_count  # the whole part is the kind, and the fraction gives the date
    return _ExceedanceDraw(
        series_key=jr.split(series_key, _DRAWS),
        kind=positions.astype(int),
        date=2 + (positions % 1 * (length - 3)).astype(int),
        uniform=jr.uniform(tail_key, (_DRAWS,), minval=_SMALLEST_UNIFORM),
    )


def _for_estimated_sigma(z: Scalar, f: Scalar) -> Scalar:
    """The c that matches the normal quantile z, when σ is estimated from the same data with f degrees of freedom.

    A large statistic raises its own σ, which shortens its tail: c √((f − 1) / (f − c²)) is Student's t with f − 1
    degrees of freedom. Wallace's (1959) normal approximation to that t is

        z = (8f − 7) / (8f − 5) · √(−(f − 1) ln(1 − c² / f))

    which is solved here for c.
    """
    root = z * (8 * f - 5) / (8 * f - 7)
    return jnp.sqrt(-f * jnp.expm1(-(root**2) / (f - 1)))
