"""Vasicek and CIR models of a credit-spread term structure."""

from abc import abstractmethod
from collections.abc import Collection
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from jaxcredit._base.checks import as_array, require, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit._base.units import DAY
from jaxcredit.filters.internal import CovarianceForm, UDForm, factor_kalman
from jaxcredit.inference.internal_kernels import Constraint, Context, Power, Real, parameter, replace_fields
from jaxcredit.numerics.linalg import unrolled_sum
from jaxcredit.processes.internal import FOREVER, Bond, Step, cir, vasicek

ByFactor = Float[Array, " factor"]
Curves = Float[Array, "time maturity"]
States = Float[Array, "time factor"]

FACTOR_FIELDS = ("theta", "kappa", "sigma", "risk_premium")


def deviation(scale: ArrayLike) -> Power:
    """A standard deviation that may all but vanish."""
    return Power(2.0, 1e-4, 1e6, scale)


class TermPremium(Constraint):
    """Vasicek's ν, searched as what it adds to the spread at one `maturity`, which is what the data determine."""

    scale: ArrayLike
    maturity: ArrayLike

    def decode(self, coordinates: Array, context: Context) -> Array:
        return coordinates * self._unit(context)

    def encode(self, value: Array, context: Context) -> Array:
        return value / self._unit(context)

    def _unit(self, context: Context) -> Array:
        kappa, sigma = context.fields["kappa"][0], context.fields["sigma"][0]
        return self.scale * self.maturity / (sigma * vasicek.bond(self.maturity, 1.0, kappa, 0.0).constant)


class PricingSpeed(Constraint):
    """CIR's ν, searched as the risk-neutral speed κ + ν, which is what the curve's shape determines."""

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return -5.0, 50.0

    def decode(self, coordinates: Array, context: Context) -> Array:
        return coordinates - context.fields["kappa"][0]

    def encode(self, value: Array, context: Context) -> Array:
        return value + context.fields["kappa"][0]


class Filtered(NamedTuple):
    """The factors at each date from the data up to it."""

    predicted: States  # before seeing the date's spreads
    predicted_covariance: Float[Array, "time factor factor"]
    filtered: States  # after
    filtered_covariance: Float[Array, "time factor factor"]
    innovations: Curves  # the spreads less their prediction, in or out of the subset
    floored: Bool[Array, " time"]  # where a negative CIR factor was set to zero
    log_likelihood: Scalar


class Smoothed(NamedTuple):
    """The factors at each date from all the data."""

    smoothed: States
    smoothed_covariance: Float[Array, "time factor factor"]
    spreads: Curves  # the curves that they give, without noise


class Simulated(NamedTuple):
    spreads: Curves
    factors: States


class AffineSpreads(eqx.Module):
    """y(τ) = (Σⱼ Bⱼ(τ) xⱼ − A(τ)) / τ + noise, for independent factors x: equation 9 of Bellini and Riani.

    In the methods, `dt` is the years between rows, one number or the T − 1 gaps, and `subset` marks the dates that
    count. The filter starts from the stationary distribution.
    """

    theta: eqx.AbstractVar[ByFactor]
    kappa: eqx.AbstractVar[ByFactor]
    sigma: eqx.AbstractVar[ByFactor]
    risk_premium: eqx.AbstractVar[ByFactor]
    noise: eqx.AbstractVar[Float[Array, " maturity"]]
    maturities: eqx.AbstractVar[Float[Array, " maturity"]]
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
        for name in ("kappa", "sigma", "noise", "maturities", *(["theta"] if self._process is cir else [])):
            require(getattr(self, name), lambda values: values > 0, f"{name} must be positive")

    @abstractmethod
    def _bond(self, time: Array) -> Bond:
        """Each factor's A and B under the pricing measure."""

    @property
    def factors(self) -> int:
        return self.theta.shape[-1]

    def spread_curve(self, state: Any = None, maturities: Any = None) -> Float[Array, "*time maturity"]:
        """The spreads without noise (6), by default at the factors' long-run means and the model's maturities."""
        state = self.theta if state is None else jnp.atleast_1d(as_array(state, "state"))
        if state.shape[-1] != self.factors:
            raise InputError(
                f"The last axis of state must hold the {self.factors} factors; its shape is {state.shape}."
            )
        maturities = self.maturities if maturities is None else jnp.atleast_1d(as_array(maturities, "maturities"))
        require(maturities, lambda years: years > 0, "maturities must be positive")
        offset, loadings = self._curve(maturities)
        return offset + state @ loadings.T

    def log_likelihood(self, spreads: Any, dt: Any = DAY, subset: Any = None) -> Scalar:
        """Equation 8: exact for Vasicek, and a Gaussian quasi-likelihood for CIR."""
        return self.log_likelihood_terms(spreads, dt, subset).sum()

    def log_likelihood_terms(self, spreads: Any, dt: Any = DAY, subset: Any = None) -> Float[Array, " time"]:
        """Each date's share of it."""
        return self._terms(*self._checked(spreads, dt, subset))

    def filter(self, spreads: Any, dt: Any = DAY, subset: Any = None) -> Filtered:
        return self._filter(*self._checked(spreads, dt, subset))

    def smooth(self, spreads: Any, dt: Any = DAY, subset: Any = None) -> Smoothed:
        return self._smooth(*self._checked(spreads, dt, subset))

    def simulate(self, key: PRNGKeyArray, length: int, dt: Any = DAY, start: Any = None) -> Simulated:
        """Exact draws. The first date's factors are `start`, or else come from the stationary distribution."""
        require_whole(length, "length", 1)
        _, gaps, _ = self._checked(np.zeros((length, len(self.noise))), dt, None)
        return self._simulate(key, length, gaps, None if start is None else as_array(start, "start"))

    def relabel(self, *data: Any) -> Self:
        """The same model with its factors in order of `kappa`, slowest first."""
        order = jnp.argsort(self.kappa)
        return replace_fields(self, {name: getattr(self, name)[order] for name in FACTOR_FIELDS})

    def _log_prior(self, shared: Collection[str] = ()) -> Scalar:
        """That of `sample`. Not named `log_prior`, which `jc.inference.sample` would take in place of a flat one."""

        def lognormal(values: Array, median: float, deviation: float) -> Scalar:
            return -jnp.sum((jnp.log(values / median) / deviation) ** 2 / 2 + jnp.log(values))

        square_root = self._process is cir
        return (
            (lognormal(self.theta, 0.01, 2.0) if square_root else -jnp.sum((self.theta / 0.1) ** 2) / 2)
            + lognormal(self.kappa, 0.5, 1.5)
            + lognormal(self.sigma, 0.1 if square_root else 0.01, 2.0)
            - jnp.sum((self.risk_premium / 3) ** 2) / 2
            + lognormal(self.noise[:1] if "noise" in shared else self.noise, 5e-4, 2.0)
        )

    def _checked(self, spreads: Any, dt: Any, subset: Any) -> tuple[Curves, Array, Array]:
        """The spreads, the gap after each date (or one gap for all), and the cells to use."""
        spreads, dt = as_array(spreads, "spreads"), as_array(dt, "dt")
        spreads = spreads[:, None] if spreads.ndim == 1 else spreads
        if spreads.shape[1:] != self.noise.shape or not len(spreads):
            raise InputError(
                f"spreads must have a row a date and {len(self.noise)} columns, not shape {spreads.shape}."
            )
        if dt.shape not in ((), (len(spreads) - 1,)):
            raise InputError(
                f"dt must be one number or the {len(spreads) - 1} gaps between rows, not shape {dt.shape}."
            )
        require(dt, lambda gaps: np.isfinite(gaps) & (gaps > 0), "dt must be positive")
        require(spreads, lambda values: ~np.isinf(values), "spreads must be finite, or NaN where missing")
        used = ~jnp.isnan(spreads)
        if subset is not None:
            subset = as_array(subset, "subset")
            if subset.shape != (len(spreads),):
                raise InputError(f"subset must hold True or False for each of the {len(spreads)} dates.")
            used = used & (subset != 0)[:, None]
        return spreads, jnp.append(dt, DAY) if dt.ndim else dt, used

    def _curve(self, maturities: Array) -> tuple[Array, Array]:
        maturities = lax.stop_gradient(maturities) if maturities is self.maturities else maturities  # not a parameter
        constant, loading = self._bond(maturities[:, None])
        return -unrolled_sum(constant, axis=1) / maturities, loading / maturities[:, None]

    @cached_jit
    def _loadings(self) -> Array:
        return self._measurement().loadings

    def _measurement(self) -> factor_kalman.Measurement:
        return factor_kalman.Measurement(*self._curve(self.maturities), self.noise**2)

    def _onward(self, gaps: Array, length: int) -> Step:
        step = self._process.step(gaps[..., None], self.theta, self.kappa, self.sigma)
        return Step(*(jnp.broadcast_to(part, (length, self.factors)) for part in step))

    def _run(
        self, spreads: Curves, gaps: Array, used: Array, form: Any = CovarianceForm
    ) -> factor_kalman.FactorFilterOutput:
        """The plain form serves fits and searches, whose bound on kappa keeps the prior from being very vague."""
        variance = self._process.stationary_variance(self.theta, self.kappa, self.sigma)
        onward = self._onward(gaps, len(spreads))
        return factor_kalman.run_filter(
            self.theta, variance, onward, self._measurement(), spreads, used, floor=self._process is cir, form=form
        )

    @cached_jit
    def _terms(self, spreads: Curves, gaps: Array, used: Array) -> Float[Array, " time"]:
        return factor_kalman.log_likelihood_terms(self._run(spreads, gaps, used, UDForm), used)

    @cached_jit
    def _filter(self, spreads: Curves, gaps: Array, used: Array) -> Filtered:
        steps = self._run(spreads, gaps, used, UDForm)
        innovations = spreads - self.spread_curve(steps.predicted.mean)
        total = factor_kalman.log_likelihood_terms(steps, used).sum()
        return Filtered(*steps.predicted, *steps.filtered, innovations, steps.floored, total)

    @cached_jit
    def _smooth(self, spreads: Curves, gaps: Array, used: Array) -> Smoothed:
        mean, covariance = factor_kalman.smooth(
            self._run(spreads, gaps, used, UDForm), self._onward(gaps, len(spreads))
        )
        return Smoothed(mean, covariance, self.spread_curve(mean))

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, length: int, gaps: Array, start: ByFactor | None) -> Simulated:
        factor_key, noise_key = jr.split(key)
        draw = jax.vmap(self._process.draw, (0, 0, None, 0, 0, 0))

        def step(state: ByFactor, date: tuple[PRNGKeyArray, Scalar]) -> tuple[ByFactor, ByFactor]:
            drawn = draw(date[0], state, date[1], self.theta, self.kappa, self.sigma)
            drawn = drawn if start is None else jnp.where(date[1] == FOREVER, start, drawn)
            return drawn, drawn

        before = jnp.append(FOREVER, jnp.broadcast_to(gaps, (length,))[:-1])
        factors = lax.scan(step, self.theta, (jr.split(factor_key, (length, self.factors)), before))[1]
        noise = self.noise * jr.normal(noise_key, (length, len(self.noise)))
        return Simulated(self.spread_curve(factors) + noise, factors)


class Vasicek(AffineSpreads):
    """Spreads driven by independent Gaussian factors, dx = κ(θ − x) dt + σ dW.

    Under the pricing measure a factor's long-run mean is θ − σν/κ.

    Attributes:
        theta: θ, the long-run mean of each factor, as a decimal a year.
        kappa: κ, its speed of mean reversion.
        sigma: σ, its volatility.
        risk_premium: ν.
        noise: The standard deviation of the measurement noise at each maturity.
        maturities: In years.
    """

    theta: ByFactor = parameter(Real(0.01))
    kappa: ByFactor = parameter(Power(0.0, 1e-3, 50.0))
    sigma: ByFactor = parameter(deviation(0.01))
    risk_premium: ByFactor = parameter(TermPremium(0.01, 5.0))
    noise: Float[Array, " maturity"] = parameter(deviation(1e-3))
    maturities: Float[Array, " maturity"]  # type: ignore[misc]  # mypy takes parameter() for a default
    _process: ClassVar[ModuleType] = vasicek

    def _bond(self, time: Array) -> Bond:
        return vasicek.bond(time, self.kappa * self.theta - self.sigma * self.risk_premium, self.kappa, self.sigma)


class CIR(AffineSpreads):
    """Spreads driven by independent square-root factors, dx = κ(θ − x) dt + σ√x dW.

    Under the pricing measure a factor's speed of mean reversion is κ + ν, which may be negative. The attributes are
    those of `Vasicek`.
    """

    theta: ByFactor = parameter(Power(0.0, 1e-5, 1e3, 0.01))
    kappa: ByFactor = parameter(Power(0.0, 1e-3, 50.0))
    sigma: ByFactor = parameter(deviation(0.1))
    risk_premium: ByFactor = parameter(PricingSpeed())
    noise: Float[Array, " maturity"] = parameter(deviation(1e-3))
    maturities: Float[Array, " maturity"]  # type: ignore[misc]  # mypy takes parameter() for a default
    _process: ClassVar[ModuleType] = cir

    @property
    def feller_ratio(self) -> ByFactor:
        """2κθ/σ². Below 1 a factor reaches zero."""
        return 2 * self.kappa * self.theta / self.sigma**2

    def _bond(self, time: Array) -> Bond:
        return cir.bond(time, self.kappa * self.theta, self.kappa + self.risk_premium, self.sigma)


MODELS: dict[str, type[Vasicek] | type[CIR]] = {"vasicek": Vasicek, "cir": CIR}


def model_at(template: AffineSpreads, entries: Array) -> AffineSpreads:
    """A model from a row of estimates."""
    j = template.factors
    fields = {name: entries[position * j : (position + 1) * j] for position, name in enumerate(FACTOR_FIELDS)}
    return replace_fields(template, fields | {"noise": entries[4 * j : 4 * j + len(template.noise)]})
