"""What `statespace` offers the models and kernels of other packages: the part that needs no pandas.

It may change in any release.
"""

from jaxcredit.statespace._kernels import subset_growth
from jaxcredit.statespace._kernels.scoring import FisherObjective
from jaxcredit.statespace._kernels.search_problem import (
    BlockCriterion,
    SearchProblem,
    SearchSchedule,
    SearchTrace,
    SubsetState,
    mask_of,
)

__all__ = [
    "BlockCriterion",
    "FisherObjective",
    "SearchProblem",
    "SearchSchedule",
    "SearchTrace",
    "SubsetState",
    "mask_of",
    "subset_growth",
]
