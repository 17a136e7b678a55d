"""The public model and functions for hidden regimes behind any density.

`_hamilton` has the exact recursions, and `_hamilton_gray` those for a model with a signal.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, is_traced, require, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.filters import _hamilton, _hamilton_gray
from jaxcredit.filters._hamilton import FilteredRegimes, HiddenChain, Probabilities, Terms
from jaxcredit.filters._hamilton_gray import IMPOSSIBLE, Observed, Pairs, RegimeFilterOutput
from jaxcredit.filters._inputs import as_dated_arrays
from jaxcredit.filters._laws import Law, log_density_at, require_one_density
from jaxcredit.processes.internal import markov


class RegimeSwitching(eqx.Module):
    """A hidden Markov chain of regimes s, which sets the density of each date's observation y.

        P(s[0] = j)                = initial[j]
        P(s[t] = j | s[t − 1] = i) = transition[i, j]
        log p(y[t] | s[t] = j)     = log_density(date)[j]

    Regimes are numbered from zero. `date` is row t of the data that the filter is given, so it may hold covariates and
    lagged observations as well as y[t].

    In place of `log_density` the model may have an `observation`, which gives the whole law of y[t] in one regime. The
    data are then the observations, with NaN where a cell is missing, or a pair of the observations and the covariates.
    `jc.statespace` needs that law for residuals, forecasts and simulation.

    With `lags`, the density depends on that many earlier regimes too, as in Hamilton's switching autoregression:

        log p(y[t] | s[t] = j, s[t − 1] = i, s[t − 2] = k) = log_density(date)[j, i, k]     for lags = 2

    The density may instead depend on a signal h that each date hands to the next, such as a GARCH variance:

        log densities, h[t] = log_density(h[t − 1], date),   each with an entry for each regime s[t]

    Such a signal depends on the whole path of regimes, and the paths are too many to follow. So the filter keeps one
    signal for each regime: its mean over the paths that end there, given the data so far. This is Gray's approximation,
    as extended by Berentsen, Bulla, Maruotti and Støve. Without a signal, all results are exact.

    Attributes:
        transition: A square matrix whose row i holds the probabilities of moving from regime i to each regime. To vary
            in time, give one matrix for each date: the one that leads into it. The first date's then serves only for
            the default of `initial`, and with `lags` for the moves before that date.
        log_density: A function `log_density(date)` that gives a date's log density in each regime, and zeros for a
            missing date. By default the data themselves are those log densities, one column a regime. With a `signal`,
            it is `log_density(signal, date)`, and gives a pair: the log densities and the new signal, each by regime.
        initial: The probability of each regime at the first date. By default it is the stationary distribution of the
            first transition matrix. With `lags` it is for the earliest regime on which the first density depends,
            `lags` dates before; or give the joint probabilities of all those regimes, with the axes of the densities.
        signal: The signal's value before the first date, the same in all regimes: a number, an array, or a tuple or
            dict of them. By default there is no signal.
        lags: How many earlier regimes the density depends on. A date's log densities then have `lags + 1` axes, each
            with an entry for each regime: the first is for the current regime, the next for the one before, and so on.
            Results are still by current regime. It cannot be combined with a `signal`.
        observation: A function `observation(regime)` that gives a law, such as `Normal(means[regime], scale)`. If the
            data have covariates, it gets their row as a second argument. With `lags`, `regime` is a vector: the current
            regime, and then the earlier ones.
    """

    transition: Pairs = eqx.field(converter=as_array)
    log_density: Callable[..., Any] | None = None
    initial: ArrayLike | None = None
    signal: PyTree = None
    lags: int = eqx.field(default=0, static=True)
    observation: Callable[..., Law] | None = None

    def __check_init__(self) -> None:
        markov.require_transition(self.transition, varying=True)
        require_one_density(self.log_density, self.observation)
        if self.signal is not None and self.log_density is None:
            raise InputError("A signal needs a function log_density(signal, date) that gives its next value.")
        require_whole(self.lags, "lags", 0)
        if self.signal is not None and self.lags > 0:
            raise InputError("Give lags or a signal, not both. A signal can itself carry what earlier regimes did.")
        if self.initial is not None:
            initial = as_array(self.initial, "initial")
            regimes = self.transition.shape[-1]
            if initial.shape not in ((regimes,), _density_shape(self)):
                joint = f", or joint probabilities of shape {_density_shape(self)}" if self.lags else ""
                raise InputError(f"initial must hold a probability for each of {regimes} regimes{joint}.")
            require(initial, _is_distribution, "initial must be probabilities that sum to 1")


def _density_shape(model: RegimeSwitching) -> tuple[int, ...]:
    return (model.transition.shape[-1],) * (model.lags + 1)


def regime_histories(model: RegimeSwitching) -> Int[Array, "history *lag"]:
    """All that a density can depend on: each regime; or with `lags`, each vector of the latest ones."""
    histories = jnp.indices(_density_shape(model)).reshape(model.lags + 1, -1).T
    return histories if model.lags else histories[:, 0]


def _is_distribution(probabilities: np.ndarray) -> bool:
    return bool((probabilities >= 0).all() and abs(probabilities.sum() - 1) < markov.SUM_TOLERANCE)


def hamilton_filter(model: RegimeSwitching, data: PyTree) -> FilteredRegimes:
    """Run Hamilton's (1989) filter: each regime's probability given the observations so far, and their likelihood.

    With f[t, j] the density of date t's observation in regime j, and sums over the regimes:

        predicted[t, j] = Σ filtered[t − 1, i] transition[i, j]
        likelihood[t]   = Σ predicted[t, j] f[t, j]
        filtered[t, j]  = predicted[t, j] f[t, j] / likelihood[t]

    With `lags` the same steps run on the joint probabilities of the last `lags + 1` regimes. For m regimes a date then
    costs m^(lags + 1) operations.

    If the model has a signal, the density depends on the regime of the date before too, through that regime's mean
    signal. The same steps then run on pairs of regimes, and the likelihood is Gray's approximation.

    Args:
        model: The regimes and their densities.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's
            `log_density` gets one row at a time. If the model has none, the data are the log densities, of shape
            (dates, regimes), with one more axis of regimes for each of its `lags`.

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
    if model.signal is None:
        result = _hamilton.filter_regimes(_hidden_chain(model, data))
    else:
        result = _by_regime(_filter_with_signal(model, data))
    _require_possible(result.log_likelihood_terms)
    return result


def hamilton_smoother(model: RegimeSwitching, data: PyTree) -> Probabilities:
    """Each regime's probability at each date, given all the observations, earlier and later.

    It runs the Hamilton filter, and then goes back from the last date, summing over the next date's regime j:

        smoothed[t, i] = Σ P(s[t] = i | s[t + 1] = j, the data up to t + 1) smoothed[t + 1, j]

    If the model has a signal, the densities are those of Gray's approximation.

    Args:
        model: The regimes and their densities.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's
            `log_density` gets one row at a time. If the model has none, the data are the log densities, of shape
            (dates, regimes), with one more axis of regimes for each of its `lags`.

    Returns:
        The probabilities, of shape (dates, regimes). Each row sums to 1.

    Raises:
        InputError: If the shapes do not match the model or, outside `jit`, `grad` and `vmap`, if a date is impossible
            in every regime that can be reached, or its log density is NaN.
    """
    if model.signal is None:
        smoothed, terms = _hamilton.smooth_regimes(_hidden_chain(model, data))
    else:
        output = _filter_with_signal(model, data)
        smoothed = _hamilton_gray.smooth_pairs(output).sum(axis=1)
        terms = output.log_likelihood
    _require_possible(terms)
    return smoothed


def most_likely_regimes(model: RegimeSwitching, data: PyTree) -> Int[Array, " time"]:
    """The most probable whole path of regimes, by Viterbi's algorithm.

        path = the s[0], …, s[last] that maximise P(s[0], …, s[last] | all the data)

    It can differ from the sequence of each date's most probable regime, which may even hold a move that the chain
    cannot make. If the model has a signal, the densities are those of Gray's approximation.

    Args:
        model: The regimes and their densities.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's
            `log_density` gets one row at a time. If the model has none, the data are the log densities, of shape
            (dates, regimes), with one more axis of regimes for each of its `lags`.

    Returns:
        Each date's regime, numbered from zero, as an array of integers.

    Raises:
        InputError: If the shapes do not match the model or, outside `jit`, `grad` and `vmap`, if a date is impossible
            in every regime that can be reached, or its log density is NaN.
    """
    if model.signal is None:
        path, log_densities = _hamilton.viterbi_path(_hidden_chain(model, data))
    else:
        output = _filter_with_signal(model, data)
        path = _hamilton_gray.viterbi_path(output)
        log_densities = output.log_likelihood
    _require_possible(log_densities)
    return path


def _checked_data(model: RegimeSwitching, data: PyTree) -> tuple[PyTree, int]:
    """The data as arrays, and the number of dates."""
    arrays, length = as_dated_arrays(data)
    if model.transition.ndim == 3 and len(model.transition) != length:
        raise InputError(f"transition varies over {len(model.transition)} dates, but the data have {length}.")
    return arrays, length


def _hidden_chain(model: RegimeSwitching, data: PyTree) -> HiddenChain:
    """A model with no signal, with the densities of all dates at once."""

    def log_density(date: PyTree) -> Array:
        if model.observation is not None:
            in_regime = partial(log_density_at, model.observation, date=date)
            return jax.vmap(in_regime)(regime_histories(model)).reshape(_density_shape(model))
        return jnp.asarray(date if model.log_density is None else model.log_density(date), dtype=float)

    arrays, _ = _checked_data(model, data)
    are_densities = model.log_density is None and model.observation is None and isinstance(arrays, jax.Array)
    log_densities = arrays.astype(float) if are_densities else jax.vmap(log_density)(arrays)
    if log_densities.shape[1:] != _density_shape(model):
        raise InputError(
            f"Each date needs one log density for each of the {model.transition.shape[-1]} regimes. With "
            f"lags={model.lags} that is an array of shape {_density_shape(model)}, not {log_densities.shape[1:]}."
        )
    initial = None if model.initial is None else as_array(model.initial)
    return HiddenChain(model.transition, initial, log_densities)


def chain_of_histories(model: RegimeSwitching, data: PyTree) -> HiddenChain:
    """A model with no signal, as a chain with no lags whose states are its `regime_histories`."""
    return _hamilton.without_lags(_hidden_chain(model, data))


def _filter_with_signal(model: RegimeSwitching, data: PyTree) -> RegimeFilterOutput:
    """Gray's filter. A term is −∞ at a date that is impossible."""
    arrays, length = _checked_data(model, data)
    regimes = model.transition.shape[-1]
    transitions = jnp.broadcast_to(model.transition, (length, regimes, regimes))
    initial = markov.stationary_distribution(transitions[0]) if model.initial is None else as_array(model.initial)
    density_and_signal = cast(Callable[..., Any], model.log_density)  # a model with a signal has one

    def observe(last_signal: PyTree, _feedback: None, _log_predicted: Pairs, date: PyTree) -> Observed:
        by_previous_regime = jax.tree.map(lambda leaf: leaf[:, 0], last_signal)
        log_density, signal = jax.vmap(density_and_signal, in_axes=(0, None))(by_previous_regime, date)
        has_signal_by_pair = all(leaf.shape[:2] == (regimes, regimes) for leaf in jax.tree.leaves(signal))
        if jnp.shape(log_density) != (regimes, regimes) or not has_signal_by_pair:
            raise InputError(f"Each date needs one log density, and a signal, for each of the {regimes} regimes.")
        return Observed(jnp.maximum(log_density, IMPOSSIBLE), signal, feedback=None)

    output = _hamilton_gray.run_filter(
        transition=transitions.at[0].set(initial),  # every row is `initial`, so that is the law at the first date
        initial=initial,
        signal=jax.tree.map(as_array, model.signal),
        feedback=None,
        observe=observe,
        data=arrays,
    )
    terms = jnp.where(output.log_likelihood <= IMPOSSIBLE / 2, -jnp.inf, output.log_likelihood)
    return output._replace(log_likelihood=terms)


def _by_regime(output: RegimeFilterOutput) -> FilteredRegimes:
    """The pairs' probabilities, summed over the regime of the date before."""
    return FilteredRegimes(
        predicted=jnp.exp(output.log_predicted).sum(axis=1),
        filtered=jnp.exp(output.log_filtered).sum(axis=1),
        log_likelihood_terms=output.log_likelihood,
        log_likelihood=output.log_likelihood.sum(),
    )


def _require_possible(log_densities: Terms) -> None:
    """Outside compiled code, name the first date whose log density is not finite."""
    if is_traced(log_densities):
        return
    possible = np.isfinite(log_densities)
    if not possible.all():
        raise InputError(
            f"Row {np.argmin(possible)} is impossible in every regime that can be reached, or its log density is NaN. "
            "Give a missing date a log density of zero."
        )
