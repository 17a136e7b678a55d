"""What `spreads` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.spreads._model.affine import Filtered, Simulated, Smoothed
from jaxcredit.spreads._results.events import REVERSED, TOO_EARLY

__all__ = ["REVERSED", "TOO_EARLY", "Filtered", "Simulated", "Smoothed"]
