"""What `processes` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.processes import _cir as cir
from jaxcredit.processes import _clock as business_clock
from jaxcredit.processes import _markov as markov
from jaxcredit.processes import _vasicek as vasicek
from jaxcredit.processes._affine import FOREVER, Bond, Step

__all__ = ["FOREVER", "Bond", "Step", "business_clock", "cir", "markov", "vasicek"]
