import jax
import numpy as np
import pytest
from scipy import stats
from toy_models import Categories, Normal

import jaxcredit as jc


@pytest.fixture(scope="module")
def dirichlet():
    return jc.inference.sample(Categories([0.3, 0.3, 0.4]), [6.0, 0.0, 2.0], draws=2000, warmup=500)


def test_a_flat_prior_on_a_simplex_gives_the_dirichlet(dirichlet):
    law = stats.dirichlet([7, 1, 3])
    assert dirichlet.converged
    assert (abs(dirichlet.params - law.mean()) < 4 * np.sqrt(law.var() / dirichlet.ess)).all()
    assert (abs(dirichlet.std_errors / np.sqrt(law.var()) - 1) < 6 / np.sqrt(dirichlet.ess)).all()


def test_arviz_agrees_with_the_diagnostics(dirichlet):
    arviz = pytest.importorskip("arviz")
    converted = dirichlet.to_arviz()
    np.testing.assert_allclose(arviz.ess(converted)["probabilities"], dirichlet.ess, rtol=0.05)
    np.testing.assert_allclose(arviz.rhat(converted)["probabilities"], dirichlet.r_hat, atol=1e-3)


def test_the_plot_draws_each_chains_histogram_of_each_parameter(dirichlet):
    figure = jc.report.plot_posterior(dirichlet)
    assert [panel.get_title("left") for panel in figure.axes] == list(dirichlet.params.index)
    assert figure.get_supxlabel() == "value of the parameter"
    assert figure.get_supylabel() == "draws"
    for position, panel in enumerate(figure.axes):
        draws = dirichlet.draws["probabilities"][..., position]
        for outline, chain_draws in zip(panel.patches, draws, strict=True):
            corners = outline.get_xy()  # up from the first edge, and then two corners a bar
            edges = corners[::2, 0]
            np.testing.assert_allclose(edges[[0, -1]], np.quantile(draws, [0.001, 0.999]))
            np.testing.assert_array_equal(corners[1:-1:2, 1], np.histogram(chain_draws, edges)[0])


@pytest.mark.slow
def test_a_prior_acts_in_natural_units_and_a_short_run_warns():
    values = np.random.default_rng(0).normal(0, 2, 8)
    with pytest.warns(jc.ConvergenceWarning, match="ESS"):
        posterior = jc.inference.sample(
            Normal(0.0, 1.0),
            values,
            fixed=["mean"],
            log_prior=lambda m: -(m.scale**-2),
            chains=2,
            draws=300,
            warmup=200,
        )
    precision = posterior.draws["scale"] ** -2
    law = stats.gamma(3.5, scale=1 / (1 + values @ values / 2))
    assert abs(precision.mean() - law.mean()) < 4 * law.std() / np.sqrt(posterior.ess["scale"])
    assert np.isnan(posterior.std_errors["mean"])


def test_a_noisy_unbiased_likelihood_gives_the_exact_posterior():
    class Noisy(Normal):
        log_likelihood_terms = None

        def log_likelihood(self, key, values):
            noise = 0.5 + jax.nn.sigmoid(5 * self.mean)  # an inexact chain would follow the mean of the log
            total = jax.scipy.stats.norm.logpdf(values, self.mean, self.scale).sum()
            return total + noise * jax.random.normal(key) - noise**2 / 2

    values = np.linspace(-1, 1, 16)
    posterior = jc.inference.sample(Noisy(0.5, 1.0), values, fixed=["scale"], sampler="pseudo-marginal", draws=20_000)
    error = 0.25 / np.sqrt(posterior.ess["mean"])
    assert posterior.converged
    assert abs(posterior.params["mean"]) < 4 * error
    assert abs(posterior.std_errors["mean"] - 0.25) < 4 * error
