"""The whole regression as one model, so that a sampler can draw its slopes and variances with its process."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Interval, Positive, Stationary, parameter
from jaxcredit.panel._kernels import whittle
from jaxcredit.panel._kernels.panel_arrays import PanelArrays, PanelTransform, residual_power, transform_panel
from jaxcredit.panel._model.arfima import ARFIMA, LARGEST_D


class PanelRegression(eqx.Module):
    """The parameters that `whittle` estimates. A user's prior reads these fields by name."""

    ar: Float[Array, " p"] = parameter(Stationary())
    d: Scalar = parameter(Interval(-LARGEST_D, LARGEST_D))
    ma: Float[Array, " q"] = parameter(Stationary())
    sigma: Float[Array, " unit"] = parameter(Positive())  # one entry if the variance is common
    slope: Float[Array, "*unit regressor"] = parameter()  # no unit axis if the slopes are common

    def log_likelihood(self, transformed: PanelTransform) -> Scalar:
        """Whittle's, of a panel from `transform_for_sampling`."""
        power = residual_power(transformed, self.slope, g=None, sigma=self.sigma)
        periodogram = (power / self.sigma[:, None] ** 2).sum(axis=0) / transformed.cells.sum()
        return whittle.log_likelihood(transformed, ARFIMA(self.ar, self.d, self.ma), periodogram, self.sigma)

    def log_prior(self) -> Scalar:
        """Flat, except for 1 / σ on each sigma, so that the units of the data do not matter."""
        return -jnp.log(self.sigma).sum()


@cached_jit
def transform_for_sampling(panel: PanelArrays) -> PanelTransform:
    """Isolated missing cells are not filled, because the loop that fills them has no reverse derivative."""
    return transform_panel(panel, fill_isolated=False)
