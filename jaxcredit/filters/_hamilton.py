"""Hamilton's (1989) filter, its smoother and Viterbi's path, for densities that are known before the filter runs.

A density may depend on the current regime and the L before it. Call those L + 1 regimes a history. An array by history
has one axis for each, the current regime first. With m regimes a date costs m^(L + 1) operations, or m² if L = 0.

With f[t] the densities by history, the forward recursion is

    α[t] = p[t] f[t] / c[t],    p[t + 1] = `_advance`(α[t], Γ[t + 1])

Any constants c would do, since the date's likelihood is c[t] Σ α[t] / Σ α[t − 1]. We take c[t] near Σ p[t] f[t], so
that α stays near the filtered probability, and hide c from autodiff. The loop is then linear, with cheap derivatives.

In floats an unlikely history's probability may underflow to zero. That can matter only if the history cannot be entered
afresh, which shows as a tiny p. Then a second run tries whether it does matter (`_underflow_is_harmless`). If so the
recursion is run in `Scaled` numbers, which cannot underflow.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float, Int

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import LONGEST_UNROLLED_AXIS, fused_max, fused_sum
from jaxcredit.numerics.scaled import Scaled, binary_exponent, power_of_two
from jaxcredit.processes.internal import markov

ByHistory = Float[Array, "regime *earlier"]
ByDateAndHistory = Float[Array, "time regime *earlier"]
Probabilities = Float[Array, "time regime"]
Terms = Float[Array, " time"]
Numbers = TypeVar("Numbers", Array, Scaled)

# If every p and c is above this, what underflows at 10⁻³⁰⁸ is under 10⁻²⁸ of any probability that it would join.
_LEAST_SAFE = 1e-140
_ROUNDING = 1e-14  # by how much two runs' terms may differ: some 50 times the precision of a float64


class HiddenChain(NamedTuple):
    """A chain of regimes, with the densities of the data."""

    transition: Float[Array, "*time regime regime"]  # Γ: one matrix, or the one that leads into each date
    initial: Array | None  # by history; or of the first history's earliest regime, where None is the stationary law
    log_densities: ByDateAndHistory


class FilteredRegimes(NamedTuple):
    """What the Hamilton filter returns: each regime's probability at each date, and the likelihood.

    Attributes:
        predicted: The probabilities given the observations before each date, of shape (dates, regimes).
        filtered: The probabilities given the observations up to and including each date, of shape (dates, regimes).
        log_likelihood_terms: The log density of each date's observation given the earlier ones, of shape (dates,).
        log_likelihood: The sum of those terms.
    """

    predicted: Probabilities
    filtered: Probabilities
    log_likelihood_terms: Terms
    log_likelihood: Scalar


class _Densities(NamedTuple):
    values: Any  # f, over a constant
    log_constant: Scalar


class _Divisor(NamedTuple):
    inverse: Any
    log: Scalar  # −∞ at an impossible date


class _Arithmetic(NamedTuple):
    """How the recursion holds its numbers."""

    from_floats: Callable[[Array], Any]
    to_floats: Callable[[Any], Array]
    exp: Callable[[ByHistory], _Densities]  # from a date's log f
    near_sum: Callable[[Any], _Divisor]  # c, from a date's p f


class _ForwardState(NamedTuple):
    p: Any
    total: Scalar  # Σ α at the date before. It holds all the derivatives of the likelihood so far
    sum_of_log_c: Scalar
    least_p: ByHistory  # since the first date, whose p is given and so has lost nothing


class _ForwardDate(NamedTuple):
    """A date's results, summed over the earlier regimes."""

    p: Float[Array, " regime"]
    alpha: Float[Array, " regime"]
    log_c: Scalar


@cached_jit
def filter_regimes(chain: HiddenChain) -> FilteredRegimes:
    """The filter. The term of a date that is impossible is −∞."""
    first = _first_histories(chain)
    in_floats, least_p = _forward(_FLOATS, first, chain)

    def in_scaled_numbers() -> FilteredRegimes:
        result, _ = _forward(_SCALED, first, chain)
        return result

    @jax.checkpoint  # so that a branch that is seldom taken reserves no memory for a reverse pass
    def after_underflow() -> FilteredRegimes:
        is_harmless = _underflow_is_harmless(*lax.stop_gradient((first, chain, in_floats.log_likelihood_terms)))
        return lax.cond(_true_of_whole_batch(is_harmless), lambda: in_floats, in_scaled_numbers)

    return lax.cond(_true_of_whole_batch(least_p > _LEAST_SAFE), lambda: in_floats, after_underflow)


@cached_jit
def smooth_regimes(chain: HiddenChain) -> tuple[Probabilities, Terms]:
    """Each regime's probability given all the data, and the filter's terms.

    The likelihood is a sum over paths, so P(history at t | all the data) = ∂ log likelihood / ∂ log f[t]. Autodiff's
    reverse pass is the usual backward recursion.
    """

    def log_likelihood(log_densities: ByDateAndHistory) -> tuple[Scalar, Terms]:
        filtered = filter_regimes(chain._replace(log_densities=log_densities))
        return filtered.log_likelihood, filtered.log_likelihood_terms

    by_history, terms = jax.grad(log_likelihood, has_aux=True)(chain.log_densities)
    smoothed = jax.vmap(_by_current_regime)(by_history)
    return jnp.where(jnp.isfinite(terms.sum()), smoothed, jnp.nan), terms


@cached_jit
def viterbi_path(chain: HiddenChain) -> tuple[Int[Array, " time"], Terms]:
    """The most probable path; and by date, the log density of the best path so far, with its data.

    v[t] is that log density for the paths that end in each history. It follows the forward recursion in logs, with a
    maximum in place of each sum. The path is then traced back from the best last history.
    """
    lags = chain.log_densities.ndim - 2
    log_transition = jnp.log(_out_of_each_date(chain))

    def extend(best_before: ByHistory, inputs: tuple[ByHistory, Array | None]) -> tuple[ByHistory, ByHistory]:
        log_f, dated = inputs
        log_moves = log_transition if dated is None else dated
        v = best_before + log_f
        if lags == 0:
            return (v[:, None] + log_moves).max(axis=0), v
        return _by_history(log_moves, lags) + v.max(axis=-1), v

    def step_back(later: Array, inputs: tuple[ByHistory, Array | None]) -> tuple[Array, Array]:
        v, dated = inputs
        log_moves = log_transition if dated is None else dated
        shared = later[1:]  # the regimes that the two histories have in common
        by_earliest = v + log_moves[:, later[0]] if lags == 0 else v[tuple(shared)]
        history = jnp.append(shared, by_earliest.argmax())
        return history, history[0]

    _, v = lax.scan(extend, jnp.log(_first_histories(chain)), (chain.log_densities, _if_dated(log_transition)))
    last = jnp.stack(jnp.unravel_index(v[-1].argmax(), v[-1].shape))
    before_last = jax.tree.map(lambda leaf: leaf[:-1], (v, _if_dated(log_transition)))
    _, path = lax.scan(step_back, last, before_last, reverse=True)
    return jnp.append(path, last[0]), v.reshape(len(v), -1).max(axis=1)


def without_lags(chain: HiddenChain) -> HiddenChain:
    """The same model as a chain whose states are the histories. Its filter is slower, and keeps their joint law."""
    first = _first_histories(chain)
    each_history = jnp.eye(first.size).reshape(first.size, *first.shape)

    def between_histories(transition: Array) -> Array:
        return jax.vmap(_advance, (0, None))(each_history, transition).reshape(first.size, first.size)

    transition = chain.transition
    transition = between_histories(transition) if transition.ndim == 2 else jax.vmap(between_histories)(transition)
    return HiddenChain(transition, first.ravel(), chain.log_densities.reshape(-1, first.size))


def _first_histories(chain: HiddenChain) -> ByHistory:
    """p[0]. From the earliest regime of the first history, the chain moves by the first date's matrix."""
    transition = chain.transition if chain.transition.ndim == 2 else chain.transition[0]
    first = markov.stationary_distribution(transition) if chain.initial is None else chain.initial
    while first.ndim < chain.log_densities.ndim - 1:
        first = _by_history(transition, first.ndim) * first
    return first


def _advance(alpha: Numbers, transition: Numbers) -> Numbers:
    """The next date's p. A history gains the new regime j, and loses its earliest, z:

    p[j] = Σᵢ α[i] Γ[i, j]   if L = 0,    and otherwise    p[j, i, …] = Γ[i, j] Σ α[i, …, z] over z
    """
    lags = alpha.ndim - 1
    if lags == 0:
        return _times_matrix(alpha, transition)
    return _by_history(transition, lags) * alpha.sum(axis=-1)


def _times_matrix(vector: Numbers, matrix: Numbers) -> Numbers:
    if isinstance(vector, Scaled) or len(vector) > LONGEST_UNROLLED_AXIS:
        return vector @ matrix
    return fused_sum(vector[:, None] * matrix)


def _underflow_is_harmless(first: ByHistory, chain: HiddenChain, terms: Terms) -> Bool[Array, ""]:
    """Whether the terms stay the same when every p is given more than underflow can have taken from it."""
    with_more, _ = _forward(_FLOATS, first, chain, added_to_p=_LEAST_SAFE)
    return (abs(with_more.log_likelihood_terms - terms) < _ROUNDING * (1 + abs(terms))).all()


def _forward(
    arithmetic: _Arithmetic, first: ByHistory, chain: HiddenChain, added_to_p: float = 0.0
) -> tuple[FilteredRegimes, Scalar]:
    """The recursion's results, and its least p."""
    transition = _out_of_each_date(chain)
    constant = arithmetic.from_floats(transition) if transition.ndim == 2 else None
    densities = jax.vmap(arithmetic.exp)(chain.log_densities)

    def step(last: _ForwardState, inputs: tuple[_Densities, Array | None]) -> tuple[_ForwardState, _ForwardDate]:
        f, dated = inputs
        joint = last.p * f.values
        c = arithmetic.near_sum(lax.stop_gradient(joint))
        found = _ForwardDate(
            p=_by_current_regime(arithmetic.to_floats(last.p)),
            alpha=_by_current_regime(arithmetic.to_floats(joint * c.inverse)),
            log_c=c.log + f.log_constant,
        )
        # Dividing last lets the processor find c while it moves the probabilities.
        p = _advance(joint, constant if dated is None else arithmetic.from_floats(dated)) * c.inverse
        if added_to_p:
            p = p + added_to_p
        state = _ForwardState(
            p=p,
            total=fused_sum(found.alpha),
            sum_of_log_c=last.sum_of_log_c + found.log_c,
            least_p=jnp.minimum(last.least_p, lax.stop_gradient(arithmetic.to_floats(p))),
        )
        return state, found

    start = _ForwardState(
        p=arithmetic.from_floats(first), total=jnp.ones(()), sum_of_log_c=jnp.zeros(()), least_p=jnp.ones_like(first)
    )
    # A reverse pass would otherwise keep the m² products of every date of `Scaled` numbers.
    body = jax.checkpoint(step, prevent_cse=False) if arithmetic is _SCALED else step
    end, dates = lax.scan(body, start, (densities, _if_dated(transition)))
    return _normalize(dates, end), end.least_p.min()


def _normalize(dates: _ForwardDate, end: _ForwardState) -> FilteredRegimes:
    """The probabilities and the likelihood, from p, α and c. At an impossible date Σ α is 0, and log c is −∞."""
    totals = fused_sum(dates.alpha, axis=1)
    totals = jnp.where(totals == 0, 1.0, totals)
    totals_before = jnp.append(1.0, totals[:-1])
    return FilteredRegimes(
        predicted=dates.p / totals_before[:, None],
        filtered=dates.alpha / totals[:, None],
        log_likelihood_terms=dates.log_c + jnp.log(totals / totals_before),
        log_likelihood=end.sum_of_log_c + jnp.log(jnp.where(end.total == 0, 1.0, end.total)),
    )


def _exp_in_floats(log_f: ByHistory) -> _Densities:
    largest = fused_max(lax.stop_gradient(log_f).ravel())  # taken out, so that the densities cannot all underflow
    largest = jnp.where(largest == -jnp.inf, 0.0, largest)
    return _Densities(jnp.exp(log_f - largest), log_constant=largest)


def _near_sum_in_floats(joint: ByHistory) -> _Divisor:
    """The power of 2 just under the sum, which takes no division and no logarithm.

    A date whose sum is too small counts as impossible. The next p is then zero, and no derivative becomes NaN.
    """
    total = fused_sum(joint.ravel())
    is_safe = total > _LEAST_SAFE
    exponent = binary_exponent(total)
    return _Divisor(
        inverse=jnp.where(is_safe, power_of_two(-exponent), 0.0),
        log=jnp.where(is_safe, exponent * math.log(2), -jnp.inf),
    )


def _exp_in_scaled(log_f: ByHistory) -> _Densities:
    return _Densities(Scaled.exp(log_f), log_constant=jnp.zeros(()))


def _near_sum_in_scaled(joint: Scaled) -> _Divisor:
    total = joint.sum()
    return _Divisor(inverse=Scaled.exp(-total.log_scale), log=jnp.log(total.unit) + total.log_scale)


_FLOATS = _Arithmetic(from_floats=jnp.asarray, to_floats=jnp.asarray, exp=_exp_in_floats, near_sum=_near_sum_in_floats)
_SCALED = _Arithmetic(
    from_floats=Scaled.of, to_floats=Scaled.to_floats, exp=_exp_in_scaled, near_sum=_near_sum_in_scaled
)


@custom_vmap
def _true_of_whole_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for all the members of a `vmap`, under which `lax.cond` would otherwise run both its branches."""
    return condition


@_true_of_whole_batch.def_vmap
def _reduce_batch(_size: int, _batched: list[bool], conditions: Array) -> tuple[Bool[Array, ""], bool]:
    return _true_of_whole_batch(conditions.all()), False


def _out_of_each_date(chain: HiddenChain) -> Array:
    """Γ. If it varies, row t leads out of date t, and the last row is a filler."""
    return chain.transition if chain.transition.ndim == 2 else jnp.roll(chain.transition, -1, axis=0)


def _if_dated(matrices: Array) -> Array | None:
    return matrices if matrices.ndim == 3 else None


def _by_history(transition: Numbers, lags: int) -> Numbers:
    """Γ by a history's two latest regimes, with axes of length 1 for the rest."""
    return transition.T[(..., *[None] * (lags - 1))]


def _by_current_regime(values: ByHistory) -> Float[Array, " regime"]:
    return values.reshape(len(values), -1).sum(axis=1)
