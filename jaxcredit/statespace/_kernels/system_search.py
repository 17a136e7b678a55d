"""A user's Gaussian system in the forward search.

A date is judged by its deletion residual: the date less its prediction from the subset's other dates, both earlier and
later (de Jong, 1989). The smoother gives it. With e = y − offset − Z x̂ for the smoothed state x̂, whose covariance is V:

    outside the subset    residual = e             its covariance S = H + Z V Zᵀ
    inside the subset     residual = H C⁻¹ e       its covariance S = H C⁻¹ H,     where C = H − Z V Zᵀ

An innovation would use the earlier dates alone. It is then too vague to show the last of several adjacent outliers.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters.internal import Start, System, as_matrix, gaussian_run, smooth_states
from jaxcredit.inference.internal_kernels import Objective
from jaxcredit.numerics.linalg import cholesky, fused_dot, gauss_jordan, matmul
from jaxcredit.statespace._kernels import subset_growth
from jaxcredit.statespace._kernels.distances import CellMask, DateMask, Residuals
from jaxcredit.statespace._kernels.scoring import with_values
from jaxcredit.statespace._kernels.search_problem import (
    SearchProblem,
    SearchSchedule,
    SearchTrace,
    SubsetState,
    mask_of,
)
from jaxcredit.statespace._model.model import Gaussian, system_of
from jaxcredit.statespace._model.recursions import Cells

DELETION = "deletion"  # the `distance` of this search

# The smoother passes through a cell with no noise, which leaves no residual. So each noise's standard deviation is
# raised, for the residuals alone, by this share of its series' mean absolute change.
_ADDED_NOISE = 1e-3
_VAGUE = 1e3  # a diffuse state's standard deviation, as a multiple of what would explain the largest observation
_RIDGE = 1e-10  # of H, added to C. It is C's limit at a date that alone determines a diffuse state

Matrix = Float[Array, "cell cell"]


class SystemSearch(SearchProblem):
    """The objective's `data` are the observations, and then any covariates."""

    lifts_zeros: ClassVar[bool] = True

    def observed(self) -> CellMask:
        return ~jnp.isnan(self._table())

    def on_subset(self, subset: DateMask) -> Objective:
        values = self.objective.data[0]
        return with_values(self.objective, jnp.where(subset, values.T, jnp.nan).T)

    def first_subset(self, schedule: SearchSchedule) -> SubsetState:
        """The block that all the other dates predict best. So few dates could not fit an arbitrary model."""
        has_data = self.observed().any(axis=1)
        by_date = self.distances(self.objective.model, has_data, schedule)
        best = jnp.argmin(by_date[schedule.blocks].sum(axis=1))
        return SubsetState(self.anchor, mask_of(jnp.asarray(schedule.blocks)[best], len(has_data)))

    def minimum(self, by_date: Float[Array, " time"], subset: DateMask) -> Scalar:
        """The (m + 1)-th least distance, for a subset of m dates. It is the least outside unless a date is to leave.

        Neighbours can take turns to leave, and the least distance outside then jumps about for no fault of the data.
        """
        return jnp.append(jnp.sort(by_date), jnp.inf)[subset.sum()]

    def residuals(self, model: Any, subset: DateMask, kind: str) -> Residuals:
        """The deletion residuals, each times the inverse of its covariance's Cholesky factor."""
        table = self._table()
        system = system_of(model, *self.objective.data[1:])
        assert isinstance(system, Gaussian)
        run = gaussian_run(system, jnp.where(subset[:, None], table, jnp.nan))
        added_variances = (_ADDED_NOISE * _mean_changes(table)) ** 2
        smoothed = smooth_states(_with_vague_start(_with_more_noise(run.system(), added_variances), table))
        equations = run.equations()

        def residual(values: Cells, predicted: Array, mean: Array, V: Array, row: PyTree, is_member: Array) -> Cells:
            offset, Z, H = equations.measurement(predicted, row)  # the tangent that the smoother used
            errors = values - offset - fused_dot(Z, mean)
            H = as_matrix(H) + jnp.diag(added_variances)
            return _whitened(errors, H, matmul(matmul(Z, V), Z.T), ~jnp.isnan(values), is_member)

        return jax.vmap(residual)(table, run.filtered().predicted, *smoothed, equations.dates, subset)

    def _table(self) -> Float[Array, "time cell"]:
        values = self.objective.data[0]
        return values.reshape(len(values), -1)


def _mean_changes(table: Float[Array, "time cell"]) -> Cells:
    """Each series' mean absolute change from one observation to the next."""
    rows = jnp.arange(len(table))[:, None]
    last_observed_row = jax.lax.cummax(jnp.where(jnp.isnan(table), 0, rows), axis=0)
    last_values = jnp.take_along_axis(table, last_observed_row, axis=0)
    return jnp.nan_to_num(jnp.nanmean(abs(table[1:] - last_values[:-1]), axis=0))


def _with_more_noise(system: System, variances: Cells) -> System:
    noise = system.matrices.noise_covariance
    is_matrix = noise.shape[-2:] == (len(variances), len(variances))
    noise = noise + (jnp.diag(variances) if is_matrix else variances)
    return system._replace(matrices=system.matrices._replace(noise_covariance=noise))


def _with_vague_start(system: System, table: Float[Array, "time cell"]) -> System:
    """A huge variance in place of an infinite one, since a subset may leave a diffuse state undetermined."""
    start = system.start
    if start.diffuse is None:
        return system
    loadings = system.matrices.loadings
    largest_loadings = abs(loadings).reshape(-1, loadings.shape[-1]).max(axis=0)
    least_loading = jnp.where(largest_loadings > 0, largest_loadings, jnp.inf).min()
    variance = (_VAGUE * jnp.nanmax(abs(table)) / least_loading) ** 2
    covariance = as_matrix(start.covariance) + variance * matmul(start.diffuse, start.diffuse.T)
    return system._replace(start=Start(start.mean, covariance))


def _whitened(errors: Cells, H: Matrix, explained: Matrix, observed: Bool[Array, " cell"], is_member: Array) -> Cells:
    """One date's residual, whitened over its observed cells. `explained` is Z V Zᵀ."""
    both_observed = observed[:, None] & observed
    errors = jnp.where(observed, errors, 0.0)
    H = jnp.where(both_observed, H, jnp.eye(len(H)))
    explained = jnp.where(both_observed, explained, 0.0)

    # Outside the subset C is H, so the same formula leaves the errors as they are.
    C = jnp.where(is_member, (1 + _RIDGE) * H - explained, H)
    C_inverse_H, _ = gauss_jordan(C, H)
    residual = fused_dot(C_inverse_H.T, errors)  # H C⁻¹ e, since C and H are symmetric
    S = jnp.where(is_member, matmul(H, C_inverse_H), H + explained)

    root = cholesky(S, tolerance=0.0)
    whitened, _ = gauss_jordan(root, residual[:, None])
    return whitened[:, 0]


@cached_jit
def search(objective: Objective, schedule: SearchSchedule) -> SearchTrace:
    """A whole search. The objective's model is the fit to all the dates."""
    return subset_growth.search(SystemSearch(objective), schedule)


class SystemNullCurve(subset_growth.NullCurve):
    """The series comes from the objective's model, and has the data's missing cells."""

    objective: Objective

    def prepare(self, item: PRNGKeyArray) -> tuple[SearchProblem, SubsetState]:
        values, *covariates = self.objective.data
        simulated = self.objective.model.simulate(item, len(values), *covariates).observations.reshape(values.shape)
        clean = with_values(self.objective, jnp.where(jnp.isnan(values), jnp.nan, simulated))
        problem = SystemSearch(clean).anchored_at_maximum()
        return problem, problem.first_subset(self.schedule)
