"""A history of quotes, laid out so that the paper's model can price every date at once on `default_table`.

Dates lie along the last axis of every array, so that a sum over maturities or nodes is a few operations on long rows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model import default_table
from jaxcredit.cds._model.default_table import ByQuote, Coefficients, DefaultTable, LegWeights, LinearizedErrors
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.numerics.linalg import unrolled_sum

Path = Float[Array, " time"]  # one number a date

# The mean over business time takes this many nodes, or two for each intensity where the table has been refined.
_CLOCK_NODES = 32
_MOST_INTENSITIES_UNREFINED = 24
_GAUSS_NEWTON_STEPS = 16  # a fixed number, so that all dates go in step
_JUST_INSIDE = 0.99  # of the top of the table, at which prices have no slope
_HUGE_SQUARED_ERROR = 1e6  # stands in for a price that does not exist


class DatedQuotes(NamedTuple):
    """What differs from date to date."""

    log_quotes: ByQuote  # zero where missing
    observed: Bool[Array, "maturity *time"]
    legs: LegWeights
    active: Bool[Array, " *time"]  # false on the padding


class TabulatedQuotes(NamedTuple):
    """The quotes, the nodes of the default table that prices them, and the prior of the first intensity."""

    dates: DatedQuotes
    times: Float[Array, " node"]
    intensities: Float[Array, " basis"]  # the last is far above any that the quotes allow
    bend: Scalar
    dt: Scalar  # Δ, the years between dates
    start_mean: Scalar  # of the first intensity, whose prior is normal
    start_variance: Scalar

    @property
    def length(self) -> int:
        """The number of dates, with the padding."""
        return len(self.dates.active)

    def by_date(self) -> DatedQuotes:
        """With dates on the first axis, for a scan."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), self.dates)

    def tabulate(self, model: TimeChangedCIR, clocked: bool) -> Coefficients:
        """The default table of a model, on these nodes."""
        count = len(self.intensities)
        clock_nodes = _CLOCK_NODES if count <= _MOST_INTENSITIES_UNREFINED else 2 * count
        return default_table.tabulate(model, self.times, self.intensities, clock_nodes if clocked else None)

    def table(self, coefficients: Coefficients) -> DefaultTable:
        return DefaultTable(coefficients=coefficients, bend=self.bend, highest=self.intensities[-1])

    def log_spreads(self, coefficients: Coefficients, path: Path) -> ByQuote:
        """F of equation 6, for one intensity a date."""
        return self.table(coefficients).log_spreads(self.dates.legs, path)

    def errors(self, coefficients: Coefficients, path: Path) -> ByQuote:
        """The log quotes less F; zero where a quote is missing."""
        return jnp.where(self.dates.observed, self.dates.log_quotes - self.log_spreads(coefficients, path), 0.0)

    def linearize(self, coefficients: Coefficients, path: Path) -> LinearizedErrors:
        log_spreads_at = partial(self.log_spreads, coefficients)
        return default_table.linearize_errors(log_spreads_at, self.dates.log_quotes, self.dates.observed, path)

    def best_intensities(self, coefficients: Coefficients) -> Path:
        """The intensity, zero or more, that fits each date's own quotes best. Zero where there are none."""
        return default_table.fit_intensity(
            partial(self.log_spreads, coefficients),
            self.dates.log_quotes,
            self.dates.observed,
            lowest=0.0,
            highest=_JUST_INSIDE * self.intensities[-1],
            steps=_GAUSS_NEWTON_STEPS,
        )


def date_log_likelihood(date: DatedQuotes, defaults: Float[Array, "node n"], noise: Scalar) -> Float[Array, " n"]:
    """The normal log density of one date's log quotes (equation 6), at the default probabilities of n intensities."""
    log_spreads = default_table.log_par_spreads(date.legs, defaults)
    errors = jnp.where(date.observed[:, None], date.log_quotes[:, None] - log_spreads, 0.0)
    # Far above the quotes the premium leg can round to nothing.
    squares = jnp.nan_to_num(unrolled_sum(errors**2), nan=_HUGE_SQUARED_ERROR, posinf=_HUGE_SQUARED_ERROR)
    return -(squares / noise**2 + date.observed.sum() * jnp.log(2 * jnp.pi * noise**2)) / 2


class ImpliedIntensities(NamedTuple):
    """What each date's quotes say of its intensity, on their own."""

    values: Path  # the least-squares fit
    precisions: Path  # Σ F′² / ζ² there; zero on a date without quotes


def implied_from_table(quotes: TabulatedQuotes, coefficients: Coefficients, noise: Scalar) -> ImpliedIntensities:
    values = quotes.best_intensities(coefficients)
    slopes = quotes.linearize(coefficients, values).slopes
    return ImpliedIntensities(values=values, precisions=(slopes**2).sum(axis=0) / noise**2)


@cached_jit
def implied_intensities(model: TimeChangedCIR, quotes: TabulatedQuotes, clocked: bool) -> ImpliedIntensities:
    return implied_from_table(quotes, quotes.tabulate(model, clocked), model.noise)


@cached_jit
def fitted_spreads(
    model: TimeChangedCIR, quotes: TabulatedQuotes, path: Path, clocked: bool = True
) -> Float[Array, "time maturity"]:
    """The model's par spreads along a path of intensities."""
    return jnp.exp(quotes.log_spreads(quotes.tabulate(model, clocked), path)).T
