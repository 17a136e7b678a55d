"""What Vasicek and CIR processes share."""

from typing import NamedTuple

from jaxcredit._base.types import Array

FOREVER = 1e30  # a step that forgets its start; infinity would make NaN of derivatives


class Bond(NamedTuple):
    """E exp(−∫x ds) = exp(constant − loading · x₀)."""

    constant: Array
    loading: Array


class Step(NamedTuple):
    """Over one step from x, the mean is shift + decay · x and the variance is variance + variance_slope · x."""

    shift: Array
    decay: Array
    variance: Array
    variance_slope: Array
