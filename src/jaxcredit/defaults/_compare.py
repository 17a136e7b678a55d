"""Choosing the number of regimes and the covariates."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import PRNGKeyArray
from scipy import special

from jaxcredit._checks import key_from, require_whole
from jaxcredit._errors import ConvergenceWarning, JaxcreditWarning, plural, warn
from jaxcredit._types import Array, Scalar
from jaxcredit.defaults._data import CountData, align, prepare
from jaxcredit.defaults._estimate import MAX_REGIMES, estimate, pose, random_starts
from jaxcredit.defaults._model import SwitchingCounts
from jaxcredit.defaults._result import CountFit
from jaxcredit.inference._devices import lanes_for, map_batch
from jaxcredit.inference._layout import entry_names
from jaxcredit.inference._maximize import climb, highest
from jaxcredit.inference._objective import Objective
from jaxcredit.inference._replicate import replicate
from jaxcredit.inference._result import Result


def compare_regimes(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: Sequence[int] = (1, 2, 3),
    exposure: Any = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """One row for each number of regimes, like the paper's Table 3. Other `options` are those of `fit`."""
    data = prepare(counts, covariates, exposure)
    rows = {count: _criteria(estimate(data, pose(data, count, **options), starts, seed)) for count in regimes}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("regimes")


def compare_covariates(
    counts: Any,
    covariates: Any,
    *,
    regimes: int = 2,
    exposure: Any = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """One row for each covariate used alone, like the paper's Table 5. Other `options` are those of `fit`.

    Each regime gets the effect, its two-sided p-value, and the one-sided p-value of contagion.
    """
    base = prepare(counts, None, exposure)
    rows = {}
    for name, column in align(covariates, base.counts.index, "covariates").items():
        data = prepare(base.counts, column, base.exposure)
        fit = estimate(data, pose(data, regimes, **options), starts, seed)
        rows[name] = row = _criteria(fit)
        contagion = fit.contagion_test()["p_value"]
        for regime, effect in enumerate(entry_names("effects", (regimes, 1)), 1):
            row[f"effect[{regime}]"] = fit.params[effect]
            row[f"p_value[{regime}]"] = 2 * special.ndtr(-abs(fit.params[effect] / fit.std_errors[effect]))
            row[f"contagion_p_value[{regime}]"] = contagion[regime]
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("covariate")


def _criteria(fit: CountFit) -> dict[str, Any]:
    return {
        "parameters": fit.free_parameters,
        "df": fit.observations - fit.free_parameters,
        "log_likelihood": fit.log_likelihood,
        "mse": fit.mse,
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": fit.converged,
        "flagged": int(fit.flags.isin(["on bound", "unidentified"]).sum()),
    }


class RegimeTest(Result):
    """A parametric bootstrap test of one regime fewer against `regimes`.

    Attributes:
        regimes: The number of regimes under the alternative.
        statistic: Twice the gain in log-likelihood from the extra regime.
        simulated: The same on each series simulated from the smaller model; NaN where it could not be fitted.
    """

    regimes: int = eqx.field(static=True)
    statistic: float
    simulated: np.ndarray

    @property
    def p_value(self) -> float:
        usable = self.simulated[np.isfinite(self.simulated)]
        return float((1 + np.sum(usable >= self.statistic)) / (1 + len(usable)))

    def _paragraphs(self) -> list[str]:
        return [
            f"Bootstrap test of {plural(self.regimes - 1, 'regime')} against {self.regimes}: likelihood ratio "
            f"{self.statistic:.2f}, p-value {self.p_value:.3f} from {len(self.simulated)} simulated series."
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        failed = int(np.sum(~np.isfinite(self.simulated)))
        return (
            [ConvergenceWarning(f"{failed} simulated series could not be fitted, and are left out.")] if failed else []
        )


def bootstrap_regimes(
    counts: Any,
    covariates: Any = None,
    *,
    regimes: int = 2,
    exposure: Any = None,
    replicates: int = 199,
    starts: int = 20,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> RegimeTest:
    """Test `regimes − 1` regimes against `regimes`. The likelihood ratio is not χ² here, so its law is simulated.

    The data and each simulated series get the same search, from `starts` starts. Other `options` are those of `fit`.
    """
    require_whole(regimes, "regimes", 2, MAX_REGIMES)
    data: CountData = prepare(counts, covariates, exposure)
    smaller, larger = pose(data, regimes - 1, **options), pose(data, regimes, **options)
    null = estimate(data, smaller, starts, seed)
    points = random_starts(key_from(seed), larger, starts)
    best = highest(map_batch(climb, points, larger, lanes=lanes_for(1))).value
    simulated = replicate(
        _simulated_ratio,
        replicates,
        null.model,
        smaller,
        larger,
        starts,
        seed=seed,
        batch_size=lanes_for(1),
        executor=executor,
        progress=progress,
    )
    # The larger model contains the smaller, so a negative gain is a search that fell short of a known point.
    test = RegimeTest(regimes, max(2 * float(best - null.log_likelihood), 0.0), np.maximum(simulated, 0.0))
    warn(*test._concerns())
    return test


def _simulated_ratio(
    key: PRNGKeyArray, null: SwitchingCounts, smaller: Objective, larger: Objective, starts: int
) -> Scalar:
    series_key, start_key = jr.split(key)
    observed, *inputs = smaller.data
    counts = jnp.where(jnp.isnan(observed), jnp.nan, null._simulate(series_key, len(observed), *inputs).counts)

    def best(objective: Objective) -> Array:
        objective = eqx.tree_at(lambda o: o.data[0], objective, counts)
        return highest(
            lax.map(lambda start: climb(start, objective), random_starts(start_key, objective, starts))
        ).value

    return 2 * (best(larger) - best(smaller))
