"""The count model's filter and smoother. `switching_counts` has the model and its letters.

η depends on the whole path of regimes, so the exact likelihood is a sum over every path. The extended Hamilton-Gray
filter keeps one η for each pair (i, j) of the previous regime and the current one, and averages over what came before.
`filters` has that recursion. This file supplies its step for counts: each pair's new η, and the probability of the
date's count under it.

Equation numbers are those of Berentsen, Bulla, Maruotti and Støve.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._model import signal_terms
from jaxcredit.defaults._model.records import (
    ByDate,
    ByDateAndRegime,
    ByRegime,
    CountArrays,
    CountTerms,
    Filtered,
    Smoothed,
)
from jaxcredit.defaults._model.signal_terms import PastFeedback, SignalState
from jaxcredit.filters.internal import Pairs, RegimeFilterOutput, hamilton_gray
from jaxcredit.numerics.linalg import unrolled_sum

if TYPE_CHECKING:
    from jaxcredit.defaults._model.switching_counts import SwitchingCounts

_LEAST_DATES_IN_REGIME = 1e-300  # gives a regime that is never visited a mean of 0, and not 0 / 0


class _CountDate(NamedTuple):
    """One date's data, with all that can be computed from them outside the filter's loop."""

    exogenous: ByRegime  # d + β · X + s
    count: Scalar  # 0 where it is missing
    observed: Bool[Array, ""]
    scored: Bool[Array, ""]  # observed, and after the presample
    log_constant: ByRegime  # the part of the count's log probability that is free of η
    offset: Scalar | None
    exposure: Scalar | None
    feedback: Scalar


class _FilterInputs(NamedTuple):
    """All that the filter's loop needs."""

    model: "SwitchingCounts"
    transition: Pairs
    initial: ByRegime
    start: SignalState
    dates: _CountDate


@cached_jit
def run_filter(model: "SwitchingCounts", arrays: CountArrays, has_gaps: bool = True) -> RegimeFilterOutput:
    """The filter's output at each date, by pair of regimes.

    `has_gaps=False` promises that counts are missing only at the end, and saves the work of standing in for them.
    """
    return _run_loop(_filter_inputs(model, arrays), has_gaps)


def log_likelihoods(models: "SwitchingCounts", arrays: CountArrays, has_gaps: bool) -> Float[Array, " series"]:
    """Of many series, each under its own model. Both arguments have a first axis for the series, as under `vmap`.

    The loop has the series on its last axis instead, which makes it over twice as fast.
    """
    side_by_side = jax.vmap(_filter_inputs, out_axes=-1)(models, arrays)
    return _run_loop(side_by_side, has_gaps).log_likelihood.sum(axis=0)


def _filter_inputs(model: "SwitchingCounts", arrays: CountArrays) -> _FilterInputs:
    return _FilterInputs(
        model=model,
        transition=signal_terms.transitions(model, arrays.covariates),
        initial=model.stationary_distribution(),
        start=signal_terms.initial_state(model),
        dates=_count_dates(model, arrays),
    )


def _run_loop(inputs: _FilterInputs, has_gaps: bool) -> RegimeFilterOutput:
    output = hamilton_gray.run_filter(
        transition=inputs.transition,
        initial=inputs.initial,
        signal=inputs.start.signal,
        feedback=inputs.start.feedback,
        observe=partial(_observe, inputs.model, has_gaps),
        data=inputs.dates,
        transposed=inputs.model.recursion == "transposed",
    )
    return output._replace(log_likelihood=jnp.where(inputs.dates.scored, output.log_likelihood, 0.0))


def count_terms(model: "SwitchingCounts", arrays: CountArrays) -> CountTerms:
    """The arrays' `terms`, which serve every model with this one's link."""
    counts = jnp.where(jnp.isnan(arrays.counts), 0.0, arrays.counts)
    return CountTerms(
        log_coefficient=model._law.log_coefficient(counts, arrays.exposure),
        feedback=model._law.feedback(counts, arrays.exposure),
    )


def _count_dates(model: "SwitchingCounts", arrays: CountArrays) -> _CountDate:
    """Every date's record, stacked along the first axis."""
    law = model._law
    exposure = arrays.exposure
    terms = arrays.terms or count_terms(model, arrays)
    observed = ~jnp.isnan(arrays.counts)
    counts = jnp.where(observed, arrays.counts, 0.0)
    return _CountDate(
        exogenous=model.intercept + signal_terms.systematic_term(model, arrays.covariates, len(counts)),
        count=counts,
        observed=observed,
        scored=observed & (np.arange(len(counts)) >= model._presample),
        log_constant=terms.log_coefficient[:, None] + law.log_dispersion_term(counts[:, None], model.dispersion),
        offset=None if exposure is None else law.offset(exposure),
        exposure=exposure,
        feedback=terms.feedback,
    )


def _observe(
    model: "SwitchingCounts",
    has_gaps: bool,
    last_signal: Pairs,
    past_feedback: PastFeedback,
    log_predicted: Pairs,
    date: _CountDate,
) -> hamilton_gray.Observed:
    """Each pair's log probability of the count (3.6), its new η (3.5), and the feedback for the next date."""
    signal = date.exogenous + model.persistence * last_signal + signal_terms.contagion_term(model, past_feedback)
    log_probability = date.log_constant + model._law.log_kernel(date.count, signal, date.offset, model.dispersion)
    feedback = date.feedback
    if has_gaps:
        feedback = jnp.where(date.observed, feedback, _feedback_of_prediction(model, signal, log_predicted, date))
    scored_log_probability = jnp.where(date.scored, log_probability, 0.0)
    return hamilton_gray.Observed(
        scored_log_probability, signal, signal_terms.push_feedback(model, past_feedback, feedback)
    )


def _feedback_of_prediction(model: "SwitchingCounts", signal: Pairs, log_predicted: Pairs, date: _CountDate) -> Scalar:
    """What stands in for a missing count's feedback: that of its one-step prediction (3.14)."""
    predicted = jnp.exp(log_predicted)
    # A mean that is not needed could overflow, and make NaN of the sum or of its derivatives.
    needed_signal = jnp.where(date.observed | (predicted == 0), 0.0, signal)
    prediction = unrolled_sum(unrolled_sum(predicted * model._law.mean(needed_signal, date.exposure)))
    return model._law.feedback(prediction, date.exposure)


def pair_means(model: "SwitchingCounts", output: RegimeFilterOutput, exposure: ByDate | None) -> Pairs:
    """The expected count at each date, under each pair of regimes."""
    return model._law.mean(output.signal, None if exposure is None else exposure[:, None, None])


@cached_jit
def filter_counts(model: "SwitchingCounts", arrays: CountArrays) -> Filtered:
    """The regimes' probabilities (3.11) and the one-step predictions (3.14)."""
    output = run_filter(model, arrays)
    predicted_pairs = jnp.exp(output.log_predicted)
    contributions = _contributions_to_mean(predicted_pairs, pair_means(model, output, arrays.exposure))
    return Filtered(
        predicted=predicted_pairs.sum(axis=1),
        filtered=jnp.exp(output.log_filtered).sum(axis=1),
        intensity=contributions.sum(axis=1),
        log_likelihood=output.log_likelihood.sum(),
    )


@cached_jit
def smooth_counts(model: "SwitchingCounts", arrays: CountArrays) -> Smoothed:
    """The regimes' smoothed probabilities (3.12) and the fitted counts (3.15)."""
    output = run_filter(model, arrays)
    smoothed_pairs = hamilton_gray.smooth_pairs(output)
    smoothed = smoothed_pairs.sum(axis=1)
    contributions = _contributions_to_mean(smoothed_pairs, pair_means(model, output, arrays.exposure))

    observed = ~jnp.isnan(arrays.counts)[:, None]
    dates_in_regime = jnp.maximum(jnp.where(observed, smoothed, 0.0).sum(axis=0), _LEAST_DATES_IN_REGIME)
    defaults_in_regime = jnp.where(observed, contributions, 0.0).sum(axis=0)
    return Smoothed(
        smoothed=smoothed, intensity=contributions.sum(axis=1), regime_means=defaults_in_regime / dates_in_regime
    )


def _contributions_to_mean(probabilities: Pairs, means: Pairs) -> ByDateAndRegime:
    """What each regime adds to the expected count. An impossible pair adds nothing, even if its mean overflowed."""
    return jnp.where(probabilities > 0, probabilities * means, 0.0).sum(axis=1)
