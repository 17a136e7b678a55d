"""The result of a simulation study of a user's model."""

import pandas as pd

from jaxcredit import inference


class Study(inference.Study):
    """A `jc.inference.Study` of a model of your own, whose table gives the intervals' coverage too.

    Its `outcomes` are `converged`, and `on_bound`: whether any estimate was on a bound.
    """

    def table(self) -> pd.DataFrame:
        """How close the estimates came to the truth, and whether their intervals were honest.

        Returns:
            A table by parameter. In the model's own units it has `truth`; the estimates' `mean`, their `bias` (the mean
            less the truth) and their `std_dev`; and `mean_error`, the mean reported standard error, which should be
            near `std_dev`. `coverage` is the share of the 95% intervals that held the truth, and `rejected` the share
            that did not. An estimate on a bound has no interval, and is in neither share.
        """
        table = super().table()
        return table.assign(coverage=1 - table["rejected"]) if "rejected" in table else table
