"""The quote model's filter, as fits, backtests and forecasts use it."""

import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcredit._base.programs import program
from jaxcredit._base.types import Array
from jaxcredit.cds._model import quote_steps
from jaxcredit.cds._model.quote_model import QuoteModel, continue_from
from jaxcredit.cds._model.quote_steps import Belief, Frame, Outlook, Prepared, QuoteDate
from jaxcredit.inference._kernels.devices import Lanes, map_batch, on_host
from jaxcredit.numerics.padding import pad
from jaxcredit.numerics.student import StudentMixture

_prepare = program(quote_steps.prepare)


def terms(model: QuoteModel, frame: Frame, dates: QuoteDate) -> Array:
    return model._run(frame, dates)[1].log_likelihood


def outlooks(model: QuoteModel, frame: Frame, dates: QuoteDate, rows: slice) -> Outlook:
    return Outlook(*(part[rows] for part in on_host(model._run(frame, dates)[1])))


def laws(model: QuoteModel, found: Outlook) -> StudentMixture:
    """Of each date's and maturity's log quote."""
    return StudentMixture(found.weights[:, None], found.locations, found.scales, float(model.tail))


def simulate_ahead(
    key: PRNGKeyArray, model: QuoteModel, frame: Frame, belief: Belief, dates: QuoteDate, first: int, paths: int
) -> np.ndarray:
    """Quotes by path, date and maturity, for the dates from row `first` on."""
    future = jax.tree.map(lambda leaf: pad(leaf[first:], 0), dates)
    return map_batch(_path, np.arange(paths), key, _prepare(model, frame), belief, future, lanes=Lanes(1))


def _path(number: Array, key: PRNGKeyArray, prepared: Prepared, belief: Belief, dates: QuoteDate) -> Array:
    return continue_from(jr.fold_in(key, number), prepared, belief, dates).spreads
