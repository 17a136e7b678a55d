"""The families' verbs for a state-space model of your own.

Subclass `Model`, declare its parameters, and write its `system`. Then `fit` estimates it, `sample` draws its posterior,
`backtest` judges its forecasts, `forward_search` finds its outliers, and `study` shows how well it can be estimated.
"""

from jaxcredit.statespace._analyses.backtest import backtest
from jaxcredit.statespace._analyses.fit import fit
from jaxcredit.statespace._analyses.forward_search import forward_search
from jaxcredit.statespace._analyses.sample import sample
from jaxcredit.statespace._analyses.study import study
from jaxcredit.statespace._model.model import Model
from jaxcredit.statespace._results.envelope import Envelope
from jaxcredit.statespace._results.forward_search import ForwardSearch
from jaxcredit.statespace._results.state_fit import StateSpaceFit
from jaxcredit.statespace._results.study import Study

__all__ = [
    "Envelope",
    "ForwardSearch",
    "Model",
    "StateSpaceFit",
    "Study",
    "backtest",
    "fit",
    "forward_search",
    "sample",
    "study",
]
