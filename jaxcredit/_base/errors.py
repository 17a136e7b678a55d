"""The package's errors and warnings, and two helpers for wording their messages."""

from collections.abc import Iterable


class JaxcreditError(Exception):
    """The base class of every error that jaxcredit raises on purpose. Catch it to catch them all."""


class InputError(JaxcreditError, ValueError):
    """A file, an array or an option cannot be used as given.

    The message names the cause and, where there is one, the option that settles it. On the command line the exit status
    is 2.
    """


class FitError(JaxcreditError, RuntimeError):
    """The input was valid, but no usable fit was found.

    For example, the likelihood is not finite at any starting point. Extreme values or wrong units are the first things
    to look for. On the command line the exit status is 1.
    """


class ConfigurationError(JaxcreditError, RuntimeError):
    """JAX, the environment or a cluster is not set up as jaxcredit needs.

    For example, `configure()` was not called, so JAX still computes with 32-bit floats; or a cluster's worker has
    another version of jaxcredit. On the command line the exit status is 1.
    """


class JaxcreditWarning(UserWarning):
    """The base class of jaxcredit's warnings. Filter on it to silence them all, or to turn them into errors.

    A result also keeps the text of its warnings, in its `warnings`.
    """


class DataWarning(JaxcreditWarning):
    """Something in the data was left out, or looks wrong: a row with no date, stale quotes, or an implausible unit."""


class ConvergenceWarning(JaxcreditWarning):
    """An optimiser may not have reached the maximum, or a sampler's draws may not represent the posterior."""


class BoundaryWarning(JaxcreditWarning):
    """An estimate lies on the edge of its allowed range, where no standard error applies."""


class IdentificationWarning(JaxcreditWarning):
    """The data do not determine a parameter, or do not suit the model."""


def listing(items: Iterable[object], limit: int = 8) -> str:
    """The first `limit` items, for a message: "a, b and 3 more"."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def plural(count: int, noun: str) -> str:
    """A count with its noun, whose plural must end in a plain "s": "1 date", "1,200 dates"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"
