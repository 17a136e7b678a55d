"""An upper bound on the default probability of a book with few defaults, or none."""

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import plural
from jaxcredit.defaults._results.wording import probability_words
from jaxcredit.inference.internal import Result


class ProbabilityBound(Result):
    """The largest default probability, for one firm and one period, that the counts do not rule out.

    Attributes:
        counts: The defaults on each date that has a count.
        exposure: The firms at risk on those dates.
        level: The confidence of both bounds, such as 0.95.
        correlation: The asset correlation behind `correlated`.
        independent: The bound if defaults are independent.
        correlated: The bound if all firms share a factor that is drawn afresh each year.
    """

    counts: pd.Series
    exposure: pd.Series
    level: float
    correlation: float
    independent: float
    correlated: float

    @property
    def estimate(self) -> float:
        """The defaults divided by the firm-periods."""
        return float(self.counts.sum() / self.exposure.sum())

    def table(self) -> pd.DataFrame:
        """The estimate and both bounds, as probabilities."""
        values = {
            "estimate": self.estimate,
            "upper bound, independent defaults": self.independent,
            "upper bound, correlated defaults": self.correlated,
        }
        return pd.Series(values).to_frame("default_probability").rename_axis("measure")

    def _paragraphs(self) -> list[str]:
        dates = self.counts.index
        period = calendars.period_name(dates)
        return [
            f"With {plural(int(self.counts.sum()), 'default')} in {plural(len(dates), period)} "
            f"({self.exposure.sum():,.0f} firm-{period}s), the default probability is below "
            f"{probability_words(self.independent)} a {period}, with {100 * self.level:g}% confidence. That takes "
            f"defaults to be independent. At an asset correlation of {100 * self.correlation:g}% the upper bound is "
            f"{probability_words(self.correlated)}."
        ]
