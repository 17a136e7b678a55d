"""Maximum likelihood by the quadrature filter."""

from typing import Any, Unpack

import numpy as np

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.errors import ConvergenceWarning, FitError, InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Array
from jaxcredit.cds._data.market import Market, MarketOptions
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.tabulation import on_fine_table, require_right_prices
from jaxcredit.cds._kernels.filtering import quadrature
from jaxcredit.cds._kernels.filtering.quadrature import Grid
from jaxcredit.cds._kernels.pricing.price_table import Quotes
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.inference import Fit
from jaxcredit.inference.internal import make_fit
from jaxcredit.inference.internal_kernels import (
    Fixed,
    Objective,
    best_result,
    map_parameters,
    optimize_from_starts,
    require_fixed_values,
    starting_point,
)

MODELS = ("time-changed", "cir")
FEWEST_DATES = 20

_ROUGH_NODES = 128


def fit(
    spreads: Any,
    *,
    model: str = "time-changed",
    fixed: Fixed = (),
    nodes: int = 256,
    **market: Unpack[MarketOptions],
) -> Fit:
    """Maximum likelihood by the quadrature filter: a quick answer, with no simulation noise.

    Args:
        spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
        model: "time-changed", or "cir" for an infinite alpha.
        fixed: Parameters to hold, such as `{"kappa_p": 0.5}`.
        nodes: The size of the grid of intensities. The cost grows with its square.
        market: `maturities`, `rate`, `recovery`, `roll` and `dt`, as for `sample`.
    """
    require_whole(nodes, "nodes", 32, quadrature.MOST_NODES)
    data = prepare(spreads, market)
    result, wanted = estimate(data, model, fixed, nodes)
    warn(*data.concerns(), *result._concerns())
    if wanted > 3 * nodes:
        warn(
            ConvergenceWarning(f"A grid of {nodes} nodes is coarse for these quotes, which want {wanted}. Raise nodes.")
        )
    return result


def estimate(market: Market, model: str, fixed: Fixed, nodes: int) -> tuple[Fit, int]:
    """The fit, and the number of nodes that it wants."""
    clocked = is_clocked(model, market)
    held = ({} if clocked else {"alpha": np.inf}) | (dict(fixed) if require_fixed_values(fixed) else {})  # type: ignore[arg-type]
    start = TimeChangedCIR(**vars(map_parameters(first_guess(market, clocked), held)[1]))

    def on_table(quotes: Quotes, _: int) -> tuple[Fit, int]:
        objective, peaks = _refine(_refine_twice(start, market, quotes, held, nodes), quotes, held, nodes, 1e-6)
        require_right_prices(market, quotes, objective.model_at(peaks.point[0]))
        result = make_fit(objective, best_result(peaks), peaks)
        return result, quadrature.make_grid(result.model, quotes, clocked)[1]

    return on_fine_table(market, on_table)


def is_clocked(model: str, market: Market) -> bool:
    """Whether to fit the clock, once the data are known to be enough to fit anything."""
    require_choice(model, "model", MODELS)
    if (dates := int(market.spreads.notna().any(axis=1).sum())) < FEWEST_DATES:
        raise InputError(f"Too few dates: {dates} have quotes, and {FEWEST_DATES} is the least. Widen the window.")
    if (market.spreads.nunique() <= 1).all():
        raise InputError("The spreads are constant, so they show no volatility. Widen the window.")
    return model == "time-changed"


def first_guess(market: Market, clocked: bool) -> TimeChangedCIR:
    level = market.spreads.dropna(axis=1, how="all").div(1 - market.recovery, axis=0)
    mean = np.exp(np.log(level).interpolate(limit_direction="both").mean(axis=1))
    sigma = np.clip(2 * np.sqrt(mean).diff().std() / np.sqrt(market.dt), 0.05, 1.0)
    mu = np.clip(level.iloc[:, -1].quantile(0.05) / max(level.columns[-1], 4.0), 1e-6, 0.05)
    return TimeChangedCIR(mu, 0.5, -0.1, sigma, 10.0 if clocked else np.inf, 0.3)


def rough_fit(market: Market, quotes: Quotes, clocked: bool) -> TimeChangedCIR:
    """A model near the maximum, for starting chains."""
    return _refine_twice(
        first_guess(market, clocked), market, quotes, {} if clocked else {"alpha": np.inf}, _ROUGH_NODES
    )


def _refine_twice(
    model: TimeChangedCIR, market: Market, quotes: Quotes, held: dict[str, Any], nodes: int
) -> TimeChangedCIR:
    for _ in range(2):  # the grid is laid out for a model, so it improves with the fit
        objective, peaks = _refine(model, quotes, held, nodes, 0.05)
        model = objective.model_at(peaks.point[0])
        require_right_prices(market, quotes, model)
    return model


def _refine(
    model: TimeChangedCIR, quotes: Quotes, held: dict[str, Any], nodes: int, tolerance: float
) -> tuple[Objective, Any]:
    clocked = bool(np.isfinite(model.alpha))
    parameter_map, model = map_parameters(model, held)
    grid = quadrature.make_grid(model, quotes, clocked, nodes)[0]
    objective = Objective(parameter_map, model, (quotes, grid, clocked), _terms)
    start = np.asarray(starting_point(parameter_map, model))[None]
    peaks = optimize_from_starts(objective, start, max_steps=60, tolerance=np.array(tolerance))
    if not np.isfinite(peaks.value).all():
        raise FitError("The likelihood is not finite at the first guess. Check the quotes, their units and the rates.")
    return objective, peaks


def _terms(model: TimeChangedCIR, quotes: Quotes, grid: Grid, clocked: bool) -> Array:
    return quadrature.run_filter(model, quotes, grid, clocked).log_likelihood
