"""Bad quotes and market moves in a term structure of credit spreads.

`forward_search` finds them, by the search of Bellini and Riani around a Vasicek or CIR Kalman filter, or by a robust
search where the quotes break that model. `fit`, `sample` and `backtest` estimate and judge the models alone, and
`study` repeats the paper's simulation.
"""

from jaxcredit.spreads._analyses.backtest import backtest
from jaxcredit.spreads._analyses.fit import fit
from jaxcredit.spreads._analyses.forward_search import forward_search
from jaxcredit.spreads._analyses.sample import sample
from jaxcredit.spreads._analyses.study import study
from jaxcredit.spreads._analyses.subset_search import ForwardSearch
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
