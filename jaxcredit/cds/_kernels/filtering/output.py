"""What every filter of the paper's model gives."""

from typing import NamedTuple

from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path


class IntensityFilterOutput(NamedTuple):
    """By date. The last two come only from a particle filter."""

    log_likelihood: Path  # of the date's log quotes, given the earlier ones
    intensity: Path  # the filtered mean of max(h, 0), in business time
    clock: Path | None = None  # the filtered mean of the business time since the date before, in years
    ess: Path | None = None  # the effective number of particles
