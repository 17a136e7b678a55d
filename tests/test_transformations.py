"""Under `jit`, `vmap` and `grad`, every verb works or says what to use."""

import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_models import Normal

import jaxcredit as jc

POINT = np.array([0.01, 0.02, 0.04])
TRANSFORMATIONS = {
    "jit": lambda function: jax.jit(function)(POINT),
    "vmap": lambda function: jax.vmap(function)(POINT[None]),
    "grad": lambda function: jax.grad(function)(POINT),
}
# Each of these takes traced values, and has tests of its own derivatives.
TRACEABLE = {"inference.maximize", "cds.upfront", "cds.quoted_spread", "panel.fractional_difference"}
NO_DATA = {"inference.parameter", "inference.run_book"}
VERBS = {
    f"{package}.{name}": verb
    for package in ("inference", "defaults", "spreads", "cds", "panel")
    for name in getattr(jc, package).__all__
    if inspect.isfunction(verb := getattr(getattr(jc, package), name))
}


@pytest.mark.parametrize("name", sorted(VERBS.keys() - TRACEABLE - NO_DATA))
def test_a_labelled_verb_names_what_to_use(name):
    for transform in TRANSFORMATIONS.values():
        with pytest.raises(jc.InputError, match=rf"jc\.{name} needs actual values.* use "):
            transform(VERBS[name])


@pytest.mark.parametrize(
    ("kind", "methods"),
    [
        ("defaults.CountFit", ["forecast", "stress"]),
        ("defaults.Assessment", ["forecast"]),
        ("spreads.SpreadFit", ["forecast"]),
        ("spreads.ForwardSearch", ["forecast", "update", "term_structure", "intensity_curves"]),
        ("cds.QuoteFit", ["forecast", "update", "risk"]),
        ("cds.IntensityPosterior", ["forecast"]),
        ("panel.PanelFit", ["forecast"]),
        ("panel.Detection", ["forecast"]),
    ],
)
def test_a_result_names_what_to_use(kind, methods):
    result = jc.load(Path(__file__).parent / f"saved/format-3/{kind}.npz")
    for method in methods:
        for transform in TRANSFORMATIONS.values():
            with pytest.raises(jc.InputError, match=f"{method} needs actual values.* use the model's own methods"):
                transform(lambda values, method=method: getattr(result, method)(values))


def test_a_traced_value_is_found_in_a_model_and_in_an_option_and_constants_do_not_escape_jit():
    counts = np.ones(50)
    with pytest.raises(jc.InputError, match="VectorMap"):
        jax.vmap(lambda mean: jc.inference.sample(Normal(mean, 1.0), counts))(POINT)
    with pytest.raises(jc.InputError, match="maximize"):
        jax.grad(lambda value: jc.defaults.fit(counts, fixed={"contagion": value}))(0.1)
    with pytest.raises(jc.InputError, match="maximize"):
        jax.jit(lambda: jc.defaults.fit(counts))()


def test_a_verb_of_pandas_alone_takes_constants_under_jit():
    changes = jax.jit(lambda: jnp.asarray(jc.panel.differences(POINT).dropna().to_numpy()))()
    np.testing.assert_allclose(changes.ravel(), np.diff(POINT))


@pytest.mark.parametrize("name", ["spreads.forward_search", "spreads.fit", "spreads.sample", "cds.fit", "cds.sample"])
def test_a_family_sends_a_model_of_your_own_to_maximize(name):
    spreads = 0.01 + 0.001 * np.random.default_rng(0).random((60, 2))
    with pytest.raises(jc.InputError, match=r"not a Normal.*jc\.inference\.maximize"):
        VERBS[name](spreads, maturities=[3, 5], model=Normal(0.0, 1.0))
