"""Outliers in credit spreads: Vasicek and CIR Kalman filters inside a forward search."""

from jaxcredit.spreads._analyses.backtest import backtest
from jaxcredit.spreads._analyses.fit import fit
from jaxcredit.spreads._analyses.forward_search import ForwardSearch, forward_search
from jaxcredit.spreads._analyses.sample import sample
from jaxcredit.spreads._analyses.study import study
from jaxcredit.spreads._model.affine import CIR, Vasicek
from jaxcredit.spreads._model.robust import RobustCIR, RobustVasicek
from jaxcredit.spreads._results.envelope import Envelope
from jaxcredit.spreads._results.spread_fit import SpreadFit

__all__ = [
    "CIR",
    "Envelope",
    "ForwardSearch",
    "RobustCIR",
    "RobustVasicek",
    "SpreadFit",
    "Vasicek",
    "backtest",
    "fit",
    "forward_search",
    "sample",
    "study",
]
