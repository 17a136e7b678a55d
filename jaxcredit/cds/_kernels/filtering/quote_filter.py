"""The quote model's filter, as fits, backtests and forecasts use it."""

import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit._curves.filter_types import FilterOutput, FilterState
from jaxcredit.cds._model import quote_steps
from jaxcredit.cds._model.quote_model import QuoteModel, continue_from
from jaxcredit.cds._model.quote_steps import Frame, Prepared, QuoteDate
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_batch, on_host
from jaxcredit.numerics.padding import pad
from jaxcredit.numerics.student import StudentMixture

_prepare = cached_jit(quote_steps.prepare)


def terms(model: QuoteModel, frame: Frame, dates: QuoteDate) -> Array:
    return model._run(frame, dates)[1].log_likelihood


def outlooks(model: QuoteModel, frame: Frame, dates: QuoteDate, rows: slice) -> FilterOutput:
    return FilterOutput(*(part[rows] for part in on_host(model._run(frame, dates)[1])))


def laws(model: QuoteModel, found: FilterOutput) -> StudentMixture:
    """Of each date's and maturity's log quote."""
    return StudentMixture(found.weights[:, None], found.locations, found.scales, float(model.tail))


def simulate_ahead(
    key: PRNGKeyArray,
    model: QuoteModel,
    frame: Frame,
    filter_state: FilterState,
    dates: QuoteDate,
    first: int,
    paths: int,
) -> np.ndarray:
    """Quotes by path, date and maturity, for the dates from row `first` on."""
    future = jax.tree.map(lambda leaf: pad(leaf[first:], 0), dates)
    return map_batch(
        _path, np.arange(paths), key, _prepare(model, frame), filter_state, future, batch_size=CoreBatchSize(1)
    )


def _path(number: Array, key: PRNGKeyArray, prepared: Prepared, filter_state: FilterState, dates: QuoteDate) -> Array:
    return continue_from(jr.fold_in(key, number), prepared, filter_state, dates).spreads
