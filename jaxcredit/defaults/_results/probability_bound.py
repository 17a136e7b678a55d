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
        independent: The bound if defaults are independent, as a probability from 0 to 1.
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
        """The observed default rate: all the defaults, divided by the sum of the firms at risk over the dates."""
        return float(self.counts.sum() / self.exposure.sum())

    def table(self) -> pd.DataFrame:
        """The estimate and both bounds.

        Returns:
            A table indexed by `measure`: the estimate, the upper bound for independent defaults, and the one for
            correlated defaults. Its one column, `default_probability`, is for one firm and one period, from 0 to 1.
        """
        values = {
            "estimate": self.estimate,
            "upper bound, independent defaults": self.independent,
            "upper bound, correlated defaults": self.correlated,
        }
        return pd.Series(values).to_frame("default_probability").rename_axis("measure")

    def _paragraphs(self) -> list[str]:
        return [bound_finding(self)]


def bound_finding(bound: ProbabilityBound) -> str:
    dates = bound.counts.index
    period = calendars.period_name(dates)
    return (
        f"With {plural(int(bound.counts.sum()), 'default')} in {plural(len(dates), period)} "
        f"({bound.exposure.sum():,.0f} firm-{period}s), the default probability is below "
        f"{probability_words(bound.independent)} a {period}, with {100 * bound.level:g}% confidence. That takes "
        f"defaults to be independent. At an asset correlation of {100 * bound.correlation:g}% the upper bound is "
        f"{probability_words(bound.correlated)}."
    )
