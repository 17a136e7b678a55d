"""Counts and probabilities in words, with enough digits for a book that has few defaults."""

import math


def count_words(value: float) -> str:
    """An expected count, to at least two significant digits."""
    return f"{value:,.0f}" if abs(value) >= 10 or not math.isfinite(value) else _two_digits(value)


def probability_words(value: float) -> str:
    """In percent, to at least two significant digits."""
    return f"{100 * value:.2f}%" if value >= 0.001 else f"{_two_digits(100 * value)}%"


def _two_digits(value: float) -> str:
    if value == round(value):
        return f"{value + 0.0:.0f}"
    value = float(f"{value:.2g}")
    if abs(value) < 1e-6:
        return f"{value:.1e}"
    return f"{value:.{max(1 - math.floor(math.log10(abs(value))), 0)}f}"
