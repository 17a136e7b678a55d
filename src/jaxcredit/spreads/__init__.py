"""Outliers in credit spreads: Vasicek and CIR Kalman filters inside a forward search."""

from jaxcredit.spreads._envelope import Envelope
from jaxcredit.spreads._estimate import fit
from jaxcredit.spreads._model import CIR, Vasicek
from jaxcredit.spreads._result import SpreadFit
from jaxcredit.spreads._search import ForwardSearch, forward_search
from jaxcredit.spreads._study import study

__all__ = ["CIR", "Envelope", "ForwardSearch", "SpreadFit", "Vasicek", "fit", "forward_search", "study"]
