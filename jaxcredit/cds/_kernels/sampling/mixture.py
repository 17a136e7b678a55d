"""The paper's sampler (section 3.2), after Stroud, Müller and Polson.

Indicators pick a node ν for each date's quotes and for each step's variance, with weights φ(h; ν, ξ). Given them the
model is linear and Gaussian. Drawing the indicators and then a path is reversible for the auxiliary mixture, so a
path is accepted on the ratio of the true density to that mixture: equation 5′, with its misprint put right.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.price_table import Quotes
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.gaussian_paths import Kernels, Path, draw_path
from jaxcredit.cds._kernels.sampling.gibbs import Point, State, Tuning, Walked
from jaxcredit.cds._model.priors import Priors

_NODES = np.array([-2.5, 0.0, 2.5])[:, None]  # in deviations of each date's intensity
_KERNEL_WIDTH = 2.0
_WALKS = 4

ByNode = Float[Array, "node time"]


def sweep(
    key: PRNGKeyArray, state: State, quotes: Quotes, tuning: Tuning, priors: Priors
) -> tuple[State, Walked, Array]:
    path_key, walk_key, rest_key = jr.split(key, 3)
    state, accepted = _move_path(path_key, state, quotes, tuning)

    def log_density(state: State) -> Scalar:
        own = gibbs.log_densities(state, quotes).sum() + gibbs.clock_log_density(state, quotes)
        return priors._log_density(state.point) + own

    def move_to(point: Point) -> tuple[Scalar, State]:
        moved = state._replace(point=point)
        table = price_table.tabulate_model(moved.model(), quotes, state.clocked)
        moved = moved._replace(table=table, errors=price_table.path_errors(table, quotes, state.path))
        return log_density(moved), moved

    state, walked = gibbs.walk(walk_key, state, log_density(state), move_to, tuning.proposal, _WALKS)
    return gibbs.conjugate_steps(rest_key, state, quotes, priors), walked, jnp.stack([accepted, accepted])


def _move_path(key: PRNGKeyArray, state: State, quotes: Quotes, tuning: Tuning) -> tuple[State, Array]:
    cut_key, quote_key, step_key, normal_key, accept_key = jr.split(key, 5)
    live, stepped = quotes.dates.live, gibbs.stepped(quotes)
    nodes, sharpness = tuning.path + _NODES * tuning.deviation, (_KERNEL_WIDTH * tuning.deviation) ** -2
    errors, slopes = jax.lax.map(lambda row: price_table.errors_and_slopes(state.table, quotes, row), nodes)
    squares, pull, precision = (
        (a * b).sum(axis=1) / state.noise**2 for a, b in ((errors, errors), (errors, slopes), (slopes, slopes))
    )
    chains = jax.vmap(lambda row: gibbs.linear_chain(state, quotes, row))(nodes)

    def mixtures(path: Path) -> tuple[ByNode, ByNode]:
        """Log weights of the indicators of each date's quotes, and of the step into it."""
        distance = path - nodes
        kernel = -sharpness * distance**2 / 2
        surprise = (path - chains.shift - chains.decay * jnp.roll(path, 1)) ** 2 / chains.variance
        step = jnp.where(stepped, jnp.roll(kernel, 1, axis=1), 0.0) - (jnp.log(chains.variance) + surprise) / 2
        return kernel - squares / 2 + distance * (pull - precision * distance / 2), step

    def log_ratio(state: State) -> Path:
        auxiliary = sum(logsumexp(weights, axis=0) for weights in mixtures(state.path))
        return gibbs.log_densities(state, quotes) - jnp.where(live, auxiliary, 0.0)

    def pick(values: ByNode, chosen: Array) -> Path:
        return jnp.take_along_axis(values, chosen[None], axis=0)[0]

    for_quotes, for_step = (
        jr.categorical(k, w, axis=0) for k, w in zip((quote_key, step_key), mixtures(state.path), strict=True)
    )
    leads_on = jnp.roll(stepped, -1)
    kernels = Kernels(
        pick(precision, for_quotes) + sharpness * (1 + leads_on),
        pick(pull + (precision + sharpness) * nodes, for_quotes)
        + leads_on * sharpness * pick(nodes, jnp.roll(for_step, -1)),
    )
    cuts = (jr.uniform(cut_key, live.shape) < tuning.cut_chance) & live
    chain = jax.tree.map(lambda part: pick(part, for_step), chains)
    path = draw_path(chain, gibbs.pinned(kernels, cuts, state.path), jr.normal(normal_key, live.shape))
    path = jnp.where(live & ~cuts, path, state.path)
    proposed = state._replace(path=path, errors=price_table.path_errors(state.table, quotes, path))
    return gibbs.accept_blocks(accept_key, state, proposed, log_ratio(proposed) - log_ratio(state), cuts)
