"""What `inference` offers the models and kernels of other packages: the part that needs no pandas.

It may change in any release.
"""

from jaxcredit.inference._kernels.best_of_starts import TIE, BestOfStarts
from jaxcredit.inference._kernels.chains import random_walk_from_maximum
from jaxcredit.inference._kernels.covariance import Flag, estimate_covariances
from jaxcredit.inference._kernels.damped_scoring import Evaluation, Status, maximize_by_scoring
from jaxcredit.inference._kernels.devices import CoreBatchSize, choose_batch_size, map_batch, on_host, sequential_work
from jaxcredit.inference._kernels.host_loop import NormalPrior, optimize_from_host
from jaxcredit.inference._kernels.likelihood import model_total, overrides_likelihood
from jaxcredit.inference._kernels.objective import Objective, with_derivatives
from jaxcredit.inference._kernels.optimization import (
    Maximization,
    OptimizeResult,
    Search,
    best_result,
    optimize,
    optimize_from_starts,
    random_starts,
    starting_point,
)
from jaxcredit.inference._kernels.refill import Iteration, map_iteration
from jaxcredit.inference._model.autoregression import Stationary, from_partial_autocorrelations
from jaxcredit.inference._model.constraints import (
    Constraint,
    Context,
    Interval,
    Memory,
    Positive,
    Power,
    Real,
    Simplex,
    keyword_only,
    parameter,
)
from jaxcredit.inference._model.fields import Fixed, entry_names, replace_fields, require_fixed_values
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap, map_parameters

__all__ = [
    "TIE",
    "BestOfStarts",
    "Constraint",
    "Context",
    "Coordinates",
    "CoreBatchSize",
    "Evaluation",
    "Fixed",
    "Flag",
    "Interval",
    "Iteration",
    "Maximization",
    "Memory",
    "NormalPrior",
    "Objective",
    "OptimizeResult",
    "ParameterMap",
    "Positive",
    "Power",
    "Real",
    "Search",
    "Simplex",
    "Stationary",
    "Status",
    "best_result",
    "choose_batch_size",
    "entry_names",
    "estimate_covariances",
    "from_partial_autocorrelations",
    "keyword_only",
    "map_batch",
    "map_iteration",
    "map_parameters",
    "maximize_by_scoring",
    "model_total",
    "on_host",
    "optimize",
    "optimize_from_host",
    "optimize_from_starts",
    "overrides_likelihood",
    "parameter",
    "random_starts",
    "random_walk_from_maximum",
    "replace_fields",
    "require_fixed_values",
    "sequential_work",
    "starting_point",
    "with_derivatives",
]
