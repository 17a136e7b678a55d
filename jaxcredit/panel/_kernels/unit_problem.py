"""What the search of a unit is given. `event_statistics` defines the letters."""

from typing import NamedTuple

from jaxcredit._base.types import Scalar
from jaxcredit.numerics.toeplitz import DateMask
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._kernels.event_statistics import ByDate, GLSOperator, UnitInformation


class UnitProblem(NamedTuple):
    """All that the search of one unit needs."""

    operator: GLSOperator
    unit: UnitInformation
    residuals: ByDate  # u
    sigma: Scalar


class UnitInputs(NamedTuple):
    """The part of a `UnitProblem` that differs from unit to unit. The rest is in the operator that all units share."""

    residuals: ByDate  # with the events in them
    observed: DateMask | None
    sigma: Scalar
    inverse_scales: ByDate | None  # one over each innovation's standard deviation, under robust errors
    information: UnitInformation | None = None  # None until `informed`, and afterwards if it is the same for all units

    def informed(self, shared: GLSOperator) -> "UnitInputs":
        """With the unit's own information, which costs Fourier transforms."""
        if self.inverse_scales is not None:
            shared = event_statistics.with_volatility(shared, self.inverse_scales, self.observed)
        elif self.observed is None:
            return self
        return self._replace(information=event_statistics.unit_information(shared, self.observed))

    def problem(self, shared: GLSOperator) -> UnitProblem:
        """Of inputs that are `informed`."""
        return UnitProblem(
            operator=shared._replace(precision=shared.precision._replace(inverse_scales=self.inverse_scales)),
            unit=self.information or event_statistics.unit_information(shared, None),
            residuals=self.residuals,
            sigma=self.sigma,
        )
