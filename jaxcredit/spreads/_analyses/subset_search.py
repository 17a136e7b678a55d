"""The paper's forward search around its kernel: the envelope, the verdict, and the fit without the outliers."""

import dataclasses
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._analyses.fit import estimate
from jaxcredit.spreads._data.curves import SpreadData, SpreadsLike
from jaxcredit.spreads._data.updates import with_new_rows
from jaxcredit.spreads._kernels import search as search_kernels
from jaxcredit.spreads._kernels.search import DistanceKind
from jaxcredit.spreads._model.affine import FACTOR_FIELDS, AffineSpreads, model_at
from jaxcredit.spreads._model.robust import ErrorsOption
from jaxcredit.spreads._results.envelope import Envelope
from jaxcredit.spreads._results.search_record import SearchRecord
from jaxcredit.statespace.internal import (
    EnvelopeSimulation,
    finished_trace,
    history_fields,
    judge,
    last_step_within,
    make_schedule,
    simulate_envelope,
)
from jaxcredit.statespace.internal_kernels import BlockCriterion, SearchSchedule, SearchTrace

_NULL_SHARE = 0.75  # the envelope's model is the fit to this share of the dates, since up to a quarter can be outliers
_RESUME_SHARE = 0.4  # an update resumes before the monitored half, so that new dates can settle into the subset


class SearchOptions(NamedTuple):
    """The options of `forward_search` that its result keeps."""

    alpha: float
    step: int
    seed: int
    requested_errors: ErrorsOption


class ForwardSearch(SearchRecord):
    """A search for outliers, its verdict, and the fit without them.

    Start with `verdict`, `bad_quotes` and `market_moves`. `cleaned` has the corrected spreads, and `term_structure()`
    the intensity curve. `model`, `params` and the other estimates are those of `fit`.

    Under robust errors the search grows no subsets. It gives each date one number, the evidence that the date is part
    of a bad quote or a move. The last three attributes are then derived from a ranking of the dates by that evidence.

    Attributes:
        fit: The `SpreadFit` without the outliers, which uses every date unless the verdict is "outliers". Under robust
            errors it leaves out only the dates of bad quotes, and keeps the moves.
        verdict: "none", "outliers", or "misfit" when too many dates are out of line to call them outliers.
        p_value: The share of clean simulated series that stray at least as far as this one.
        alpha: The false-alarm rate that the verdict was made at.
        envelope: The searches on those simulated series, as an `Envelope`.
        distances: Every date's squared distance from the subset, one row a subset size and one column a date; NaN on a
            date with no spread. Under robust errors every row holds the evidence.
        subsets: Whether each date is in the subset, with the same rows and columns. Under robust errors the subset of
            size m is the m dates with the least evidence.
        estimates: The parameters and the `log_likelihood` of the fit to each subset, one row a size. Under robust
            errors every row holds the values in `fit`.
    """

    @untraced(USE_METHODS)
    def update(
        self, spreads: SpreadsLike, *, maturities: ArrayLike | None = None, dt: ArrayLike | None = None
    ) -> "ForwardSearch":
        """Add later dates, and judge all the dates again with this search's settings.

        The paper's search keeps its envelope, and resumes from its subset of 40% of the dates. The robust search starts
        its fit from this one's, and simulates its envelope again.

        Args:
            spreads: The new rows, in decimals a year and at the same maturities, as a table, one date's Series, or an
                array. They may overlap the search's dates. A few corrections to those are then taken, with a warning.
            maturities: The maturity of each column in years, where the column names do not give it.
            dt: The years before each new row, as one number or one a row, where the dates do not give them.

        Returns:
            A new search over the old and the new dates. This one is unchanged.

        Raises:
            InputError: If the rows add and correct nothing, or belong to another series; or if the paper's search would
                grow to over one and a half times the dates of its envelope.
        """
        search = self._search_again(with_new_rows(self.fit._data, spreads, maturities, dt))
        warn(*search._concerns())
        return search

    def _search_again(self, data: SpreadData) -> "ForwardSearch":
        distance = cast(DistanceKind, self.envelope.distance)
        schedule = schedule_of(data, self.model.factors, self._step, distance, "median")  # no block is chosen
        self.envelope._require_suits(self.model, distance, data.quoted_count)
        self.envelope._require_similar_steps(schedule.sizes)

        first_size = self._sizes[last_step_within(self._sizes, _RESUME_SHARE * data.quoted_count)]
        sizes = np.r_[first_size, schedule.sizes[schedule.sizes > first_size]]
        schedule = dataclasses.replace(schedule, sizes=pad(sizes, sizes[-1]))
        subset = pad(self.subsets.loc[first_size].to_numpy(), False, padded_length(len(data.spreads)))
        model = model_at(self.model, self.estimates.loc[first_size].to_numpy())
        trace = search_kernels.resume(self.model, model, subset, *data.arrays(), schedule)

        options = SearchOptions(self.alpha, self._step, self._seed, self._requested_errors)
        return make_result(data, self.model, finished_trace(trace, schedule, len(data.spreads)), self.envelope, options)


def count_parameters(factors: int, maturities: int) -> int:
    return len(FACTOR_FIELDS) * factors + maturities


def schedule_of(
    data: SpreadData, factors: int, step: int | None, distance: DistanceKind, criterion: BlockCriterion
) -> SearchSchedule:
    observed = ~np.isnan(data.arrays().spreads)
    return make_schedule(observed, count_parameters(factors, observed.shape[1]), step, distance, criterion)


def trace_and_envelope(
    data: SpreadData,
    anchor: AffineSpreads,
    schedule: SearchSchedule,
    simulation: EnvelopeSimulation,
    envelope: Envelope | None,
    alpha: float,
) -> tuple[SearchTrace, Envelope]:
    """Search the spreads from `anchor`, the fit to all of them. Then simulate an envelope, unless one is given."""
    trace = finished_trace(search_kernels.search(anchor, *data.arrays(), schedule), schedule, len(data.spreads))
    if envelope is None:
        envelope = envelope_from(data, null_model(anchor, trace), schedule, simulation, trace, alpha)
    return trace, envelope


def null_model(template: AffineSpreads, trace: SearchTrace) -> AffineSpreads:
    """The model that clean series are drawn from: the fit to a subset that outliers have not yet joined."""
    sizes = trace.subsets.sum(axis=1)
    return model_at(template, trace.estimates[np.searchsorted(sizes, _NULL_SHARE * sizes[-1])])


def envelope_from(
    data: SpreadData,
    model: AffineSpreads,
    schedule: SearchSchedule,
    simulation: EnvelopeSimulation,
    trace: SearchTrace | None = None,
    alpha: float = 0.05,
) -> Envelope:
    """Search series drawn from `model`. To stop early, the simulation needs the `trace` to judge, and its `alpha`."""
    spreads, gaps = data.arrays()
    null_curve = search_kernels.SpreadNullCurve(schedule, model, np.isnan(spreads), gaps)
    return simulate_envelope(simulation, null_curve, partial(Envelope, model=model), trace, alpha)


def make_result(
    data: SpreadData, template: AffineSpreads, trace: SearchTrace, envelope: Envelope, options: SearchOptions
) -> ForwardSearch:
    """Judge a trace, fit the model without its outliers, and label the tables."""
    sizes = trace.subsets.sum(axis=1)
    verdict = judge(trace, envelope._calibration(), options.alpha)
    kept = ~verdict.outliers
    clean_step = last_step_within(sizes, (kept & data.quoted).sum())
    fit = estimate(data, template, kept, seed=options.seed, warm_start=model_at(template, trace.estimates[clean_step]))

    trace = trace._replace(
        estimates=np.array([_slowest_factor_first(row, template.factors) for row in trace.estimates])
    )
    search = ForwardSearch(
        fit=fit,
        alpha=options.alpha,
        envelope=envelope,
        **history_fields(trace, verdict, pd.Series(data.quoted, data.spreads.index), fit.params.index),
        _step=options.step,
        _seed=options.seed,
        _requested_errors=options.requested_errors,
    )
    ends_in_outliers = verdict.outliers[data.quoted][-1]
    if ends_in_outliers and options.requested_errors != "paper":
        return _following_last_move(search)
    return search


def _following_last_move(search: ForwardSearch) -> ForwardSearch:
    """The same search, with forecasts that start from the level after its last move."""
    starts = search.market_moves["start"]
    if starts.empty:
        return search
    moved_on = search.fit.spreads.index.get_loc(starts.iloc[-1])
    return dataclasses.replace(search, fit=dataclasses.replace(search.fit, _moved_on=moved_on))


def _slowest_factor_first(estimates: np.ndarray, factors: int) -> np.ndarray:
    """A row of estimates with its factors in order of κ, so that a column means the same factor at every step."""
    first_noise = len(FACTOR_FIELDS) * factors
    by_field = estimates[:first_noise].reshape(len(FACTOR_FIELDS), factors)
    order = np.argsort(by_field[FACTOR_FIELDS.index("kappa")])
    return np.r_[by_field[:, order].ravel(), estimates[first_noise:]]
