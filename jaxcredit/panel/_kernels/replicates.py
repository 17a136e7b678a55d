"""One replicate of the paper's study: draw a panel, and search it."""

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Status, with_derivatives
from jaxcredit.panel._kernels import event_search, event_statistics, whittle
from jaxcredit.panel._kernels.event_statistics import KINDS
from jaxcredit.panel._kernels.volatility import Common
from jaxcredit.panel._kernels.whittle import Panel, Spec
from jaxcredit.panel._model.arfima import ARFIMA

TRUTH = {"ar": 0.6, "d": 0.1, "ma": 0.3, "slope": 1.0}

# Unit, date and type, counted from one.
EVENTS = [
    *((unit, date, "AO") for unit in (5, 15) for date in (50, 100)),
    *((unit, date, "IO") for unit in (8, 12) for date in (120, 180)),
    *((unit, 130, "LS") for unit in (10, 13)),
]
_SLOTS = 4
_MEMORY = 128  # 0.6 to this power is nothing


def true_process() -> ARFIMA:
    return ARFIMA(TRUTH["ar"], TRUTH["d"], TRUTH["ma"])


def simulate_panel(key: PRNGKeyArray, blank: Panel) -> Panel:
    (units, length), (error_key, key) = blank.values.shape, jr.split(key)
    normals, live = jr.normal(key, (units, length + 1)), (blank.cells > 0)[:, None] & blank.grid.live
    values = (
        normals[:, :1] + TRUTH["slope"] * normals[:, 1:] + true_process()._simulate(error_key, units, length, _MEMORY)
    )
    return blank._replace(values=live * values + blank.values, regressors=(live * normals[:, 1:])[:, None])


def detect_simulated(
    key: PRNGKeyArray, blank: Panel, spec: Spec, critical: Scalar | None, contaminated: bool, robust: bool = False
) -> tuple[Array, Array, dict[str, Array]]:
    panel, grid, cells = simulate_panel(key, blank), blank.grid, blank.cells.sum()
    units = cells / grid.length
    if critical is None:
        model = spec.model(whittle.fit_panel(panel, spec, 0.0).point)
        critical = event_statistics.critical_value(jr.fold_in(key, 2), model, grid.live, 3, cells, cells - units, 0.05)
    common = Common(jnp.zeros((len(blank.cells), 0)), blank.cells > 0) if robust else None
    found, (events, *_), *_ = event_search.search(panel, spec, critical, 3, _SLOTS, common)

    logs, slopes = with_derivatives(lambda point: jnp.log(spec.model(point)._shape(grid.angles)), found.point)
    slopes -= slopes @ grid.counts[:, None] / grid.counts.sum()
    variances = jnp.diagonal(jnp.linalg.inv(units * (slopes * grid.counts / 2) @ slopes.T))
    weights = grid.counts / grid.length * jnp.exp(-logs)
    information = whittle.slope_information(whittle.to_sample(panel, None), weights, found.sigma).sum()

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
