"""The value, slope and curvature of a log-likelihood, from noisy runs at a few points.

A run gives an estimate ℓ of the log-likelihood, and its gradient g. The points are a centre u and, for each column a of
a matrix of axes A, the two ends u ± a. A replicate is one run at each end and three at the centre. Slopes and
curvatures are in units of the axes:

    slope        s = Aᵀg, averaged over the runs at the centre
    curvature    C[k, j] = (s[j] at u − aₖ  −  s[j] at u + aₖ) / 2,   which estimates −AᵀH A

Autodiff would give a Hessian H too, but its noise is several times that of these differences.

A particle filter's exp(ℓ) is unbiased, and so is exp(ℓ) g (Ścibior and Wood, 2021). Then ℓ and g themselves are not.
Over the runs they are about jointly normal, which gives these corrections:

    log-likelihood = E ℓ + Var(ℓ) / 2,    score = E g + Cov(ℓ, g)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import Matrix, Vector

CENTRE_RUNS = 3  # the estimates depend on the centre's runs alone, and need more precision than their errors do
_MOST_NOISE = 4.0  # beyond this standard deviation ℓ is far from normal, and the corrections would do harm

# By how much the values may differ from what the gradients imply, before the gradients count as wrong. Beside noise,
# this allows for a likelihood that is not quadratic: a fixed amount, and a share of the change along an axis.
_MISMATCH_ERRORS = 4.0
_MISMATCH_AMOUNT = 0.3
_MISMATCH_SHARE = 0.25


class Stencil(NamedTuple):
    centre: Vector  # u
    axes: Matrix  # A

    def points(self) -> Float[Array, "point coordinate"]:
        """Where one replicate runs."""
        centres = jnp.tile(self.centre, (CENTRE_RUNS, 1))
        return jnp.concatenate([centres, self.centre + self.axes.T, self.centre - self.axes.T])


class Replicates(NamedTuple):
    """The runs on one stencil. Only the first `count` rows hold any."""

    values: Float[Array, "replicate point"]
    gradients: Float[Array, "replicate point coordinate"]
    count: Int[Array, ""]


class Measurement(NamedTuple):
    """What the runs say. The `directions` are the axes turned to C's eigenvectors, and the rest follow them."""

    value: Scalar
    value_error: Scalar
    mean_value: Scalar  # of ℓ, with no correction
    run_noise: Scalar  # the standard deviation of one run's ℓ
    directions: Matrix  # one a column
    slope: Vector
    slope_covariance: Matrix
    curvature: Vector  # the eigenvalues of C
    curvature_errors: Matrix  # of the entries of C
    gradient_agrees: Bool[Array, ""]  # with the differences between the values


class _Sample(NamedTuple):
    """Which rows of an array hold independent draws."""

    used: Bool[Array, " row"]

    @property
    def size(self) -> Int[Array, ""]:
        return self.used.sum()

    def mean(self, draws: Array) -> Array:
        return jnp.tensordot(self.used / self.size, draws, axes=1)

    def variance(self, draws: Array) -> Array:
        return self.mean((draws - self.mean(draws)) ** 2) * self.size / (self.size - 1)

    def error(self, draws: Array) -> Array:
        """The standard error of the mean."""
        return jnp.sqrt(self.variance(draws) / self.size)

    def covariance_of_mean(self, draws: Float[Array, "row entry"]) -> Matrix:
        deviations = draws - self.mean(draws)
        return self.mean(deviations[:, :, None] * deviations[:, None, :]) / (self.size - 1)


def measure(stencil: Stencil, runs: Replicates) -> Measurement:
    """Summarise the runs."""
    size = len(stencil.centre)
    replicates = _Sample(jnp.arange(len(runs.values)) < runs.count)
    centres = _Sample(jnp.repeat(replicates.used, CENTRE_RUNS))
    slopes = runs.gradients @ stencil.axes
    at_centre, above, below = jnp.split(slopes, [CENTRE_RUNS, CENTRE_RUNS + size], axis=1)
    centre_slopes = at_centre.reshape(-1, size)
    centre_values = runs.values[:, :CENTRE_RUNS].ravel()

    curvatures = _symmetric((below - above) / 2, centres.variance(centre_slopes))
    curvature, rotation = jnp.linalg.eigh(replicates.mean(curvatures))

    # Each run's part in the corrected value and slope, so that the corrections' own noise is counted.
    deviations = centre_values - centres.mean(centre_values)
    run_noise = jnp.sqrt(centres.variance(centre_values))
    scaled_deviations = jnp.where(run_noise < _MOST_NOISE, deviations * centres.size / (centres.size - 1), 0.0)
    value_parts = centre_values + scaled_deviations * deviations / 2
    covariance_parts = scaled_deviations[:, None] * (centre_slopes - centres.mean(centre_slopes))
    slope_parts = (centre_slopes + covariance_parts) @ rotation
    return Measurement(
        value=centres.mean(value_parts),
        value_error=centres.error(value_parts),
        mean_value=centres.mean(centre_values),
        run_noise=run_noise,
        directions=stencil.axes @ rotation,
        slope=centres.mean(slope_parts),
        slope_covariance=centres.covariance_of_mean(slope_parts),
        curvature=curvature,
        curvature_errors=replicates.error(rotation.T @ curvatures @ rotation),
        gradient_agrees=_gradient_agrees(replicates, runs.values, slopes),
    )


def _symmetric(curvatures: Float[Array, "replicate axis axis"], noise: Vector) -> Float[Array, "replicate axis axis"]:
    """C[k, j] and C[j, k] estimate one number, with the variances `noise`[j] and `noise`[k]. This weighs them so."""
    total = noise[:, None] + noise
    weights = jnp.where(total > 0, noise[:, None] / total, 0.5)
    weighted = weights * curvatures
    return weighted + weighted.swapaxes(1, 2)


def _gradient_agrees(replicates: _Sample, values: Array, slopes: Array) -> Bool[Array, ""]:
    """Whether the values change from the centre to each end as the slopes imply. They do not if a draw is discrete.

    On a cubic through the three points of an axis, with the slopes s₋, s₀ and s₊ along it:

        ℓ(u ± a) − ℓ(u) = ± (s₊ + 4 s₀ + s₋) / 6 + (s₊ − s₋) / 4
    """
    sections = [CENTRE_RUNS, CENTRE_RUNS + slopes.shape[-1]]
    centre_values, *end_values = jnp.split(values, sections, axis=1)
    centre_slopes, *end_slopes = jnp.split(slopes, sections, axis=1)
    above, below = (jnp.diagonal(end, axis1=1, axis2=2) for end in end_slopes)
    odd = (above + 4 * centre_slopes.mean(axis=1) + below) / 6
    even = (above - below) / 4

    changes = jnp.concatenate(end_values, axis=1) - centre_values.mean(axis=1, keepdims=True)
    mismatch = changes - jnp.concatenate([even + odd, even - odd], axis=1)
    bias = replicates.variance(values).max() / 2  # which differs between the points by no more than this
    allowed = _MISMATCH_ERRORS * replicates.error(mismatch) + _MISMATCH_SHARE * abs(replicates.mean(changes))
    return (abs(replicates.mean(mismatch)) < allowed + _MISMATCH_AMOUNT + bias).all()
