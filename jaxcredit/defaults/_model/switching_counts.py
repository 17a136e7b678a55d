"""The Markov-switching log-linear autoregression for counts."""

from collections.abc import Collection
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.checks import as_array, is_traced, require, require_choice, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._model.count_laws import LINKS
from jaxcredit.defaults._model.stability import Stable, StableLags
from jaxcredit.filters.internal import Pairs, RegimeFilterOutput, hamilton_gray
from jaxcredit.inference.internal_kernels import Power, Simplex, keyword_only, parameter, replace_fields
from jaxcredit.numerics.linalg import unrolled_sum
from jaxcredit.processes.internal import markov

ByRegime = Float[Array, " regime"]
ByDate = Float[Array, " time"]
Probabilities = Float[Array, "time regime"]

BY_REGIME = ("intercept", "persistence", "contagion", "effects", "dispersion", "later_contagion")
RECURSIONS = ("printed", "transposed")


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
    The fields from `later_contagion` on are given by keyword, and extend that model.

    Attributes:
        intercept: d, one a regime.
        persistence: a. A fit keeps |a| < 1 and |a + b| < 1.
        contagion: b.
        transition: Γ, whose row i holds the chances of moving from regime i.
        effects: β, one row a regime and one column a covariate.
        dispersion: φ, one a regime, for negative binomial counts with variance λ + λ²/φ (5.1).
        recursion: "printed" is equation 3.4. "transposed" transposes Γ* there, which reproduces the paper's tables.
        later_contagion: Like b, one row a regime and one column for each of `later_lags`. The counts up to the last
            lag only start the filter.
        seasonal: Added to η in every regime: the weights of cos, sin, cos, … of the harmonics of `period` dates, which
            are counted from the first.
        switching: One row for each regime but the first, and one column a covariate. Its product with a date's
            covariates is added to the log odds of being in that regime next, so Γ holds where they are zero.
        link: "log"; or "logit" for binomial counts. Then e is the number of firms, η is the log odds of a default,
            the feedback is log((Y + ½) / (e − Y + ½)), and a dispersion makes the counts beta-binomial.
    """

    intercept: ByRegime = parameter()
    persistence: ByRegime = parameter(Stable(-1.0, 1.0, "contagion"))
    contagion: ByRegime = parameter(Stable(-2.0, 2.0, "persistence"))
    transition: Float[Array, "regime regime"] = parameter(Simplex())
    effects: Float[Array, "regime covariate"] | None = parameter(default=None)
    dispersion: ByRegime | None = parameter(Power(-1.0, 1e-3, 1e5), default=None)
    recursion: str = eqx.field(static=True, default="printed", kw_only=True)
    later_contagion: Float[Array, "regime lag"] | None = keyword_only(parameter(StableLags(-1.0, 1.0), default=None))
    later_lags: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, converter=tuple)
    seasonal: Float[Array, " wave"] | None = keyword_only(parameter(default=None))
    period: float = eqx.field(static=True, default=12.0, kw_only=True)
    switching: Float[Array, "other covariate"] | None = keyword_only(parameter(default=None))
    link: str = eqx.field(static=True, default="log", kw_only=True)

    def __post_init__(self) -> None:
        for name in ("intercept", "persistence", "contagion", "dispersion"):
            if getattr(self, name) is not None:
                setattr(self, name, jnp.atleast_1d(as_array(getattr(self, name), name)))
        self.transition = jnp.atleast_2d(as_array(self.transition, "transition"))
        if self.effects is not None and (effects := as_array(self.effects, "effects")).ndim < 2:
            self.effects = effects.reshape((1, -1) if self.regimes == 1 else (-1, 1))
        for name, rows in {"later_contagion": self.regimes, "switching": self.regimes - 1}.items():
            if getattr(self, name) is not None and (values := as_array(getattr(self, name), name)).ndim < 2:
                setattr(self, name, values.reshape((1, -1) if rows == 1 else (-1, 1)))

    def __check_init__(self) -> None:
        m = self.regimes
        shapes = {"intercept": (m,), "persistence": (m,), "contagion": (m,), "transition": (m, m), "dispersion": (m,)}
        if self.effects is not None:
            shapes["effects"] = (m, self.effects.shape[-1])
        if self.switching is not None and (self.effects is None or m == 1):
            raise InputError("switching needs two or more regimes, and effects of the same covariates, which may be 0.")
        if (self.later_contagion is None) == bool(self.later_lags) or min(self.later_lags, default=2) < 2:
            raise InputError("Give later_contagion and later_lags together, with lags from 2 up.")
        shapes["later_contagion"], shapes["switching"] = (
            (m, len(self.later_lags)),
            (m - 1, *shapes.get("effects", ())[1:]),
        )
        shapes["seasonal"] = (getattr(self.seasonal, "size", 0),)
        require_choice(self.link, "link", LINKS)
        for name, shape in shapes.items():
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise InputError(f"With {m} regimes {name} must have shape {shape}, not {value.shape}.")
            require(value, np.isfinite, f"{name} must be finite")
        markov.require_transition(self.transition)
        require(self.dispersion, lambda values: values > 0, "dispersion must be positive")
        require_choice(self.recursion, "recursion", RECURSIONS)

    @property
    def regimes(self) -> int:
        return self.intercept.shape[-1]

    def stationary_distribution(self) -> ByRegime:
        return markov.stationary_distribution(self.transition)

    def expected_durations(self) -> ByRegime:
        """The mean number of dates that each regime lasts."""
        return markov.expected_durations(self.transition)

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

        Intercepts are N(0, 5²), effects and seasonal terms N(0, 10²), switching N(0, 2.5²) and log dispersions N(2,
        2²). Persistence and contagion are uniform over the stable region, and each row of the transition matrix over
        its simplex. A `shared` field counts once.
        """

        def distinct(name: str) -> Array:
            return getattr(self, name)[:1] if name in shared else getattr(self, name)

        total = -jnp.sum((distinct("intercept") / 5) ** 2) / 2
        for name, deviation in {"effects": 10, "seasonal": 10, "switching": 2.5}.items():
            if getattr(self, name) is not None:
                total -= jnp.sum((distinct(name) / deviation) ** 2) / 2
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
        if self.link == "logit":
            if exposure is None:
                raise InputError("Binomial counts need an exposure: the number of firms on each date.")
            require(exposure - counts, lambda left: ~(left < 0), "Binomial counts must not exceed the exposure")
        return counts, covariates, exposure

    def _permuted(self, order: Int[Array, " regime"]) -> Self:
        ordered = {name: value[order] for name in BY_REGIME if (value := getattr(self, name)) is not None}
        if self.switching is not None:
            every = jnp.pad(self.switching, ((1, 0), (0, 0)))[order]
            ordered["switching"] = every[1:] - every[0]
        return replace_fields(self, ordered | {"transition": self.transition[order][:, order]})

    @property
    def _law(self) -> Any:
        return LINKS[self.link]

    @property
    def _burn_in(self) -> int:
        return max(self.later_lags, default=0)

    def _observations(self, counts: Array, *_: Any) -> Array:
        """The counts in the likelihood. A term can be zero for a count that is all but certain, too."""
        xp: Any = jnp if is_traced(counts) else np
        return xp.sum(~xp.isnan(xp.asarray(counts)[self._burn_in :]))

    def _start(self) -> tuple[Scalar, Array]:
        """η_0 and log(1 + Y_0), as in appendix A.1. With later lags the feedback is that of each, latest first."""
        fading = 1 - self.persistence - self.contagion
        fading = fading if self.later_contagion is None else fading - self.later_contagion.sum(axis=1)
        level = unrolled_sum(self.stationary_distribution() * self.intercept / fading)
        level = jnp.clip(level, *self._law.START_RANGE)
        feedback = self._law.usual_feedback(level)
        return level, jnp.full(self._burn_in, feedback) if self.later_lags else feedback

    def _contagion(self, past: Array) -> ByRegime:
        if self.later_contagion is None:
            return self.contagion * past
        return self.contagion * past[0] + unrolled_sum(
            self.later_contagion * past[np.array(self.later_lags) - 1], axis=1
        )

    def _pushed(self, past: Array, feedback: Scalar) -> Array:
        return jnp.append(feedback, past[:-1]) if self.later_lags else feedback

    def _systematic(self, covariates: Array | None, length: int, first_row: Any = 0) -> Float[Array, "time regime"]:
        total = jnp.zeros((length, self.regimes))
        if covariates is not None and self.effects is not None:
            total = unrolled_sum(covariates[:, None, :] * self.effects, axis=2)
        if self.seasonal is None:
            return total
        waves = np.arange(len(self.seasonal))
        angles = 2 * np.pi * (first_row + np.arange(length))[:, None] * (waves // 2 + 1) / self.period
        return total + (jnp.cos(angles - waves % 2 * np.pi / 2) @ self.seasonal)[:, None]

    def _transitions(self, covariates: Array | None) -> Float[Array, "*time regime regime"]:
        if self.switching is None or covariates is None:
            return self.transition
        tilts = jnp.pad(covariates @ self.switching.T, ((0, 0), (1, 0)))
        odds = self.transition * jnp.exp(jnp.maximum(tilts - tilts.max(axis=1, keepdims=True), -300))[:, None]
        return odds / odds.sum(axis=2, keepdims=True)

    def _means(self, steps: RegimeFilterOutput, exposure: Array | None) -> Pairs:
        return self._law.mean(steps.signal, None if exposure is None else exposure[:, None, None])

    @cached_jit
    def _run(
        self, counts: Array, covariates: Array | None, exposure: Array | None, gaps: bool = True
    ) -> RegimeFilterOutput:
        """The filter. `gaps=False` promises that counts are missing only at the end, and skips their stand-ins."""
        law, seen = self._law, ~jnp.isnan(counts)
        counts, scored = jnp.where(seen, counts, 0.0), seen & (np.arange(len(counts)) >= self._burn_in)
        offset, sizes = (None, None) if exposure is None else (law.offset(exposure), exposure[:, None])

        def observe(past: Pairs, last: Array, log_predicted: Pairs, date: Any) -> tuple[Pairs, Pairs, Array]:
            drive, count, seen, scored, constant, offset, size, feedback = date
            signal = drive + self.persistence * past + self._contagion(last)
            log_density = constant + law.log_kernel(count, signal, offset, self.dispersion)
            if gaps:
                chances = jnp.exp(log_predicted)
                expected = unrolled_sum(
                    unrolled_sum(chances * law.mean(jnp.where(seen | (chances == 0), 0.0, signal), size))
                )
                feedback = jnp.where(seen, feedback, law.feedback(expected, size))
            return jnp.where(scored, log_density, 0.0), signal, self._pushed(last, feedback)

        drive = self.intercept + self._systematic(covariates, len(counts))
        constants = law.log_constant(counts[:, None], sizes, self.dispersion)
        steps = hamilton_gray.run_filter(
            self._transitions(covariates),
            self.stationary_distribution(),
            self._start(),
            observe,
            (drive, counts, seen, scored, constants, offset, exposure, law.feedback(counts, exposure)),
            self.recursion == "transposed",
        )
        return steps._replace(log_likelihood=jnp.where(scored, steps.log_likelihood, 0.0))

    @cached_jit
    def _filter(self, counts: Array, covariates: Array | None, exposure: Array | None) -> Filtered:
        steps = self._run(counts, covariates, exposure)
        predicted = jnp.exp(steps.log_predicted)
        intensity = _weighted(predicted, self._means(steps, exposure)).sum(axis=1)
        filtered = jnp.exp(steps.log_filtered).sum(axis=1)
        return Filtered(predicted.sum(axis=1), filtered, intensity, steps.log_likelihood.sum())

    @cached_jit
    def _smooth(self, counts: Array, covariates: Array | None, exposure: Array | None) -> Smoothed:
        steps = self._run(counts, covariates, exposure)
        pairs = hamilton_gray.smooth_pairs(steps)
        smoothed, fitted = pairs.sum(axis=1), _weighted(pairs, self._means(steps, exposure))
        seen = ~jnp.isnan(counts)[:, None]
        time_in_regime = jnp.maximum(jnp.where(seen, smoothed, 0.0).sum(axis=0), 1e-300)
        return Smoothed(smoothed, fitted.sum(axis=1), jnp.where(seen, fitted, 0.0).sum(axis=0) / time_in_regime)

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, length: int, covariates: Array | None, exposure: Array | None) -> Simulated:
        first, rest = jr.split(key)
        regime = markov.draw_state(jr.uniform(first), self.stationary_distribution())
        return self._continue(rest, (regime, *self._start()), length, covariates, exposure)

    def _continue(
        self,
        key: PRNGKeyArray,
        state: tuple[Array, Scalar, Scalar],
        length: int,
        covariates: Array | None,
        exposure: Array | None,
        first_row: Any = 0,
    ) -> Simulated:
        """Simulate onward from a regime, its η and the last feedback."""
        regime_key, count_key, mixing_key = jr.split(key, 3)
        regimes = markov.walk(state[0], self._transitions(covariates), jr.uniform(regime_key, (length,)))
        drive = (self.intercept + self._systematic(covariates, length, first_row))[jnp.arange(length), regimes]
        sizes, mixing = jnp.ones(length) if exposure is None else exposure, jnp.ones(length)
        dispersion = None if self.dispersion is None else self.dispersion[regimes]
        if dispersion is not None:
            mixing = jr.gamma(mixing_key, dispersion) / dispersion

        def step(carry: tuple[Scalar, Array], date: tuple[Array, ...]) -> tuple[tuple[Scalar, Array], Any]:
            key, drive, regime, size, dispersion, mixing = date
            signal = drive + self.persistence[regime] * carry[0] + self._contagion(carry[1])[regime]
            count = self._law.draw(key, signal, size, dispersion, mixing)
            return (signal, self._pushed(carry[1], self._law.feedback(count, size))), (
                count,
                self._law.mean(signal, size),
            )

        dates: Any = (jr.split(count_key, length), drive, regimes, sizes, dispersion, mixing)
        counts, intensity = lax.scan(step, state[1:], dates)[1]
        return Simulated(counts, regimes, intensity)


def _weighted(weights: Pairs, means: Pairs) -> Float[Array, "time regime"]:
    """Each regime's share of the expected count. A pair with no weight adds nothing, even if its mean overflowed."""
    return jnp.where(weights > 0, weights * means, 0.0).sum(axis=1)
