"""Vasicek and CIR models of a credit-spread term structure. Equation numbers are those of Bellini and Riani.

Both are state-space models. With x the independent factors, y the spreads and τ a maturity:

    y(τ) = (Σⱼ Bⱼ(τ) xⱼ − A(τ)) / τ + noise      (9)
    x′ = θ + exp(−κΔ) (x − θ) + shock            (16), over a gap of Δ years

`AffineSpreads` holds all that the two share. `Vasicek` and `CIR` each add their process, which gives the shock's
variance, and their bond price, which gives A and B. The public methods check their arguments and then call a compiled
private one, which the robust models override.
"""

from abc import abstractmethod
from collections.abc import Collection
from types import ModuleType
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, require, require_whole
from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit._base.units import DAY
from jaxcredit.filters.internal import (
    Linearization,
    LinearizedOutput,
    LinearStep,
    Measurement,
    Start,
    filter_linearized,
    smooth_linearized,
)
from jaxcredit.inference.internal_kernels import Real, parameter, replace_fields
from jaxcredit.numerics.linalg import unrolled_sum
from jaxcredit.processes.internal import FOREVER, Bond, Step, cir, vasicek
from jaxcredit.spreads._model.constraints import (
    MEAN_REVERSION,
    PricingSpeed,
    TermPremium,
    positive_mean,
    standard_deviation,
)
from jaxcredit.spreads._model.records import (
    ByFactor,
    ByMaturity,
    CellMask,
    Curves,
    Filtered,
    FilterInputs,
    Gaps,
    Simulated,
    Smoothed,
)

ModelName = Literal["vasicek", "cir"]

FACTOR_FIELDS = ("theta", "kappa", "sigma", "risk_premium")  # the parameters that have one value a factor


class AffineSpreads(eqx.Module):
    """Spreads that are linear in independent factors. The filter starts from the factors' stationary distribution."""

    theta: eqx.AbstractVar[ByFactor]
    kappa: eqx.AbstractVar[ByFactor]
    sigma: eqx.AbstractVar[ByFactor]
    risk_premium: eqx.AbstractVar[ByFactor]
    noise: eqx.AbstractVar[ByMaturity]
    maturities: eqx.AbstractVar[ByMaturity]
    _process: ClassVar[ModuleType]

    def __post_init__(self) -> None:
        for name in (*FACTOR_FIELDS, "noise", "maturities"):
            setattr(self, name, jnp.atleast_1d(as_array(getattr(self, name), name)))

    def __check_init__(self) -> None:
        for names in (FACTOR_FIELDS, ("maturities", "noise")):
            shapes = {name: getattr(self, name).shape for name in names}
            if len(set(shapes.values())) > 1 or len(shapes[names[0]]) > 1:
                raise InputError(f"{', '.join(names)} must be lists of one length, not of shapes {shapes}.")
            for name in names:
                require(getattr(self, name), np.isfinite, f"{name} must be finite")
        positive = ["kappa", "sigma", "noise", "maturities"]
        if self._is_cir:
            positive.append("theta")
        for name in positive:
            require(getattr(self, name), lambda values: values > 0, f"{name} must be positive")

    @abstractmethod
    def _bond(self, time: Array) -> Bond:
        """Each factor's A and B under the pricing measure."""

    @property
    def factors(self) -> int:
        """The number of factors."""
        return self.theta.shape[-1]

    def spread_curve(
        self, state: ArrayLike | None = None, maturities: ArrayLike | None = None
    ) -> Float[Array, "*time maturity"]:
        """The spreads that given factors imply, without noise (equation 6 of Bellini and Riani).

        Args:
            state: The factors, as decimals a year, along the last axis. By default their long-run means, `theta`.
            maturities: In years. By default the model's own.

        Returns:
            Spreads as decimals a year, with the maturities in place of the last axis of `state`.
        """
        state = self.theta if state is None else jnp.atleast_1d(as_array(state, "state"))
        if state.shape[-1] != self.factors:
            raise InputError(
                f"The last axis of state must hold the {self.factors} factors; its shape is {state.shape}."
            )
        years = self.maturities if maturities is None else jnp.atleast_1d(as_array(maturities, "maturities"))
        require(years, lambda values: values > 0, "maturities must be positive")
        offset, loadings = self._offset_and_loadings(years)
        return offset + state @ loadings.T

    def log_likelihood(self, spreads: ArrayLike, dt: ArrayLike = DAY, subset: ArrayLike | None = None) -> Scalar:
        """The log-likelihood of a history of curves (equation 8 of Bellini and Riani).

        It is exact for `Vasicek`. For `CIR` it is a Gaussian quasi-likelihood, and for the robust models it comes from
        an approximate filter.

        Args:
            spreads: Decimals a year, one row a date and one column for each of the model's maturities; NaN if missing.
            dt: The years between rows, as one number or as the T − 1 gaps. The default is one trading day.
            subset: True for each date that counts. The others are treated as missing. By default all count.

        Returns:
            The log density of the spreads, one number.
        """
        return self.log_likelihood_terms(spreads, dt, subset).sum()

    def log_likelihood_terms(
        self, spreads: ArrayLike, dt: ArrayLike = DAY, subset: ArrayLike | None = None
    ) -> Float[Array, " time"]:
        """Each date's term of the log-likelihood.

        Args:
            spreads: Decimals a year, one row a date and one column for each of the model's maturities; NaN if missing.
            dt: The years between rows, as one number or as the T − 1 gaps. The default is one trading day.
            subset: True for each date that counts. The others are treated as missing. By default all count.

        Returns:
            For each date, the log density of its spreads given the earlier dates; zero if the date does not count.
        """
        return self._terms(*self._checked(spreads, dt, subset))

    def filter(self, spreads: ArrayLike, dt: ArrayLike = DAY, subset: ArrayLike | None = None) -> Filtered:
        """Estimate each date's factors from the spreads up to that date.

        Args:
            spreads: Decimals a year, one row a date and one column for each of the model's maturities; NaN if missing.
            dt: The years between rows, as one number or as the T − 1 gaps. The default is one trading day.
            subset: True for each date that counts. The others are treated as missing. By default all count.

        Returns:
            A named tuple of arrays with one row a date. `predicted` and `filtered` are the factors' means before and
            after the date's spreads, with `predicted_covariance` and `filtered_covariance`. `innovations` are the
            spreads less their prediction, `floored` marks the dates on which a negative CIR factor was set to zero,
            and `log_likelihood` is the total.
        """
        return self._filter(*self._checked(spreads, dt, subset))

    def smooth(self, spreads: ArrayLike, dt: ArrayLike = DAY, subset: ArrayLike | None = None) -> Smoothed:
        """Estimate each date's factors from all the spreads, earlier and later.

        Args:
            spreads: Decimals a year, one row a date and one column for each of the model's maturities; NaN if missing.
            dt: The years between rows, as one number or as the T − 1 gaps. The default is one trading day.
            subset: True for each date that counts. The others are treated as missing. By default all count.

        Returns:
            A named tuple of arrays with one row a date. `smoothed` and `smoothed_covariance` are the factors' mean and
            covariance, and `spreads` are the curves that they give, with a robust model's persistent errors.
        """
        return self._smooth(*self._checked(spreads, dt, subset))

    def simulate(
        self, key: PRNGKeyArray, length: int, dt: ArrayLike = DAY, start: ArrayLike | None = None
    ) -> Simulated:
        """Draw a history of curves.

        `Vasicek` and `CIR` draw the factors from their exact law. The robust models draw each step with its exact mean
        and variance, and then scale it as their errors' model says.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            length: The number of dates.
            dt: The years between rows, as one number or as the `length` − 1 gaps. The default is one trading day.
            start: The first date's factors, as decimals a year. By default they are drawn from their stationary law.

        Returns:
            A named tuple of `spreads`, by date and maturity, and `factors`, by date and factor, in decimals a year.
        """
        require_whole(length, "length", 1)
        gaps = self._checked(np.zeros((length, len(self.noise))), dt, None).gaps
        first_factors = None if start is None else as_array(start, "start")
        return self._simulate(key, length, gaps, first_factors)

    def relabel(self, *data: Any) -> Self:
        """Put the factors in order. Swapping two factors does not change the likelihood, so fits need a convention.

        Args:
            *data: Not used. `jc.inference` passes every model its data here.

        Returns:
            The same model with its factors in order of `kappa`, slowest first.
        """
        order = jnp.argsort(self.kappa)
        return replace_fields(self, {name: getattr(self, name)[order] for name in FACTOR_FIELDS})

    @property
    def _is_cir(self) -> bool:
        return self._process is cir

    def _log_prior(self, shared: Collection[str] = ()) -> Scalar:
        """The default prior of `spreads.sample`, whose docstring lists its laws. The constants are left out.

        It is not named `log_prior`, since `jc.inference.sample` would then take it in place of a flat one.
        """
        if self._is_cir:
            total = _lognormal_kernel(self.theta, median=0.01, log_scale=2.0)
        else:
            total = -jnp.sum((self.theta / 0.1) ** 2) / 2
        total += _lognormal_kernel(self.kappa, median=0.5, log_scale=1.5)
        total += _lognormal_kernel(self.sigma, median=0.1 if self._is_cir else 0.01, log_scale=2.0)
        total -= jnp.sum((self.risk_premium / 3) ** 2) / 2
        free_noises = self.noise[:1] if "noise" in shared else self.noise
        return total + _lognormal_kernel(free_noises, median=5e-4, log_scale=2.0)

    def _checked(self, spreads: ArrayLike, dt: ArrayLike, subset: ArrayLike | None) -> FilterInputs:
        curves = as_array(spreads, "spreads")
        gaps = as_array(dt, "dt")
        if curves.ndim == 1:
            curves = curves[:, None]
        if curves.shape[1:] != self.noise.shape or not len(curves):
            raise InputError(f"spreads must have a row a date and {len(self.noise)} columns, not shape {curves.shape}.")
        if gaps.shape not in ((), (len(curves) - 1,)):
            raise InputError(
                f"dt must be one number or the {len(curves) - 1} gaps between rows, not shape {gaps.shape}."
            )
        require(gaps, lambda years: np.isfinite(years) & (years > 0), "dt must be positive")
        require(curves, lambda values: ~np.isinf(values), "spreads must be finite, or NaN where missing")

        used = ~jnp.isnan(curves)
        if subset is not None:
            counted = as_array(subset, "subset")
            if counted.shape != (len(curves),):
                raise InputError(f"subset must hold True or False for each of the {len(curves)} dates.")
            used = used & (counted != 0)[:, None]
        if gaps.ndim:
            gaps = jnp.append(gaps, DAY)  # the filter takes a gap after every date, the last one too
        return FilterInputs(curves, gaps, used)

    def _offset_and_loadings(self, maturities: Array) -> tuple[ByMaturity, Float[Array, "maturity factor"]]:
        """−A(τ) / τ and B(τ) / τ of (9)."""
        if maturities is self.maturities:
            maturities = lax.stop_gradient(maturities)  # a field of the model, but not a parameter
        bond = self._bond(maturities[:, None])
        offset = -unrolled_sum(bond.constant, axis=1) / maturities
        return offset, bond.loading / maturities[:, None]

    def _measurement(self) -> Measurement:
        """The measurement equation (9) at the model's maturities."""
        offset, loadings = self._offset_and_loadings(self.maturities)
        return Measurement(offset, loadings, self.noise**2)

    @cached_jit
    def _loadings(self) -> Float[Array, "maturity factor"]:
        return self._measurement().loadings

    def _transitions(self, gaps: Gaps, length: int) -> Step:
        """The transition equation (16 to 18) from each of `length` dates to the next."""
        step = self._process.step(gaps[..., None], self.theta, self.kappa, self.sigma)
        return jax.tree.map(lambda field: jnp.broadcast_to(field, (length, self.factors)), step)

    def _start(self) -> Start:
        return Start(self.theta, self._process.stationary_variance(self.theta, self.kappa, self.sigma))

    def _run(self, spreads: Curves, gaps: Gaps, used: CellMask, *, plain: bool = True) -> LinearizedOutput:
        """The Kalman filter (7). A CIR shock's variance is taken at the filtered mean, raised to zero if negative.

        The `plain` step is the faster, but loses precision under a very vague first state. Fits and searches use it,
        since they bound κ away from zero. The public methods take any κ, so they do not.
        """
        measurement = self._measurement()

        def step_from(mean: ByFactor, step: Step) -> LinearStep:
            variance = step.variance + step.variance_slope * mean if self._is_cir else step.variance
            return LinearStep(step.shift, step.decay, variance)

        model = Linearization(
            measurement=lambda mean, step: measurement,
            step=step_from,
            dates=self._transitions(gaps, len(spreads)),
            lowest_mean=0.0 if self._is_cir else None,
        )
        return filter_linearized(self._start(), model, spreads, used, plain=plain)

    @cached_jit
    def _terms(self, spreads: Curves, gaps: Gaps, used: CellMask) -> Float[Array, " time"]:
        return self._run(spreads, gaps, used, plain=False).log_likelihood_terms()

    @cached_jit_unoptimized
    def _filter(self, spreads: Curves, gaps: Gaps, used: CellMask) -> Filtered:
        output = self._run(spreads, gaps, used, plain=False)
        return Filtered(
            predicted=output.predicted,
            predicted_covariance=output.predicted_covariance,
            filtered=output.filtered,
            filtered_covariance=output.filtered_covariance,
            innovations=spreads - self.spread_curve(output.predicted),
            floored=(output.raised_by > 0).any(axis=1),
            log_likelihood=output.log_likelihood_terms().sum(),
        )

    @cached_jit
    def _smooth(self, spreads: Curves, gaps: Gaps, used: CellMask) -> Smoothed:
        mean, covariance = smooth_linearized(self._start(), self._run(spreads, gaps, used, plain=False), spreads)
        return Smoothed(mean, covariance, self.spread_curve(mean))

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, length: int, gaps: Gaps, start: ByFactor | None) -> Simulated:
        factor_key, noise_key = jr.split(key)
        draw_factors = jax.vmap(self._process.draw, (0, 0, None, 0, 0, 0))  # the factors share only the gap

        def step(state: ByFactor, date: tuple[PRNGKeyArray, Scalar]) -> tuple[ByFactor, ByFactor]:
            keys, gap = date
            drawn = draw_factors(keys, state, gap, self.theta, self.kappa, self.sigma)
            if start is not None:
                drawn = jnp.where(gap == FOREVER, start, drawn)
            return drawn, drawn

        # After an endless gap, the first date's factors come from the stationary law.
        gaps_before = jnp.append(FOREVER, jnp.broadcast_to(gaps, (length,))[:-1])
        _, factors = lax.scan(step, self.theta, (jr.split(factor_key, (length, self.factors)), gaps_before))
        noise = self.noise * jr.normal(noise_key, (length, len(self.noise)))
        return Simulated(self.spread_curve(factors) + noise, factors)


def _lognormal_kernel(values: Array, median: float, log_scale: float) -> Scalar:
    return -jnp.sum((jnp.log(values / median) / log_scale) ** 2 / 2 + jnp.log(values))


class Vasicek(AffineSpreads):
    """Spreads driven by independent Gaussian factors, and quoted with independent normal noise.

    The default intensity is the sum of the factors x. With y the spread at a maturity of τ years:

        dx = κ (θ − x) dt + σ dW
        y(τ) = Σ (B(τ) x − A(τ)) / τ + noise, summed over the factors
        B(τ) = (1 − exp(−κτ)) / κ
        A(τ) = (θ − σν/κ − σ²/(2κ²)) (B(τ) − τ) − σ² B(τ)² / (4κ)

    So a factor's long-run mean under the pricing measure is θ − σν/κ. Intensities and spreads can be negative. Give
    each of the first four fields as one number, or as a list with one value a factor.

    Attributes:
        theta: θ, each factor's long-run mean, as a decimal a year.
        kappa: κ, its speed of mean reversion, per year. Positive.
        sigma: σ, its volatility, in decimals per root year. Positive.
        risk_premium: ν, its market price of risk. A negative value raises the spreads at long maturities.
        noise: The standard deviation of the noise at each maturity, as a decimal. Positive.
        maturities: In years. They are not estimated.
    """

    theta: ByFactor = parameter(Real(0.01))
    kappa: ByFactor = parameter(MEAN_REVERSION)
    sigma: ByFactor = parameter(standard_deviation(0.01))
    risk_premium: ByFactor = parameter(TermPremium(scale=0.01, maturity=5.0))
    noise: ByMaturity = parameter(standard_deviation(1e-3))
    maturities: ByMaturity  # type: ignore[misc]  # mypy takes parameter() for a default
    _process: ClassVar[ModuleType] = vasicek

    def _bond(self, time: Array) -> Bond:
        pricing_drift = self.kappa * self.theta - self.sigma * self.risk_premium
        return vasicek.bond(time, pricing_drift, self.kappa, self.sigma)


class CIR(AffineSpreads):
    """Spreads driven by independent square-root factors, and quoted with independent normal noise.

    The default intensity is the sum of the factors x. With y the spread at a maturity of τ years:

        dx = κ (θ − x) dt + σ √x dW
        y(τ) = Σ (B(τ) x − A(τ)) / τ + noise, summed over the factors
        γ = √((κ + ν)² + 2σ²)
        D(τ) = (γ + κ + ν) (exp(γτ) − 1) + 2γ
        B(τ) = 2 (exp(γτ) − 1) / D(τ)
        A(τ) = (2κθ/σ²) log(2γ exp((γ + κ + ν) τ/2) / D(τ))

    So a factor's speed of mean reversion under the pricing measure is κ + ν, which may be negative. The filter treats
    each step as normal, with its exact mean and variance, and sets a negative filtered factor to zero. Give each of
    the first four fields as one number, or as a list with one value a factor.

    Attributes:
        theta: θ, each factor's long-run mean, as a decimal a year. Positive.
        kappa: κ, its speed of mean reversion, per year. Positive.
        sigma: σ, its volatility as a multiple of √x, per root year. Positive.
        risk_premium: ν, what pricing adds to κ, per year. A negative value raises the spreads at long maturities.
        noise: The standard deviation of the noise at each maturity, as a decimal. Positive.
        maturities: In years. They are not estimated.
    """

    theta: ByFactor = parameter(positive_mean(0.01))
    kappa: ByFactor = parameter(MEAN_REVERSION)
    sigma: ByFactor = parameter(standard_deviation(0.1))
    risk_premium: ByFactor = parameter(PricingSpeed())
    noise: ByMaturity = parameter(standard_deviation(1e-3))
    maturities: ByMaturity  # type: ignore[misc]  # mypy takes parameter() for a default
    _process: ClassVar[ModuleType] = cir

    @property
    def feller_ratio(self) -> ByFactor:
        """Each factor's 2κθ/σ². Below 1 the factor can reach zero."""
        return 2 * self.kappa * self.theta / self.sigma**2

    def _bond(self, time: Array) -> Bond:
        return cir.bond(time, self.kappa * self.theta, self.kappa + self.risk_premium, self.sigma)


MODELS: dict[ModelName, type[Vasicek] | type[CIR]] = {"vasicek": Vasicek, "cir": CIR}


def model_at(template: AffineSpreads, estimates: Array) -> AffineSpreads:
    """A model shaped like `template`, from a row that holds every θ, then every κ, σ and ν, and then the noises."""
    factors = template.factors
    fields = {name: estimates[place * factors : (place + 1) * factors] for place, name in enumerate(FACTOR_FIELDS)}
    first_noise = len(FACTOR_FIELDS) * factors
    fields["noise"] = estimates[first_noise : first_noise + len(template.noise)]
    return replace_fields(template, fields)
