"""A fitted term-structure model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import BoundaryWarning, IdentificationWarning, JaxcreditWarning, listing, plural
from jaxcredit._base.tenors import tenor_name
from jaxcredit._base.types import Array
from jaxcredit.filters.internal import Gaussian
from jaxcredit.inference import Fit
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.padding import pad
from jaxcredit.numerics.student import degrees_of_freedom
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._kernels.description import curves_at, moments_ahead
from jaxcredit.spreads._model.affine import Filtered
from jaxcredit.spreads._model.robust import Followed, RobustSpreads


class SpreadFit(Fit):
    """A fitted `Vasicek` or `CIR` with its data.

    Attributes:
        spreads: The spreads, with maturities in years as columns.
        gaps: The years between their rows.
        subset: Which dates the fit uses.
    """

    spreads: pd.DataFrame
    gaps: np.ndarray
    subset: np.ndarray
    _moved_on: int | None = None  # the row of a move that the paper's search left out, and that reaches the last date

    @property
    def errors(self) -> str:
        """The kind of the model's errors: "paper" or "robust"."""
        return "robust" if isinstance(self.model, RobustSpreads) else "paper"

    @property
    def floored(self) -> int:
        """On how many dates a filtered CIR factor was negative, and was set to zero."""
        return int(self._filtered().floored[: len(self.spreads)].sum())

    def factors(self, kind: str = "smoothed") -> pd.DataFrame:
        """The factors by date: "predicted", "filtered" or "smoothed"."""
        require_choice(kind, "kind", ("predicted", "filtered", "smoothed"))
        found = self.model._smooth(*self._arrays()) if kind == "smoothed" else self._filtered()
        return self._by_date(getattr(found, kind), [f"factor {j + 1}" for j in range(self.model.factors)])

    def predictions(self) -> pd.DataFrame:
        """The model's spreads at the smoothed factors, with the smoothed errors where those persist."""
        return self._by_date(self.model._smooth(*self._arrays()).spreads, self.spreads.columns)

    def residuals(self, kind: str = "smoothed") -> pd.DataFrame:
        """The spreads less their "smoothed" or their "one_step" predictions."""
        require_choice(kind, "kind", ("smoothed", "one_step"))
        if kind == "smoothed":
            return self.spreads - self.predictions()
        return self._by_date(self._filtered().innovations, self.spreads.columns)

    def forecast(self, steps: int = 10, *, alpha: float = 0.05) -> pd.DataFrame:
        """The coming spreads by date and maturity, noise included, at the estimated parameters.

        The interval is Gaussian; for CIR it has the right mean and variance. Under robust errors it is Student's t.
        """
        require_whole(steps, "steps", 1, 10_000)
        require_fraction(alpha, "alpha")
        if self.errors == "robust":
            found = self._followed(steps).outlook
            mean, deviation = (part[len(self.spreads) :][:steps, :, 0] for part in (found.locations, found.scales))
            reach = special.stdtrit(degrees_of_freedom(float(self.model.tail)), 1 - alpha / 2) * deviation
        else:
            state, shift = self._last_state()
            mean, deviation = on_host(moments_ahead(self.model, state, np.median(self.gaps) * np.arange(1, steps + 1)))
            mean, reach = mean + shift, special.ndtri(1 - alpha / 2) * deviation
        index = pd.MultiIndex.from_product([calendars.following(self.spreads.index, steps), self.spreads.columns])
        columns = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def _last_state(self) -> tuple[Gaussian, np.ndarray]:
        """After a move, from the dates since alone; with the part of it that the factors cannot give."""
        (spreads, gaps, used), rows = self._arrays(), slice(self._moved_on, len(self.spreads))
        if self._moved_on is not None:
            used = ~np.isnan(spreads) & (np.arange(len(spreads)) >= self._moved_on)[:, None]
        found = on_host(self.model._filter(spreads, gaps, used))
        shift = np.zeros(spreads.shape[1])
        if self._moved_on is not None:
            shift = (self.spreads - self._curves_of(found.filtered)).iloc[rows].mean().fillna(0).to_numpy()
        return Gaussian(found.filtered[rows][-1], found.filtered_covariance[rows][-1]), shift

    def _curves_of(self, factors: np.ndarray) -> pd.DataFrame:
        return self._by_date(curves_at(self.model, factors, self.spreads.columns.to_numpy()), self.spreads.columns)

    def _followed(self, ahead: int = 0) -> Followed:
        return on_host(self.model._follow(*self._data.roomy_arrays(self.subset, ahead)))

    def _filtered(self) -> Filtered:
        if self.errors == "paper":
            return on_host(self.model._filter(*self._arrays()))
        return self._followed().filtered(self._data.roomy_arrays()[0])

    @property
    def _data(self) -> SpreadData:
        return SpreadData(self.spreads, self.gaps)

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spreads, gaps = self._data.arrays()
        return spreads, gaps, ~np.isnan(spreads) & pad(self.subset, False)[:, None]

    def _by_date(self, values: Array, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(np.array(values)[: len(self.spreads)], self.spreads.index, columns)

    def _title(self) -> str:
        dates = calendars.span(self.spreads.index[0], self.spreads.index[-1])
        maturities = listing(map(tenor_name, self.spreads.columns), 12)
        return f"{type(self.model).__name__}, {plural(self.model.factors, 'factor')}, at {maturities}, {dates}"

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = [*self._data.concerns(self.model), *super()._concerns()]
        if self.errors == "robust":  # a part on its bound is merely off, and the errors make up for a floored factor
            return [concern for concern in concerns if not isinstance(concern, BoundaryWarning)]
        if floored := self.floored:
            concerns.append(
                BoundaryWarning(
                    f"A filtered CIR factor was negative, and set to zero, on {plural(floored, 'date')}. "
                    "The likelihood has kinks there, so the standard errors are rough."
                )
            )
        names = [name for name in self._names if name.startswith("sigma[") and self.flags[name] != "fixed"]
        # A variance within two standard errors of zero is a deviation within four.
        if weak := [name[6:-1] for name in names if not self.params[name] > 4 * self.std_errors[name]]:
            concerns.append(
                IdentificationWarning(
                    f"The volatility of factor {listing(weak)} cannot be told from zero, so the data may not hold "
                    f"{self.model.factors} factors. Compare the BIC with fewer factors."
                )
            )
        return concerns
