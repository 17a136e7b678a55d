"""What `statespace` offers the models and kernels of other packages: the part that needs no pandas.

It may change in any release.
"""

from jaxcredit.statespace._kernels import subset_growth
from jaxcredit.statespace._kernels.scoring import FisherObjective
from jaxcredit.statespace._kernels.subset_growth import (
    BlockCriterion,
    SearchProblem,
    SearchSchedule,
    SearchTrace,
    SubsetState,
)

__all__ = [
    "BlockCriterion",
    "FisherObjective",
    "SearchProblem",
    "SearchSchedule",
    "SearchTrace",
    "SubsetState",
    "subset_growth",
]
