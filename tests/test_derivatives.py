"""Every public likelihood, filter and draw is differentiated and compared with differences, or is refused.

The cases are listed by public name, and the first test fails if a name has none. A case is a function of one pytree,
with the points at which to try it. All its points share one compiled program.
"""

import inspect
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from own_models import ByParticles, Factor, Level, LogIntensity, SwitchingMean

import jaxcredit as jc
from jaxcredit._base.compilation import _usable_options

KEY = jax.random.key(0)
LENGTH = 12
TENORS = [1.0, 5.0]
STEP = 1e-3  # of the differences, as a share of each number
NOT_PARAMETERS = ("maturities", "tick")

_rng = np.random.default_rng(0)
SERIES = _rng.normal(size=LENGTH)
CELLS = _rng.normal(size=(LENGTH, 2))
COUNTS = _rng.poisson(3, LENGTH).astype(float)
SPREADS = np.array([0.02, 0.024]) * np.exp(0.02 * SERIES.cumsum()[:, None] + 0.01 * CELLS)
SPREADS[4] = SPREADS[3]  # a stale curve
CELLS_WITH_GAPS = CELLS.copy()
for table in (SPREADS, CELLS_WITH_GAPS):
    table[6, 0] = table[9] = np.nan
COUNTS[9] = np.nan

ERRORS = {"persistence": 0.9, "correlation": 0.6, "white": 0.5, "momentum": 0.1, "tail": 0.15}
ERRORS |= {"scale_response": 0.4, "scale_memory": 0.8, "clock_response": 0.3, "clock_memory": 0.9}
ERRORS |= {"shape_response": 0.1, "white_response": 0.05, "shape_memory": 0.9}
STALE = {"staleness": 0.05, "stale_response": 0.1, "stale_memory": 0.9}


def spread_model(kind, **errors):
    sigma = [0.05, 0.1] if issubclass(kind, jc.spreads.CIR) else [0.005, 0.01]
    return kind([0.015, 0.005], [0.3, 2.0], sigma, [-0.2, 0.1], [3e-4, 2e-4], TENORS, **errors)


def one_factor_cir(**errors):
    return jc.spreads.RobustCIR(0.02, 0.3, 0.05, -0.2, [3e-4, 2e-4], TENORS, **errors)


def quote_model(alpha=100.0, **errors):
    return jc.cds.QuoteModel(0.004, 0.3, -0.05, 0.07, alpha, 0.015, **errors)


def intensity_model(alpha=30.0):
    return jc.cds.TimeChangedCIR(0.004, 0.3, -0.05, 0.07, alpha, 0.04)


def count_model(transition=((0.9, 0.1), (0.2, 0.8))):
    return jc.defaults.SwitchingCounts([0.5, 0.3], [-0.3, 0.4], [0.2, 0.3], transition, [0.1, -0.2], [5.0, 9.0])


ARFIMA = jc.panel.ARFIMA(ar=0.4, d=0.2, ma=0.3, sigma=1.5)
STATE_SPACE = {
    "initial_mean": np.array([0.1, -0.2]),
    "transition": np.array([[0.7, 0.2], [-0.1, 0.5]]),
    "shock_root": np.array([[1.0, 0.0], [0.3, 0.8]]),
    "loadings": np.array([[1.0, 0.4], [0.5, -1.0]]),
    "noise": np.array([0.5, 0.7]),
}
REGIMES = {"stay": np.array([0.9, 0.7]), "means": np.array([-0.5, 1.0]), "scale": np.array(0.8)}
VOLATILITY = {"mean": np.array(-0.2), "persistence": np.array(0.8), "scale": np.array(0.4)}


def linear_gaussian(point):
    return jc.filters.LinearGaussian(
        initial_mean=point["initial_mean"],
        initial_covariance=np.eye(2),
        transition=point["transition"],
        state_covariance=point["shock_root"] @ point["shock_root"].T,
        loadings=point["loadings"],
        noise_covariance=jnp.diag(point["noise"] ** 2),
    )


def nonlinear_gaussian(point):
    return jc.filters.NonlinearGaussian(
        initial_mean=point["initial_mean"],
        initial_covariance=np.eye(2),
        transition=lambda state: point["transition"] @ jnp.tanh(state),
        state_covariance=point["shock_root"] @ point["shock_root"].T,
        measurement=lambda state: point["loadings"] @ (state + 0.1 * state**2),
        noise_covariance=point["noise"] ** 2,
    )


def regime_switching(point):
    transition = jnp.where(np.eye(2), point["stay"][:, None], 1 - point["stay"][:, None])
    return jc.filters.RegimeSwitching(transition, partial(norm.logpdf, loc=point["means"], scale=point["scale"]))


def stochastic_volatility(point):
    return jc.filters.ParticleModel(
        start=jax.random.normal,
        move=lambda key, state, _: point["persistence"] * state + point["scale"] * jax.random.normal(key),
        log_density=lambda state, value: norm.logpdf(value, scale=jnp.exp(point["mean"] + state / 2)),
    )


def particle_likelihood(point):
    """With no resampling it is smooth at one key. `filters/test_particles.py` checks the score through resampling."""
    model = stochastic_volatility(point)
    return jc.filters.particle_filter(KEY, model, SERIES, particles=50, resample_below=0.0).log_likelihood


def spread_likelihood(model):
    return model.log_likelihood(SPREADS)


def spread_history(model, key=KEY):
    return model.simulate(key, 5, dt=0.1)


def path(process, key=KEY):
    return process.simulate(key, 4, 0.5)


def next_value(point, key=KEY):
    process, start, dt = point
    return process.draw(key, start, dt)


# Their gradients and Hessians are checked. A point with zeros in it is on a boundary, where NaN is apt to creep in.
LIKELIHOODS = {
    "cds.QuoteModel.log_likelihood": (
        lambda model: model.log_likelihood(SPREADS, TENORS),
        [quote_model(tilt=-0.3, skew=0.1, **ERRORS, **STALE), quote_model(), quote_model(np.inf)],
    ),
    "cds.TimeChangedCIR.log_likelihood": (
        lambda model: model.log_likelihood(SPREADS, TENORS, nodes=96),
        [intensity_model(), intensity_model(np.inf)],
    ),
    "defaults.SwitchingCounts.log_likelihood": (
        lambda model: model.log_likelihood(COUNTS, SERIES[:, None]),
        [count_model(), count_model([[0.0, 1.0], [0.2, 0.8]])],
    ),
    "panel.ARFIMA.log_likelihood": (lambda model: model.log_likelihood(CELLS_WITH_GAPS), [ARFIMA]),
    "spreads.Vasicek.log_likelihood": (spread_likelihood, [spread_model(jc.spreads.Vasicek)]),
    "spreads.CIR.log_likelihood": (spread_likelihood, [spread_model(jc.spreads.CIR)]),
    "spreads.RobustVasicek.log_likelihood": (
        spread_likelihood,
        [spread_model(jc.spreads.RobustVasicek, **ERRORS, **STALE), spread_model(jc.spreads.RobustVasicek)],
    ),
    "spreads.RobustCIR.log_likelihood": (
        spread_likelihood,
        [one_factor_cir(**ERRORS, **STALE), one_factor_cir()],
    ),
    "statespace.Model.log_likelihood": (
        lambda models: sum(model.log_likelihood(CELLS_WITH_GAPS[:, 0]) for model in models),
        [(Level(0.5, 0.2), SwitchingMean([[0.9, 0.1], [0.2, 0.8]], [-0.5, 1.0], [0.6, 1.2]))],
    ),
    "filters.kalman_filter": (
        lambda point: jc.filters.kalman_filter(linear_gaussian(point), CELLS_WITH_GAPS).log_likelihood,
        [STATE_SPACE],
    ),
    "filters.extended_kalman_filter": (
        lambda point: jc.filters.extended_kalman_filter(nonlinear_gaussian(point), CELLS_WITH_GAPS).log_likelihood,
        [STATE_SPACE],
    ),
    "filters.hamilton_filter": (
        lambda point: jc.filters.hamilton_filter(regime_switching(point), SERIES).log_likelihood,
        [REGIMES],
    ),
    "filters.particle_filter": (particle_likelihood, [VOLATILITY]),
}

# Smooth at one key, but for `BY_REJECTION`. The gradient of a weighted sum of all that they give is checked.
SMOOTH = {
    "cds.QuoteModel.simulate": (
        lambda model: model.simulate(KEY, 5, TENORS),
        [quote_model(tilt=-0.3, skew=0.1, **ERRORS), quote_model(), quote_model(np.inf)],
    ),
    "cds.TimeChangedCIR.simulate": (
        lambda model: model.simulate(KEY, 5, TENORS),
        [intensity_model(), intensity_model(np.inf)],
    ),
    "panel.ARFIMA.simulate": (lambda model: model.simulate(KEY, LENGTH), [ARFIMA]),
    "spreads.Vasicek.simulate": (spread_history, [spread_model(jc.spreads.Vasicek)]),
    "spreads.RobustVasicek.simulate": (
        spread_history,
        [spread_model(jc.spreads.RobustVasicek, **ERRORS), spread_model(jc.spreads.RobustVasicek)],
    ),
    "spreads.RobustCIR.simulate": (
        spread_history,
        [one_factor_cir(**ERRORS), one_factor_cir()],
    ),
    "processes.Vasicek.simulate": (path, [jc.processes.Vasicek(0.03, 0.5, 0.01)]),
    "processes.Vasicek.draw": (next_value, [(jc.processes.Vasicek(0.03, 0.5, 0.01), 0.02, 0.5)]),
    "statespace.Model.simulate": (
        lambda models: [model.simulate(KEY, 5) for model in models],
        [(Factor(0.7, [1.0, 0.5], [0.3, 0.5]), LogIntensity(0.1, 0.02, 0.01), ByParticles(0.8, 1.0))],
    ),
    "filters.kalman_sample": (
        lambda point: jc.filters.kalman_sample(KEY, linear_gaussian(point), CELLS_WITH_GAPS),
        [STATE_SPACE],
    ),
    "filters.kalman_smoother": (
        lambda point: jc.filters.kalman_smoother(linear_gaussian(point), CELLS_WITH_GAPS),
        [STATE_SPACE],
    ),
    "filters.extended_kalman_smoother": (
        lambda point: jc.filters.extended_kalman_smoother(nonlinear_gaussian(point), CELLS_WITH_GAPS),
        [STATE_SPACE],
    ),
    "filters.particle_smoother": (
        lambda point: jc.filters.particle_smoother(
            KEY, stochastic_volatility(point), SERIES, particles=50, resample_below=0.0, lag=3
        ),
        [VOLATILITY],
    ),
    "filters.hamilton_smoother": (
        lambda point: jc.filters.hamilton_smoother(regime_switching(point), SERIES),
        [REGIMES],
    ),
}
# These set a law whose sampler makes a discrete choice. `numerics/test_draw_derivatives.py` checks them in the mean.
BY_REJECTION = ("alpha", "tail")

# Continuous laws whose samplers make a discrete choice. The mean of the gradient over keys is checked.
SMOOTH_IN_THE_MEAN = {
    "spreads.CIR.simulate": (lambda model, key: spread_history(model, key).factors, spread_model(jc.spreads.CIR)),
    "processes.CIR.simulate": (path, jc.processes.CIR(0.03, 0.5, 0.2)),
    "processes.CIR.draw": (next_value, (jc.processes.CIR(0.03, 0.5, 0.2), 0.02, 0.5)),
    "processes.InverseGaussianClock.draw": (
        lambda point, key: point[0].draw(key, point[1]),
        (jc.processes.InverseGaussianClock(2.0), 0.25),
    ),
}

REFUSED = {
    "defaults.SwitchingCounts.simulate": (lambda model: model.simulate(KEY, LENGTH, SERIES[:, None]), count_model()),
    "processes.MarkovChain.simulate": (
        lambda chain: chain.simulate(KEY, LENGTH),
        jc.processes.MarkovChain([[0.9, 0.1], [0.2, 0.8]]),
    ),
}

# These give integers that a small change of the model leaves as they are.
PIECEWISE_CONSTANT = ["filters.most_likely_regimes"]


def public_likelihoods_filters_and_draws():
    packages = {name: getattr(jc, name) for name in jc.__all__ if isinstance(getattr(jc, name), ModuleType)}
    for package_name, package in packages.items():
        for name in package.__all__:
            value = getattr(package, name)
            if inspect.isclass(value):
                for method in ("log_likelihood", "simulate", "draw"):
                    if callable(getattr(value, method, None)):
                        yield f"{package_name}.{name}.{method}"
            elif package is jc.filters:
                yield f"filters.{name}"


def test_every_public_likelihood_filter_and_draw_has_a_case():
    cases = [*LIKELIHOODS, *SMOOTH, *SMOOTH_IN_THE_MEAN, *REFUSED, *PIECEWISE_CONSTANT]
    assert sorted(public_likelihoods_filters_and_draws()) == sorted(cases)


def quick_jit(function):
    """These programs run for microseconds, so they are not optimised."""
    return jax.jit(function, compiler_options=_usable_options() | {"xla_backend_optimization_level": 0})


def moves(point, held=NOT_PARAMETERS):
    """A row for each number that can move either way, which changes it by its own size."""

    def sizes(path, leaf):
        is_held = getattr(path[-1], "name", "") in held
        return np.where(np.isfinite(leaf) & (not is_held), np.abs(leaf), 0.0)

    flat_sizes, _ = ravel_pytree(jax.tree.map_with_path(sizes, point))
    return np.diag(flat_sizes)[np.flatnonzero(flat_sizes)]


def central_differences(function, vector, directions, step):
    changes = [function(vector + step * move) - function(vector - step * move) for move in directions]
    return np.array(changes) / (2 * step)


def differences(function, vector, directions):
    """Richardson's extrapolation, which allows a step that is long beside the filters' rounding errors."""
    near, far = (central_differences(function, vector, directions, step) for step in (STEP, 2 * STEP))
    return (4 * near - far) / 3


def flat(point):
    return np.asarray(ravel_pytree(point)[0])


def weighted_sum(outputs):
    values, _ = ravel_pytree(outputs)
    return values @ np.random.default_rng(0).uniform(0.5, 1.5, len(values))


def assert_close(derivatives, by_differences):
    assert np.abs(by_differences).max() > 0
    np.testing.assert_allclose(derivatives, by_differences, rtol=1e-4, atol=1e-6 * np.abs(by_differences).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihoods_gradient_and_hessian(name):
    function, points = LIKELIHOODS[name]
    _, unravel = ravel_pytree(points[0])

    @quick_jit
    def program(vector, direction):
        """The value, the gradient, and the Hessian times a direction: forward over reverse, as `jax.hessian` is."""
        value_and_gradient = jax.value_and_grad(lambda vector: function(unravel(vector)))
        (value, gradient), (_, hessian_row) = jax.jvp(value_and_gradient, (vector,), (direction,))
        return jnp.append(value, gradient), hessian_row

    def value_and_gradient(vector):
        return np.asarray(program(vector, np.zeros_like(vector))[0])

    for point in points:
        vector = flat(point)
        directions = moves(point)
        gradient = value_and_gradient(vector)[1:]
        hessian = np.array([program(vector, unit)[1] for unit in np.eye(len(vector))])
        assert np.isfinite(gradient).all()
        assert np.isfinite(hessian).all()
        changes = differences(value_and_gradient, vector, directions)
        assert_close(directions @ gradient, changes[:, 0])
        assert_close(directions @ hessian @ directions.T, changes[:, 1:] @ directions.T)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_functions_gradient(name):
    function, points = SMOOTH[name]
    _, unravel = ravel_pytree(points[0])
    program = quick_jit(jax.value_and_grad(lambda vector: weighted_sum(function(unravel(vector)))))
    for point in points:
        directions = moves(point, held=NOT_PARAMETERS + BY_REJECTION)
        _, gradient = program(flat(point))
        assert np.isfinite(gradient).all()
        assert_close(directions @ gradient, differences(lambda vector: program(vector)[0], flat(point), directions))


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH_IN_THE_MEAN)
def test_a_gradient_is_unbiased(name):
    function, point = SMOOTH_IN_THE_MEAN[name]
    vector, unravel = ravel_pytree(point)
    keys = jax.random.split(KEY, 4000)

    def statistic(vector, key):
        return jnp.sqrt(function(unravel(vector), key)).sum()

    values = quick_jit(lambda vector: jax.vmap(statistic, (None, 0))(vector, keys))
    gradients = quick_jit(jax.vmap(jax.grad(statistic), (None, 0)))(vector, keys)
    directions = moves(point)
    by_key = central_differences(values, vector, directions, step=0.1)
    gaps = directions @ np.asarray(gradients).T - by_key
    allowed = 4 * gaps.std(axis=1) / np.sqrt(len(keys)) + 0.01 * np.abs(by_key.mean(axis=1))  # and 1% for the step
    assert (np.abs(gaps.mean(axis=1)) <= allowed).all()
    assert allowed.max() < 0.2 * np.abs(by_key.mean(axis=1)).max()


@pytest.mark.parametrize("name", REFUSED)
def test_a_discrete_draw_is_refused(name):
    function, point = REFUSED[name]
    with pytest.raises(jc.InputError, match=r"discrete.*stop_gradient"):
        jax.grad(lambda point: weighted_sum(function(point)))(point)
    jax.eval_shape(jax.grad(lambda point: weighted_sum(function(jax.lax.stop_gradient(point)))), point)


def test_rounded_and_stale_quotes_are_refused():
    for model, message in [
        (spread_model(jc.spreads.RobustVasicek, tick=1e-4), "rounded to a tick"),
        (spread_model(jc.spreads.RobustCIR, **STALE), "stale is a discrete draw"),
        (quote_model(**STALE), "stale is a discrete draw"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jax.grad(lambda model: model.simulate(KEY, 3).spreads.sum())(model)
    with pytest.raises(jc.InputError, match="rounded to a tick"):
        jax.grad(lambda start: quote_model().simulate(KEY, 3, start=start, tick=1e-4).spreads.sum())(0.02)


@pytest.mark.slow
def test_stale_quotes_follow_their_long_run_mean_and_a_traced_tick_is_refused():
    @quick_jit
    @jax.grad
    def slope(theta, tick):
        model = jc.spreads.RobustVasicek(theta, 0.5, 0.01, -0.3, 3e-4, 5.0, staleness=0.3, tick=tick)
        return model.simulate(KEY, 20).spreads.mean()

    assert slope(0.02, 0.0) == pytest.approx(1)
    with pytest.raises(Exception, match="rounded to a tick"):
        slope(0.02, 1e-4).block_until_ready()
