"""Pricing every date at once, on the table of default probabilities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model import default_table
from jaxcredit.cds._model.default_table import Table
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.numerics.linalg import unrolled_sum
from jaxcredit.numerics.special import chebyshev_basis


class Dates(NamedTuple):
    """What differs from date to date, with dates on the last axis."""

    log_spreads: Float[Array, "maturity *time"]  # zero where missing
    seen: Bool[Array, "maturity *time"]
    protection: Float[Array, "maturity node *time"]
    premium: Float[Array, "maturity node *time"]
    annuity: Float[Array, "maturity *time"]  # the premium leg with no default
    live: Bool[Array, " *time"]  # false on the padding


class Quotes(NamedTuple):
    dates: Dates
    times: Float[Array, " node"]
    intensities: Float[Array, " basis"]  # the last is far above any that the quotes allow
    bend: Scalar
    dt: Scalar
    start: Float[Array, " 2"]  # the mean and variance of the first intensity's normal prior

    def by_date(self) -> Dates:
        """With dates on the first axis, for a scan."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), self.dates)


def tabulate_model(model: TimeChangedCIR, quotes: Quotes, clocked: bool) -> Table:
    clock_nodes = 32 if len(quotes.intensities) <= 24 else 2 * len(quotes.intensities)
    return default_table.tabulate(model, quotes.times, quotes.intensities, clock_nodes if clocked else None)


def defaults_at(table: Table, quotes: Quotes, intensity: Float[Array, " n"]) -> Float[Array, "node n"]:
    return table @ chebyshev_basis(
        default_table.position(intensity, quotes.bend, quotes.intensities[-1]), table.shape[1]
    )


def path_log_spreads(table: Table, quotes: Quotes, path: Float[Array, " time"]) -> Float[Array, "maturity time"]:
    """F of equation 6, for one intensity a date."""
    defaults, dates = defaults_at(table, quotes, path), quotes.dates
    protection, lost = (unrolled_sum(weights * defaults, axis=1) for weights in (dates.protection, dates.premium))
    return jnp.log(protection / (dates.annuity - lost))


def path_errors(table: Table, quotes: Quotes, path: Float[Array, " time"]) -> Float[Array, "maturity time"]:
    """Log spreads less the model's; zero where missing."""
    return jnp.where(quotes.dates.seen, quotes.dates.log_spreads - path_log_spreads(table, quotes, path), 0.0)


def date_log_likelihood(date: Dates, defaults: Float[Array, "node n"], noise: Scalar) -> Float[Array, " n"]:
    """The log density of one date's log spreads at many intensities."""
    spreads = date.protection @ defaults / (date.annuity[:, None] - date.premium @ defaults)
    errors = jnp.where(date.seen[:, None], date.log_spreads[:, None] - jnp.log(spreads), 0.0)
    # Far above the quotes the premium leg can round to nothing.
    squares = jnp.nan_to_num(unrolled_sum(errors**2), nan=1e6, posinf=1e6)
    return -(squares / noise**2 + date.seen.sum() * jnp.log(2 * jnp.pi * noise**2)) / 2


def errors_and_slopes(table: Table, quotes: Quotes, path: Float[Array, " time"]) -> tuple[Array, Array]:
    """The errors, and the slopes of the model's log spreads in the intensity."""
    errors, slopes = jax.jvp(lambda path: path_errors(table, quotes, path), (path,), (jnp.ones_like(path),))
    return errors, -slopes


def best_intensities(table: Table, quotes: Quotes) -> Float[Array, " time"]:
    """The intensity, zero or more, that fits each date's own quotes best. Zero where there are none."""

    def gauss_newton(_: int, path: Array) -> Array:
        errors, slopes = errors_and_slopes(table, quotes, path)
        step = unrolled_sum(errors * slopes) / jnp.maximum(unrolled_sum(slopes**2), 1e-300)
        return jnp.clip(path + jnp.nan_to_num(step), 0.0, 0.99 * quotes.intensities[-1])

    return lax.fori_loop(0, 16, gauss_newton, jnp.zeros(quotes.dates.live.shape))


@cached_jit
def fitted_spreads(
    model: TimeChangedCIR, quotes: Quotes, path: Float[Array, " time"], clocked: bool = True
) -> Float[Array, "time maturity"]:
    return jnp.exp(path_log_spreads(tabulate_model(model, quotes, clocked), quotes, path)).T


@cached_jit
def survey(model: TimeChangedCIR, quotes: Quotes, clocked: bool) -> tuple[Array, Array]:
    """Each date's best intensity, and the precision that its quotes give it."""
    table = tabulate_model(model, quotes, clocked)
    best = best_intensities(table, quotes)
    return best, (errors_and_slopes(table, quotes, best)[1] ** 2).sum(axis=0) / model.noise**2


@cached_jit
def exact_spreads(
    model: TimeChangedCIR, years: Array, intensity: Array, rate: Any, recovery: Array, quarters: int
) -> Array:
    protection, premium = model._legs(years, intensity, rate, recovery, quarters, False, None)
    return protection / premium
