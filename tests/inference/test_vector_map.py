"""The map between a model and an unconstrained vector: every constraint's Jacobian, and other libraries' use of it."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optimistix
import pytest
from numpyro import distributions, infer
from scipy import stats
from toy_models import Categories, Normal

import jaxcredit as jc
from jaxcredit.inference import (
    Covariance,
    Interval,
    Ordered,
    Positive,
    Real,
    Simplex,
    StableVAR,
    Stationary,
    VectorMap,
    parameter,
)


class OneField(eqx.Module):
    value: jax.Array = parameter()


def is_covariance(matrices):
    return (matrices == matrices.swapaxes(-1, -2)).all() and (np.linalg.eigvalsh(matrices) > 0).all()


def rises(values, low=-np.inf, high=np.inf):
    return (np.diff(values, prepend=low, append=high) > 0).all()


def is_stable(lags, limit=1.0):
    lags = lags.reshape(-1, *lags.shape[-2:])
    count, series, _ = lags.shape
    companion = np.vstack([np.hstack(lags), np.eye((count - 1) * series, count * series)])
    return np.abs(np.linalg.eigvals(companion)).max() < limit


def case(name, constraint, start, holds, *, quick=False, **options):
    return pytest.param(constraint, start, holds, options, id=name, marks=() if quick else pytest.mark.slow)


UNIT_DIAGONAL = ["value[1,1]", "value[2,2]", "value[3,3]"]
CASES = [
    case("real", Real(np.array([1e-4, 1e3])), [0.0, 1.0], lambda value: np.isfinite(value).all()),
    case("positive", Positive(), [1.0, 1.0], lambda value: value[0] == value[1] > 0, shared=["value"]),
    case("interval", Interval(-2, 3), [0.0, 1.0], lambda value: (abs(value - 0.5) < 2.5).all()),
    case("simplex", Simplex(), np.full(4, 0.25), lambda value: np.isclose(value.sum(), 1), fixed=["value[2]"]),
    case("stationary", Stationary(), np.zeros(4), lambda value: is_stable(value[:, None, None])),
    case("covariance", Covariance(), np.diag([1e-8, 1.0, 1e4]), is_covariance, quick=True),
    case("two covariances", Covariance(), [np.eye(2), np.eye(2)], is_covariance),
    case("correlations", Covariance(), np.eye(3), lambda R: is_covariance(R) and R.trace() == 3, fixed=UNIT_DIAGONAL),
    case("a fixed covariance", Covariance(), np.eye(3), lambda S: S[2, 1] == S[1, 2] == 0.1, fixed={"value[2,3]": 0.1}),
    case("ordered", Ordered(scale=0.01), [-1.0, 0.0, 2.0], rises, quick=True),
    case("ordered above", Ordered(low=0.0), [1.0, 2.0, 3.0], lambda value: rises(value, low=0)),
    case("ordered below", Ordered(high=4.0), [1.0, 2.0, 3.0], lambda value: rises(value, high=4)),
    case("ordered between", Ordered(0.0, 4.0), [[1.0, 2.0, 3.0]] * 2, lambda value: rises(value, 0, 4)),
    case("ordered around fixed", Ordered(), np.arange(7.0), rises, fixed=["value[3]", "value[6]"]),
    case("VAR", StableVAR(), 0.5 * np.eye(2), is_stable, quick=True),
    case("two lags", StableVAR([1.0, 50.0], limit=0.8), np.zeros((2, 2, 2)), lambda value: is_stable(value, 0.8)),
    case("a fixed lag", StableVAR(), np.zeros((2, 2)), lambda A: is_stable(A) and A[0, 1] == 0, fixed=["value[1,2]"]),
]


@pytest.mark.parametrize(("constraint", "start", "holds", "options"), CASES)
def test_a_vector_gives_a_valid_model_comes_back_and_has_autodiffs_determinant(constraint, start, holds, options):
    vectors = VectorMap(OneField(start), constraints={"value": constraint}, **options)
    subscripts = np.array([name.removeprefix("value[").removesuffix("]").split(",") for name in vectors.names], int)
    free = tuple(subscripts.T - 1)

    def free_entries(vector):
        return vectors.to_model(vector).value[free]

    @jax.jit
    def examine(vector):
        model = vectors.to_model(vector)
        return model.value, vectors.to_vector(model), vectors.log_jacobian(vector), jax.jacfwd(free_entries)(vector)

    centre = np.asarray(vectors.to_vector())
    np.testing.assert_allclose(examine(centre)[0][free], np.array(start)[free], atol=1e-12)
    for vector in centre + np.random.default_rng(0).uniform(-1, 1, (20, len(centre))):
        value, again, log_jacobian, jacobian = jax.device_get(examine(vector))
        assert holds(value)
        np.testing.assert_allclose(again, vector, atol=1e-8)
        assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian).logabsdet, abs=1e-8)


@pytest.mark.slow
def test_any_stable_autoregression_has_a_vector():
    vectors = VectorMap(OneField(np.zeros((2, 3, 3))), constraints={"value": StableVAR()})
    candidates = np.random.default_rng(0).normal(scale=0.4, size=(60, 2, 3, 3))
    assert 10 < sum(map(is_stable, candidates)) < 50
    for lags in candidates:
        if is_stable(lags):
            np.testing.assert_allclose(vectors.to_model(vectors.to_vector(OneField(lags))).value, lags, atol=1e-9)
        else:
            with pytest.raises(jc.InputError, match="beyond a bound"):
                vectors.to_vector(OneField(lags))


@pytest.mark.slow
def test_the_determinant_holds_where_one_fields_range_depends_on_another():
    model = jc.defaults.SwitchingCounts([0.5, 0.3], [-0.5, 0.4], [-0.3, 0.5], [[0.9, 0.1], [0.2, 0.8]])
    vectors = VectorMap(model)

    def free_entries(vector):
        moved = vectors.to_model(vector)
        return jnp.concatenate([moved.intercept, moved.persistence, moved.contagion, moved.transition[:, 0]])

    vector = vectors.to_vector() + 0.3
    expected = np.linalg.slogdet(jax.jit(jax.jacfwd(free_entries))(vector)).logabsdet
    assert vectors.log_jacobian(vector) == pytest.approx(expected)


def test_bad_input_is_named():
    vectors = VectorMap(OneField([0.0, 0.5]), constraints={"value": Interval(0, 1)})
    with pytest.raises(jc.InputError, match=r"value\[1\] is on or beyond a bound.*inset"):
        vectors.to_vector()
    np.testing.assert_allclose(vectors.to_model(vectors.to_vector(inset=0.01)).value, [0.01, 0.5], rtol=1e-5)
    with pytest.raises(jc.InputError, match=r"value\[2\] breaks its constraint"):
        vectors.to_vector(OneField([0.5, 1.5]), inset=0.01)
    with pytest.raises(jc.InputError, match="inset must be"):
        vectors.to_vector(inset=0.5)
    with pytest.raises(jc.InputError, match=r"shape \(2,\), not \(3, 2\)"):
        vectors.to_model(np.zeros((3, 2)))
    with pytest.raises(jc.InputError, match="needs a field value"):
        vectors.to_vector(Normal(0.0, 1.0))


# Under a flat prior these counts have a Dirichlet posterior. They are so few that a wrong Jacobian would show.
COUNTS = np.array([1.0, 0.0, 5.0])
DRAWS = 4000


@pytest.fixture
def categories():
    return VectorMap(Categories(np.full(3, 1 / 3)))


def log_density(vectors, vector):
    return vectors.to_model(vector).log_likelihood(COUNTS) + vectors.log_jacobian(vector)


def assert_dirichlet(vectors, draws):
    probabilities = np.asarray(jax.vmap(vectors.to_model)(draws).probabilities)
    exact = stats.dirichlet(COUNTS + 1)
    errors = np.sqrt(exact.var() / numpyro.diagnostics.effective_sample_size(probabilities[None]))
    assert (abs(probabilities.mean(axis=0) - exact.mean()) < 4 * errors).all()
    np.testing.assert_allclose(probabilities.var(axis=0), exact.var(), rtol=0.2)


@pytest.mark.slow
def test_blackjax_samples_a_model(categories):
    nuts = blackjax.nuts(lambda vector: log_density(categories, vector), 0.5, np.ones(len(categories.names)))

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    _, draws = jax.lax.scan(step, nuts.init(categories.to_vector()), jax.random.split(jax.random.key(0), DRAWS))
    assert_dirichlet(categories, draws)


@pytest.mark.slow
def test_numpyro_samples_a_model(categories):
    def program():
        flat = distributions.ImproperUniform(distributions.constraints.real, (), (len(categories.names),))
        numpyro.factor("posterior", log_density(categories, numpyro.sample("vector", flat)))

    chain = infer.MCMC(infer.NUTS(program), num_warmup=300, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.key(0))
    assert_dirichlet(categories, chain.get_samples()["vector"])


@pytest.mark.slow
def test_optimistix_finds_the_maximum_of_a_familys_model():
    start = jc.panel.ARFIMA(ar=[0.3, 0.1], d=0.1, sigma=2.0)
    series = start.simulate(jax.random.key(0), 400)
    vectors = VectorMap(start, fixed=["d"])

    def loss(vector, arguments):
        vectors, series = arguments  # the map is a pytree, so it can be an argument
        return -vectors.to_model(vector).log_likelihood(series)

    solution = optimistix.minimise(loss, optimistix.BFGS(1e-9, 1e-9), vectors.to_vector(), (vectors, series))
    found = vectors.to_model(solution.value)
    assert eqx.tree_equal(found, jc.inference.maximize(start, series, fixed=["d"]).model, atol=1e-4)
