"""What the curve filter takes, carries from date to date, and gives. `curve_filter` has the model and its letters."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves.error_model import CurveErrors

State = Float[Array, "*time state"]
Curve = Float[Array, "*time maturity"]
CurveMatrix = Float[Array, "*time maturity maturity"]
CurveByState = Float[Array, "*time maturity state"]
ByNode = Float[Array, " node"]


class ErrorConstants(NamedTuple):
    """The model of the errors, with what can be computed from it once for all dates."""

    model: CurveErrors
    usual_shape: CurveMatrix  # what S reverts to
    usual_white_variance: Curve  # what W reverts to
    degrees_of_freedom: Scalar  # ν
    log_constants: Float[Array, " count"]  # of Student's density, by the number of quotes that a date has
    missing_variance: Scalar  # a noise variance so large that a cell says nothing


class FilterState(NamedTuple):
    """All that the filter knows after a date: a normal law for (x, c), and the scales that hold for the next date."""

    state: State  # the mean of x
    curve: Curve  # the mean of c
    state_covariance: Float[Array, "*time state state"]  # P
    cross_covariance: CurveByState  # C, of c with x
    curve_covariance: CurveMatrix  # V
    shock_shape: CurveMatrix  # S
    white_variance: Curve  # the diagonal of W
    log_scale: Scalar  # λ
    speed: Scalar  # of the state's clock, where 1 is usual. The family scales the state's shocks by it
    momentum_shift: Curve  # b
    stale_probability: Scalar  # π, that the next curve repeats this one
    last_quotes: Curve  # each maturity's latest


class StateTransition(NamedTuple):
    """The state's step into a date, and the prices linearised around the state's mean before that step."""

    drift: State  # d, the change of the mean
    decay: State  # the diagonal of A
    variance: State  # the diagonal of Q
    prices: Float[Array, "2 maturity"]  # p₀ and p₁: of the date before's contracts, and of this date's
    slopes: Float[Array, "2 maturity state"]  # H₀ and H₁


class ShockMixture(NamedTuple):
    """The law of ξ, a further shock to the first state, as a mixture of normals. Each component is a node."""

    weights: ByNode
    means: ByNode
    variances: ByNode


class Observation(NamedTuple):
    """One date's quotes."""

    values: Curve  # y; any finite number where a quote is missing
    observed: Bool[Array, " maturity"]
    rounding_variance: Curve  # tick² / 12, in the units of y
    scored: Bool[Array, ""]  # false on a date that only starts the filter


class FilterOutput(NamedTuple):
    """What the filter reports for a date.

    Given the earlier dates, each quote is a mixture of Student's t, with `weights`, `locations` and `scales`. Its
    components are the nodes of ξ and, last, a stale repeat. The other fields also use the date's own quotes.
    """

    log_likelihood: Scalar
    weights: Float[Array, "*time component"]
    locations: Float[Array, "*time maturity component"]
    scales: Float[Array, "*time maturity component"]
    state: State
    speed: Scalar
    error_scale: Scalar  # the scale of the errors' next shock, over its usual scale
    stale_probability: Scalar  # that this date's curve was a repeat
