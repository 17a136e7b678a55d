"""The Markov-switching log-linear autoregression for counts."""

from collections.abc import Collection
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from jaxcredit._base.checks import as_array, require, require_choice, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import _hamilton_gray
from jaxcredit.filters._hamilton_gray import Pairs, Steps
from jaxcredit.inference._model.constraints import Context, Interval, Power, Simplex, parameter
from jaxcredit.inference._model.layout import replace_fields
from jaxcredit.numerics.linalg import add_up
from jaxcredit.numerics.random import poisson
from jaxcredit.processes import _markov

ByRegime = Float[Array, " regime"]
ByDate = Float[Array, " time"]
Probabilities = Float[Array, "time regime"]

RECURSIONS = ("printed", "transposed")


class Stable(Interval):
    """An interval for a coefficient whose sum with `partner` must also lie between −1 and 1."""

    partner: str = eqx.field(static=True)

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        other, settled = context.fields[self.partner]
        low = jnp.where(settled, jnp.maximum(self.low, -1 - other), self.low)
        high = jnp.where(settled, jnp.minimum(self.high, 1 - other), self.high)
        return (low.max(), high.min()) if context.shared else (low, high)


class Filtered(NamedTuple):
    """Inference at each date from the data up to it."""

    predicted: Probabilities  # before seeing the date's count
    filtered: Probabilities  # after
    intensity: ByDate  # the one-step prediction of the count (3.14)
    log_likelihood: Scalar


class Smoothed(NamedTuple):
    """Inference at each date from all the data."""

    smoothed: Probabilities
    intensity: ByDate  # (3.15)
    regime_means: ByRegime  # the mean fitted count in each regime


class Simulated(NamedTuple):
    counts: ByDate
    regimes: Int[Array, " time"]  # numbered from zero, to index the model's fields
    intensity: ByDate


class SwitchingCounts(eqx.Module):
    """Counts whose log intensity η follows a different autoregression in each regime of a hidden Markov chain.

        Y_t ~ Poisson(λ_t),   λ_t = e_t exp(η_t),
        η_t = d[S_t] + a[S_t] η_{t-1} + b[S_t] log(1 + Y_{t-1} / e_{t-1}) + β[S_t]′ X_t

    This is equation 2.1 of Berentsen, Bulla, Maruotti and Støve, with an exposure e relative to a typical date
    (1 if none is given). A missing count is NaN; its one-step prediction stands in for it in the next η.

    Attributes:
        intercept: d, one a regime.
        persistence: a. A fit keeps |a| < 1 and |a + b| < 1.
        contagion: b.
        transition: Γ, whose row i holds the chances of moving from regime i.
        effects: β, one row a regime and one column a covariate.
        dispersion: φ, one a regime, for negative binomial counts with variance λ + λ²/φ (5.1).
        recursion: "printed" is equation 3.4. "transposed" transposes Γ* there, which reproduces the paper's tables.
    """

    intercept: ByRegime = parameter()
    persistence: ByRegime = parameter(Stable(-1.0, 1.0, "contagion"))
    contagion: ByRegime = parameter(Stable(-2.0, 2.0, "persistence"))
    transition: Float[Array, "regime regime"] = parameter(Simplex())
    effects: Float[Array, "regime covariate"] | None = parameter(default=None)
    dispersion: ByRegime | None = parameter(Power(-1.0, 1e-3, 1e5), default=None)
    recursion: str = eqx.field(static=True, default="printed", kw_only=True)

    def __post_init__(self) -> None:
        for name in ("intercept", "persistence", "contagion", "dispersion"):
            if getattr(self, name) is not None:
                setattr(self, name, jnp.atleast_1d(as_array(getattr(self, name), name)))
        self.transition = jnp.atleast_2d(as_array(self.transition, "transition"))
        if self.effects is not None and (effects := as_array(self.effects, "effects")).ndim < 2:
            self.effects = effects.reshape((1, -1) if self.regimes == 1 else (-1, 1))

    def __check_init__(self) -> None:
        m = self.regimes
        shapes = {"intercept": (m,), "persistence": (m,), "contagion": (m,), "transition": (m, m), "dispersion": (m,)}
        if self.effects is not None:
            shapes["effects"] = (m, self.effects.shape[-1])
        for name, shape in shapes.items():
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise InputError(f"With {m} regimes {name} must have shape {shape}, not {value.shape}.")
            require(value, np.isfinite, f"{name} must be finite")
        _markov.require_transition(self.transition)
        require(self.dispersion, lambda values: values > 0, "dispersion must be positive")
        require_choice(self.recursion, "recursion", RECURSIONS)

    @property
    def regimes(self) -> int:
        return self.intercept.shape[-1]

    def stationary_distribution(self) -> ByRegime:
        return _markov.stationary_distribution(self.transition)

    def expected_durations(self) -> ByRegime:
        """The mean number of dates that each regime lasts."""
        return _markov.expected_durations(self.transition)

    def log_likelihood(self, counts: Any, covariates: Any = None, exposure: Any = None) -> Scalar:
        """The quasi-log-likelihood (3.10)."""
        return self.log_likelihood_terms(counts, covariates, exposure).sum()

    def log_likelihood_terms(self, counts: Any, covariates: Any = None, exposure: Any = None) -> ByDate:
        """Each date's share of it; zero where the count is missing."""
        return self._run(*self._checked(counts, covariates, exposure)).log_likelihood

    def filter(self, counts: Any, covariates: Any = None, exposure: Any = None) -> Filtered:
        """Predicted and filtered regime probabilities, and one-step predictions."""
        return self._filter(*self._checked(counts, covariates, exposure))

    def smooth(self, counts: Any, covariates: Any = None, exposure: Any = None) -> Smoothed:
        """Smoothed regime probabilities, and the fitted counts that they give."""
        return self._smooth(*self._checked(counts, covariates, exposure))

    def relabel(self, counts: Any, covariates: Any = None, exposure: Any = None) -> Self:
        """The same model with its regimes in order of mean fitted count."""
        return self._permuted(jnp.argsort(self.smooth(counts, covariates, exposure).regime_means))

    def log_prior(self, shared: Collection[str] = ()) -> Scalar:
        """The default prior of `jc.inference.sample`, up to a constant.

        Intercepts are N(0, 5²), effects N(0, 10²) and log dispersions N(2, 2²). Persistence and contagion are uniform
        over the stable region, and each row of the transition matrix over its simplex. A `shared` field counts once.
        """

        def distinct(name: str) -> Array:
            return getattr(self, name)[:1] if name in shared else getattr(self, name)

        total = -jnp.sum((distinct("intercept") / 5) ** 2) / 2
        if self.effects is not None:
            total -= jnp.sum((distinct("effects") / 10) ** 2) / 2
        if self.dispersion is not None:
            logs = jnp.log(distinct("dispersion"))
            total -= jnp.sum(((logs - 2) / 2) ** 2 / 2 + logs)
        return total

    def simulate(self, key: PRNGKeyArray, length: int, covariates: Any = None, exposure: Any = None) -> Simulated:
        """Draw from the model itself, with no filter approximation, started as the filter is."""
        require_whole(length, "length", 1)
        _, covariates, exposure = self._checked(np.zeros(length), covariates, exposure)
        return self._simulate(key, length, covariates, exposure)

    def _checked(self, counts: Any, covariates: Any, exposure: Any) -> tuple[Array, Array | None, Array | None]:
        counts = as_array(counts, "counts")
        if counts.ndim != 1 or not counts.size:
            raise InputError(f"counts must be one series, not an array of shape {counts.shape}. Use vmap for many.")
        require(
            counts,
            lambda y: np.isnan(y) | (np.isfinite(y) & (y >= 0) & (y == np.round(y))),
            "counts must be whole numbers, not negative or fractional",
        )
        if (covariates is None) != (self.effects is None):
            raise InputError("Give covariates exactly when the model has effects.")
        if self.effects is not None:
            covariates = as_array(covariates, "covariates")
            covariates = covariates[:, None] if covariates.ndim == 1 else covariates
            if covariates.shape != (wanted := (len(counts), self.effects.shape[1])):
                raise InputError(f"covariates must have shape {wanted}, one row a date, not {covariates.shape}.")
            require(covariates, np.isfinite, "covariates must be finite, with none missing")
        if exposure is not None:
            exposure = as_array(exposure, "exposure")
            if exposure.shape != counts.shape:
                raise InputError(f"exposure must have shape {counts.shape}, one value a date, not {exposure.shape}.")
            require(exposure, lambda e: np.isfinite(e) & (e > 0), "exposure must be positive, with none missing")
        return counts, covariates, exposure

    def _permuted(self, order: Int[Array, " regime"]) -> Self:
        ordered = jax.tree.map(lambda field: field[order], self)
        return replace_fields(ordered, {"transition": ordered.transition[:, order]})

    def _start(self) -> tuple[Scalar, Scalar]:
        """η_0 and log(1 + Y_0), as in appendix A.1."""
        level = add_up(self.stationary_distribution() * self.intercept / (1 - self.persistence - self.contagion))
        return level, jax.nn.softplus(level)

    def _systematic(self, covariates: Array | None, length: int) -> Float[Array, "time regime"]:
        if covariates is None or self.effects is None:
            return jnp.zeros((length, self.regimes))
        return add_up(covariates[:, None, :] * self.effects, axis=2)

    def _log_mass_constant(self, count: Array) -> Array:
        """The part of a count's log probability that is free of the intensity, by regime."""
        if self.dispersion is None:
            return -gammaln(count + 1)
        phi = self.dispersion
        return gammaln(phi + count) - gammaln(phi) - count * jnp.log(phi) - gammaln(count + 1)

    def _log_mass_kernel(self, count: Array, log_mean: Array) -> Array:
        """The rest of it: (3.6) or (5.1)."""
        if self.dispersion is None:
            return count * log_mean - jnp.exp(log_mean)
        return count * log_mean - (self.dispersion + count) * jnp.log1p(jnp.exp(log_mean) / self.dispersion)

    @eqx.filter_jit
    def _run(self, counts: Array, covariates: Array | None, exposure: Array | None, gaps: bool = True) -> Steps:
        """The filter. `gaps=False` promises that counts are missing only at the end, and skips their stand-ins."""
        seen = ~jnp.isnan(counts)
        counts = jnp.where(seen, counts, 0.0)
        offset = None if exposure is None else jnp.log(exposure)
        feedback = jnp.log1p(counts if exposure is None else counts / exposure)

        def observe(past: Pairs, last: Scalar, log_predicted: Pairs, date: Any) -> tuple[Pairs, Pairs, Scalar]:
            drive, count, seen, constant, offset, feedback = date
            signal = drive + self.persistence * past + self.contagion * last
            log_density = constant + self._log_mass_kernel(count, signal if offset is None else signal + offset)
            if gaps:
                expected = add_up(add_up(jnp.exp(jnp.where(seen, 0.0, log_predicted + signal))))
                feedback = jnp.where(seen, feedback, jnp.log1p(expected))
            return jnp.where(seen, log_density, 0.0), signal, feedback

        drive = self.intercept + self._systematic(covariates, len(counts))
        steps = _hamilton_gray.run_filter(
            self.transition,
            self.stationary_distribution(),
            self._start(),
            observe,
            (drive, counts, seen, self._log_mass_constant(counts[:, None]), offset, feedback),
            self.recursion == "transposed",
        )
        return steps._replace(log_likelihood=jnp.where(seen, steps.log_likelihood, 0.0))

    @eqx.filter_jit
    def _filter(self, counts: Array, covariates: Array | None, exposure: Array | None) -> Filtered:
        steps = self._run(counts, covariates, exposure)
        predicted = jnp.exp(steps.log_predicted)
        intensity = weighted_means(predicted, steps, exposure).sum(axis=1)
        filtered = jnp.exp(steps.log_filtered).sum(axis=1)
        return Filtered(predicted.sum(axis=1), filtered, intensity, steps.log_likelihood.sum())

    @eqx.filter_jit
    def _smooth(self, counts: Array, covariates: Array | None, exposure: Array | None) -> Smoothed:
        steps = self._run(counts, covariates, exposure)
        pairs = _hamilton_gray.smooth_pairs(steps)
        smoothed, fitted = pairs.sum(axis=1), weighted_means(pairs, steps, exposure)
        seen = ~jnp.isnan(counts)[:, None]
        time_in_regime = jnp.maximum(jnp.where(seen, smoothed, 0.0).sum(axis=0), 1e-300)
        return Smoothed(smoothed, fitted.sum(axis=1), jnp.where(seen, fitted, 0.0).sum(axis=0) / time_in_regime)

    @eqx.filter_jit
    def _simulate(self, key: PRNGKeyArray, length: int, covariates: Array | None, exposure: Array | None) -> Simulated:
        first, rest = jr.split(key)
        regime = _markov.draw_state(jr.uniform(first), self.stationary_distribution())
        return self._continue(rest, (regime, *self._start()), length, covariates, exposure)

    def _continue(
        self,
        key: PRNGKeyArray,
        state: tuple[Array, Scalar, Scalar],
        length: int,
        covariates: Array | None,
        exposure: Array | None,
    ) -> Simulated:
        """Simulate onward from a regime, its η and the last feedback."""
        regime_key, count_key, mixing_key = jr.split(key, 3)
        regimes = _markov.walk(state[0], self.transition, jr.uniform(regime_key, (length,)))
        drive = (self.intercept + self._systematic(covariates, length))[jnp.arange(length), regimes]
        scale = jnp.ones(length) if exposure is None else exposure
        mixing = jnp.ones(length)
        if self.dispersion is not None:
            mixing = jr.gamma(mixing_key, self.dispersion[regimes]) / self.dispersion[regimes]

        def step(carry: tuple[Scalar, Scalar], date: tuple[Array, ...]) -> tuple[tuple[Scalar, Scalar], Any]:
            key, drive, persistence, contagion, scale, mixing = date
            signal = drive + persistence * carry[0] + contagion * carry[1]
            intensity = scale * jnp.exp(signal)
            count = poisson(key, intensity * mixing)
            return (signal, jnp.log1p(count / scale)), (count, intensity)

        dates = (jr.split(count_key, length), drive, self.persistence[regimes], self.contagion[regimes], scale, mixing)
        counts, intensity = lax.scan(step, state[1:], dates)[1]
        return Simulated(counts, regimes, intensity)


def pair_means(steps: Steps, exposure: Array | None) -> Pairs:
    return jnp.exp(steps.signal) * (1.0 if exposure is None else exposure[:, None, None])


def weighted_means(weights: Pairs, steps: Steps, exposure: Array | None) -> Float[Array, "time regime"]:
    """Each regime's share of the expected count. A pair with no weight adds nothing, even if its mean overflowed."""
    return jnp.where(weights > 0, weights * pair_means(steps, exposure), 0.0).sum(axis=1)
