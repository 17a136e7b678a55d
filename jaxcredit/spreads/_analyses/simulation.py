"""Simulating clean series for an envelope, and stopping once more of them could not change the verdict."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from jaxcredit._base.files import PathLike
from jaxcredit._base.types import Array
from jaxcredit.inference import replicate
from jaxcredit.inference.internal import replicate_until
from jaxcredit.inference.internal_kernels import CoreBatchSize
from jaxcredit.spreads._results.envelope import Envelope

AnyEnvelope = TypeVar("AnyEnvelope", bound=Envelope)

LEAST_FINITE_SHARE = 0.9  # of the simulated series. Dropping more than the rest would distort the envelope
_RISK_OF_A_LOOK = 0.002  # that the true alarm line is beyond one end of its interval. Small beside any usual alpha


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
