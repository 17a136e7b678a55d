"""Simulating clean series for an envelope, and stopping once more of them could not change the verdict."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from scipy import special

from jaxcredit._base.checks import require_fraction, require_whole
from jaxcredit._base.errors import FitError
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.types import Array
from jaxcredit.inference import replicate
from jaxcredit.inference.internal import replicate_until
from jaxcredit.inference.internal_kernels import CoreBatchSize, on_host
from jaxcredit.statespace._kernels.search_problem import SearchSchedule, SearchTrace
from jaxcredit.statespace._kernels.subset_growth import NullCurve
from jaxcredit.statespace._results.alarm import fewest_replicates
from jaxcredit.statespace._results.envelope import SimulatedSearches
from jaxcredit.statespace._results.verdict import MISFIT, judge

AnyEnvelope = TypeVar("AnyEnvelope", bound=SimulatedSearches)

LEAST_FINITE_SHARE = 0.9  # of the simulated series. Dropping more than the rest would distort the envelope
_RISK_OF_A_LOOK = 0.002  # that the true alarm line is beyond one end of its interval. Small beside any usual alpha
# The most replicates by default. A series longer than a year of trading days gets fewer, since each costs more.
_LONG_SERIES = 250
_REPLICATES_IF_SHORT = 1000
_REPLICATES_IF_LONG = 200
_FEWEST_REPLICATES = 10  # at any alpha, since they must also give each step's mean and variance
# Rough bytes a step, to refuse a search that could not fit in memory.
_BYTES_PER_DATE = 40
_BYTES_PER_REPLICATE = 64


class EnvelopeSimulation(NamedTuple):
    """How many clean series to simulate, and where."""

    replicates: int
    seed: int
    executor: Executor | None = None
    progress: bool = False
    stop_early: bool = False  # if so, `replicates` is only the most
    checkpoint: PathLike | None = None

    def run(
        self,
        statistic: Callable[..., Array],
        arguments: tuple[Any, ...],
        *,
        make_envelope: Callable[[np.ndarray], AnyEnvelope],
        verdict: Callable[[AnyEnvelope, float], np.ndarray],
        alpha: float,
    ) -> AnyEnvelope:
        """Simulate an envelope.

        Args:
            statistic: Takes a random key and the `arguments`, and gives one clean series' statistics.
            arguments: The same for every series.
            make_envelope: Takes those statistics, one row a series.
            verdict: What the real search would find with a given envelope and false-alarm rate. Only `stop_early`
                uses it.
            alpha: The false-alarm rate.
        """

        def settled(draws: np.ndarray) -> bool:
            envelope = make_envelope(draws)
            return is_settled(partial(verdict, envelope), len(envelope.curves), alpha)

        if self.stop_early:
            draws = replicate_until(
                settled,
                statistic,
                self.replicates,
                *arguments,
                seed=self.seed,
                executor=self.executor,
                progress=self.progress,
            )
        else:
            draws = replicate(
                statistic,
                self.replicates,
                *arguments,
                seed=self.seed,
                batch_size=CoreBatchSize(1),
                executor=self.executor,
                checkpoint=self.checkpoint,
                progress=self.progress,
            )
        return make_envelope(draws)


def simulate_envelope(
    simulation: EnvelopeSimulation,
    null_curve: NullCurve,
    envelope_of: Callable[..., AnyEnvelope],
    trace: SearchTrace | None = None,
    alpha: float = 0.05,
) -> AnyEnvelope:
    """The envelope of a search that grows subsets.

    Args:
        simulation: How many series, and where.
        null_curve: The search of one clean series, with the schedule of the real search.
        envelope_of: Makes the envelope from the keywords `dates`, `sizes`, `curves` and `distance`.
        trace: The real search, which the simulation needs in order to stop early.
        alpha: Its false-alarm rate.
    """
    schedule = null_curve.schedule
    dates = int(schedule.sizes[-1])
    has_minimum = schedule.sizes < dates

    def make_envelope(curves: np.ndarray) -> AnyEnvelope:
        finite = np.isfinite(curves[:, has_minimum]).all(axis=1)
        if finite.mean() < LEAST_FINITE_SHARE:
            raise FitError("The search fails on many series simulated from the fitted model. Try a simpler model.")
        sizes = schedule.sizes[has_minimum]
        return envelope_of(dates=dates, sizes=sizes, curves=curves[finite][:, has_minimum], distance=schedule.distance)

    def outliers_and_misfit(envelope: AnyEnvelope, level: float) -> np.ndarray:
        assert trace is not None
        verdict = judge(trace, envelope._calibration(), level)
        return np.append(verdict.outliers, verdict.kind == MISFIT)

    return simulation.run(null_curve, (), make_envelope=make_envelope, verdict=outliers_and_misfit, alpha=alpha)


def plan_simulation(
    replicates: int | None, dates: int, alpha: float, seed: int, executor: Executor | None, progress: bool
) -> EnvelopeSimulation:
    """From a user's options. Without `replicates` it stops early."""
    require_fraction(alpha, "alpha")
    stop_early = replicates is None
    if replicates is None:
        replicates = _REPLICATES_IF_SHORT if dates <= _LONG_SERIES else _REPLICATES_IF_LONG
    require_whole(replicates, "replicates", max(fewest_replicates(alpha), _FEWEST_REPLICATES))
    return EnvelopeSimulation(replicates, seed, executor=executor, progress=progress, stop_early=stop_early)


def require_room(schedule: SearchSchedule, dates: int, simulation: EnvelopeSimulation) -> None:
    """Refuse a search that could not fit in memory."""
    bytes_a_step = _BYTES_PER_DATE * dates + _BYTES_PER_REPLICATE * simulation.replicates
    require_memory(len(schedule.sizes) * bytes_a_step, "This search", "a larger step or fewer replicates")


def finished_trace(trace: SearchTrace, schedule: SearchSchedule, dates: int) -> SearchTrace:
    """A trace as NumPy arrays, without the steps and dates that pad it."""
    trace = jax.tree.map(lambda by_step: by_step[: schedule.steps], on_host(trace))
    if not np.isfinite(trace.log_likelihood).all() or np.isnan(trace.distances).any():
        raise FitError(
            "The likelihood is not finite on some subset of the dates. Check the units, or simplify the model."
        )
    return trace._replace(distances=trace.distances[:, :dates], subsets=trace.subsets[:, :dates])


def is_settled(verdict_at: Callable[[float], np.ndarray], replicates: int, alpha: float) -> bool:
    """Whether a verdict is the same at both ends of a confidence interval for the alarm line.

    The number of simulated maxima above the true line is Binomial(replicates, alpha). So the line lies between the
    maxima of two ranks, and `verdict_at(rank / (replicates + 1))` draws it at one of them. The true line is beyond each
    end with a probability of at most 0.2%, which bounds what each early look adds to the false-alarm rate.
    """
    binomial_cdf = special.bdtr(np.arange(replicates + 1), replicates, alpha)
    strictest_rank = np.searchsorted(binomial_cdf, _RISK_OF_A_LOOK)
    laxest_rank = np.searchsorted(binomial_cdf, 1 - _RISK_OF_A_LOOK) + 1
    if strictest_rank < 1 or laxest_rank > replicates:
        return False
    return np.array_equal(verdict_at(strictest_rank / (replicates + 1)), verdict_at(laxest_rank / (replicates + 1)))
