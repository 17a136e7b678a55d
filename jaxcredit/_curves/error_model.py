"""The pricing errors of curves as markets quote them."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Scalar
from jaxcredit.inference.internal_kernels import Constraint, Interval, Memory, Power, keyword_only, parameter

# Weak priors, since a year of quotes says little about a memory: each one's centre, and a value one deviation off.
PRIORS = {
    "persistence": (0.998, 0.98),
    "correlation": (0.7, 0.1),
    "white": (0.6, 2.0),
    "momentum": (0.1, 0.25),
    "tail": (0.22, 0.32),
    "scale_response": (0.6, 1.1),
    "scale_memory": (0.85, 0.6),
    "shape_response": (0.15, 0.25),
    "white_response": (0.07, 0.13),
    "shape_memory": (0.99, 0.97),
    "clock_response": (0.4, 0.7),
    "clock_memory": (0.96, 0.85),
    "staleness": (0.03, 0.3),
    "stale_response": (0.08, 0.16),
    "stale_memory": (0.98, 0.93),
}


def extension(constraint: Constraint) -> Any:
    """A parameter that is given by keyword, and that does nothing at its default of zero."""
    return keyword_only(parameter(constraint, default=0.0))


class CurveErrors(eqx.Module):
    """Quotes around a model's prices. At the defaults the errors are independent and normal.

        quote = price + e + white noise, rounded to a tick; or else, if the curve is stale, the last quotes
        e′ = persistence · e + momentum · (the last innovation in the level) + u

    One inverse gamma draw a date scales u, the white noise and the shock to the prices, which makes them Student's t.
    Four things follow the past innovations: the `scale` of u and the white noise; their `shape` across maturities; the
    speed of the `clock` on which prices move; and the probability of a `stale` curve. For each, a `response` says how
    strongly, and a `memory` how much of a deviation is left after one date.

    Attributes:
        persistence: Of the errors, from 0 to 1.
        correlation: Of u between a maturity and its double, as a rule.
        white: The white noise's usual scale, as a multiple of that of u.
        momentum: The share of an innovation in the curve's level that comes again on the next date.
        tail: One over the degrees of freedom.
        staleness: The usual probability of a stale curve.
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
        ranges = {"white": (0, np.inf), "tail": (0, 0.499), "scale_response": (0, np.inf), "momentum": (-1, 1)}
        for name in (field.name for field in dataclasses.fields(CurveErrors)):
            if (value := getattr(self, name)) is None or value.ndim:
                raise InputError(f"{name} must be one number. Use vmap for many models.")
            low, high = ranges.get(name, (0, 1 if name == "persistence" else 1 - 1e-9))
            if not is_traced(value) and not low <= value <= high:
                raise InputError(f"{name} must lie from {low} to {high:.3g}, not {value}.")
