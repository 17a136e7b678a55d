"""The pricing errors of curves as markets quote them."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Scalar
from jaxcredit.inference.internal_kernels import (
    Constraint,
    Interval,
    Memory,
    Power,
    keyword_only,
    parameter,
    replace_fields,
)
from jaxcredit.numerics.refusal import refuse_derivative


class WeakPrior(NamedTuple):
    """A normal prior on a parameter's search coordinate, stated by two values of the parameter itself."""

    centre: float
    one_sd_away: float


# A year of quotes says little about a memory, so fits need priors. These are our own choice, and deliberately wide.
PRIORS = {
    "persistence": WeakPrior(0.998, 0.98),
    "correlation": WeakPrior(0.7, 0.1),
    "white": WeakPrior(0.6, 2.0),
    "momentum": WeakPrior(0.1, 0.25),
    "tail": WeakPrior(0.22, 0.32),
    "scale_response": WeakPrior(0.6, 1.1),
    "scale_memory": WeakPrior(0.85, 0.6),
    "shape_response": WeakPrior(0.15, 0.25),
    "white_response": WeakPrior(0.07, 0.13),
    "shape_memory": WeakPrior(0.99, 0.97),
    "clock_response": WeakPrior(0.4, 0.7),
    "clock_memory": WeakPrior(0.96, 0.85),
    "staleness": WeakPrior(0.03, 0.3),
    "stale_response": WeakPrior(0.08, 0.16),
    "stale_memory": WeakPrior(0.98, 0.93),
}

# What a user may give, where that is not from 0 to just under 1. Fits search the narrower ranges declared below.
_ALLOWED = {
    "persistence": (0, 1),
    "white": (0, np.inf),
    "momentum": (-1, 1),
    "tail": (0, 0.499),  # more than 2 degrees of freedom, so that the variance exists
    "scale_response": (0, np.inf),
}
_SHARE = (0, 1 - 1e-9)

ROUNDED_QUOTES = (
    "Quotes that are rounded to a tick have no derivative. Simulate with tick=0, or hold the model constant with "
    "jax.lax.stop_gradient."
)
_STALE_QUOTES = (
    "Whether a curve is stale is a discrete draw, so a simulation has no derivative in staleness, stale_response or "
    "stale_memory. Simulate with staleness=0, or hold those three constant with jax.lax.stop_gradient."
)


def extension(constraint: Constraint) -> Any:
    """A parameter that is given by keyword, and that does nothing at its default of zero."""
    return keyword_only(parameter(constraint, default=0.0))


class CurveErrors(eqx.Module):
    """Quotes around a model's prices. At the defaults the errors are independent and normal.

        quote = price + e + white noise, rounded to a tick; or else, if the curve is stale, the last quotes
        e′ = persistence · e + momentum · (the last innovation in the level) + u

    One inverse gamma draw a date scales u, the white noise and the shock to the prices, which makes them Student's t.
    Four things adapt to past innovations: the scale of the errors, their shape across maturities, the speed of the
    clock on which prices move, and the probability of a stale curve. Each has a response, which says how strongly it
    adapts, and a memory, which is the share of its distance from the usual value that is left after one date.
    `curve_filter` has the equations.

    Attributes:
        persistence: The share of a pricing error that lasts to the next date, from 0 to 1.
        correlation: The usual correlation of u between one maturity and twice that maturity.
        white: The white noise's usual scale, as a multiple of that of u.
        momentum: The share of an innovation in the curve's level that comes again on the next date.
        tail: One over the degrees of freedom; 0 is normal.
        scale_response: Of the log variance of u and the white noise.
        scale_memory: Of that log variance.
        shape_response: Of the covariance of u across maturities.
        white_response: Of each maturity's white noise variance.
        shape_memory: Of both that covariance and those variances.
        clock_response: Of the clock's speed.
        clock_memory: Of the clock's speed.
        staleness: The usual probability that a curve repeats the last one.
        stale_response: Of that probability.
        stale_memory: Of that probability.
    """

    persistence: Scalar = extension(Memory())
    correlation: Scalar = extension(Memory())
    white: Scalar = extension(Power(0.0, 1e-3, 100.0))
    momentum: Scalar = extension(Interval(-0.5, 0.9))
    tail: Scalar = extension(Interval(0.0, 0.45))
    scale_response: Scalar = extension(Interval(0.0, 3.0))
    scale_memory: Scalar = extension(Memory())
    shape_response: Scalar = extension(Interval(0.0, 0.5))
    white_response: Scalar = extension(Interval(0.0, 0.5))
    shape_memory: Scalar = extension(Memory())
    clock_response: Scalar = extension(Interval(0.0, 0.99))
    clock_memory: Scalar = extension(Memory())
    staleness: Scalar = extension(Power(0.0, 1e-5, 0.99))
    stale_response: Scalar = extension(Interval(0.0, 0.9))
    stale_memory: Scalar = extension(Memory())

    def __check_init__(self) -> None:
        for field in dataclasses.fields(CurveErrors):
            value = getattr(self, field.name)
            if value is None or value.ndim:
                raise InputError(f"{field.name} must be one number. Use vmap for many models.")
            low, high = _ALLOWED.get(field.name, _SHARE)
            if not is_traced(value) and not low <= value <= high:
                raise InputError(f"{field.name} must lie from {low} to {high:.3g}, not {value}.")

    def _for_simulation(self) -> Self:
        """The same model, which refuses derivatives in the probability of a stale curve if it can draw one."""
        fields = {name: getattr(self, name) for name in ("staleness", "stale_response", "stale_memory")}
        if not is_traced(fields):
            return self
        return replace_fields(self, refuse_derivative(fields, _STALE_QUOTES, unless_zero=self.staleness))
