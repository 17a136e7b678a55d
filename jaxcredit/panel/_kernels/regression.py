"""The whole regression as one model, whose slopes and variances are sampled with its process."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Interval, Positive, Stationary, parameter
from jaxcredit.panel._kernels.whittle import Panel, Sample, centred_transform, residual_power
from jaxcredit.panel._model.arfima import ARFIMA, LARGEST_D, overlaps_of, whittle_terms


class Regression(eqx.Module):
    ar: Float[Array, " p"] = parameter(Stationary())
    d: Scalar = parameter(Interval(-LARGEST_D, LARGEST_D))
    ma: Float[Array, " q"] = parameter(Stationary())
    sigma: Float[Array, " unit"] = parameter(Positive())  # or one for all
    slope: Float[Array, "*unit regressor"] = parameter()

    def log_likelihood(self, sample: Sample) -> Scalar:
        """Whittle's, with each unit's mean taken out."""
        cells, length = sample.cells.sum(), sample.grid.length
        power = (residual_power(sample, self.slope, None, self.sigma)[1] / self.sigma[:, None] ** 2).sum(axis=0) / cells
        total = whittle_terms(ARFIMA(self.ar, self.d, self.ma), power, cells, sample.overlaps, sample.grid).sum()
        return total - (length - 1) / length * (sample.cells * jnp.log(self.sigma)).sum()

    def log_prior(self) -> Scalar:
        """Flat but for 1/σ, so that the units of the data do not matter."""
        return -jnp.log(self.sigma).sum()


@cached_jit
def unfilled_sample(panel: Panel) -> Sample:
    """Every gap counts as missing. A fit fills the isolated ones, by a loop that has no reverse derivative."""
    seen, grid = panel.seen, panel.grid
    regressors = centred_transform(panel.regressors, None if seen is None else seen[:, None], grid)
    overlaps = None if seen is None else overlaps_of(seen, grid)
    return Sample(centred_transform(panel.values, seen, grid), regressors, 0.0, seen, None, panel.cells, overlaps, grid)
