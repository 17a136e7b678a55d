"""The quote model's filter, as fits, backtests and forecasts use it."""

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit._curves.filter_types import FilterOutput, FilterState
from jaxcredit.cds._model import quote_steps
from jaxcredit.cds._model.quote_model import QuoteModel, simulate_from
from jaxcredit.cds._model.quote_steps import PreparedModel, PricingFrame, QuoteDate
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_batch, on_host
from jaxcredit.numerics.padding import pad
from jaxcredit.numerics.student import StudentMixture

_prepare = cached_jit(quote_steps.prepare)


def log_likelihood_terms(model: QuoteModel, frame: PricingFrame, dates: QuoteDate) -> Array:
    return model._run(frame, dates).outputs.log_likelihood


def outputs_at(model: QuoteModel, frame: PricingFrame, dates: QuoteDate, rows: slice) -> FilterOutput:
    """Filter all the dates, and give the reports on some of them in NumPy."""
    outputs = on_host(model._run(frame, dates).outputs)
    return jax.tree.map(lambda leaf: leaf[rows], outputs)


def last_state(model: QuoteModel, frame: PricingFrame, dates: QuoteDate) -> FilterState:
    return on_host(model._run(frame, dates).last)


def predictive_laws(model: QuoteModel, outputs: FilterOutput) -> StudentMixture:
    """Of each date's and maturity's log quote, given the earlier dates."""
    return StudentMixture(
        weights=outputs.weights[:, None], locations=outputs.locations, scales=outputs.scales, tail=float(model.tail)
    )


def simulate_ahead(
    key: PRNGKeyArray, model: QuoteModel, frame: PricingFrame, filter_state: FilterState, future: QuoteDate, paths: int
) -> Float[np.ndarray, "path time maturity"]:
    """Quotes on the `future` dates, from the filter's state on their eve. Some dates of padding follow them."""
    padded_future = jax.tree.map(lambda leaf: pad(leaf, 0), future)
    prepared = _prepare(model, frame)
    return map_batch(
        _simulate_path, np.arange(paths), key, prepared, filter_state, padded_future, batch_size=CoreBatchSize(1)
    )


def _simulate_path(
    number: Array, key: PRNGKeyArray, prepared: PreparedModel, filter_state: FilterState, dates: QuoteDate
) -> Array:
    return simulate_from(jr.fold_in(key, number), prepared, filter_state, dates).spreads
