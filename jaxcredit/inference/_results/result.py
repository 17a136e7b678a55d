"""What every result shares: warnings, and a summary that prints well."""

import html
from abc import abstractmethod
from typing import Any

import equinox as eqx
import pandas as pd

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import JaxcreditWarning


class Summary(str):
    """Text that a terminal and a notebook show as it is laid out."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


class Result(eqx.Module):
    """An immutable result of an analysis."""

    @abstractmethod
    def _paragraphs(self) -> list[str]: ...

    def _concerns(self) -> list[JaxcreditWarning]:
        return []

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before you rely on this result."""
        return tuple(str(concern) for concern in self._concerns())

    def summary(self) -> Summary:
        """The result as text."""
        cautions = "\n".join(f"Warning: {text}" for text in self.warnings)
        return Summary("\n\n".join(filter(None, [*self._paragraphs(), cautions])))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def format_number(value: float) -> str:
    """Five significant digits; whole numbers in full."""
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


def format_p_value(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else "p > 0.99" if p_value > 0.99 else f"p = {p_value:.2g}"


def format_table(table: pd.DataFrame, *, index: bool = True) -> str:
    text = table.to_string(float_format=format_number, na_rep="-", index=index, index_names=False)
    return "\n".join(line.rstrip() for line in text.splitlines())


def title_of(result: Any) -> str:
    """The first line of a fit's or a posterior's summary: the model, and how it was estimated."""
    return result._title()
