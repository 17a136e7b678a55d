"""The records that the Vasicek and CIR formulas share.

Both processes are affine: the moments of a step, and the log of a bond's price, are linear in the current value x.
"""

from typing import NamedTuple

from jaxcredit._base.types import Array

# In years. A step this long forgets its start, and so has the stationary law. Infinity would make NaN of derivatives.
FOREVER = 1e30


class Bond(NamedTuple):
    """The price of a zero-coupon bond, as a function of the short rate x today.

    If x is a default intensity, the same expression is the probability of survival:

        E exp(−∫ x(s) ds) = exp(constant − loading x(0)),   with the integral from 0 to the maturity
    """

    constant: Array
    loading: Array


class Step(NamedTuple):
    """The mean and variance of a process one step ahead, as linear functions of its current value x.

        mean     = shift + decay x
        variance = variance + variance_slope x

    Attributes:
        shift: The mean after a step from zero, in the units of x.
        decay: The share of x that the mean keeps: exp(−kappa dt), for a step of dt years.
        variance: The variance after a step from zero, in the units of x².
        variance_slope: The variance that each unit of x adds. It is zero for a Vasicek process.
    """

    shift: Array
    decay: Array
    variance: Array
    variance_slope: Array
