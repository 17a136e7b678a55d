"""The verdicts on a fit. `overdispersed` fits the models that they need, `verdicts` tests, and `pool` weighs."""

from jaxcredit._base.checks import require_fraction
from jaxcredit._base.errors import InputError
from jaxcredit._base.threads import run_in_threads
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit.defaults._analyses import pool, verdicts
from jaxcredit.defaults._analyses.fit import make_count_fit
from jaxcredit.defaults._analyses.overdispersed import OverdispersedFits
from jaxcredit.defaults._results.assessment import Assessment
from jaxcredit.defaults._results.count_fit import CountFit


@untraced(USE_MAXIMIZE)
def assess(fit: CountFit, *, alpha: float = 0.05, seed: int = 0) -> Assessment:
    """Test a fit's counts for regimes and for contagion, and set the fit beside a simple rival.

    Two Poisson regimes fitted to independent, overdispersed counts often show "significant" contagion. So these tests
    use negative binomial regimes, or beta-binomial ones for binomial counts, and the rival is one such regime. They
    take the fit's data, lags and seasons, but not its number of regimes or its restrictions on the parameters. The
    contagion that is tested is that of the first lag.

    On a short series, such as ten years of months, the test for regimes gives more false alarms than `alpha`.

    Args:
        fit: The result of `jc.defaults.fit`.
        alpha: The level of the tests. A lower one makes the bootstrap for regimes simulate more series.
        seed: Sets the random starting points, and the bootstrap's series.

    Returns:
        The verdicts `contagion_found` and `regimes_found` with their p-values, the `rival`, and the method `forecast`,
        which gives the recommended forecast.

    Raises:
        InputError: If the series is too short for one overdispersed regime.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.defaults.SwitchingCounts([0.5, 0.3], [-0.5, 0.4], [-0.35, 0.5], [[0.95, 0.05], [0.05, 0.95]])
        >>> counts = truth.simulate(jax.random.key(0), 390).counts
        >>> assessment = jc.defaults.assess(jc.defaults.fit(counts))
        >>> assessment.regimes_found, assessment.contagion_found, assessment.rival_is_better
        (True, True, False)
    """
    if not isinstance(fit, CountFit):
        raise InputError(f"assess takes the result of jc.defaults.fit, not a {type(fit).__name__}.")
    require_fraction(alpha, "alpha")
    overdispersed = OverdispersedFits(fit._data, fit.model, seed)
    one_regime = overdispersed.one_regime
    regimes_p_value, contagion_p_value, rival = run_in_threads(
        lambda: verdicts.regimes_p_value(overdispersed, alpha),
        lambda: verdicts.contagion_p_value(overdispersed),
        lambda: make_count_fit(fit._data, one_regime.objective, one_regime.best, one_regime.results),
    )
    members = pool.pool_members(fit, overdispersed)
    return Assessment(
        fit=fit,
        rival=rival,
        contagion_p_value=contagion_p_value,
        regimes_p_value=regimes_p_value,
        alpha=alpha,
        candidates=pool.weigh_in_sample(members, fit._arrays),
        _models=tuple(member.model for member in members),
    )
