"""Spikes, shocks and level shifts in a panel: Whittle ARFIMA regression with an iterative search for events."""

from jaxcredit.panel._analyses.detect import detect
from jaxcredit.panel._analyses.fit import compare_orders, fit
from jaxcredit.panel._analyses.sample import sample
from jaxcredit.panel._analyses.study import study
from jaxcredit.panel._data.changes import differences, log_returns
from jaxcredit.panel._model.arfima import ARFIMA, fractional_difference
from jaxcredit.panel._results.detection import Detection
from jaxcredit.panel._results.panel_fit import PanelFit

__all__ = [
    "ARFIMA",
    "Detection",
    "PanelFit",
    "compare_orders",
    "detect",
    "differences",
    "fit",
    "fractional_difference",
    "log_returns",
    "sample",
    "study",
]
