"""Maximum likelihood for the paper's model, by the quadrature filter.

The filter's grid is laid out for one set of parameters, and stays fixed while the optimiser runs. So the fit goes in
rounds: two rough ones, each on a grid for the last one's estimates, and then an exact one.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Unpack, get_args

import numpy as np

from jaxcredit._base.checks import require_model_name, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import ConvergenceWarning, FitError
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._base.types import Array
from jaxcredit.cds._data.market import Market, MarketOptions, QuoteTable
from jaxcredit.cds._data.preparation import prepare, require_enough_to_fit
from jaxcredit.cds._data.tabulation import on_fine_table, require_accurate_table
from jaxcredit.cds._kernels.filtering import quadrature
from jaxcredit.cds._kernels.pricing.tabulated_quotes import TabulatedQuotes
from jaxcredit.cds._model.intensity import TimeChangedCIR, has_clock
from jaxcredit.cds._model.intensity_grid import FEWEST_NODES, MOST_NODES
from jaxcredit.inference import Fit
from jaxcredit.inference.internal import make_fit
from jaxcredit.inference.internal_kernels import (
    Fixed,
    Objective,
    OptimizeResult,
    best_result,
    map_parameters,
    optimize_from_starts,
    require_fixed_values,
    starting_point,
)

ModelName = Literal["time-changed", "cir"]

_ROUGH_ROUNDS = 2
_ROUGH_NODES = 128  # for a fit that only starts the chains
_ROUGH_TOLERANCE = 0.05  # of the log-likelihood: well within a standard error
_FINAL_TOLERANCE = 1e-6
_MOST_STEPS = 60  # of the optimiser, in each round
_MOST_COARSENING = 3  # the nodes needed over the nodes used, beyond which we warn

# The first guess. The four fixed values are of the size of the paper's estimates; the ranges keep the others sane.
_GUESS_KAPPA_P = 0.5
_GUESS_KAPPA_Q = -0.1
_GUESS_ALPHA = 10.0
_GUESS_NOISE = 0.3
_GUESS_SIGMA_RANGE = (0.05, 1.0)
_GUESS_MU_RANGE = (1e-6, 0.05)
_CALM_QUANTILE = 0.05  # of the longest spread: a date on which the intensity may be near zero
_SHORTEST_DRIFT_YEARS = 4.0  # so that short tenors alone do not put all of a spread down to μ


class GridFit(NamedTuple):
    fit: Fit
    nodes_needed: int  # by the quadrature filter, at the estimates


class _Round(NamedTuple):
    objective: Objective
    optimum: OptimizeResult  # with a first axis for its one start

    @property
    def model(self) -> TimeChangedCIR:
        return self.objective.model_at(self.optimum.point[0])


@untraced(USE_MAXIMIZE)
@document_options(MarketOptions)
def fit(
    spreads: QuoteTable,
    *,
    model: ModelName = "time-changed",
    fixed: Fixed = (),
    nodes: int = 256,
    **market: Unpack[MarketOptions],
) -> Fit:
    """Fit the paper's model, `TimeChangedCIR`, by maximum likelihood. There is no simulation noise.

    Args:
        spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
        model: "time-changed", or "cir" for an infinite alpha.
        fixed: Parameters to hold, with their values, such as `{"kappa_p": 0.5}`.
        nodes: The size of the quadrature filter's grid of intensities, from 32 to 2,048. The cost grows with its
            square. A warning says if it is far too coarse.
        **market: Any of the following.

    Returns:
        The estimates with their standard errors. Its `model` is the fitted `TimeChangedCIR`.

    Raises:
        InputError: If fewer than 20 dates have quotes, or if the quotes never change.
        FitError: If the likelihood cannot be computed.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.cds.TimeChangedCIR(mu=0.004, kappa_p=0.5, kappa_q=-0.4, sigma=0.3, alpha=8.0, noise=0.06)
        >>> spreads = truth.simulate(jax.random.key(0), 250, [1, 3, 5, 10], start=0.06).spreads
        >>> fit = jc.cds.fit(spreads, maturities=[1, 3, 5, 10], nodes=128)
        >>> print(fit.converged, round(fit.params["kappa_q"], 1), round(fit.params["noise"], 2))
        True -0.4 0.06
    """
    require_whole(nodes, "nodes", FEWEST_NODES, MOST_NODES)
    data = prepare(spreads, market)
    result, nodes_needed = estimate(data, model, fixed, nodes)
    warn(*data.concerns, *result._concerns())
    if nodes_needed > _MOST_COARSENING * nodes:
        warn(
            ConvergenceWarning(
                f"A grid of {nodes} nodes is coarse for these quotes, which need {nodes_needed}. Raise nodes."
            )
        )
    return result


def estimate(market: Market, model: ModelName, fixed: Fixed, nodes: int) -> GridFit:
    require_model_name(model, get_args(ModelName))
    require_enough_to_fit(market)
    clocked = model == "time-changed"
    held = _held_for(clocked)
    if require_fixed_values(fixed) and isinstance(fixed, Mapping):
        held.update(fixed)
    _, guess = map_parameters(_first_guess(market, clocked), held)
    start = TimeChangedCIR(**vars(guess))  # the constructor checks the values that are held

    def on_table(quotes: TabulatedQuotes, _: int) -> GridFit:
        rough = _rough_rounds(start, market, quotes, held, nodes)
        final = _optimize(rough, quotes, held, nodes, _FINAL_TOLERANCE)
        require_accurate_table(market, quotes, final.model)
        result = make_fit(final.objective, best_result(final.optimum), final.optimum, dates=market.spreads.index)
        return GridFit(result, quadrature.make_grid(result.model, quotes, clocked).nodes_needed)

    return on_fine_table(market, on_table)


def rough_fit(market: Market, quotes: TabulatedQuotes, clocked: bool) -> TimeChangedCIR:
    """A model near the maximum, for starting chains."""
    return _rough_rounds(_first_guess(market, clocked), market, quotes, _held_for(clocked), _ROUGH_NODES)


def _held_for(clocked: bool) -> dict[str, float]:
    return {} if clocked else {"alpha": np.inf}


def _first_guess(market: Market, clocked: bool) -> TimeChangedCIR:
    """σ from the moves of √h, whose volatility is σ / 2. μ from a calm long spread, which is mostly drift."""
    intensities = market.rough_intensities.dropna(axis=1, how="all")
    typical = np.exp(np.log(intensities).interpolate(limit_direction="both").mean(axis=1))
    sigma = 2 * np.sqrt(typical).diff().std() / np.sqrt(market.dt)
    longest = intensities.columns[-1]
    mu = intensities[longest].quantile(_CALM_QUANTILE) / max(longest, _SHORTEST_DRIFT_YEARS)
    return TimeChangedCIR(
        mu=np.clip(mu, *_GUESS_MU_RANGE),
        kappa_p=_GUESS_KAPPA_P,
        kappa_q=_GUESS_KAPPA_Q,
        sigma=np.clip(sigma, *_GUESS_SIGMA_RANGE),
        alpha=_GUESS_ALPHA if clocked else np.inf,
        noise=_GUESS_NOISE,
    )


def _rough_rounds(
    model: TimeChangedCIR, market: Market, quotes: TabulatedQuotes, held: dict[str, float], nodes: int
) -> TimeChangedCIR:
    for _ in range(_ROUGH_ROUNDS):
        model = _optimize(model, quotes, held, nodes, _ROUGH_TOLERANCE).model
        require_accurate_table(market, quotes, model)
    return model


def _optimize(
    model: TimeChangedCIR, quotes: TabulatedQuotes, held: dict[str, float], nodes: int, tolerance: float
) -> _Round:
    """One round: from `model`, on a grid that suits it."""
    clocked = has_clock(model)
    parameter_map, model = map_parameters(model, held)
    grid = quadrature.make_grid(model, quotes, clocked, nodes).grid
    objective = Objective(parameter_map, model, (quotes, grid, clocked), _log_likelihood_terms)
    starts = np.asarray(starting_point(parameter_map, model))[None]
    optimum = optimize_from_starts(objective, starts, max_steps=_MOST_STEPS, tolerance=np.array(tolerance))
    if not np.isfinite(optimum.value).all():
        raise FitError("The likelihood is not finite at the first guess. Check the quotes, their units and the rates.")
    return _Round(objective, optimum)


def _log_likelihood_terms(
    model: TimeChangedCIR, quotes: TabulatedQuotes, grid: quadrature.IntensityGrid, clocked: bool
) -> Array:
    return quadrature.run_filter(model, quotes, grid, clocked).log_likelihood
