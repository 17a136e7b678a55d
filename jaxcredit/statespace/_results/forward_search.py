"""The result of a forward search with a user's model."""

from typing import ClassVar

import numpy as np
import pandas as pd

from jaxcredit._base.errors import IdentificationWarning, JaxcreditWarning
from jaxcredit.statespace._data.series import Table
from jaxcredit.statespace._results.envelope import Envelope
from jaxcredit.statespace._results.state_fit import StateSpaceFit
from jaxcredit.statespace._results.subset_history import SubsetHistory
from jaxcredit.statespace._results.verdict import OUTLIERS


class ForwardSearch(SubsetHistory):
    """A search for outliers, its verdict, and the fit without them.

    Start with `verdict` and `outliers`. `model`, `params` and the other estimates are those of `fit`.

    Attributes:
        fit: The `StateSpaceFit` without the outliers, which uses every date unless the verdict is "outliers".
        verdict: "none", "outliers", or "misfit" when too many dates are out of line to call them outliers.
        p_value: The share of clean simulated series that stray at least as far as this one.
        alpha: The false-alarm rate that the verdict was made at.
        envelope: The searches on those simulated series, as an `Envelope`.
        distances: Every date's squared distance from the subset, one row a subset size and one column a date; NaN on a
            date with no observation.
        subsets: Whether each date is in the subset, with the same rows and columns.
        estimates: The parameters and the `log_likelihood` of the fit to each subset, one row a size.
    """

    fit: StateSpaceFit
    envelope: Envelope

    _if_misfit: ClassVar[str] = (
        "The model does not fit these data, so no date is declared an outlier and the estimates use them all. See "
        "fit.residual_tests(), and try a model whose variance can change, or a shorter window."
    )

    @property
    def minimum_distance(self) -> pd.Series:
        """By subset size m, the (m + 1)-th least of the `distances`: that of the next date to join."""
        sizes = self._sizes[:-1]
        ordered = np.sort(self.distances.to_numpy()[:-1], axis=1)
        return pd.Series(ordered[np.arange(len(sizes)), sizes], sizes, name="minimum_distance")

    @property
    def cleaned(self) -> Table:
        """The data, with each outlier's date replaced by its smoothed prediction from all the other dates."""
        cleaned = self.fit.data.copy()
        cleaned.loc[self.outliers] = self.fit.predictions("smoothed").loc[self.outliers]
        return cleaned.where(self.fit.data.notna())

    @property
    def _has_data(self) -> pd.Series:
        return self.fit._dated.has_data

    def _rest_raise_an_alarm(self) -> bool:
        """Whether the curve crosses the line of a sample without the outliers, before they join."""
        alarm_line = self.envelope.bands(self.alpha, dates=self._date_count - len(self.outliers))["alarm"]
        return bool((self.minimum_distance > alarm_line.reindex(self.minimum_distance.index)).any())

    def _concerns(self) -> list[JaxcreditWarning]:
        if self.verdict != OUTLIERS or not self._rest_raise_an_alarm():
            return super()._concerns()
        poor_fit = IdentificationWarning(
            "The model fits the other dates poorly too, so lesser outliers may be missed. See fit.residual_tests()."
        )
        return [poor_fit, *super()._concerns()]
