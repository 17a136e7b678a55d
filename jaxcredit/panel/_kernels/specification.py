"""Which model to fit, in the form that the optimiser takes: a box of coordinates, and starting points in it."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import Stationary, from_partial_autocorrelations
from jaxcredit.panel._model.arfima import ARFIMA, LARGEST_D, ArmaOrder

# The partial autocorrelations of the AR part, then d, then those of the MA part. Any values between −1 and 1 give a
# stationary and invertible ARMA part, so the constraints are a box.
ProcessPoint = Float[Array, " coordinate"]

# Long memory, an AR root near one and a nearly cancelling pair of roots mimic each other, and each can hold a local
# maximum. So the starts cover them all. The columns are the first AR lag, d and the first MA lag.
_STARTS = np.array(
    [
        [0.3, 0.0, -0.1],  # weak short memory
        [0.9, -0.3, 0.2],  # an AR root near one, offset by a negative d
        [0.7, 0.3, 0.8],  # long memory, with roots that nearly cancel
        [-0.6, 0.2, -0.5],  # negative roots that nearly cancel
    ]
)


class PanelSpecification(eqx.Module):
    """The model to fit. A lower order or a fixed d is only a narrower box, so it compiles nothing new."""

    low: ProcessPoint
    high: ProcessPoint
    starts: Float[Array, "start coordinate"]  # the optimiser moves them into the box
    lags: int = eqx.field(static=True)  # the AR coordinates, and as many MA ones. Those beyond the order are held at 0
    unit_slopes: bool = eqx.field(static=True)  # whether each unit has its own β
    unit_variances: bool = eqx.field(static=True)  # whether each unit has its own σ

    def ar_part(self, points: Array) -> Array:
        return points[..., : self.lags]

    def d_part(self, points: Array) -> Array:
        return points[..., self.lags]

    def ma_part(self, points: Array) -> Array:
        return points[..., self.lags + 1 :]

    def process(self, point: ProcessPoint) -> ARFIMA:
        """The process at a point, with σ = 1."""
        return ARFIMA(
            ar=from_partial_autocorrelations(self.ar_part(point)),
            d=self.d_part(point),
            ma=from_partial_autocorrelations(self.ma_part(point)),
        )

    @cached_jit
    def compiled_process(self, point: ProcessPoint) -> ARFIMA:
        """`process` as one program, for use outside other compiled code."""
        return self.process(point)


def make_specification(
    order: ArmaOrder, *, d: float | None, unit_slopes: bool, unit_variances: bool, lags: int
) -> PanelSpecification:
    """For an order of up to `lags` AR and MA lags. A `d` of None is estimated."""
    p, q = order
    limit = Stationary().limit
    high = np.r_[limit * (np.arange(lags) < p), LARGEST_D, limit * (np.arange(lags) < q)]
    low = -high
    if d is not None:
        low[lags] = d
        high[lags] = d
    starts = np.zeros((len(_STARTS), len(high)))
    starts[:, [0, lags, lags + 1]] = _STARTS
    return PanelSpecification(
        low=low, high=high, starts=starts, lags=lags, unit_slopes=unit_slopes, unit_variances=unit_variances
    )
