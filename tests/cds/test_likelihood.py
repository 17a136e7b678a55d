"""The likelihood of the paper's model, against a direct simulation of it, and against the filters and the fit."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcredit as jc
from jaxcredit.cds import TimeChangedCIR

MODEL = TimeChangedCIR(mu=0.004, kappa_p=0.5, kappa_q=-0.4, sigma=0.3, alpha=8.0, noise=0.06)
TENORS = [1, 5, 10]
TERMS = {"rate": 0.05, "recovery": 0.3, "dt": 1 / 52}


def quotes_from(model, start, **terms):
    spreads = np.array(model.simulate(jax.random.key(0), 60, TENORS, start=start, **terms).spreads)
    spreads[0, 0] = spreads[3] = spreads[20, 1] = np.nan
    return spreads


def by_plain_particles(model, spreads, rng, count=50_000):
    """Each date's term by a bootstrap filter in NumPy, with exact prices and SciPy's law of the clock."""
    mu, kappa_p, _, sigma, alpha, noise = map(float, jax.tree.leaves(model))
    dt = TERMS["dt"]
    nodes = np.linspace(0, 0.8, 200) ** 2
    prices = np.log(model.par_spread(np.array(TENORS)[:, None], nodes, TERMS["rate"], TERMS["recovery"]))
    first = spreads[~np.isnan(spreads)][0] / (1 - TERMS["recovery"])
    h = rng.normal(first, first + 0.001, count)
    for curve in np.log(spreads):
        errors = [quote - np.interp(h, nodes, row) for quote, row in zip(curve, prices, strict=True)]
        log_weights = np.nansum(stats.norm.logpdf(errors, scale=noise), axis=0)
        yield special.logsumexp(log_weights) - np.log(count)
        h = rng.choice(h, count, p=special.softmax(log_weights))
        elapsed = rng.wald(dt, alpha * dt**2, count)
        h += (mu - kappa_p * h) * elapsed + sigma * np.sqrt(np.maximum(h, 1e-5) * elapsed) * rng.normal(size=count)


@pytest.mark.slow
def test_the_terms_are_those_of_a_plain_particle_filter():
    spreads = quotes_from(MODEL, 0.06, **TERMS)
    terms = MODEL.log_likelihood_terms(spreads, TENORS, **TERMS)
    rng = np.random.default_rng(0)
    runs = np.array([list(by_plain_particles(MODEL, spreads, rng)) for _ in range(4)])
    assert terms[3] == 0
    assert (abs(terms - runs.mean(axis=0)) < 0.01 + 6 * stats.sem(runs)).all()
    assert MODEL.log_likelihood(spreads, TENORS, **TERMS) == pytest.approx(runs.sum(axis=1).mean(), abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "start"), [(8.0, 0.002), (np.inf, 0.06)])
def test_it_agrees_with_the_quadrature_filter(alpha, start):
    model = TimeChangedCIR(**vars(MODEL) | {"alpha": alpha})
    spreads = quotes_from(model, start)
    filtered = jc.cds.quadrature_filter(spreads, model, maturities=TENORS, nodes=512)
    assert model.log_likelihood(spreads, TENORS) == pytest.approx(filtered.log_likelihood, abs=0.05)


@pytest.mark.slow
def test_a_grid_that_is_too_coarse_is_refused():
    precise = TimeChangedCIR(**vars(MODEL) | {"noise": 1e-4})
    with pytest.raises(jc.InputError, match="Raise nodes"):
        precise.log_likelihood(quotes_from(MODEL, 0.06), TENORS)


@pytest.mark.parametrize(
    ("spreads", "options", "message"),
    [
        (np.full((5, 2), 0.01), {}, "each of the 3 maturities"),
        (np.zeros((5, 3)), {}, "positive"),
        (np.full((5, 3), np.nan), {}, "at least one quote"),
        (np.full((5, 3), 0.01), {"dt": 0.0}, "dt must be"),
        (np.full((5, 3), 0.01), {"recovery": np.full(5, 0.4)}, "one number"),
        (np.full((5, 3), 0.01), {"nodes": 8}, "nodes"),
    ],
)
def test_bad_input_is_named(spreads, options, message):
    with pytest.raises(jc.InputError, match=message):
        MODEL.log_likelihood(spreads, TENORS, **options)
