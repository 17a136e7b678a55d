"""Fast prices from a table of default probabilities, and the intensity that fits given quotes.

Both legs (see `legs`) are linear in the default probability D(t; h), as a function of the time t. So D is replaced by
the polynomial in √t through its values Dⱼ(h) at a few times, and a par spread becomes a ratio of two short sums:

    spread(h) = Σ protectionⱼ Dⱼ(h) / (annuity − Σ premiumⱼ Dⱼ(h))

The work falls into three parts, each done as seldom as it can be:

1. `leg_weights`, once for the data. The weights hold each contract's coupon dates, discount curve and recovery.
2. `tabulate`, once for each set of parameters. It makes each Dⱼ a Chebyshev series in log(1 + h / bend), which is
   nearly linear in h below `bend`, and spreads its nodes over the orders of magnitude above.
3. `DefaultTable.log_spreads`, for each intensity. `fit_intensity` inverts it.

The paper's model and the quote model both price this way. They differ in their nodes, and in how many dates they price
at once.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float
from numpy.polynomial import chebyshev

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model import survival
from jaxcredit.cds._model.discount import Rate
from jaxcredit.cds._model.legs import GAUSS_NODES, GAUSS_WEIGHTS, Legs, unit_legs
from jaxcredit.cds._model.schedule import QUARTER, CouponSchedule
from jaxcredit.numerics.linalg import fused_dot, unrolled_sum
from jaxcredit.numerics.special import chebyshev_basis, chebyshev_nodes, chebyshev_values
from jaxcredit.processes.internal import cir

Coefficients = Float[Array, "node basis"]  # of each Dⱼ, in the Chebyshev polynomials of the intensity
ByQuote = Float[Array, "maturity *time"]
LogSpreadFunction = Callable[[Array], ByQuote]  # from one intensity a date to that date's log par spreads

# Times in the polynomial in √t, counting zero. Contracts beyond `_LONG_CONTRACT` years need more for the same accuracy.
_TIME_NODES = 16
_TIME_NODES_IF_LONG = 26
_LONG_CONTRACT = 12

# The table spaces its intensities about evenly up to its "bend", and by logs above. This is the bend as the loading B
# goes to zero: an intensity of 10% a year.
_LARGEST_BEND = 0.1
_LONG_BUSINESS_TIME = 1.5  # times the longest contract: a fast clock takes its life that far

# Floors far below any real leg. They act only where the table's own error would make a leg negative.
_LEAST_PROTECTION = 1e-12
_LEAST_PREMIUM = 1e-6
_SHORTEST_TIME = 1e-12  # in years, since √t has no slope at zero
_LEAST_CURVATURE = 1e-100  # keeps Gauss and Newton's step, and its derivative, finite on a date without quotes


class LegWeights(NamedTuple):
    """What turns the Dⱼ into the legs of some contracts. `leg_weights` adds a first axis for the date."""

    protection: Float[Array, "... maturity node"]
    premium: Float[Array, "... maturity node"]
    annuity: Float[Array, "... maturity"]  # the premium leg if there were no default


class DefaultTable(NamedTuple):
    """Dⱼ(h) for one set of parameters. A negative h is priced as zero, and one above `highest` as that."""

    coefficients: Coefficients
    bend: Scalar
    highest: Scalar

    def default_probabilities(self, intensity: Float[Array, " *n"]) -> Float[Array, "node *n"]:
        inside = jnp.where(intensity < 0, 0.0, jnp.minimum(intensity, self.highest))
        position = 2 * jnp.log1p(inside / self.bend) / jnp.log1p(self.highest / self.bend) - 1  # from −1 to 1
        terms = self.coefficients.shape[1]
        if jnp.ndim(intensity) == 0:  # inside a loop over dates, where this form compiles and runs faster
            return fused_dot(self.coefficients, chebyshev_values(position, terms))
        return self.coefficients @ chebyshev_basis(position, terms)

    def log_spreads(self, weights: LegWeights, intensity: Float[Array, " *n"], *, floored: bool = False) -> Array:
        """The log par spreads at an intensity: F of equation 6. `log_par_spreads` has the shapes."""
        return log_par_spreads(weights, self.default_probabilities(intensity), floored=floored)


def log_par_spreads(weights: LegWeights, defaults: Float[Array, "node *n"], *, floored: bool = False) -> Array:
    """The log of the module's ratio of sums, for any of three shapes:

    - One intensity. `defaults` is a vector, and the result has the shape of the annuity.
    - One date at n intensities. The weights have axes (maturity, node), and the result (maturity, n).
    - n dates, each at its own intensity. The weights have axes (maturity, node, n), and the result (maturity, n).

    A leg that comes out negative gives NaN, unless `floored`. A sampler wants NaN, and rejects the proposal. A filter
    that carries one state from date to date must go on.
    """
    annuity = weights.annuity
    if defaults.ndim == 1:
        protection = fused_dot(weights.protection, defaults)
        lost_coupons = fused_dot(weights.premium, defaults)
    elif weights.protection.ndim == 2:
        protection = weights.protection @ defaults
        lost_coupons = weights.premium @ defaults
        annuity = annuity[:, None]
    else:
        protection = unrolled_sum(weights.protection * defaults, axis=1)
        lost_coupons = unrolled_sum(weights.premium * defaults, axis=1)

    premium = annuity - lost_coupons
    if floored:
        protection = jnp.maximum(protection, _LEAST_PROTECTION)
        premium = jnp.maximum(premium, _LEAST_PREMIUM)
    return jnp.log(protection / premium)


class LinearizedErrors(NamedTuple):
    """The pricing errors near an intensity h: at h + x they are about errors − slopes · x."""

    errors: ByQuote  # the log quotes less the log par spreads; zero where a quote is missing
    slopes: ByQuote  # of the log par spreads in h; zero where a quote is missing


def linearize_errors(
    log_spreads_at: LogSpreadFunction, log_quotes: ByQuote, observed: Bool[Array, "maturity *time"], intensity: Array
) -> LinearizedErrors:
    def errors_at(intensity: Array) -> ByQuote:
        return jnp.where(observed, log_quotes - log_spreads_at(intensity), 0.0)

    errors, error_slopes = jax.jvp(errors_at, (intensity,), (jnp.ones_like(intensity),))
    return LinearizedErrors(errors=errors, slopes=-error_slopes)


def fit_intensity(
    log_spreads_at: LogSpreadFunction,
    log_quotes: ByQuote,
    observed: Bool[Array, "maturity *time"],
    *,
    lowest: float,
    highest: Scalar,
    steps: int,
) -> Float[Array, " *time"]:
    """For each date, the intensity from `lowest` to `highest` that has the least sum of squared pricing errors.

    Each of Gauss and Newton's steps adds Σ errors · slopes / Σ slopes², with the sums over maturities. They start at
    `lowest`, and a date without quotes stays there.
    """

    def gauss_newton_step(_: int, intensity: Array) -> Array:
        errors, slopes = linearize_errors(log_spreads_at, log_quotes, observed, intensity)
        step = unrolled_sum(errors * slopes) / jnp.maximum(unrolled_sum(slopes**2), _LEAST_CURVATURE)
        return jnp.clip(intensity + jnp.nan_to_num(step), lowest, highest)

    return lax.fori_loop(0, steps, gauss_newton_step, jnp.full(log_quotes.shape[1:], lowest, float))


def time_nodes(longest: float, extra: int = 0) -> Float[np.ndarray, " node"]:
    """The times of the Dⱼ, for contracts of up to `longest` years. The node at zero is left out, since D is 0 there."""
    count = _TIME_NODES_IF_LONG if longest > _LONG_CONTRACT else _TIME_NODES
    positions, _ = chebyshev_nodes(count + extra)
    return longest * ((positions[1:] + 1) / 2) ** 2


def intensity_nodes(bend: Scalar, highest: Scalar, count: int, xp: ModuleType = np) -> Float[Array, " basis"]:
    """The intensities at which the table is exact. Inside compiled code, `xp` is `jax.numpy`."""
    positions, _ = chebyshev_nodes(count)
    return bend * xp.expm1((positions + 1) / 2 * xp.log1p(highest / bend))


def tabulate(
    model: survival.PricingParameters, times: Array, intensities: Array, clock_nodes: int | None
) -> Coefficients:
    """From D at `time_nodes` and `intensity_nodes`. With None for `clock_nodes`, business time is calendar time."""
    if clock_nodes is None:
        defaults = survival.business_default(model, times[:, None], intensities)
    else:
        defaults = survival.exact_default(model, times[:, None], intensities, clock_nodes)
    _, to_coefficients = chebyshev_nodes(len(intensities))
    return defaults @ to_coefficients.T


def table_for(
    model: survival.PricingParameters, times: Array, highest: Scalar, intensity_count: int, clock_nodes: int
) -> DefaultTable:
    """A table whose nodes suit the model. Survival is exp(constant − B h), so it bends at an h of about 1 / B."""
    loading = cir.bond(_LONG_BUSINESS_TIME * times[-1], model.mu, model.kappa_q, model.sigma).loading
    bend = 1 / (1 / _LARGEST_BEND + loading)
    intensities = intensity_nodes(bend, highest, intensity_count, jnp)
    return DefaultTable(coefficients=tabulate(model, times, intensities, clock_nodes), bend=bend, highest=highest)


def traced_leg_weights(
    maturities: Float[Array, " maturity"], rate: Rate, recovery: Scalar, most_coupons: int, table_times: Array
) -> LegWeights:
    """`leg_weights` for one date, in JAX. Weight j is a leg's value when Dⱼ is 1, and the other nodes' are 0."""
    _, to_coefficients = chebyshev_nodes(len(table_times) + 1)
    basis_at = jnp.vectorize(lambda x: chebyshev_values(x, len(to_coefficients)), signature="()->(degree)")

    def legs_of(maturity: Scalar, coefficients: Float[Array, " degree"]) -> Legs:
        def default_probability(time: Array) -> Array:
            return basis_at(2 * jnp.sqrt(jnp.maximum(time, _SHORTEST_TIME) / table_times[-1]) - 1) @ coefficients

        return unit_legs(default_probability, maturity, rate, most_coupons, accrual=False)

    # D is 0 at the node of time zero, so that node's place holds no default at all, which gives the annuity.
    polynomials = to_coefficients.T * (np.arange(len(to_coefficients)) > 0)[:, None]
    protection, premium = jax.vmap(jax.vmap(legs_of, (None, 0)), (0, None))(maturities, polynomials)
    return LegWeights(
        protection=(1 - recovery) * protection[:, 1:], premium=premium[:, :1] - premium[:, 1:], annuity=premium[:, 0]
    )


def leg_weights(
    coupons: CouponSchedule,
    loss: Float[np.ndarray, " time"],
    zero_yields: Callable[[np.ndarray], np.ndarray],
    table_times: Float[np.ndarray, " node"],
) -> LegWeights:
    """The weights of each date's contracts.

    Args:
        coupons: When they pay.
        loss: Each date's 1 − recovery.
        zero_yields: From a row of times for each date to the yields of that date's curve.
        table_times: From `time_nodes`.
    """
    period_numbers = np.arange(coupons.counts.max())
    ends = coupons.first[:, None] + QUARTER * period_numbers
    periods = np.minimum(ends, QUARTER)

    # By date and period: the Gauss nodes inside the period and, last, its end.
    inner_times = (ends - periods)[..., None] + periods[..., None] * GAUSS_NODES
    times = np.concatenate([inner_times, ends[..., None]], axis=-1)
    yields = zero_yields(times.reshape(len(times), -1)).reshape(times.shape)
    discounted_periods = np.exp(-times * yields) * periods[..., None]
    inside = discounted_periods[..., :-1] * GAUSS_WEIGHTS
    at_ends = discounted_periods[..., -1]

    shape = (*coupons.counts.shape, len(table_times))
    protection = np.empty(shape)
    premium = np.empty(shape)
    for first in np.unique(coupons.first):  # dates that are equally far from a coupon share all their times
        rows = np.flatnonzero(coupons.first == first)
        in_contract = period_numbers < coupons.counts[rows][..., None]  # by date, maturity and period
        density_weights = _interpolation_slopes(inner_times[rows[0]], table_times)
        protection[rows] = in_contract @ np.einsum("tqg,qgj->tqj", inside[rows], density_weights)
        premium[rows] = (in_contract * at_ends[rows, None]) @ _interpolation_values(ends[rows[0]], table_times)
    return LegWeights(
        protection=protection * loss[:, None, None],
        premium=premium,
        annuity=np.take_along_axis(at_ends.cumsum(axis=1), coupons.counts - 1, axis=1),
    )


def _interpolation_values(times: np.ndarray, table_times: np.ndarray) -> Float[np.ndarray, "... node"]:
    """The weights wⱼ for which D(t) = Σ wⱼ Dⱼ."""
    degree = len(table_times)
    _, to_coefficients = chebyshev_nodes(degree + 1)
    positions = 2 * np.sqrt(times / table_times[-1]) - 1
    weights = chebyshev.chebvander(positions, degree) @ to_coefficients
    return weights[..., 1:]  # without the node at time zero


def _interpolation_slopes(times: np.ndarray, table_times: np.ndarray) -> Float[np.ndarray, "... node"]:
    """The weights wⱼ for which D′(t) = Σ wⱼ Dⱼ."""
    degree = len(table_times)
    longest = table_times[-1]
    _, to_coefficients = chebyshev_nodes(degree + 1)
    roots = np.sqrt(times / longest)
    in_position = chebyshev.chebvander(2 * roots - 1, degree - 1) @ chebyshev.chebder(to_coefficients)
    weights = in_position / (longest * roots[..., None])  # by the chain rule
    return weights[..., 1:]
