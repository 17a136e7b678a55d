"""Running a forward search, and continuing a saved one."""

import dataclasses
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_errors, require_fraction, require_whole
from jaxcredit._base.errors import DataWarning, FitError, InputError
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.threads import run_in_threads
from jaxcredit._curves.revisions import revise
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._analyses.episodes import search_episodes
from jaxcredit.spreads._analyses.fit import estimate, examined, find_peak
from jaxcredit.spreads._analyses.robust_fit import objection
from jaxcredit.spreads._analyses.simulation import Simulation
from jaxcredit.spreads._data.curves import SpreadData, prepare, template_for
from jaxcredit.spreads._data.plan import block_size, default_step, make_plan
from jaxcredit.spreads._kernels import subset_growth
from jaxcredit.spreads._kernels.distances import DISTANCES
from jaxcredit.spreads._kernels.subset_growth import Plan, Trace
from jaxcredit.spreads._model.affine import CIR, MODELS, AffineSpreads, model_at
from jaxcredit.spreads._results.envelope import EPISODES, Calibration, Envelope
from jaxcredit.spreads._results.search_record import SearchRecord
from jaxcredit.spreads._results.verdict import MISFIT, judge

_NULL_SHARE = 0.75  # the envelope's model is the one fitted to this share of the dates, which outliers have not joined
_RESUME_SHARE = 0.4  # before the monitored half, so that new dates can settle into the subset


class ForwardSearch(SearchRecord):
    """A forward search, its verdict, and the fit without the outliers.

    Attributes:
        fit: The fit without the outliers; on every date unless the verdict is "outliers". Under robust errors it
            leaves out the bad quotes' dates, and keeps the moves.
        verdict: "none", "outliers", or "misfit" when too many dates are out of line to call them outliers.
        p_value: The share of clean searches whose curve strays as far.
        alpha: The false-alarm rate that the verdict was made at.
        envelope: The simulated searches.
        distances: Every date's squared distance, one row a subset size. Under robust errors it is the evidence
            that the date is part of a bad quote or a move, and every row is the same.
        subsets: Which dates are in each subset.
        estimates: The parameters and the log-likelihood of each subset.
    """

    def update(self, spreads: Any, *, maturities: Any = None, dt: Any = None) -> "ForwardSearch":
        """Add later dates and judge them all again, with the same envelope and from the middle of this search.

        Under robust errors the fit starts from this one's, and the envelope is simulated again.

        Args:
            spreads: The new rows, at the same maturities. Dates that the search has are compared: a few corrections
                are taken and named, and another series is refused.
            maturities: Those of its columns, where their names do not give them.
            dt: The years before each new row, where the dates do not give them.
        """
        old = self.fit._data
        if isinstance(spreads, pd.Series):  # one date's row
            spreads = spreads.to_frame().T.infer_objects()
        if maturities is None and not isinstance(spreads, pd.DataFrame):
            raise InputError("Give maturities= for the columns of an array, or pass a table with named columns.")
        rows = spreads if isinstance(spreads, pd.DataFrame) else np.atleast_2d(spreads)
        new = prepare(rows, maturities, 1.0, allow_empty=True).spreads
        if list(new.columns) != list(old.spreads.columns):
            raise InputError(f"The new spreads must have the search's maturities, {list(old.spreads.columns)}.")
        history, rows_given = old.spreads, len(new)
        if not calendars.is_dated(history.index):
            new.index = calendars.following(history.index, len(new))
        elif not calendars.is_dated(new.index):
            raise InputError(
                f"The new spreads need dates after {calendars.iso(history.index[-1])}, the last one so far."
            )
        else:
            history, new, cautions = revise(history, new)
            warn(*map(DataWarning, cautions))
        joined = pd.concat([history, new])
        if dt is None:
            usual = np.median(old.gaps) / np.median(calendars.gaps_in_years(history.index))
            dt = usual * calendars.gaps_in_years(joined.index)[len(old.gaps) :]
        elif np.size(dt) == rows_given:
            dt = np.ravel(dt)[rows_given - len(new) :]
        data = prepare(joined, None, np.r_[old.gaps, np.broadcast_to(dt, len(new))])
        settings = {name: getattr(self, name) for name in ("_step", "_seed", "_asked", "_objection")}
        if self.errors == "robust":
            again = Simulation(len(self.envelope.curves), self._seed)
            plain = template_for(data, "cir" if isinstance(self.model, CIR) else "vasicek", self.model.factors, 20)
            return _announced(
                ForwardSearch(**search_episodes(data, plain, self.alpha, again, None, self.model), **settings)
            )

        sizes = self.subsets.index
        size = sizes[max(sizes.searchsorted(_RESUME_SHARE * data.quoted.sum(), side="right") - 1, 0)]
        plan = make_plan(data, self.model.factors, self._step, self.envelope.distance, "median")
        self.envelope._require_suits(self.model, plan.sizes, plan.distance)
        later = np.r_[size, plan.sizes[plan.sizes > size]]
        plan = eqx.tree_at(lambda each: each.sizes, plan, pad(later, later[-1], padded_length(len(later))))
        subset = pad(self.subsets.loc[size].to_numpy(), False, padded_length(len(joined)))
        start = model_at(self.model, self.estimates.loc[size].to_numpy())
        trace = _recorded(subset_growth.resume(self.model, start, subset, *data.arrays(), plan), plan, len(joined))
        return _announced(_conclude(data, self.model, trace, self.envelope, self.alpha, settings))


def forward_search(
    spreads: Any,
    *,
    model: str = "vasicek",
    factors: int = 1,
    maturities: Any = None,
    dt: Any = None,
    replicates: int | None = None,
    envelope: Envelope | None = None,
    alpha: float = 0.05,
    distance: str = "standardized",
    criterion: str = "median",
    step: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
    errors: str = "auto",
) -> ForwardSearch:
    """Find the dates that are outliers, masked ones included, and fit the model without them.

    Args:
        spreads: As for `fit`, and so are `model`, `factors`, `maturities` and `dt`.
        replicates: Simulated searches for the envelope. By default they stop once more could not change the
            verdict, at 128 or more: at most 1,000 up to 250 dates, and 200 beyond.
        envelope: The envelope of an earlier search, to use in place of a new one.
        alpha: How often a clean series raises an alarm.
        distance: "standardized" scales each innovation by its own covariance first; "paper" does not.
        criterion: The first block is the one with the least "median" distance, or "trimmed" sum.
        step: The most dates added at once: by default 1 up to 144 dates, and a thirtieth of them beyond.
        seed: Sets the simulations.
        executor: Runs the simulations elsewhere, as in `jc.inference.replicate`.
        progress: Show a progress bar on standard error.
        errors: "paper" for independent normal errors. "robust" for errors that persist, with heavy tails and changing
            volatility; `distance`, `criterion` and `step` then play no part. "auto" takes the paper's unless a rank
            test rejects them, or their search ends in a misfit.
    """
    require_errors(errors)
    require_choice(distance, "distance", DISTANCES)
    require_choice(criterion, "criterion", subset_growth.CRITERIA)
    require_choice(model, "model", MODELS)
    require_whole(factors, "factors", 1)
    require_fraction(alpha, "alpha")
    if step is not None:
        require_whole(step, "step", 1)
    data = prepare(spreads, maturities, dt)
    length = len(data.spreads)
    simulation = Simulation(
        (1000 if length <= 250 else 200) if replicates is None else replicates,
        seed,
        executor,
        progress,
        replicates is None,
    )
    replicates = simulation.replicates
    require_whole(replicates, "replicates", max(int(np.ceil(1 / alpha)) - 1, 10))
    first_size = block_size(padded_length(length), data.spreads.shape[1], factors)
    template = template_for(data, model, factors, least_dates=max(20, 2 * first_size + 4))
    step = step or default_step(padded_length(length))
    plan = make_plan(data, factors, step, distance, criterion)
    if envelope is not None:
        if not isinstance(envelope, Envelope):
            raise InputError(f"envelope must be the envelope of a search, not a {type(envelope).__name__}.")
        robust = errors == "robust" or (errors == "auto" and envelope.distance == EPISODES)
        envelope._require_suits(template, plan.sizes, EPISODES if robust else distance)
    require_memory(
        len(plan.sizes) * (40 * length + 64 * replicates), "This search", "a larger step or fewer replicates"
    )

    settings: dict[str, Any] = {"_step": step, "_seed": seed, "_asked": errors, "_objection": ""}
    reusable = envelope is not None and envelope.distance == EPISODES
    if errors != "robust" and not reusable:
        everything = np.ones(length, dtype=bool)
        objective, peak, peaks = find_peak(data, template, everything, seed=seed)
        whole = objective.model_at(peak.point)
        if errors == "paper" or (why := objection(whole, data)) is None:

            def searched() -> tuple[Trace, Envelope]:
                trace = _recorded(subset_growth.search(whole, *data.arrays(), plan), plan, length)
                return trace, envelope or simulate_envelope(
                    data, null_model(template, trace), plan, simulation, trace, alpha
                )

            # The second checks the whole sample's fit, and compiles what the last fit will need.
            (trace, envelope), _ = run_in_threads(searched, lambda: examined(data, everything, objective, peak, peaks))
            result, why = _conclude(data, template, trace, envelope, alpha, settings), "too many dates are out of line"
            if errors == "paper" or result.verdict != MISFIT:
                return _announced(result)
        settings["_objection"] = why
    found = search_episodes(data, template, alpha, simulation, envelope if reusable else None)
    return _announced(ForwardSearch(**found, **settings))


def null_model(template: AffineSpreads, trace: Trace) -> AffineSpreads:
    sizes = trace.subsets.sum(axis=1)
    return model_at(template, trace.estimates[np.searchsorted(sizes, _NULL_SHARE * sizes[-1])])


def simulate_envelope(
    data: SpreadData,
    model: AffineSpreads,
    plan: Plan,
    simulation: Simulation,
    trace: Trace | None = None,
    alpha: float = 0.05,
) -> Envelope:
    """A sequential simulation needs the `trace` that it is to judge."""
    (spreads, gaps), steps = data.arrays(), plan.sizes < plan.sizes[-1]

    def built(curves: np.ndarray) -> Envelope:
        if (finite := np.isfinite(curves[:, steps]).all(axis=1)).mean() < 0.9:
            raise FitError(
                "The search fails on many series simulated from the fitted model. Try fewer factors or Vasicek."
            )
        return Envelope(model, int(plan.sizes[-1]), plan.sizes[steps], curves[finite][:, steps], plan.distance)

    def verdict(envelope: Envelope, level: float) -> np.ndarray:
        assert trace is not None
        found = judge(trace.subsets.sum(axis=1), trace.distances, trace.subsets, Calibration(envelope), level)
        return np.append(found.outliers, found.kind == MISFIT)

    return simulation.envelope(built, verdict, alpha, subset_growth.null_curve, model, np.isnan(spreads), gaps, plan)


def _recorded(trace: Trace, plan: Plan, length: int) -> Trace:
    """A trace on the host, without its padding."""
    trace = Trace(*(part[: np.argmax(plan.sizes) + 1] for part in on_host(trace)))
    if not np.isfinite(trace.log_likelihood).all() or np.isnan(trace.distances).any():
        raise FitError(
            "The likelihood is not finite on some subset of the dates. Check the units, or use fewer factors."
        )
    return trace._replace(distances=trace.distances[:, :length], subsets=trace.subsets[:, :length])


def _conclude(
    data: SpreadData,
    template: AffineSpreads,
    trace: Trace,
    envelope: Envelope,
    alpha: float,
    settings: dict[str, Any],
) -> ForwardSearch:
    sizes = trace.subsets.sum(axis=1)
    verdict = judge(sizes, trace.distances, trace.subsets, Calibration(envelope), alpha)
    kept = ~verdict.outliers
    known = model_at(template, trace.estimates[np.searchsorted(sizes, (kept & data.quoted).sum(), side="right") - 1])
    fit = estimate(data, template, kept, seed=settings["_seed"], known=known)

    index, dates = pd.Index(sizes, name="size"), data.spreads.index
    ordered = [_by_kappa(row, template.factors) for row in trace.estimates]
    estimates = pd.DataFrame(ordered, index, fit.params.index)
    result = ForwardSearch(
        fit=fit,
        verdict=verdict.kind,
        p_value=verdict.p_value,
        alpha=alpha,
        envelope=envelope,
        distances=pd.DataFrame(np.where(data.quoted, trace.distances, np.nan), index, dates),
        subsets=pd.DataFrame(trace.subsets, index, dates),
        estimates=estimates.assign(log_likelihood=trace.log_likelihood),
        **settings,
    )
    if settings["_asked"] == "paper" or kept[data.quoted][-1]:
        return result
    moved_on = dates.get_loc(result.market_moves["start"].iloc[-1]) if len(result.market_moves) else None
    return dataclasses.replace(result, fit=dataclasses.replace(fit, _moved_on=moved_on))


def _announced(search: ForwardSearch) -> ForwardSearch:
    warn(*search._concerns())
    return search


def _by_kappa(entries: np.ndarray, factors: int) -> np.ndarray:
    fields = entries[: 4 * factors].reshape(4, factors)
    return np.r_[fields[:, np.argsort(fields[1])].ravel(), entries[4 * factors :]]
