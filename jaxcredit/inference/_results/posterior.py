"""Draws from a posterior, with their diagnostics."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_fraction
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import ConfigurationError, ConvergenceWarning, JaxcreditWarning, listing, plural
from jaxcredit._base.types import Array
from jaxcredit.inference._model.parameter_map import ParameterMap, entry_names, replace_fields
from jaxcredit.inference._results.result import Result, format_table

ENOUGH_ESS, GOOD_R_HAT = 400, 1.01
KEPT_PATHS = 200


class StatePaths(NamedTuple):
    """The latent states that go with some of a posterior's draws."""

    dates: pd.Index
    draws: np.ndarray  # their numbers
    values: dict[str, np.ndarray]  # with axes (chain, draw, date, ...)


class Posterior(Result):
    """Draws of a model's parameters from several chains.

    Attributes:
        model: The model at the posterior means.
        draws: For each field, an array with axes (chain, draw, ...).
        diverging: Which draws ended a divergent trajectory.
        ess: The bulk effective sample size of each parameter; NaN for a fixed one.
        r_hat: The rank-normalised split R-hat of each parameter; NaN for a fixed one.
    """

    model: Any
    draws: dict[str, np.ndarray]
    diverging: np.ndarray
    ess: pd.Series
    r_hat: pd.Series
    _paths: StatePaths | None = eqx.field(default=None, kw_only=True)

    @property
    def params(self) -> pd.Series:
        """Posterior means."""
        return self.to_frame().mean().rename("estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Posterior standard deviations; NaN for a fixed parameter."""
        return self._free_draws().std().reindex(self.ess.index).rename("std_error")

    @property
    def converged(self) -> bool:
        """Whether the chains agree and hold enough effective draws."""
        return self._poorly_mixed().empty

    def cov_params(self) -> pd.DataFrame:
        return self._free_draws().cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals of probability 1 − alpha."""
        require_fraction(alpha, "alpha")
        return (
            self.to_frame().quantile([alpha / 2, 1 - alpha / 2], interpolation="nearest").set_axis(["lower", "upper"]).T
        )

    def table(self) -> pd.DataFrame:
        """Each parameter's mean, standard deviation, 95% interval and diagnostics."""
        return pd.concat([self.params, self.std_errors, self.conf_int(), self.ess.round(), self.r_hat], axis=1)

    def to_frame(self) -> pd.DataFrame:
        """One row a draw and one column a parameter."""
        chains, draws = self.diverging.shape
        columns = {
            name: column
            for field, values in self.draws.items()
            for name, column in zip(
                entry_names(field, values.shape[2:]), values.reshape(chains * draws, -1).T, strict=True
            )
        }
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(columns, index)[self.ess.index].rename_axis(columns="parameter")

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and an `xarray.DataTree` under 1.x.

        A model's latent states are in the group `states`, by chain, draw and date, for about 200 evenly spaced draws.
        """
        try:
            import arviz
            import xarray
        except ImportError:
            raise ConfigurationError("to_arviz() needs ArviZ: pip install arviz") from None
        groups = {"posterior": dict(self.draws), "sample_stats": {"diverging": self.diverging}}
        dims = {name: [f"{name}_{axis}" for axis in range(1, draws.ndim - 1)] for name, draws in self.draws.items()}
        coords = {
            dim: np.arange(1, size + 1)
            for name, draws in self.draws.items()
            for dim, size in zip(dims[name], draws.shape[2:], strict=True)
        }
        older = arviz.__version__.startswith("0.")
        data = (
            arviz.from_dict(**groups, dims=dims, coords=coords)
            if older
            else arviz.from_dict(groups, dims=dims, coords=coords)
        )
        if (states := self._states(xarray)) is not None and older:
            data.add_groups({"states": states})
        elif states is not None:
            data["states"] = states
        return data

    def _states(self, xarray: Any) -> Any:
        if self._paths is None:
            return None
        dates, draws, values = self._paths
        coords = {
            "chain": np.arange(len(self.diverging)),
            "draw": draws,
            "date": calendars.timestamps(dates).to_numpy(),
        }
        coords |= {f"{name}_1": np.arange(1, each.shape[3] + 1) for name, each in values.items() if each.ndim > 3}
        axes = {name: ("chain", "draw", "date", f"{name}_1")[: each.ndim] for name, each in values.items()}
        return xarray.Dataset({name: (axes[name], each) for name, each in values.items()}, coords)

    def _free_draws(self) -> pd.DataFrame:
        return self.to_frame().loc[:, self.ess.notna()]

    def _poorly_mixed(self) -> pd.Index:
        return self.ess.index[self.ess.notna() & ~((self.ess >= ENOUGH_ESS) & (self.r_hat <= GOOD_R_HAT))]

    def _title(self) -> str:
        return f"{type(self.model).__name__}, posterior"

    def _paragraphs(self) -> list[str]:
        chains, draws = self.diverging.shape
        return [f"{self._title()}\n{plural(chains, 'chain')} of {plural(draws, 'draw')}", format_table(self.table())]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns: list[JaxcreditWarning] = []
        if not (poor := self._poorly_mixed()).empty:
            concerns.append(
                ConvergenceWarning(
                    f"The chains mixed poorly for {listing(poor)}: the least ESS is {self.ess.min():.0f} "
                    f"({ENOUGH_ESS} wanted) and the largest R-hat {self.r_hat.max():.3f} ({GOOD_R_HAT} wanted). "
                    "Run more warm-up and more draws."
                )
            )
        if count := int(self.diverging.sum()):
            concerns.append(
                ConvergenceWarning(
                    f"{plural(count, 'draw')} diverged, so part of the posterior may be missed. "
                    "Raise target_acceptance, or use tighter priors."
                )
            )
        return concerns


def posterior_fields(
    parameter_map: ParameterMap, model: Any, entries: Float[np.ndarray, "chain draw entry"]
) -> dict[str, Any]:
    """The `model`, `draws`, `ess` and `r_hat` of a posterior, from draws of a layout's entries."""
    ends = np.cumsum([len(block.positions) for block in parameter_map.blocks])
    draws = {
        block.name: part.reshape(*entries.shape[:2], *block.shape)
        for block, part in zip(parameter_map.blocks, np.split(entries, ends[:-1], axis=-1), strict=True)
    }
    moving = ~parameter_map.fixed
    ess, r_hat = np.full((2, len(moving)), np.nan)
    ess[moving], r_hat[moving] = _diagnose(entries[..., moving])
    ess[moving & ~np.isfinite(ess + r_hat)] = 0.0  # a chain that never moved
    index = pd.Index(parameter_map.names, name="parameter")
    return {
        "model": replace_fields(model, {name: jax.device_put(each.mean(axis=(0, 1))) for name, each in draws.items()}),
        "draws": draws,
        "ess": pd.Series(ess, index, name="ess"),
        "r_hat": pd.Series(r_hat, index, name="r_hat"),
    }


@cached_jit
def _diagnose(entries: Float[Array, "chain draw entry"]) -> tuple[Array, Array]:
    import blackjax  # importing it starts JAX's backend

    return blackjax.diagnostics.ess_bulk(entries), blackjax.diagnostics.rhat(entries)
