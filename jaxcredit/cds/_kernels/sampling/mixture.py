"""The paper's sampler (its section 3.2), after Stroud, Müller and Polson (2003). `gibbs` has the model's letters.

Two things keep the model from being linear and Gaussian: the prices F(hₜ), and the variance of a step, which depends
on hₜ₋₁. An auxiliary model fixes each at a node ν, and mixes over a few nodes a date with the weights φ(h; ν, ξ), a
normal density of standard deviation ξ. Up to constants, its density on date t is the product of

    Σ φ(hₜ; ν, ξ) · N(yₜ; F(ν) + F′(ν) (hₜ − ν), ζ²)               over the nodes of date t
    Σ φ(hₜ₋₁; ν, ξ) · N(hₜ; the true mean, σ² max(ν, ε) χₜ)       over the nodes of date t − 1

A path move draws one node for each sum, and then a whole path from the linear Gaussian model that those nodes give. The
two draws together are reversible for the auxiliary model. So a block is accepted on the ratio, new over old, of the
true density divided by the auxiliary one. That is equation 5′, where the paper misprints the auxiliary densities
as multiplying.

θ then walks at a fixed path and clock.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path, TabulatedQuotes
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels, LinearSteps, draw_path
from jaxcredit.cds._kernels.sampling.gibbs import ChainState, DateMask, Point, SamplerTuning, SweepResult, WalkState
from jaxcredit.cds._model.priors import Priors

# Both are in posterior standard deviations of each date's intensity. The paper tunes them block by block.
_NODE_OFFSETS = np.array([-2.5, 0.0, 2.5])[:, None]  # ν, from the posterior mean: three nodes that span the posterior
_WEIGHT_WIDTH = 2.0  # ξ: wide, so that the weights hold a proposal only loosely to its nodes

NodeByDate = Float[Array, "node time"]


class _AuxiliaryModel(NamedTuple):
    nodes: NodeByDate  # ν
    weight_precision: Path  # 1 / ξ²
    # At the distance x from a node, the quotes' log density is −squared_errors / 2 + x (score − curvature · x / 2).
    squared_errors: NodeByDate
    score: NodeByDate
    curvature: NodeByDate
    steps: LinearSteps  # by node and date


class _MixtureTerms(NamedTuple):
    """The logs of the terms of the module's two sums."""

    of_quotes: NodeByDate
    of_step: NodeByDate


def sweep(
    key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes, tuning: SamplerTuning, priors: Priors
) -> SweepResult:
    """One iteration of a chain. Its one path move stands for both short and long blocks in the result."""
    path_key, walk_key, conjugate_key = jr.split(key, 3)
    state, accepted = _move_path(path_key, state, quotes, tuning)

    def log_target(state: ChainState) -> Scalar:
        given_parameters = gibbs.log_densities(state, quotes).sum() + gibbs.clock_log_density(state, quotes)
        return priors._log_density(state.point) + given_parameters

    def move_to(point: Point) -> WalkState:
        moved = gibbs.repriced(state._replace(point=point), quotes, state.path)
        return WalkState(moved, log_target(moved))

    walked, proposals = gibbs.random_walk(walk_key, WalkState(state, log_target(state)), move_to, tuning.walk_factor)
    after = gibbs.conjugate_steps(conjugate_key, walked, quotes, priors)
    return SweepResult(after, proposals, short_accepted=accepted, long_accepted=accepted)


def _move_path(
    key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes, tuning: SamplerTuning
) -> tuple[ChainState, DateMask]:
    cut_key, quote_key, step_key, normal_key, accept_key = jr.split(key, 5)
    active = quotes.dates.active
    auxiliary = _auxiliary_model(state, quotes, tuning)

    terms = _mixture_terms(auxiliary, quotes, state.path)
    quote_nodes = jr.categorical(quote_key, terms.of_quotes, axis=0)
    step_nodes = jr.categorical(step_key, terms.of_step, axis=0)
    steps = jax.tree.map(lambda by_node: _pick(by_node, step_nodes), auxiliary.steps)
    kernels = _kernels_given_nodes(auxiliary, quotes, quote_nodes, step_nodes)

    cuts = gibbs.draw_cuts(cut_key, tuning.cut_probability, quotes)
    path = draw_path(steps, gibbs.pin_cuts(kernels, cuts, state.path), jr.normal(normal_key, active.shape))
    proposed = gibbs.with_path(state, quotes, jnp.where(active & ~cuts, path, state.path))

    def log_true_over_auxiliary(state: ChainState) -> Path:
        terms = _mixture_terms(auxiliary, quotes, state.path)
        log_auxiliary = logsumexp(terms.of_quotes, axis=0) + logsumexp(terms.of_step, axis=0)
        return gibbs.log_densities(state, quotes) - jnp.where(active, log_auxiliary, 0.0)

    log_ratios = log_true_over_auxiliary(proposed) - log_true_over_auxiliary(state)
    return gibbs.accept_blocks(accept_key, state, proposed, log_ratios, cuts)


def _auxiliary_model(state: ChainState, quotes: TabulatedQuotes, tuning: SamplerTuning) -> _AuxiliaryModel:
    nodes = tuning.path_mean + _NODE_OFFSETS * tuning.path_std_dev
    errors, slopes = lax.map(lambda path: quotes.linearize(state.coefficients, path), nodes)
    noise_variance = state.noise**2
    return _AuxiliaryModel(
        nodes=nodes,
        weight_precision=(_WEIGHT_WIDTH * tuning.path_std_dev) ** -2,
        squared_errors=(errors * errors).sum(axis=1) / noise_variance,
        score=(errors * slopes).sum(axis=1) / noise_variance,
        curvature=(slopes * slopes).sum(axis=1) / noise_variance,
        steps=jax.vmap(lambda path: gibbs.linear_steps(state.model(), state.elapsed, quotes, reference=path))(nodes),
    )


def _mixture_terms(auxiliary: _AuxiliaryModel, quotes: TabulatedQuotes, path: Path) -> _MixtureTerms:
    distance = path - auxiliary.nodes
    log_weights = -auxiliary.weight_precision * distance**2 / 2
    linearized = distance * (auxiliary.score - auxiliary.curvature * distance / 2)

    steps = auxiliary.steps
    previous_log_weights = jnp.where(gibbs.has_step(quotes), jnp.roll(log_weights, 1, axis=1), 0.0)
    squared_innovations = (path - steps.shift - steps.decay * jnp.roll(path, 1)) ** 2 / steps.variance
    return _MixtureTerms(
        of_quotes=log_weights - auxiliary.squared_errors / 2 + linearized,
        of_step=previous_log_weights - (jnp.log(steps.variance) + squared_innovations) / 2,
    )


def _kernels_given_nodes(
    auxiliary: _AuxiliaryModel,
    quotes: TabulatedQuotes,
    quote_nodes: Int[Array, " time"],
    step_nodes: Int[Array, " time"],
) -> GaussianKernels:
    """Three kernels act on hₜ: its linearised quotes, the weight of their node, and that of the next step's node."""
    weight_precision = auxiliary.weight_precision
    has_next_step = jnp.roll(gibbs.has_step(quotes), -1)
    of_quotes_and_weight = auxiliary.score + (auxiliary.curvature + weight_precision) * auxiliary.nodes
    next_step_node = _pick(auxiliary.nodes, jnp.roll(step_nodes, -1))
    return GaussianKernels(
        precision=_pick(auxiliary.curvature, quote_nodes) + weight_precision * (1 + has_next_step),
        weighted_mean=_pick(of_quotes_and_weight, quote_nodes) + has_next_step * weight_precision * next_step_node,
    )


def _pick(values: NodeByDate, chosen: Int[Array, " time"]) -> Path:
    return jnp.take_along_axis(values, chosen[None], axis=0)[0]
