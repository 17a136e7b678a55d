"""Credit-risk time series on JAX. Call `configure()` once, before anything else.

Four families of analyses each answer one question:

- `defaults`: do default counts have regimes, are defaults contagious, and how many come next?
- `spreads`: which dates in a term structure of credit spreads are outliers?
- `cds`: where will the next CDS quotes be, and what default intensity lies behind them?
- `panel`: which of many series had a spike, a shock or a level shift, and when?

`statespace` gives a state-space model of your own the same verbs. It and the families are built on `processes`,
`filters` and `inference`. `io` reads files into pandas objects, `report` draws and writes results, and `save` and
`load` keep them.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from jaxcredit._base.config import configure
from jaxcredit._base.errors import (
    BoundaryWarning,
    ConfigurationError,
    ConvergenceWarning,
    DataWarning,
    FitError,
    IdentificationWarning,
    InputError,
    JaxcreditError,
    JaxcreditWarning,
)
from jaxcredit._base.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxcredit import cds, defaults, filters, inference, io, panel, processes, report, spreads, statespace
    from jaxcredit.io.internal import load, save

__all__ = [
    "BoundaryWarning",
    "ConfigurationError",
    "ConvergenceWarning",
    "DataWarning",
    "FitError",
    "IdentificationWarning",
    "InputError",
    "JaxcreditError",
    "JaxcreditWarning",
    "cds",
    "configure",
    "defaults",
    "filters",
    "inference",
    "io",
    "load",
    "panel",
    "processes",
    "report",
    "save",
    "spreads",
    "statespace",
]


def __getattr__(name: str) -> Any:
    """Import a subpackage on its first use, so that `jaxcredit --help` does not wait for JAX."""
    if name in ("load", "save"):
        return getattr(_import_module("jaxcredit.io.internal"), name)
    if name in __all__:
        return _import_module(f"jaxcredit.{name}")
    raise AttributeError(f"module 'jaxcredit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
