"""Counts and probabilities in words, with enough digits for a book that has few defaults."""

import math

_WHOLE_FROM = 10  # from here up, a whole number has two significant digits
_TWO_DECIMALS_FROM = 0.001  # from here up, so does a percentage with two decimals
_EXPONENT_BELOW = 1e-6  # smaller numbers would be mostly zeros


def count_words(value: float) -> str:
    """An expected count, to at least two significant digits."""
    if abs(value) >= _WHOLE_FROM or not math.isfinite(value):
        return f"{value:,.0f}"
    return _two_digits(value)


def probability_words(value: float) -> str:
    """In percent, to at least two significant digits."""
    if value >= _TWO_DECIMALS_FROM:
        return f"{100 * value:.2f}%"
    return f"{_two_digits(100 * value)}%"


def _two_digits(value: float) -> str:
    if value == round(value):
        return f"{value + 0.0:.0f}"  # adding zero turns −0 into 0
    rounded = float(f"{value:.2g}")
    if abs(rounded) < _EXPONENT_BELOW:
        return f"{rounded:.1e}"
    decimals = max(1 - math.floor(math.log10(abs(rounded))), 0)
    return f"{rounded:.{decimals}f}"
