"""Each date's squared Mahalanobis distance from a subset: equations 19 and 20 of Bellini and Riani."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.numerics.linalg import gauss_jordan
from jaxcredit.spreads._model.affine import AffineSpreads, Curves

DISTANCES = ("standardized", "paper")


def distances(
    model: AffineSpreads, spreads: Curves, gaps: Array, subset: Bool[Array, " time"], kind: str, complete: bool
) -> Float[Array, " time"]:
    """Infinite on an empty date. `complete` promises that every other date has all its cells."""
    seen = ~jnp.isnan(spreads)
    predicted = model._run(spreads, gaps, seen & subset[:, None]).predicted
    offset, loadings, _ = model._measurement()
    innovations = jnp.where(seen, spreads - offset - predicted.mean @ loadings.T, 0.0) / model.noise
    if kind == "standardized":
        scaled = jnp.where(seen[..., None], loadings / model.noise[:, None], 0.0)
        innovations = jax.vmap(_whiten)(innovations, scaled, predicted.covariance)

    members = jnp.where(subset[:, None], innovations, 0.0)
    counts = jnp.sqrt(jnp.maximum((seen & subset[:, None]).sum(axis=0) - 1.0, 1.0))
    scatter = members.T @ members / counts / counts[:, None]
    # A maturity that the subset fits exactly, or lacks, must not make the scatter singular.
    scatter = scatter + jnp.diag(1e-12 * jnp.diagonal(scatter) + (jnp.diagonal(scatter) == 0))
    if complete:
        found = ((innovations @ gauss_jordan(scatter, jnp.eye(len(scatter)))[0]) * innovations).sum(axis=1)
    else:
        found = jax.vmap(_partial_distance, (0, 0, None))(innovations, seen, scatter)
    return jnp.where(seen.any(axis=1), found, jnp.inf)


def _whiten(innovation: Array, loadings: Array, covariance: Array) -> Array:
    """Multiply by the symmetric inverse root of the innovation's own covariance, I + Z P Zᵀ in units of the noise."""
    if loadings.shape[1] == 1:
        column, variance = loadings[:, 0], covariance[0, 0]
        root = jnp.sqrt(1 + variance * (column**2).sum())
        return innovation - column * variance * (column * innovation).sum() / (root * (1 + root))
    values, vectors = jnp.linalg.eigh(loadings @ covariance @ loadings.T)
    return vectors @ (innovation @ vectors / jnp.sqrt(1 + jnp.maximum(values, 0.0)))


def _partial_distance(innovation: Array, seen: Array, scatter: Array) -> Array:
    """The distance on the cells seen, moved to the χ² of a full date by Wilson and Hilferty's cube root."""
    own = jnp.where(seen[:, None] & seen, scatter, jnp.eye(len(seen)))
    innovation = jnp.where(seen, innovation, 0.0)
    distance = (innovation * gauss_jordan(own, innovation[:, None])[0][:, 0]).sum()
    cells, full = jnp.maximum(seen.sum(), 1), len(seen)
    score = (jnp.cbrt(distance / cells) - 1 + 2 / (9 * cells)) * jnp.sqrt(cells)
    return full * jnp.maximum(1 - 2 / (9 * full) + score / jnp.sqrt(full), 0.0) ** 3
