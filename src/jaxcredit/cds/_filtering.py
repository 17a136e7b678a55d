"""Filtering the intensity at given parameters."""

from typing import Any, Unpack

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcredit import _dates
from jaxcredit._checks import key_from, require_choice, require_whole
from jaxcredit._errors import ConvergenceWarning, FitError, InputError, JaxcreditWarning, warn
from jaxcredit._memory import require_memory
from jaxcredit.cds import _particles, _quadrature
from jaxcredit.cds._data import Market, MarketOptions, prepare
from jaxcredit.cds._estimate import fit
from jaxcredit.cds._model import TimeChangedCIR
from jaxcredit.cds._quotes import tabulate_market
from jaxcredit.cds._result import calendar_intensities, model_name
from jaxcredit.inference._devices import on_host
from jaxcredit.inference._result import Result

PARTICLE_FILTERS = {"auxiliary": _particles.auxiliary_filter, "sir": _particles.sir_filter}
PARTICLES = 20_000

_FEWEST_EFFECTIVE = 10
_BEYOND_THE_GRID = -300.0  # a date's log-likelihood, below which the quadrature's weights underflow


class IntensityFilter(Result):
    """The intensity at each date from the quotes up to it.

    Attributes:
        model: The model that was filtered.
        method: "auxiliary", "sir" or "quadrature".
        states: By date: the predictive `log_likelihood` of the log spreads; the mean `intensity` in calendar time and
            `business_intensity`; and for a particle filter the mean `clock` and the effective sample size `ess`,
            which for the auxiliary filter is the smaller of its two stages'.
    """

    model: TimeChangedCIR
    method: str = eqx.field(static=True)
    states: pd.DataFrame
    _market: Market

    @property
    def log_likelihood(self) -> float:
        return float(self.states["log_likelihood"].sum())

    @property
    def observations(self) -> int:
        return int(self.states["log_likelihood"].count())

    def _paragraphs(self) -> list[str]:
        least = f"; least effective sample size {self.states['ess'].min():,.0f}" if "ess" in self.states else ""
        return [
            f"{model_name(self.model)} by the {self.method} filter: {self.observations:,} dates, log-likelihood "
            f"{self.log_likelihood:.3f}{least}"
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        rough = (
            self.states["ess"] < _FEWEST_EFFECTIVE
            if "ess" in self.states
            else self.states["log_likelihood"] < _BEYOND_THE_GRID
        )
        message = (
            f"The quotes of {_dates.name_dates(self.states.index[rough])} are so unlikely under "
            f"{model_name(self.model)} that the {self.method} filter's likelihood is rough there. Check those quotes."
        )
        return [*self._market.concerns(), *([ConvergenceWarning(message)] if rough.any() else [])]


def particle_filter(
    spreads: Any,
    model: TimeChangedCIR | None = None,
    *,
    method: str = "auxiliary",
    particles: int = PARTICLES,
    seed: int = 0,
    **market: Unpack[MarketOptions],
) -> IntensityFilter:
    """Filter the intensity and the clock, and give each date's predictive likelihood.

    Args:
        spreads: As for `sample`, and so is `market`.
        model: The parameters, such as a posterior's `model`. By default they come from `fit`.
        method: "auxiliary" adapts to each date's quotes; "sir" is the plain filter.
        particles: How many.
        seed: Sets every random number.
    """
    require_choice(method, "method", PARTICLE_FILTERS)
    result = run_filter(prepare(spreads, market), _given(model, spreads, market), method, particles, seed)
    warn(*result._concerns())
    return result


def quadrature_filter(
    spreads: Any, model: TimeChangedCIR | None = None, *, nodes: int | None = None, **market: Unpack[MarketOptions]
) -> IntensityFilter:
    """The same on a grid of intensities, with no simulation noise. By default `nodes` suits the model and the data."""
    result = run_filter(prepare(spreads, market), _given(model, spreads, market), "quadrature", nodes, 0)
    warn(*result._concerns())
    return result


def _given(model: Any, spreads: Any, market: MarketOptions) -> Any:
    return fit(spreads, **market).model if model is None else model


def run_filter(market: Market, model: TimeChangedCIR, method: str, size: Any, seed: int) -> IntensityFilter:
    if not isinstance(model, TimeChangedCIR) or not model.noise > 0:
        raise InputError("model must be a TimeChangedCIR with a positive noise, such as a posterior's .model.")
    clocked = bool(np.isfinite(model.alpha))
    if method == "quadrature":
        if size is not None:
            require_whole(size, "nodes", 32, 2 * _quadrature.MOST_NODES)
        quotes = tabulate_market(market)
        grid, wanted = _quadrature.make_grid(model, quotes, clocked, size)
        if size is None and wanted > len(grid.nodes):
            warn(
                ConvergenceWarning(
                    f"These quotes want {wanted:,} nodes, more than the grid's. Use the particle filter."
                )
            )
        steps = on_host(_quadrature.run_filter(model, quotes, grid, clocked))
    else:
        require_whole(size, "particles", 100)
        require_memory(600 * size, "This filter", "fewer particles")
        steps = on_host(PARTICLE_FILTERS[method](key_from(seed), model, tabulate_market(market), size, clocked))

    length = len(market.spreads)
    if not (finite := np.isfinite(steps.log_likelihood + steps.intensity)[:length]).all():
        date = _dates.iso(market.spreads.index[~finite][0])
        raise FitError(f"The filter lost the intensity on {date}. Check that date's quotes, and the model.")
    columns = {
        "log_likelihood": np.where(market.spreads.notna().any(axis=1), steps.log_likelihood[:length], np.nan),
        "intensity": calendar_intensities(model, steps.intensity[:length]),
        "business_intensity": steps.intensity[:length],
    }
    if steps.ess is not None:
        columns |= {"clock": steps.clock[:length] / market.dt, "ess": steps.ess[:length]}
    return IntensityFilter(model, method, pd.DataFrame(columns, market.spreads.index), market)
