"""Named errors and warnings."""

from collections.abc import Iterable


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


def listing(items: Iterable[object], limit: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
