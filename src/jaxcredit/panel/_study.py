"""The paper's simulation study (section 5)."""

from concurrent.futures import Executor

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcredit._checks import require_whole
from jaxcredit._errors import InputError, warn
from jaxcredit._files import PathLike
from jaxcredit._memory import require_memory
from jaxcredit._types import Array, Scalar
from jaxcredit.inference._ascent import Status
from jaxcredit.inference._devices import lanes_for
from jaxcredit.inference._objective import with_derivatives
from jaxcredit.inference._replicate import replicate
from jaxcredit.inference._study import Study
from jaxcredit.numerics.fourier import make_grid
from jaxcredit.numerics.padding import padded_length
from jaxcredit.panel import _search, _statistics, _whittle
from jaxcredit.panel._model import ARFIMA
from jaxcredit.panel._statistics import KINDS
from jaxcredit.panel._whittle import Panel, Spec

TRUTH = {"ar": 0.6, "d": 0.1, "ma": 0.3, "slope": 1.0}
# Unit, date and type, counted from one.
EVENTS = [
    *((unit, date, "AO") for unit in (5, 15) for date in (50, 100)),
    *((unit, date, "IO") for unit in (8, 12) for date in (120, 180)),
    *((unit, 130, "LS") for unit in (10, 13)),
]

_patterns = eqx.filter_jit(_statistics.patterns_of)
_LARGEST = (25, 320)  # of the paper's sizes. Smaller ones are padded to it, so that one program serves all three
_SLOTS = 4
_MEMORY = 128  # 0.6 to this power is nothing


def study(
    *,
    units: int = 15,
    length: int = 280,
    contamination: float = 10.0,
    critical_value: float | None = 4.0,
    replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """One size of the paper's Tables 1 and 2: simulate panels with ten events, find them, and refit.

    `contamination` is the size of each event. With `critical_value=None` each panel's is calibrated on its raw fit.
    The standard errors are from the expected information.
    """
    require_whole(units, "units", 15 if contamination else 1)
    require_whole(length, "length", 200 if contamination else 32)
    if not np.isfinite(contamination) or not (critical_value is None or critical_value >= 2):
        raise InputError("contamination must be finite, and critical_value 2 or more.")
    require_whole(replicates, "replicates", 1)
    require_memory(500 * (units * length + replicates), "This study", "fewer units, dates or replicates")
    critical = None if critical_value is None else np.array(float(critical_value))
    estimates, errors, outcomes = replicate(
        detect_simulated,
        replicates,
        blank_panel(units, length, contamination),
        _whittle.make_spec((1, 1), None, False, False, 1),
        critical,
        bool(contamination),
        seed=seed,
        batch_size=lanes_for(1),
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    tables = (pd.DataFrame(each, columns=list(TRUTH)) for each in (estimates, errors))
    title = f"Panel events, {units} units by {length} dates, contamination {contamination:g}"
    result = Study(title, pd.Series(TRUTH), next(tables), next(tables), pd.DataFrame(outcomes))
    warn(*result._concerns())
    return result


def _truth() -> ARFIMA:
    return ARFIMA(TRUTH["ar"], TRUTH["d"], TRUTH["ma"])


def planted(units: int, length: int, size: float) -> np.ndarray:
    patterns, effects = np.asarray(_patterns(_truth(), max(length, _LARGEST[1]), 3)), np.zeros((units, length))
    for unit, date, kind in EVENTS if size else ():
        effects[unit - 1, date - 1 :] += size * patterns[KINDS.index(kind), : length - date + 1]
    return effects


def blank_panel(units: int, length: int, size: float) -> Panel:
    """A padded panel that holds only the planted events."""
    shape = np.maximum((units, padded_length(length)), _LARGEST)
    effects = np.pad(planted(units, length, size), ((0, shape[0] - units), (0, shape[1] - length)))
    return Panel(effects, None, None, length * 1.0 * (np.arange(shape[0]) < units), make_grid(length, shape[1]))


def simulate_panel(key: PRNGKeyArray, blank: Panel) -> Panel:
    (units, length), (error_key, key) = blank.values.shape, jr.split(key)
    normals, live = jr.normal(key, (units, length + 1)), (blank.cells > 0)[:, None] & blank.grid.live
    values = normals[:, :1] + TRUTH["slope"] * normals[:, 1:] + _truth()._simulate(error_key, units, length, _MEMORY)
    return blank._replace(values=live * values + blank.values, regressors=(live * normals[:, 1:])[:, None])


def detect_simulated(
    key: PRNGKeyArray, blank: Panel, spec: Spec, critical: Scalar | None, contaminated: bool
) -> tuple[Array, Array, dict[str, Array]]:
    panel, grid, cells = simulate_panel(key, blank), blank.grid, blank.cells.sum()
    units = cells / grid.length
    if critical is None:
        model = spec.model(_whittle.fit_panel(panel, spec, 0.0).point)
        critical = _statistics.critical_value(jr.fold_in(key, 2), model, grid.live, 3, cells, cells - units, 0.05)
    found, (events, *_), _, _ = _search.search(panel, spec, critical, 3, _SLOTS)

    logs, slopes = with_derivatives(lambda point: jnp.log(spec.model(point)._shape(grid.angles)), found.point)
    slopes -= slopes @ grid.counts[:, None] / grid.counts.sum()
    variances = jnp.diagonal(jnp.linalg.inv(units * (slopes * grid.counts / 2) @ slopes.T))
    weights = grid.counts / grid.length * jnp.exp(-logs)
    information = _whittle.slope_information(_whittle.to_sample(panel, None), weights, found.sigma).sum()

    outcomes = {
        "converged": found.status == Status.CONVERGED,
        "events": events.active.sum(),
        "any_event": events.active.any(),
    }
    for name in KINDS[:3] if contaminated else ():
        hits = [
            (events.active & (events.date == date - 1) & (events.kind == KINDS.index(kind)))[unit - 1].any()
            for unit, date, kind in EVENTS
            if kind == name
        ]
        outcomes[f"{name}_typed_right"] = jnp.mean(jnp.array(hits, dtype=float))
    return jnp.append(found.point, found.slopes[0]), jnp.sqrt(jnp.append(variances, 1 / information)), outcomes
