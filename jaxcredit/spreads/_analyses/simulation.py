"""Simulating an envelope, as far as the verdict needs."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcredit._base.files import PathLike
from jaxcredit.inference import replicate
from jaxcredit.inference.internal import replicate_until
from jaxcredit.inference.internal_kernels import CoreBatchSize
from jaxcredit.spreads._results.envelope import Envelope, is_settled


class Simulation(NamedTuple):
    replicates: int
    seed: int
    executor: Executor | None = None
    progress: bool = False
    sequential: bool = False  # whether to stop early once the verdict is settled
    checkpoint: PathLike | None = None

    def envelope(
        self, built: Callable[[np.ndarray], Envelope], verdict: Any, alpha: float, function: Any, *args: Any
    ) -> Envelope:
        """`built` from replicates of a function. `verdict(envelope, alpha)` is what a search would find with it."""

        def settled(draws: np.ndarray) -> bool:
            return is_settled(partial(verdict, envelope := built(draws)), len(envelope.curves), alpha)

        running: dict[str, Any] = {"seed": self.seed, "executor": self.executor, "progress": self.progress}
        if self.sequential:
            return built(replicate_until(settled, function, self.replicates, *args, **running))
        return built(
            replicate(
                function, self.replicates, *args, batch_size=CoreBatchSize(1), checkpoint=self.checkpoint, **running
            )
        )
