"""The public model and functions for hidden regimes behind any density. `_hamilton_gray` has the recursions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, is_traced, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import _hamilton_gray
from jaxcredit.filters._hamilton_gray import IMPOSSIBLE, Pairs, RegimeFilterOutput
from jaxcredit.filters._inputs import as_dated_arrays
from jaxcredit.processes.internal import markov

Probabilities = Float[Array, "time regime"]


class RegimeSwitching(eqx.Module):
    """A hidden Markov chain of regimes s, which sets the density of each date's observation y.

        P(s[0] = j)                = initial[j]
        P(s[t] = j | s[t − 1] = i) = transition[i, j]
        log p(y[t] | s[t] = j)     = log_density(date)[j]

    Regimes are numbered from zero. `date` is row t of the data that the filter is given, so it may hold covariates and
    lagged observations as well as y[t].

    The density may also depend on a signal h that each date hands to the next, such as a GARCH variance:

        log densities, h[t] = log_density(h[t − 1], date),   each with an entry for each regime s[t]

    Such a signal depends on the whole path of regimes, and the paths are too many to follow. So the filter keeps one
    signal for each regime: its mean over the paths that end there, given the data so far. This is Gray's approximation,
    as extended by Berentsen, Bulla, Maruotti and Støve. Without a signal, all results are exact.

    Attributes:
        transition: A square matrix whose row i holds the probabilities of moving from regime i to each regime. To vary
            in time, give one matrix for each date: the one that leads into it. The first date's then serves only for
            the default of `initial`.
        log_density: A function `log_density(date)` that gives a date's log density in each regime, and zeros for a
            missing date. By default the data themselves are those log densities, one column a regime. With a `signal`,
            it is `log_density(signal, date)`, and gives a pair: the log densities and the new signal, each by regime.
        initial: The probability of each regime at the first date. By default it is the stationary distribution of the
            first transition matrix.
        signal: The signal's value before the first date, the same in all regimes: a number, an array, or a tuple or
            dict of them. By default there is no signal.
    """

    transition: Pairs = eqx.field(converter=as_array)
    log_density: Callable[..., Any] | None = None
    initial: ArrayLike | None = None
    signal: PyTree = None

    def __check_init__(self) -> None:
        markov.require_transition(self.transition, varying=True)
        if self.signal is not None and self.log_density is None:
            raise InputError("A signal needs a function log_density(signal, date) that gives its next value.")
        if self.initial is not None:
            initial = as_array(self.initial, "initial")
            regimes = self.transition.shape[-1]
            if initial.shape != (regimes,):
                raise InputError(f"initial must hold a probability for each of {regimes} regimes.")
            require(initial, _is_distribution, "initial must be probabilities that sum to 1")


def _is_distribution(probabilities: np.ndarray) -> bool:
    return bool((probabilities >= 0).all() and abs(probabilities.sum() - 1) < markov.SUM_TOLERANCE)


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
    log_likelihood_terms: Float[Array, " time"]
    log_likelihood: Scalar


def hamilton_filter(model: RegimeSwitching, data: PyTree) -> FilteredRegimes:
    """Run Hamilton's (1989) filter: each regime's probability given the observations so far, and their likelihood.

    With f[t, j] the density of date t's observation in regime j, and sums over the regimes:

        predicted[t, j] = Σ filtered[t − 1, i] transition[i, j]
        likelihood[t]   = Σ predicted[t, j] f[t, j]
        filtered[t, j]  = predicted[t, j] f[t, j] / likelihood[t]

    If the model has a signal, the density depends on the regime of the date before too, through that regime's mean
    signal. The same steps then run on pairs of regimes, and the likelihood is Gray's approximation.

    Args:
        model: The regimes and their densities.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's
            `log_density` gets one row at a time. If the model has none, the data are the log densities, of shape
            (dates, regimes).

    Returns:
        A named tuple. `predicted` and `filtered` are the probabilities above, of shape (dates, regimes).
        `log_likelihood_terms` holds the log of each date's likelihood, and `log_likelihood` their sum.

    Raises:
        InputError: If the shapes do not match the model, or if a date is impossible in every regime that can be
            reached, or its log density is NaN. Under `jit`, `grad` or `vmap` such a date gives a log-likelihood that is
            not finite instead.

    Examples:
        Daily changes that are calm in regime 0, and five times as large in regime 1.

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.filters.RegimeSwitching(
        ...     transition=[[0.95, 0.05], [0.10, 0.90]],
        ...     log_density=lambda change: norm.logpdf(change, scale=np.array([1.0, 5.0])),
        ... )
        >>> result = jc.filters.hamilton_filter(model, [0.3, -0.8, 0.5, 7.0, -4.0])
        >>> print(np.asarray(result.filtered)[:, 1].round(1))
        [0.1 0.  0.  1.  1. ]
    """
    steps = _run(model, data)
    # The recursion writes a large negative number for log 0.
    terms = jnp.where(steps.log_likelihood <= IMPOSSIBLE / 2, -jnp.inf, steps.log_likelihood)
    return FilteredRegimes(
        predicted=jnp.exp(steps.log_predicted).sum(axis=1),  # over the regime of the date before
        filtered=jnp.exp(steps.log_filtered).sum(axis=1),
        log_likelihood_terms=terms,
        log_likelihood=terms.sum(),
    )


def hamilton_smoother(model: RegimeSwitching, data: PyTree) -> Probabilities:
    """Each regime's probability at each date, given all the observations, earlier and later.

    It runs the Hamilton filter, and then goes back from the last date, summing over the next date's regime j:

        smoothed[t, i] = Σ P(s[t] = i | s[t + 1] = j, the data up to t + 1) smoothed[t + 1, j]

    If the model has a signal, the densities are those of Gray's approximation.

    Args:
        model: The regimes and their densities.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's
            `log_density` gets one row at a time. If the model has none, the data are the log densities, of shape
            (dates, regimes).

    Returns:
        The probabilities, of shape (dates, regimes). Each row sums to 1.

    Raises:
        InputError: If the shapes do not match the model or, outside `jit`, `grad` and `vmap`, if a date is impossible
            in every regime that can be reached, or its log density is NaN.
    """
    return _hamilton_gray.smooth_pairs(_run(model, data)).sum(axis=1)


def most_likely_regimes(model: RegimeSwitching, data: PyTree) -> Int[Array, " time"]:
    """The most probable whole path of regimes, by Viterbi's algorithm.

        path = the s[0], …, s[last] that maximise P(s[0], …, s[last] | all the data)

    It can differ from the sequence of each date's most probable regime, which may even hold a move that the chain
    cannot make. If the model has a signal, the densities are those of Gray's approximation.

    Args:
        model: The regimes and their densities.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's
            `log_density` gets one row at a time. If the model has none, the data are the log densities, of shape
            (dates, regimes).

    Returns:
        Each date's regime, numbered from zero, as an array of integers.

    Raises:
        InputError: If the shapes do not match the model or, outside `jit`, `grad` and `vmap`, if a date is impossible
            in every regime that can be reached, or its log density is NaN.
    """
    return _hamilton_gray.viterbi_path(_run(model, data))


def _run(model: RegimeSwitching, data: Any) -> RegimeFilterOutput:
    (data, length), regimes = as_dated_arrays(data), model.transition.shape[-1]
    if model.transition.ndim == 3 and len(model.transition) != length:
        raise InputError(f"transition varies over {len(model.transition)} dates, but the data have {length}.")
    moves = jnp.broadcast_to(model.transition, (length, regimes, regimes))
    initial = markov.stationary_distribution(moves[0]) if model.initial is None else as_array(model.initial)
    density: Any = model.log_density or (lambda date: date)

    def observe(past: Any, _: None, __: Pairs, date: Any) -> tuple[Pairs, Any, None]:
        if model.signal is None:
            found = (jnp.asarray(density(date))[None], None)
        else:
            found = jax.vmap(density, (0, None))(jax.tree.map(lambda leaf: leaf[:, 0], past), date)
        if any(leaf.shape[1:2] != (regimes,) for leaf in jax.tree.leaves(found)) or found[0].ndim != 2:
            raise InputError(f"Each date needs one log density, and any signal, for each of the {regimes} regimes.")
        return jnp.maximum(found[0], IMPOSSIBLE), found[1], None

    signal = jax.tree.map(as_array, model.signal)
    steps = _hamilton_gray.run_filter(moves.at[0].set(initial), initial, (signal, None), observe, data)
    if not is_traced(steps) and not (possible := np.asarray(steps.log_likelihood > IMPOSSIBLE / 2)).all():
        raise InputError(
            f"Row {np.argmin(possible)} is impossible in every regime that can be reached, or its log density is NaN. "
            "Give a missing date a log density of zero."
        )
    return steps
