"""Named errors and warnings."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe


class JaxcreditError(Exception):
    """Base of the errors that jaxcredit raises on purpose."""


class InputError(JaxcreditError, ValueError):
    """A file, an array or an option cannot be used as given."""


class FitError(JaxcreditError, RuntimeError):
    """The input was valid, but no usable fit was found."""


class ConfigurationError(JaxcreditError, RuntimeError):
    """JAX is not set up as jaxcredit needs."""


class JaxcreditWarning(UserWarning):
    """Base of jaxcredit's warnings."""


class DataWarning(JaxcreditWarning):
    """Something in the data was left out, or looks wrong."""


class ConvergenceWarning(JaxcreditWarning):
    """An optimiser or a sampler may not have finished its work."""


class BoundaryWarning(JaxcreditWarning):
    """An estimate lies on the edge of its allowed range."""


class IdentificationWarning(JaxcreditWarning):
    """The data do not determine a parameter, or do not suit the model."""


def warn(*issued: JaxcreditWarning) -> None:
    """Issue warnings against the first caller outside the package."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for warning in issued:
        warnings.warn(warning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
