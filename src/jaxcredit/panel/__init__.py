"""Spikes, shocks and level shifts in a panel: Whittle ARFIMA regression with an iterative search for events."""

from jaxcredit.panel._data import log_returns
from jaxcredit.panel._detect import detect
from jaxcredit.panel._detection import Detection
from jaxcredit.panel._estimate import compare_orders, fit
from jaxcredit.panel._model import ARFIMA, fractional_difference
from jaxcredit.panel._result import PanelFit
from jaxcredit.panel._study import study

__all__ = [
    "ARFIMA",
    "Detection",
    "PanelFit",
    "compare_orders",
    "detect",
    "fit",
    "fractional_difference",
    "log_returns",
    "study",
]
