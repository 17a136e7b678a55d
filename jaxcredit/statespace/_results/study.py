"""The result of a simulation study of a user's model."""

import pandas as pd

from jaxcredit import inference
from jaxcredit._base.errors import BoundaryWarning, JaxcreditWarning, listing

_NOTABLE_SHARE = 0.1  # of the replicates. To leave out more would distort the coverage


class Study(inference.Study):
    """A `jc.inference.Study` of a model of your own, whose table gives the intervals' coverage too.

    Attributes:
        title: The model's name, and the number of dates.
        truth: A Series of the parameters that the data came from.
        estimates: A table with one row a replicate, and one column a parameter.
        reported_errors: A table of the same shape, with each replicate's standard errors; NaN where it gave none.
        outcomes: A table with one row a replicate. `converged` is false if it found no maximum that determines every
            parameter, and `on_bound` says whether any estimate was on a bound.
    """

    def table(self) -> pd.DataFrame:
        """How close the estimates came to the truth, and whether their intervals were honest.

        Returns:
            A table by parameter. In the model's own units it has `truth`; the estimates' `mean`, their `bias` (the mean
            less the truth) and their `std_dev`; and `mean_error`, the mean reported standard error, which should be
            near `std_dev`. `coverage` is the share of the 95% intervals that held the truth, and `rejected` the share
            that did not. An estimate on a bound has no interval, so `intervals` says how many there were.
        """
        table = super().table()
        if "rejected" not in table:
            return table
        return table.assign(coverage=1 - table["rejected"], intervals=self.standardized().count())

    def _concerns(self) -> list[JaxcreditWarning]:
        is_estimated = self.estimates.nunique() > 1
        lacking = self.standardized().isna().mean()[is_estimated]
        often = [f"{name} ({share:.0%})" for name, share in lacking.items() if share > _NOTABLE_SHARE]
        if not often:
            return super()._concerns()
        on_bound = BoundaryWarning(
            f"Many estimates were on a bound, and so had no interval: {listing(often)}. The coverage leaves those out. "
            "Check whether the true value is on or near that bound."
        )
        return [*super()._concerns(), on_bound]
