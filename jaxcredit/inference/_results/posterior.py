"""Draws from a posterior, with their diagnostics."""

from types import ModuleType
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
from jaxcredit.inference._model.fields import entry_names, replace_fields
from jaxcredit.inference._model.parameter_map import ParameterMap
from jaxcredit.inference._results.result import Result, format_table

# The limits that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) recommend for four chains.
ENOUGH_ESS = 400
GOOD_R_HAT = 1.01
KEPT_PATHS = 200  # of latent states, over all chains: enough for a band, without one path a draw to store


class StatePaths(NamedTuple):
    """The latent states that go with some of a posterior's draws. `Posterior.to_arviz` gives them with labels.

    Attributes:
        dates: The dates of the states.
        draws: The numbers, from 0, of the draws that have states. They are the same in every chain.
        values: By the state's name, a float32 array with the axes (chain, draw, date), and a further axis if there are
            several regimes or factors.
    """

    dates: pd.Index
    draws: np.ndarray
    values: dict[str, np.ndarray]


class Posterior(Result):
    """Draws of a model's parameters from several chains.

    Attributes:
        model: The model at the posterior means.
        draws: By field name, an array with the axes (chain, draw) and then the field's own, in the model's own units.
        diverging: A boolean array by chain and draw, true where NUTS's trajectory diverged.
        ess: A Series of each parameter's bulk effective sample size: how many independent draws its draws are worth.
            At least 400 is wanted. It is NaN for a fixed parameter.
        r_hat: A Series of each parameter's rank-normalised split R-hat, which is near 1 if the chains agree. At most
            1.01 is wanted. It is NaN for a fixed parameter.
    """

    model: Any
    draws: dict[str, np.ndarray]
    diverging: np.ndarray
    ess: pd.Series
    r_hat: pd.Series
    _paths: StatePaths | None = eqx.field(default=None, kw_only=True)

    @property
    def params(self) -> pd.Series:
        """The posterior means in the model's own units, as a Series by parameter."""
        return self.to_frame().mean().rename("estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The posterior standard deviations, as a Series by parameter; NaN for a fixed parameter."""
        return free_draws(self).std().reindex(self.ess.index).rename("std_error")

    @property
    def converged(self) -> bool:
        """Whether every free parameter has an effective sample size of at least 400, and an R-hat of at most 1.01."""
        return self._poorly_mixed().empty

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance.

        Returns:
            A square table with the free parameters as its index and its columns, in the model's own units.
        """
        return free_draws(self).cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals, from the quantiles of the draws.

        Args:
            alpha: The posterior probability outside an interval: 0.05 gives 95% intervals.

        Returns:
            A table by parameter with the columns `lower` and `upper`, in the model's own units.
        """
        require_fraction(alpha, "alpha")
        quantiles = self.to_frame().quantile([alpha / 2, 1 - alpha / 2], interpolation="nearest")
        return quantiles.set_axis(["lower", "upper"]).T

    def table(self) -> pd.DataFrame:
        """Each parameter's posterior in brief, with its diagnostics.

        Returns:
            A table by parameter. In the model's own units it has `estimate`, the posterior mean; `std_error`, the
            posterior standard deviation; and `lower` and `upper`, the 95% credible interval. Then come `ess`, the
            effective sample size, and `r_hat`, which is near 1 if the chains agree.
        """
        return pd.concat([self.params, self.std_errors, self.conf_int(), self.ess.round(), self.r_hat], axis=1)

    def to_frame(self) -> pd.DataFrame:
        """All the draws as one table.

        Returns:
            A table indexed by (chain, draw), both from 0, with one column a parameter, in the model's own units.
        """
        chains, draws = self.diverging.shape
        columns: dict[str, np.ndarray] = {}
        for field, values in self.draws.items():
            names = entry_names(field, values.shape[2:])
            columns.update(zip(names, values.reshape(chains * draws, -1).T, strict=True))
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(columns, index)[self.ess.index].rename_axis(columns="parameter")

    def to_arviz(self) -> Any:
        """The posterior in ArviZ's form, for its plots and diagnostics.

        Returns:
            An `InferenceData` under ArviZ 0.x, and an `xarray.DataTree` under 1.x. The group `posterior` has the draws,
            and `sample_stats` has `diverging`. If the model has latent states, the group `states` has them by chain,
            draw and date, for about 200 evenly spaced draws.

        Raises:
            ConfigurationError: If ArviZ is not installed.
        """
        try:
            import arviz
            import xarray
        except ImportError:
            raise ConfigurationError("to_arviz() needs ArviZ: pip install arviz") from None

        # A field's own axes are called transition_1, transition_2 and so on. They count from 1, as its entries do.
        dims = {}
        coords = {}
        for field, values in self.draws.items():
            sizes = {f"{field}_{axis}": size for axis, size in enumerate(values.shape[2:], start=1)}
            dims[field] = list(sizes)
            coords.update({dim: np.arange(1, size + 1) for dim, size in sizes.items()})

        groups = {"posterior": dict(self.draws), "sample_stats": {"diverging": self.diverging}}
        states = self._states(xarray)
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups, dims=dims, coords=coords)
            if states is not None:
                data.add_groups({"states": states})
        else:
            data = arviz.from_dict(groups, dims=dims, coords=coords)
            if states is not None:
                data["states"] = states
        return data

    def _states(self, xarray: ModuleType) -> Any:
        """The latent states as an `xarray.Dataset`, or None. The caller imports xarray, which is optional."""
        if self._paths is None:
            return None
        coords = {
            "chain": np.arange(len(self.diverging)),
            "draw": self._paths.draws,
            "date": calendars.timestamps(self._paths.dates).to_numpy(),
        }
        variables = {}
        for name, values in self._paths.values.items():
            axes = ["chain", "draw", "date"]
            if values.ndim > len(axes):
                axes.append(f"{name}_1")
                labels = list(getattr(self.model, "state_names", None) or ())  # a user's model may have them
                count = values.shape[-1]
                coords[f"{name}_1"] = np.array(labels) if len(labels) == count else np.arange(1, count + 1)
            variables[name] = (axes, values)
        return xarray.Dataset(variables, coords)

    def _poorly_mixed(self) -> pd.Index:
        well_mixed = (self.ess >= ENOUGH_ESS) & (self.r_hat <= GOOD_R_HAT)
        return self.ess.index[self.ess.notna() & ~well_mixed]

    def _title(self) -> str:
        return f"{type(self.model).__name__}, posterior"

    def _paragraphs(self) -> list[str]:
        chains, draws = self.diverging.shape
        return [f"{self._title()}\n{plural(chains, 'chain')} of {plural(draws, 'draw')}", format_table(self.table())]

    def _concerns(self) -> list[JaxcreditWarning]:
        messages = []
        poorly_mixed = self._poorly_mixed()
        if not poorly_mixed.empty:
            messages.append(
                f"The chains mixed poorly for {listing(poorly_mixed)}: the smallest effective sample size (ESS) is "
                f"{self.ess.min():.0f}, where at least {ENOUGH_ESS} is wanted, and the largest R-hat is "
                f"{self.r_hat.max():.3f}, where at most {GOOD_R_HAT} is wanted. Run more warm-up and more draws."
            )
        divergences = int(self.diverging.sum())
        if divergences:
            messages.append(
                f"{plural(divergences, 'draw')} diverged, so part of the posterior may be missed. "
                "Raise target_acceptance, or use tighter priors."
            )
        return [ConvergenceWarning(message) for message in messages]


def free_draws(posterior: Posterior) -> pd.DataFrame:
    """`to_frame` without the fixed parameters."""
    return posterior.to_frame().loc[:, posterior.ess.notna()]


def state_paths(posterior: Posterior) -> StatePaths | None:
    """The latent states, if the posterior has any."""
    return posterior._paths


def posterior_fields(
    parameter_map: ParameterMap, model: Any, entries: Float[np.ndarray, "chain draw entry"]
) -> dict[str, Any]:
    """The arguments `model`, `draws`, `ess` and `r_hat` of a `Posterior`, from draws of a parameter map's entries."""
    draws = parameter_map.unflatten(entries)
    means = {name: jax.device_put(values.mean(axis=(0, 1))) for name, values in draws.items()}

    free = ~parameter_map.fixed
    ess = np.full(len(free), np.nan)
    r_hat = np.full(len(free), np.nan)
    ess[free], r_hat[free] = _ess_and_r_hat(entries[..., free])
    ess[free & ~np.isfinite(ess + r_hat)] = 0.0  # a chain that never moved must not look like a fixed parameter

    index = pd.Index(parameter_map.names, name="parameter")
    return {
        "model": replace_fields(model, means),
        "draws": draws,
        "ess": pd.Series(ess, index, name="ess"),
        "r_hat": pd.Series(r_hat, index, name="r_hat"),
    }


@cached_jit
def _ess_and_r_hat(entries: Float[Array, "chain draw entry"]) -> tuple[Array, Array]:
    import blackjax  # here, because importing it starts JAX's backend

    return blackjax.diagnostics.ess_bulk(entries), blackjax.diagnostics.rhat(entries)
