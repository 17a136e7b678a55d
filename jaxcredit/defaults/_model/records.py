"""What the count model takes, and what its methods return. `switching_counts` has the model and its letters."""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxcredit._base.types import Array, Scalar

ByRegime = Float[Array, " regime"]
ByDate = Float[Array, " time"]
ByDateAndRegime = Float[Array, "time regime"]
Covariates = Float[Array, "time covariate"]


class CountTerms(NamedTuple):
    """The costly functions of each date's count that no parameter changes."""

    log_coefficient: ByDate  # in the count's log probability
    feedback: ByDate


class CountArrays(NamedTuple):
    """A series as the kernels take it. Padding at the end has missing counts, so it adds nothing to a likelihood."""

    counts: ByDate  # Y; NaN where it is missing
    covariates: Covariates | None  # X
    exposure: ByDate | None  # e
    terms: CountTerms | None = None  # if they have been computed once, for many runs of the filter


class Filtered(NamedTuple):
    """What the filter finds at each date, from the data up to that date.

    Attributes:
        predicted: Each regime's probability before the date's count is seen, with one row a date.
        filtered: Each regime's probability after the date's count is seen, with one row a date.
        intensity: Each date's expected count, given the earlier counts: the one-step prediction.
        log_likelihood: The quasi-log-likelihood of the whole series.
    """

    predicted: ByDateAndRegime
    filtered: ByDateAndRegime
    intensity: ByDate
    log_likelihood: Scalar


class Smoothed(NamedTuple):
    """What the smoother finds at each date, from the whole series.

    Attributes:
        smoothed: Each regime's probability, with one row a date.
        intensity: Each date's fitted count: the regimes' one-step predictions, weighted by those probabilities.
        regime_means: The mean fitted count in each regime, over the dates that have a count.
    """

    smoothed: ByDateAndRegime
    intensity: ByDate
    regime_means: ByRegime


class Simulated(NamedTuple):
    """A simulated series of counts.

    Attributes:
        counts: The count on each date, as whole numbers in floating point.
        regimes: The regime on each date. They are numbered from zero, to index the model's fields.
        intensity: The mean of the law that each count was drawn from.
    """

    counts: ByDate
    regimes: Int[Array, " time"]
    intensity: ByDate
