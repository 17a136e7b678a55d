"""The paper's model in the forward search of `statespace`.

The Kalman filter learns from the subset alone, but gives every date an innovation. The "paper" distance measures those.
After a run of dates outside the subset an innovation spans several steps, so it is large for no fault of its own. The
"standardized" distance therefore first divides each innovation by the root of its own covariance.
"""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Coordinates, Objective
from jaxcredit.spreads._kernels.scoring import build_objective
from jaxcredit.spreads._model.affine import AffineSpreads
from jaxcredit.spreads._model.records import ByMaturity, CellMask, Curves, DateMask, FilterInputs, Gaps
from jaxcredit.statespace.internal_kernels import (
    SearchProblem,
    SearchSchedule,
    SearchTrace,
    SubsetState,
    mask_of,
    subset_growth,
)

DistanceKind = Literal["standardized", "paper"]


class SpreadSearch(SearchProblem):
    """The objective's `data` are the fields of `FilterInputs`."""

    @staticmethod
    def of(anchor: AffineSpreads, spreads: Curves, gaps: Gaps) -> "SpreadSearch":
        return SpreadSearch(dataclasses.replace(build_objective(anchor, spreads, gaps), model=anchor))

    def observed(self) -> CellMask:
        return FilterInputs(*self.objective.data).used

    def on_subset(self, subset: DateMask) -> Objective:
        spreads, gaps, observed = self.objective.data
        return dataclasses.replace(self.objective, data=(spreads, gaps, observed & subset[:, None]))

    def first_subset(self, schedule: SearchSchedule) -> SubsetState:
        """The block whose fit has the least median distance over all dates, or the least sum of the smaller half."""
        observed = self.observed()
        half = observed.any(axis=1).sum() // 2

        def try_block(rows: Int[Array, " member"]) -> tuple[Scalar, SubsetState]:
            candidate = SubsetState(self._fit_block(rows), mask_of(rows, len(observed)))
            ordered = jnp.sort(self.distances(self.objective.decode(candidate.point), candidate.subset, schedule))
            if schedule.criterion == "median":
                criterion = ordered[half]
            else:
                criterion = jnp.where(jnp.arange(len(ordered)) <= half, ordered, 0.0).sum()
            return jnp.nan_to_num(criterion, nan=jnp.inf), candidate

        criteria, candidates = lax.map(try_block, schedule.blocks)
        best = jnp.argmin(criteria)
        return SubsetState(candidates.point[best], candidates.subset[best])

    def _fit_block(self, rows: Int[Array, " member"]) -> Coordinates:
        """Skipping dates is the same as one longer step, so the block is filtered on its own rows."""
        spreads, gaps, observed = self.objective.data
        times = jnp.append(0.0, jnp.cumsum(jnp.broadcast_to(gaps, (len(spreads),))))
        block_gaps = jnp.diff(times[rows], append=times[rows[-1] + 1])
        on_block = dataclasses.replace(self.objective, data=(spreads[rows], block_gaps, observed[rows]))
        return self.refit(on_block, self.anchor).point

    def residuals(self, model: Any, subset: DateMask, kind: str) -> Curves:
        """In units of each maturity's noise."""
        spreads, gaps, observed = self.objective.data
        output = model._run(spreads, gaps, observed & subset[:, None])
        offset, loadings, _ = model._measurement()
        innovations = jnp.where(observed, spreads - offset - output.predicted @ loadings.T, 0.0) / model.noise
        if kind == "paper":
            return innovations
        scaled_loadings = jnp.where(observed[..., None], loadings / model.noise[:, None], 0.0)
        return jax.vmap(_whiten)(innovations, scaled_loadings, output.predicted_covariance)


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


@cached_jit
def search(anchor: AffineSpreads, spreads: Curves, gaps: Gaps, schedule: SearchSchedule) -> SearchTrace:
    """A whole search. `anchor` is a model near the best fit to all the dates. It serves only as a starting value."""
    return subset_growth.search(SpreadSearch.of(anchor, spreads, gaps), schedule)


@cached_jit
def resume(
    anchor: AffineSpreads, model: AffineSpreads, subset: DateMask, spreads: Curves, gaps: Gaps, schedule: SearchSchedule
) -> SearchTrace:
    """Go on from the `model` and `subset` of one step of an earlier search."""
    return subset_growth.resume(SpreadSearch.of(anchor, spreads, gaps), model, subset, schedule)


class SpreadNullCurve(subset_growth.NullCurve):
    """The series comes from `model`, and has the real one's gaps and missing cells."""

    model: AffineSpreads
    missing: CellMask
    gaps: Gaps

    def prepare(self, item: PRNGKeyArray) -> tuple[SearchProblem, SubsetState]:
        simulated = self.model._simulate(item, len(self.missing), self.gaps, None).spreads
        problem = SpreadSearch.of(self.model, jnp.where(self.missing, jnp.nan, simulated), self.gaps)
        return problem, problem.first_subset(self.schedule)


class SimulatedSearch(subset_growth.SubsetGrowth):
    """One replicate of a study. Its anchor is fitted from the data's own first guess, so the truth cannot help it."""

    truth: AffineSpreads
    contamination: Curves
    gaps: Gaps

    def prepare(self, item: PRNGKeyArray) -> tuple[SearchProblem, SubsetState]:
        clean = self.truth._simulate(item, len(self.contamination), self.gaps, None).spreads
        objective = build_objective(self.truth, clean + jnp.asarray(self.contamination), self.gaps)
        problem = SpreadSearch(objective).anchored_at_maximum()
        return problem, problem.first_subset(self.schedule)
