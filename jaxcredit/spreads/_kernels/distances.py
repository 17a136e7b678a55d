"""Each date's squared Mahalanobis distance from a subset of the dates: equations 19 and 20 of Bellini and Riani.

The Kalman filter learns from the m dates of the subset alone, but gives every date t an innovation v(t). Then

    Σ = (the sum over the subset of v vᵀ) / (m − 1)      (20)
    d(t) = v(t)ᵀ Σ⁻¹ v(t)                                (19)

That is the "paper" distance. After a run of dates outside the subset an innovation spans several steps, so it is large
for no fault of its own. The "standardized" distance therefore first divides each innovation by the root of its own
covariance.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import gauss_jordan
from jaxcredit.spreads._model.affine import AffineSpreads
from jaxcredit.spreads._model.records import ByMaturity, CellMask, Curves, DateMask, Gaps

DistanceKind = Literal["standardized", "paper"]
_Scatter = Float[Array, "maturity maturity"]

_RIDGE = 1e-12  # added to the scatter's diagonal, as a share of it: just enough to survive rounding


def distances(
    model: AffineSpreads, spreads: Curves, gaps: Gaps, subset: DateMask, kind: DistanceKind, complete: bool
) -> Float[Array, " time"]:
    """d(t), which is infinite on a date with no spread. `complete` promises that no other date has a missing cell."""
    observed = ~jnp.isnan(spreads)
    output = model._run(spreads, gaps, observed & subset[:, None])
    offset, loadings, _ = model._measurement()
    innovations = jnp.where(observed, spreads - offset - output.predicted @ loadings.T, 0.0) / model.noise
    if kind == "standardized":
        scaled_loadings = jnp.where(observed[..., None], loadings / model.noise[:, None], 0.0)
        innovations = jax.vmap(_whiten)(innovations, scaled_loadings, output.predicted_covariance)

    scatter = _subset_scatter(innovations, observed, subset)
    if complete:
        inverse, _ = gauss_jordan(scatter, jnp.eye(len(scatter)))
        squared = ((innovations @ inverse) * innovations).sum(axis=1)
    else:
        squared = jax.vmap(_distance_with_missing_cells, (0, 0, None))(innovations, observed, scatter)
    return jnp.where(observed.any(axis=1), squared, jnp.inf)


def _whiten(v: ByMaturity, Z: Float[Array, "maturity factor"], P: Float[Array, "factor factor"]) -> ByMaturity:
    """F^(−1/2) v, with the symmetric root of the innovation's covariance F = I + Z P Zᵀ.

    The innovation v and the loadings Z are in units of the noise, and P is the factors' predicted covariance. With one
    factor there is a closed form, F^(−1/2) = I − P Z Zᵀ / (r (1 + r)), where r² = 1 + P ZᵀZ.
    """
    if Z.shape[1] == 1:
        z = Z[:, 0]
        variance = P[0, 0]
        r = jnp.sqrt(1 + variance * (z**2).sum())
        return v - z * variance * (z * v).sum() / (r * (1 + r))
    eigenvalues, eigenvectors = jnp.linalg.eigh(Z @ P @ Z.T)
    return eigenvectors @ (v @ eigenvectors / jnp.sqrt(1 + jnp.maximum(eigenvalues, 0.0)))


def _subset_scatter(innovations: Curves, observed: CellMask, subset: DateMask) -> _Scatter:
    """Σ of (20). If maturity i is observed on mᵢ of the dates, the entry (i, j) is divided by √((mᵢ − 1)(mⱼ − 1))."""
    members = jnp.where(subset[:, None], innovations, 0.0)
    root_counts = jnp.sqrt(jnp.maximum((observed & subset[:, None]).sum(axis=0) - 1.0, 1.0))
    scatter = members.T @ members / root_counts / root_counts[:, None]
    # A maturity that the subset fits exactly, or lacks, must not make the scatter singular.
    variances = jnp.diagonal(scatter)
    return scatter + jnp.diag(_RIDGE * variances + (variances == 0))


def _distance_with_missing_cells(
    innovation: ByMaturity, observed: Bool[Array, " maturity"], scatter: _Scatter
) -> Scalar:
    """The distance over a date's k observed cells, moved to the same quantile of the χ² law of all N maturities.

    By Wilson and Hilferty, (d / k)^(1/3) is about normal with mean 1 − 2/(9k) and variance 2/(9k) if d is χ²(k).
    """
    observed_scatter = jnp.where(observed[:, None] & observed, scatter, jnp.eye(len(observed)))
    innovation = jnp.where(observed, innovation, 0.0)
    solved, _ = gauss_jordan(observed_scatter, innovation[:, None])
    distance = (innovation * solved[:, 0]).sum()

    k = jnp.maximum(observed.sum(), 1)
    N = len(observed)
    score = (jnp.cbrt(distance / k) - 1 + 2 / (9 * k)) * jnp.sqrt(k)  # the normal score, times √(2/9)
    return N * jnp.maximum(1 - 2 / (9 * N) + score / jnp.sqrt(N), 0.0) ** 3
