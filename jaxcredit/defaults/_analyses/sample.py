"""The posterior of the count model."""

from collections.abc import Callable, Collection
from typing import Unpack

import equinox as eqx
import pandas as pd

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_VECTOR_MAP, untraced
from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._analyses.fit import estimate
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.objective import build_objective, constraints_for
from jaxcredit.defaults._data.options import Distribution, TermOptions
from jaxcredit.defaults._data.plausibility import data_concerns
from jaxcredit.defaults._kernels.description import smoothed_states
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference import Posterior
from jaxcredit.inference.internal import ChainSettings, draw_posterior, with_states
from jaxcredit.inference.internal_kernels import Fixed, Objective, map_parameters


@untraced(USE_VECTOR_MAP)
@document_options(TermOptions)
def sample(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array | None = None,
    *,
    regimes: int = 2,
    distribution: Distribution = "poisson",
    exposure: pd.Series | Array | None = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    log_prior: Callable[[SwitchingCounts], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_acceptance: float = 0.9,
    seed: int = 0,
    **terms: Unpack[TermOptions],
) -> Posterior:
    """Draw from the posterior of the count model by NUTS, with the chains started near the best fit.

    The posterior is confined to the stable region, where `|persistence| < 1` and `|persistence + contagion| < 1`.

    Args:
        counts: The defaults on each date, as a pandas Series or an array; NaN where one is missing.
        covariates: One column a covariate, with a value on every date. They are joined by date if they have dates.
        regimes: The number of regimes, from 1 to 8.
        distribution: The law of a count given its intensity: "poisson" or "negative-binomial". Or "binomial" or
            "beta-binomial", which need the number of firms as the exposure.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the firms.
        fixed: Parameters to hold at given values, by name, such as `{"contagion[1]": 0}` or `{"persistence": 0}`.
        shared: The fields that take one value in all regimes, such as `["persistence", "effects"]`.
        log_prior: A function from a `SwitchingCounts` to its log prior density, up to a constant. The default is the
            model's own `log_prior`: wide normal laws for the intercepts and effects, a log-normal one for a dispersion,
            and uniform ones for the persistence, the contagion and the transition probabilities.
        chains: The number of independent chains.
        draws: The number of draws to keep from each chain.
        warmup: The number of steps that each chain first spends on tuning.
        target_acceptance: The acceptance rate that tuning aims at. A higher one takes smaller steps, and diverges less.
        seed: Sets every random number.
        **terms: Any of the following.

    Returns:
        The draws of the parameters, with their diagnostics. In each draw the regimes are in order of mean fitted count.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.defaults.SwitchingCounts([0.5, 0.3], [-0.5, 0.4], [-0.35, 0.5], [[0.95, 0.05], [0.05, 0.95]])
        >>> counts = truth.simulate(jax.random.key(0), 390).counts
        >>> posterior = jc.defaults.sample(counts, chains=2, draws=300, warmup=300)
        >>> posterior.draws["contagion"].shape  # chain, draw, regime
        (2, 300, 2)
        >>> bool((posterior.draws["contagion"][..., 1] > 0).mean() > 0.99)
        True
    """
    settings = ChainSettings(chains=chains, draws=draws, warmup=warmup, target_acceptance=target_acceptance, seed=seed)
    data = prepare(counts, covariates, exposure)
    likelihood = build_objective(data, regimes, distribution, fixed=fixed, shared=shared, **terms)
    best = estimate(data, likelihood, starts=None, seed=seed)
    warn(*data_concerns(data))

    # The chains start near the objective's model, so it is rebuilt around the estimates.
    constraints = constraints_for(data, best.model, stable=True)
    parameter_map, start = map_parameters(best.model, best._fixed_names, shared, constraints)
    prior = log_prior or eqx.Partial(SwitchingCounts.log_prior, shared=shared)
    arrays = best._arrays
    series = (arrays.counts, arrays.covariates, arrays.exposure)  # as the model's own methods take them
    posterior = draw_posterior(Objective(parameter_map, start, series), prior, settings)
    warn(*posterior._concerns())
    return with_states(posterior, data.counts.index, smoothed_states, seed, *series)
