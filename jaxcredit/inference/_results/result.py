"""What every result shares: warnings, and a summary that prints well."""

import html
from abc import abstractmethod
from typing import Any

import equinox as eqx
import pandas as pd

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import JaxcreditWarning

# Between these sizes a number is written in full. Five significant digits would give it an exponent from the first up.
_SMALLEST_WHOLE = 1e5
_LARGEST_WHOLE = 1e12
# Beyond these, a p-value's further digits say nothing.
_SMALLEST_P_VALUE = 0.001
_LARGEST_P_VALUE = 0.99


class Summary(str):
    """Text that a terminal and a notebook show as it is laid out."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


class Result(eqx.Module):
    """An immutable result of an analysis.

    These underscore methods are hidden from users, but are the protocol for subclasses:

    - `_paragraphs()` is required. It gives the summary's text and tables; an empty paragraph is left out.
    - `_concerns()` gives the warnings as objects. They end the summary, and the analysis that made the result issues
      them with `warn(*result._concerns())`.

    A subclass of `Fit` or `Posterior` may also override `_title()`. One of `Posterior` may override `_states(xarray)`.
    One of `Fit` may override `_usual_kind`, `_set_aside()` and `_why_no_influence()`, is made by `fit._extended(...)`,
    and may use `_names`, `_index`, `_estimates`, `_flags`, `_covariance(kind)` and `_delta_errors(...)`.
    """

    @abstractmethod
    def _paragraphs(self) -> list[str]: ...

    def _concerns(self) -> list[JaxcreditWarning]:
        return []

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before you rely on this result, as a tuple of messages. It is empty if all is well."""
        return tuple(str(concern) for concern in self._concerns())

    def summary(self) -> Summary:
        """The result as text.

        Returns:
            A string with the main findings and tables, and then any warnings. A terminal and a notebook show it as it
            is laid out, without `print`.
        """
        warnings = "\n".join(f"Warning: {text}" for text in self.warnings)
        return Summary("\n\n".join(paragraph for paragraph in [*self._paragraphs(), warnings] if paragraph))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def format_number(value: float) -> str:
    """Five significant digits, but every digit before the point."""
    return f"{value:.0f}" if _SMALLEST_WHOLE <= abs(value) < _LARGEST_WHOLE else f"{value:.5g}"


def format_p_value(p_value: float) -> str:
    """For a sentence: "p = 0.032" or "p < 0.001"."""
    if p_value < _SMALLEST_P_VALUE:
        return f"p < {_SMALLEST_P_VALUE}"
    if p_value > _LARGEST_P_VALUE:
        return f"p > {_LARGEST_P_VALUE}"
    return f"p = {p_value:.2g}"


def format_table(table: pd.DataFrame, *, index: bool = True) -> str:
    """A table for a summary, under its own column names."""
    text = table.to_string(float_format=format_number, na_rep="-", index=index, index_names=False)
    return "\n".join(line.rstrip() for line in text.splitlines())


def title_of(result: Any) -> str:
    """The first line of a fit's or a posterior's summary: the model, and how it was estimated."""
    return result._title()
