"""What the models, the filters and the samplers share about one step of the intensity."""

from typing import NamedTuple

from jaxcredit._base.types import Array

VARIANCE_FLOOR = 1e-5  # ε, an intensity of 0.1 bp: too small to show in a quote, and it lets h move on from zero


class LocalMoments(NamedTuple):
    """The mean and variance of the intensity's change, for each year of business time."""

    drift: Array  # μ − κᴾ h
    variance: Array  # σ² max(h, ε)
