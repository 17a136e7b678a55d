"""The Markov-switching log-linear autoregression for counts: its parameters, their checks, and its public methods.

The equations are computed elsewhere in this folder. `signal_terms` has the terms of η, and `count_laws` the law of a
count given η. `filtering` and `simulation` run them over time, and `stability` keeps a fit from exploding.
"""

from collections.abc import Collection
from typing import Literal, Self, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.checks import as_array, is_traced, require, require_choice, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._model import filtering, simulation
from jaxcredit.defaults._model.count_laws import LAWS, CountLaw, Link
from jaxcredit.defaults._model.records import ByDate, ByRegime, CountArrays, Covariates, Filtered, Simulated, Smoothed
from jaxcredit.defaults._model.stability import (
    CONTAGION_RANGE,
    PERSISTENCE_RANGE,
    SUM_RANGE,
    StableCoefficient,
    StableLags,
)
from jaxcredit.inference.internal_kernels import Power, Simplex, keyword_only, parameter, replace_fields
from jaxcredit.numerics.refusal import refuse_derivative
from jaxcredit.processes.internal import markov

Recursion = Literal["printed", "transposed"]

# The fields that have one row a regime.
REGIME_FIELDS = ("intercept", "persistence", "contagion", "effects", "dispersion", "later_contagion")

# φ is searched as 1 / φ, in which Poisson counts lie at a nearby bound and not at infinity.
_DISPERSION_CONSTRAINT = Power(exponent=-1.0, low=1e-3, high=1e5)

# The default priors are wide on the scale of a log intensity, so that they matter only where the data say little.
_PRIOR_STD_DEVS = {"intercept": 5, "effects": 10, "seasonal": 10, "switching": 2.5}
_LOG_DISPERSION_PRIOR_MEAN = 2
_LOG_DISPERSION_PRIOR_STD_DEV = 2

_NO_DERIVATIVE = (
    "Simulated counts and regimes are discrete, so they have no derivative. Differentiate log_likelihood or filter, "
    "or hold the simulated model and its covariates constant with jax.lax.stop_gradient."
)


class SwitchingCounts(eqx.Module):
    """Counts whose log intensity follows a different autoregression in each regime of a hidden Markov chain.

    On date t, let Y[t] be the count, X[t] the covariates, and e[t] the exposure relative to a typical date (1 if none
    is given). The regime S[t] follows a Markov chain with the transition matrix Γ. In regime j = S[t]:

        Y[t] ~ Poisson(λ[t]),   λ[t] = e[t] exp(η[t])
        η[t] = d[j] + a[j] η[t−1] + b[j] f[t−1] + β[j] · X[t]
        f[t] = log(1 + Y[t] / e[t])

    Without an exposure this is equation 2.1 of Berentsen, Bulla, Maruotti and Støve. A missing count is NaN: it adds
    nothing to the likelihood, and its one-step prediction stands in for it in f.

    The fields from `recursion` on are given by keyword. Those from `later_contagion` on extend the paper's model. Plain
    numbers and lists are accepted for arrays.

    Attributes:
        intercept: d, one a regime. Its length sets the number of regimes.
        persistence: a, one a regime: the weight of the last log intensity. A fit keeps `|a| < 1` and `|a + b| < 1`.
        contagion: b, one a regime: the weight of the last count. Where it is positive, defaults breed defaults.
        transition: Γ. Row i holds the probabilities of moving from regime i to each regime, and sums to 1.
        effects: β, with one row a regime and one column a covariate: the change in η for one unit of that covariate.
            None for a model without covariates.
        dispersion: φ, one a regime. It makes the counts negative binomial, with variance λ + λ² / φ (the paper's
            equation 5.1). None for Poisson counts.
        recursion: How the filter averages η over past regimes. "printed" is the paper's equation 3.4. "transposed"
            transposes the transition matrix in that equation, which reproduces the paper's tables.
        later_contagion: c, with one row a regime and one column for each lag l in `later_lags`. Each adds
            c[j, l] f[t−l] to η. The counts up to the longest lag then only start the filter.
        later_lags: The lags that `later_contagion` belongs to, in dates, from 2 up.
        seasonal: The weights of cos(ω t), sin(ω t), cos(2 ω t), sin(2 ω t) and so on, where ω = 2π / `period` and the
            first date has t = 0. Their weighted sum s[t] is added to η in every regime.
        period: The number of dates in a seasonal cycle, such as 12 for monthly counts.
        switching: w, with one row for each regime but the first, and one column a covariate. The probability of moving
            from regime i to regime j on date t is then proportional to Γ[i, j] exp(w[j] · X[t]), where w is zero for
            the first regime. So Γ holds where the covariates are zero.
        link: "log", as above; or "logit" for binomial counts. Then e is the number of firms, η is the log odds that one
            of them defaults, and f = log((Y + ½) / (e − Y + ½)). A dispersion makes such counts beta-binomial.

    Raises:
        InputError: If a field has the wrong shape, or a value that no model can have.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.defaults.SwitchingCounts(
        ...     intercept=[0.5, 0.3],
        ...     persistence=[-0.5, 0.4],
        ...     contagion=[-0.35, 0.5],
        ...     transition=[[0.95, 0.05], [0.05, 0.95]],
        ... )
        >>> model.expected_durations().round().tolist()
        [20.0, 20.0]
        >>> counts = model.simulate(jax.random.key(0), 390).counts
        >>> model.filter(counts).filtered.shape
        (390, 2)
    """

    intercept: ByRegime = parameter()
    persistence: ByRegime = parameter(StableCoefficient(*PERSISTENCE_RANGE, partner="contagion"))
    contagion: ByRegime = parameter(StableCoefficient(*CONTAGION_RANGE, partner="persistence"))
    transition: Float[Array, "regime regime"] = parameter(Simplex())
    effects: Float[Array, "regime covariate"] | None = parameter(default=None)
    dispersion: ByRegime | None = parameter(_DISPERSION_CONSTRAINT, default=None)
    recursion: Recursion = eqx.field(static=True, default="printed", kw_only=True)
    later_contagion: Float[Array, "regime lag"] | None = keyword_only(parameter(StableLags(*SUM_RANGE), default=None))
    later_lags: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, converter=tuple)
    seasonal: Float[Array, " wave"] | None = keyword_only(parameter(default=None))
    period: float = eqx.field(static=True, default=12.0, kw_only=True)
    switching: Float[Array, "regime-1 covariate"] | None = keyword_only(parameter(default=None))
    link: Link = eqx.field(static=True, default="log", kw_only=True)

    def __post_init__(self) -> None:
        """Give numbers and flat lists the axes that they leave out."""
        for name in ("intercept", "persistence", "contagion", "dispersion"):
            if getattr(self, name) is not None:
                setattr(self, name, jnp.atleast_1d(as_array(getattr(self, name), name)))
        self.transition = jnp.atleast_2d(as_array(self.transition, "transition"))
        self.effects = _as_matrix(self.effects, "effects", rows=self.regimes)
        self.later_contagion = _as_matrix(self.later_contagion, "later_contagion", rows=self.regimes)
        self.switching = _as_matrix(self.switching, "switching", rows=self.regimes - 1)

    def __check_init__(self) -> None:
        if self.switching is not None and (self.effects is None or self.regimes == 1):
            raise InputError(
                "switching needs two or more regimes, and effects for the same covariates. The effects may be 0."
            )
        given_together = (self.later_contagion is not None) == bool(self.later_lags)
        if not given_together or any(lag < 2 for lag in self.later_lags):
            raise InputError("Give later_contagion and later_lags together, with lags from 2 up.")
        require_choice(self.link, "link", get_args(Link))
        for name, shape in self._required_shapes().items():
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise InputError(f"With {self.regimes} regimes {name} must have shape {shape}, not {value.shape}.")
            require(value, np.isfinite, f"{name} must be finite")
        markov.require_transition(self.transition)
        require(self.dispersion, lambda values: values > 0, "dispersion must be positive")
        require_choice(self.recursion, "recursion", get_args(Recursion))

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return self.intercept.shape[-1]

    def stationary_distribution(self) -> ByRegime:
        """The long-run share of dates in each regime. With `switching`, it holds where the covariates are zero.

        Returns:
            One probability a regime: the δ with δ Γ = δ.
        """
        return markov.stationary_distribution(self.transition)

    def expected_durations(self) -> ByRegime:
        """How long each regime lasts on average. With `switching`, this holds where the covariates are zero.

        Returns:
            For each regime j, 1 / (1 − Γ[j, j]), in dates.
        """
        return markov.expected_durations(self.transition)

    def log_likelihood(self, counts: Array, covariates: Array | None = None, exposure: Array | None = None) -> Scalar:
        """The quasi-log-likelihood that the filter gives (the paper's equation 3.10).

        It is exact if there is one regime, or if every persistence is zero.

        Args:
            counts: One whole number a date, as an array, a list or a pandas Series; NaN where it is missing.
            covariates: One row a date and one column a covariate. Give them exactly when the model has `effects`.
            exposure: One positive number a date, used as it is: the size relative to a typical date, or under the
                logit link the number of firms.

        Returns:
            A scalar: the sum over the dates of each count's log probability, given the earlier counts.
        """
        return self.log_likelihood_terms(counts, covariates, exposure).sum()

    def log_likelihood_terms(
        self, counts: Array, covariates: Array | None = None, exposure: Array | None = None
    ) -> ByDate:
        """Each date's term of the quasi-log-likelihood.

        Args:
            counts: One whole number a date, as an array, a list or a pandas Series; NaN where it is missing.
            covariates: One row a date and one column a covariate. Give them exactly when the model has `effects`.
            exposure: One positive number a date, used as it is: the size relative to a typical date, or under the
                logit link the number of firms.

        Returns:
            Each count's log probability, given the earlier counts. It is zero where the count is missing, and on the
            first dates up to the longest of `later_lags`.
        """
        return filtering.run_filter(self, self._checked(counts, covariates, exposure)).log_likelihood

    def filter(self, counts: Array, covariates: Array | None = None, exposure: Array | None = None) -> Filtered:
        """Infer each date's regime from the counts up to that date.

        Args:
            counts: One whole number a date, as an array, a list or a pandas Series; NaN where it is missing.
            covariates: One row a date and one column a covariate. Give them exactly when the model has `effects`.
            exposure: One positive number a date, used as it is: the size relative to a typical date, or under the
                logit link the number of firms.

        Returns:
            A record of the regimes' `predicted` and `filtered` probabilities, with one row a date; the one-step
            prediction of each count, as `intensity`; and the `log_likelihood`.
        """
        return filtering.filter_counts(self, self._checked(counts, covariates, exposure))

    def smooth(self, counts: Array, covariates: Array | None = None, exposure: Array | None = None) -> Smoothed:
        """Infer each date's regime from the whole series.

        Args:
            counts: One whole number a date, as an array, a list or a pandas Series; NaN where it is missing.
            covariates: One row a date and one column a covariate. Give them exactly when the model has `effects`.
            exposure: One positive number a date, used as it is: the size relative to a typical date, or under the
                logit link the number of firms.

        Returns:
            A record of the regimes' `smoothed` probabilities, with one row a date; each date's fitted count, as
            `intensity`; and the mean fitted count in each regime, as `regime_means`.
        """
        return filtering.smooth_counts(self, self._checked(counts, covariates, exposure))

    def relabel(self, counts: Array, covariates: Array | None = None, exposure: Array | None = None) -> Self:
        """Put the regimes in order of their mean fitted count on these data, lowest first.

        Args:
            counts: One whole number a date, as an array, a list or a pandas Series; NaN where it is missing.
            covariates: One row a date and one column a covariate. Give them exactly when the model has `effects`.
            exposure: One positive number a date, used as it is: the size relative to a typical date, or under the
                logit link the number of firms.

        Returns:
            A model with the same likelihood, and its regimes in that order.
        """
        return self._permuted(jnp.argsort(self.smooth(counts, covariates, exposure).regime_means))

    def log_prior(self, shared: Collection[str] = ()) -> Scalar:
        """The default prior for sampling the posterior.

        Each intercept is N(0, 5²), each effect and seasonal weight N(0, 10²), each entry of `switching` N(0, 2.5²),
        and the log of each dispersion N(2, 2²). Persistence and contagion are uniform over the stable region, and each
        row of the transition matrix is uniform over the probabilities that sum to 1.

        Args:
            shared: The names of fields that are the same in every regime. The prior counts each of them once.

        Returns:
            The log density at this model's parameters, up to a constant.
        """

        def distinct_values(name: str) -> Array:
            values = getattr(self, name)
            return values[:1] if name in shared else values

        total = jnp.zeros(())
        for name, std_dev in _PRIOR_STD_DEVS.items():
            if getattr(self, name) is not None:
                total -= jnp.sum((distinct_values(name) / std_dev) ** 2) / 2
        if self.dispersion is not None:
            log_phi = jnp.log(distinct_values("dispersion"))
            standardized = (log_phi - _LOG_DISPERSION_PRIOR_MEAN) / _LOG_DISPERSION_PRIOR_STD_DEV
            total -= jnp.sum(standardized**2 / 2 + log_phi)  # a log-normal density has the factor 1 / φ
        return total

    def simulate(
        self, key: PRNGKeyArray, length: int, covariates: Array | None = None, exposure: Array | None = None
    ) -> Simulated:
        """Draw a series from the model itself, with none of the filter's approximation.

        The series starts as the filter does: from the stationary distribution, and from the long-run level of η.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            length: The number of dates.
            covariates: One row a date and one column a covariate. Give them exactly when the model has `effects`.
            exposure: One positive number a date, used as it is: the size relative to a typical date, or under the
                logit link the number of firms.

        Returns:
            A record with one value a date: the `counts`, the `regimes` (numbered from zero), and the `intensity`, which
            is the mean of the law that each count was drawn from.

        Raises:
            InputError: If it is differentiated, since counts and regimes are discrete.
        """
        require_whole(length, "length", 1)
        arrays = self._checked(np.zeros(length), covariates, exposure)
        model, arrays = refuse_derivative((self, arrays), _NO_DERIVATIVE)
        return simulation.simulate_series(model, key, length, arrays.covariates, arrays.exposure)

    @property
    def _law(self) -> CountLaw:
        return LAWS[self.link]

    @property
    def _presample(self) -> int:
        """The number of first dates that only supply lagged counts, and stay out of the likelihood."""
        return max(self.later_lags, default=0)

    def _observations(self, counts: ByDate, *_: Array | None) -> Int[Array, ""]:
        """How many counts are in the likelihood, for `inference`.

        It would otherwise count the terms that are not zero, and miss a count that the model finds all but certain.
        """
        if is_traced(counts):
            return jnp.sum(~jnp.isnan(counts[self._presample :]))
        return np.sum(~np.isnan(np.asarray(counts)[self._presample :]))

    def _regime_fields(self) -> dict[str, Array]:
        """The fields with one row a regime that this model has, by name."""
        return {name: getattr(self, name) for name in REGIME_FIELDS if getattr(self, name) is not None}

    def _permuted(self, order: Int[Array, " regime"]) -> Self:
        """The same model with new labels: its regime j is this one's regime `order[j]`."""
        fields = {name: values[order] for name, values in self._regime_fields().items()}
        fields["transition"] = self.transition[order][:, order]
        if self.switching is not None:
            # These slopes are relative to the first regime, and the new order may put another one first.
            slopes = jnp.pad(self.switching, ((1, 0), (0, 0)))[order]
            fields["switching"] = slopes[1:] - slopes[0]
        return replace_fields(self, fields)

    def _required_shapes(self) -> dict[str, tuple[int, ...]]:
        regimes = self.regimes
        covariates = 0 if self.effects is None else self.effects.shape[-1]
        return {
            "intercept": (regimes,),
            "persistence": (regimes,),
            "contagion": (regimes,),
            "transition": (regimes, regimes),
            "dispersion": (regimes,),
            "effects": (regimes, covariates),
            "later_contagion": (regimes, len(self.later_lags)),
            "switching": (regimes - 1, covariates),
            "seasonal": (0 if self.seasonal is None else self.seasonal.size,),
        }

    def _checked(self, counts: Array, covariates: Array | None, exposure: Array | None) -> CountArrays:
        """A public method's data as arrays, or an error if they do not suit this model."""
        counts = _checked_counts(counts)
        if (covariates is None) != (self.effects is None):
            raise InputError("Give covariates exactly when the model has effects.")
        if self.effects is not None:
            covariates = _checked_covariates(covariates, shape=(len(counts), self.effects.shape[1]))
        if exposure is not None:
            exposure = _checked_exposure(exposure, counts.shape)
        if self.link == "logit":
            if exposure is None:
                raise InputError("Binomial counts need an exposure: the number of firms on each date.")
            # The survivors are NaN where the count is missing, and that must pass.
            survivors = exposure - counts
            require(survivors, lambda values: ~(values < 0), "Binomial counts must not exceed the exposure")
        return CountArrays(counts, covariates, exposure)


def _as_matrix(values: Array | None, name: str, rows: int) -> Array | None:
    """A flat list is the one row of a matrix that has one row, and otherwise its one column."""
    if values is None:
        return None
    array = as_array(values, name)
    if array.ndim >= 2:
        return array
    return array.reshape(1, -1) if rows == 1 else array.reshape(-1, 1)


def _checked_counts(counts: Array) -> ByDate:
    counts = as_array(counts, "counts")
    if counts.ndim != 1 or not counts.size:
        raise InputError(f"counts must be one series, not an array of shape {counts.shape}. Use vmap for many.")
    require(
        counts,
        lambda y: np.isnan(y) | (np.isfinite(y) & (y >= 0) & (y == np.round(y))),
        "counts must be whole numbers, not negative or fractional",
    )
    return counts


def _checked_covariates(covariates: Array, shape: tuple[int, int]) -> Covariates:
    covariates = as_array(covariates, "covariates")
    if covariates.ndim == 1:
        covariates = covariates[:, None]
    if covariates.shape != shape:
        raise InputError(f"covariates must have shape {shape}, one row a date, not {covariates.shape}.")
    require(covariates, np.isfinite, "covariates must be finite, with none missing")
    return covariates


def _checked_exposure(exposure: Array, shape: tuple[int, ...]) -> ByDate:
    exposure = as_array(exposure, "exposure")
    if exposure.shape != shape:
        raise InputError(f"exposure must have shape {shape}, one value a date, not {exposure.shape}.")
    require(exposure, lambda e: np.isfinite(e) & (e > 0), "exposure must be positive, with none missing")
    return exposure
