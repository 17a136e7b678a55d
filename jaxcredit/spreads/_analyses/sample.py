"""The posterior of the paper's term-structure model."""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Sequence

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_VECTOR_MAP, untraced
from jaxcredit._base.types import Scalar
from jaxcredit.inference import Posterior
from jaxcredit.inference.internal import ChainSettings, draw_posterior, with_states
from jaxcredit.inference.internal_kernels import Fixed
from jaxcredit.spreads._analyses.fit import estimate, template_and_subset
from jaxcredit.spreads._data.curves import SpreadsLike, prepare
from jaxcredit.spreads._kernels.derived import draw_factors
from jaxcredit.spreads._kernels.scoring import compiled_build_objective
from jaxcredit.spreads._model.affine import AffineSpreads, ModelName


@untraced(USE_VECTOR_MAP)
def sample(
    spreads: SpreadsLike,
    *,
    model: ModelName = "vasicek",
    factors: int = 1,
    maturities: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    exclude: Sequence[Hashable] = (),
    fixed: Fixed = (),
    shared: Collection[str] = (),
    log_prior: Callable[[AffineSpreads], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_acceptance: float = 0.9,
    seed: int = 0,
) -> Posterior:
    """Draw from the posterior of a Vasicek or CIR term structure with the paper's errors, by NUTS.

    The chains start from the maximum-likelihood fit. The default prior is weak and proper, and its parameters are
    independent. With s the standard deviation of a normal, or of a lognormal's logarithm:

        kappa           lognormal, median 0.5, s = 1.5
        noise           lognormal, median 5 bp, s = 2
        risk_premium    normal, mean 0, s = 3
        theta           Vasicek: normal, mean 0, s = 0.1. CIR: lognormal, median 0.01, s = 2
        sigma           lognormal, s = 2, with median 0.01 for Vasicek and 0.1 for CIR

    Args:
        spreads: Decimals a year (0.01 is 100 bp), one row a date and one column a maturity; NaN where missing. A
            DataFrame keeps its dates. An array needs `maturities`.
        model: The factors' process, "vasicek" or "cir".
        factors: The number of independent factors, up to 5 and no more than there are maturities.
        maturities: The maturity of each column, in years. By default they are read from column names such as 5, "5Y"
            or "60M".
        dt: The years between rows, as one number or as the T − 1 gaps. By default they come from the dates: 1/250 for
            a weekday, 1/52 for a week, 1/12 for a month. Without dates the default is 1/250.
        exclude: Dates to leave out of the likelihood, as labels of `spreads`.
        fixed: Values to hold parameters at, by name, such as `{"risk_premium": 0}` or `{"kappa[2]": 1.5}`.
        shared: `["noise"]` gives every maturity the same noise. Nothing else can be shared.
        log_prior: A JAX function from a `Vasicek` or `CIR` to the log density of its parameters, up to a constant. It
            replaces the default prior.
        chains: The number of chains.
        draws: The number of draws kept from each chain.
        warmup: The number of steps in each chain that tune the sampler and are then dropped.
        target_acceptance: The acceptance rate that the tuning aims at. Raise it toward 1 if draws diverge.
        seed: Sets the starting values and the draws.

    Returns:
        A `jc.inference.Posterior`, with the posterior means in `params`, the `draws`, and the diagnostics `ess` and
        `r_hat`. Its `to_arviz()` also has draws of the factors' paths, named "factor".

    Raises:
        InputError: If there are too few dates, a maturity is constant or repeats another, or CIR is asked to fit
            spreads that are mostly negative.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> years = [3, 5, 7, 10]
        >>> truth = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, noise=[4e-4, 3e-4, 2e-4, 4e-4], maturities=years)
        >>> spreads = truth.simulate(jax.random.key(0), 60).spreads
        >>> posterior = jc.spreads.sample(spreads, maturities=years, chains=2, draws=200, warmup=200)
        >>> print(f"{posterior.params['sigma']:.2f}")
        0.01
    """
    settings = ChainSettings(chains=chains, draws=draws, warmup=warmup, target_acceptance=target_acceptance, seed=seed)
    data = prepare(spreads, maturities, dt)
    template, subset = template_and_subset(data, model, factors, exclude, fixed, shared)
    shared = tuple(shared)
    warn(*data.concerns(template))

    best_fit = estimate(data, template, subset, fixed=fixed, shared=shared, seed=seed)
    inputs = data.filter_inputs(subset)
    used_spreads = np.where(inputs.used, inputs.spreads, np.nan)
    objective = compiled_build_objective(template, used_spreads, inputs.gaps, fixed, shared)
    if log_prior is None:
        log_prior = eqx.Partial(AffineSpreads._log_prior, shared=shared)
    posterior = draw_posterior(dataclasses.replace(objective, model=best_fit.model), log_prior, settings)
    warn(*posterior._concerns())
    return with_states(posterior, data.spreads.index, draw_factors, seed, *inputs)
