"""A fitted panel regression."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import IdentificationWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit.inference import Fit
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.padding import pad
from jaxcredit.panel._data.seasons import Seasons
from jaxcredit.panel._data.series import PanelData, aligned_regressors
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._model.arfima import LARGEST_D, largest_root

_NEAR_UNIT_ROOT = 0.97


class PanelFit(Fit):
    """A fitted panel regression with ARFIMA errors.

    `observations` counts cells. `model.sigma` is the root mean square over units. `cov_params` also takes "paper", for
    the paper's formulas; its "sandwich" allows for correlation between units, and is the default under robust errors.

    Attributes:
        series: The series that were fitted, one column a unit.
        regressors: By name: a series common to all units, or a table like `series`.
        slopes: One row a unit; the rows are equal if the slopes are common.
        sigma: Each unit's innovation deviation.
    """

    series: pd.DataFrame
    regressors: dict[str, Any]
    slopes: pd.DataFrame
    sigma: pd.Series
    _power: np.ndarray
    _cautions: tuple[str, ...]
    _seasons: Seasons | None = None
    _volatility: pd.DataFrame | None = None

    @property
    def errors(self) -> str:
        """The kind of the errors: "paper" or "robust"."""
        return "paper" if self._volatility is None else "robust"

    @property
    def volatility(self) -> pd.DataFrame:
        """The innovations' deviation by date and unit. Under the paper's errors it is `sigma` on every date."""
        return (0 * self.series + self.sigma if self._volatility is None else self._volatility).where(
            self.series.notna()
        )

    @property
    def seasonal(self) -> pd.DataFrame:
        """Each unit's seasonal pattern by date; zero if the fit has none."""
        return self._pattern(self.series.index, 0)

    @property
    def order(self) -> tuple[int, int]:
        return len(self.model.ar), len(self.model.ma)

    @property
    def unit_effects(self) -> pd.Series:
        """Each unit's mean, net of the regressors and seasons."""
        return (self.series - self.seasonal - self._explained(self._data)).mean().rename("unit_effect")

    def predictions(self) -> pd.DataFrame:
        """The regression's part of each series, xβ + μ, with any seasonal pattern."""
        return self._explained(self._data) + self.seasonal + self.unit_effects

    def residuals(self) -> pd.DataFrame:
        """The rest, which follows the ARFIMA process."""
        return self.series - self.predictions()

    def spectrum(self) -> pd.DataFrame:
        """The residuals' pooled periodogram beside the fitted spectral density, by frequency in radians."""
        frequencies = 2 * np.pi * np.arange(1, len(self._power) + 1) / len(self.series)
        columns = {
            "periodogram": self._power * float(self.model.sigma) ** 2 / (2 * np.pi),
            "fitted": np.asarray(self.model.spectral_density(pad(frequencies, 1.0)))[: len(frequencies)],
        }
        return pd.DataFrame(columns, pd.Index(frequencies, name="frequency"))

    def statistics(self, *, covariance: str = "exact", temporary_changes: bool = False) -> pd.DataFrame:
        """The size and t of each type of event at every date, one at a time: `statistics()["t", "LS"]`.

        `covariance="circulant"` gives the paper's, in which a series' two ends touch. NaN marks a missing cell, or a
        type that cannot be told from the mean or from a spike there.
        """
        require_choice(covariance, "covariance", ("exact", "circulant"))
        residuals, kinds = self.residuals().to_numpy().T, event_statistics.KINDS[: 3 + temporary_changes]
        if covariance == "circulant" and self.errors == "robust":
            raise InputError('The circulant statistics need errors="paper". Use covariance="exact".')
        panel = PanelData(self.residuals(), {}, ()).arrays()
        if covariance == "exact":
            roots = None if self._volatility is None else pad((self.sigma / self._volatility).to_numpy(), 1.0).T
            found = event_statistics.exact_statistics(
                self.model, panel.values, panel.seen, panel.grid.live, len(kinds), roots
            )
        elif panel.seen is None:
            found = event_statistics.circulant_statistics(self.model, residuals, len(kinds))
        else:
            raise InputError('The circulant statistics need a panel with no missing cells. Use covariance="exact".')
        sizes, scores = (each[..., : len(self.series)] for each in on_host(found))
        values = np.stack([sizes, scores / self.sigma.to_numpy()[:, None, None]]).transpose(3, 0, 2, 1)
        columns = pd.MultiIndex.from_product(
            [["size", "t"], kinds, self.series.columns], names=["statistic", "type", "unit"]
        )
        return pd.DataFrame(values.reshape(len(values), -1), self.series.index, columns).sort_index(
            axis=1, level=[0, 1], sort_remaining=False
        )

    def forecast(self, steps: int = 10, regressors: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The coming values by date and unit, at the estimated parameters, given the regressors' future values.

        The interval is normal, at each unit's latest `volatility`.
        """
        require_whole(steps, "steps", 1, 10_000)
        require_fraction(alpha, "alpha")
        future = pd.DataFrame(0.0, calendars.following(self.series.index, steps), self.series.columns)
        given = aligned_regressors(regressors, future, future.index)
        if isinstance(regressors, np.ndarray | list) and len(given) == len(self.regressors):
            given = dict(zip(self.regressors, given.values(), strict=True))
        if set(given) != set(self.regressors) or any(values.isna().to_numpy().any() for values in given.values()):
            names = listing(self.regressors) or "none"
            raise InputError(f"The forecast needs the fit's regressors ({names}) on all its {steps} dates.")
        ordered = {name: given[name] for name in self.regressors}
        ahead = [on_host(self.model.forecast(column, steps, 0.0)) for column in self.residuals().to_numpy().T]
        mean = (
            self._explained(PanelData(future, ordered, ()))
            + self._pattern(future.index, len(self.series))
            + self.unit_effects
            + np.array([each.mean for each in ahead]).T
        )
        latest = self.volatility.ffill().to_numpy()[-1]
        errors = np.array([each.std_error for each in ahead]).T * latest / float(self.model.sigma)
        reach, index = (
            special.ndtri(1 - alpha / 2) * errors,
            pd.MultiIndex.from_product([future.index, future.columns.rename("unit")]),
        )
        columns = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
        return pd.DataFrame({name: values.to_numpy().ravel() for name, values in columns.items()}, index)

    @property
    def _data(self) -> PanelData:
        return PanelData(self.series, self.regressors, self._cautions, self._seasons)

    @property
    def _usual_kind(self) -> str:
        return "hessian" if self.errors == "paper" else "sandwich"

    def _pattern(self, index: pd.Index, first_row: int) -> pd.DataFrame:
        return pd.DataFrame(
            0.0 if self._seasons is None else self._seasons.at(index, first_row), index, self.series.columns
        )

    def _explained(self, data: PanelData) -> pd.DataFrame:
        return pd.DataFrame(np.einsum("nrt,nr->tn", data.design(), self.slopes), data.series.index, data.series.columns)

    def _set_aside(self) -> str:
        return "Its roots nearly cancel and its gain is not decisive, so it is set aside; but d and ar are uncertain."

    def _title(self) -> str:
        (p, q), index = self.order, self.series.index
        on = f" on {listing(self.regressors)}" if self.regressors else ""
        dates = calendars.span(index[0], index[-1])
        on += "" if self._seasons is None else f" with a seasonal cycle of {self._seasons.period:.4g} dates"
        return f"ARFIMA({p}, d, {q}) regression of {plural(len(self.sigma), 'unit')}{on}, {dates}"

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = [*self._data.concerns(), *super()._concerns()]
        ar, ma = np.asarray(self.model.ar), np.asarray(self.model.ma)
        # The growth of the spectrum toward its lowest frequency, in the units of d; a random walk has 1.
        lowest = 2 * np.pi / len(self.series)
        ends = np.log(np.asarray(self.model.spectral_density([lowest, np.pi / 2])))
        steep = (ends[0] - ends[1]) / (2 * np.log(np.sqrt(2) / lowest)) > 0.75
        if steep or self.model.d > LARGEST_D - 1e-3 or largest_root(ar) > max(_NEAR_UNIT_ROOT, largest_root(ma) + 0.05):
            concerns.append(
                IdentificationWarning(
                    "The fitted errors are at the edge of stationarity, like a random walk. Level shifts can cause "
                    "that; otherwise use differences, or --prices (log_returns) for prices."
                )
            )
        return concerns
