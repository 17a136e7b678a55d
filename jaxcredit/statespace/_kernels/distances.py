"""Each date's squared Mahalanobis distance from a subset of the dates: equations 19 and 20 of Bellini and Riani.

A model that learns from the m dates of the subset alone gives every date t a residual v(t). Then

    Σ = (the sum over the subset of v vᵀ) / (m − 1)      (20)
    d(t) = v(t)ᵀ Σ⁻¹ v(t)                                (19)
"""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import gauss_jordan

Residuals = Float[Array, "time cell"]  # zero where a cell is missing
CellMask = Bool[Array, "time cell"]
DateMask = Bool[Array, " time"]
_Scatter = Float[Array, "cell cell"]

_RIDGE = 1e-12  # added to the scatter's diagonal, as a share of it: just enough to survive rounding


def distances(residuals: Residuals, observed: CellMask, subset: DateMask, complete: bool) -> Float[Array, " time"]:
    """d(t), which is infinite on a date with no observation. `complete` promises that no other has a missing cell."""
    scatter = _subset_scatter(residuals, observed, subset)
    if complete:
        inverse, _ = gauss_jordan(scatter, jnp.eye(len(scatter)))
        squared = ((residuals @ inverse) * residuals).sum(axis=1)
    else:
        squared = jax.vmap(_distance_with_missing_cells, (0, 0, None))(residuals, observed, scatter)
    return jnp.where(observed.any(axis=1), squared, jnp.inf)


def _subset_scatter(residuals: Residuals, observed: CellMask, subset: DateMask) -> _Scatter:
    """Σ of (20). If cell i is observed on mᵢ of the dates, the entry (i, j) is divided by √((mᵢ − 1)(mⱼ − 1))."""
    members = jnp.where(subset[:, None], residuals, 0.0)
    root_counts = jnp.sqrt(jnp.maximum((observed & subset[:, None]).sum(axis=0) - 1.0, 1.0))
    scatter = members.T @ members / root_counts / root_counts[:, None]
    # A cell that the subset fits exactly, or lacks, must not make the scatter singular.
    variances = jnp.diagonal(scatter)
    return scatter + jnp.diag(_RIDGE * variances + (variances == 0))


def _distance_with_missing_cells(
    residual: Float[Array, " cell"], observed: Bool[Array, " cell"], scatter: _Scatter
) -> Scalar:
    """The distance over a date's k observed cells, moved to the same quantile of the χ² law of all N cells.

    By Wilson and Hilferty, (d / k)^(1/3) is about normal with mean 1 − 2/(9k) and variance 2/(9k) if d is χ²(k).
    """
    observed_scatter = jnp.where(observed[:, None] & observed, scatter, jnp.eye(len(observed)))
    residual = jnp.where(observed, residual, 0.0)
    solved, _ = gauss_jordan(observed_scatter, residual[:, None])
    distance = (residual * solved[:, 0]).sum()

    k = jnp.maximum(observed.sum(), 1)
    N = len(observed)
    score = (jnp.cbrt(distance / k) - 1 + 2 / (9 * k)) * jnp.sqrt(k)  # the normal score, times √(2/9)
    return N * jnp.maximum(1 - 2 / (9 * N) + score / jnp.sqrt(N), 0.0) ** 3
