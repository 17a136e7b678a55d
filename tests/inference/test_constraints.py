import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxcredit as jc
from jaxcredit.inference import Interval, Positive, Real, Simplex, Stationary, parameter
from jaxcredit.inference._model.constraints import Memory
from jaxcredit.inference._model.parameter_map import ParameterMap, map_parameters


class Everything(eqx.Module):
    real: jax.Array = parameter(Real(100.0))
    positive: jax.Array = parameter(Positive())
    interval: jax.Array = parameter(Interval(-2, 3))
    rows: jax.Array = parameter(Simplex())
    lags: jax.Array = parameter(Stationary())


unconstrained_points = arrays(float, 20, elements=st.floats(-4, 4))


@eqx.filter_jit
def there_and_back(parameter_map: ParameterMap, model, unconstrained):
    point = parameter_map.from_unconstrained(unconstrained[: parameter_map.size])
    decoded = parameter_map.decode(point, model)
    return point, decoded, parameter_map.encode(decoded)


@pytest.mark.parametrize("fixed", [{}, {"rows[1,3]": 0.25, "rows[2,1]": 0.0, "positive[2]": 7.0}])
@given(unconstrained=unconstrained_points)
def test_any_point_gives_a_valid_model_and_comes_back(fixed, unconstrained):
    parameter_map, model = map_parameters(Everything(0.0, [1.0, 1.0], 0.0, np.full((2, 3), 1 / 3), np.zeros(3)), fixed)
    point, decoded, again = there_and_back(parameter_map, model, unconstrained)
    np.testing.assert_allclose(again, point, atol=1e-8)
    assert (decoded.positive > 0).all()
    assert -2 < decoded.interval < 3
    assert (decoded.rows >= 0).all()
    np.testing.assert_allclose(decoded.rows.sum(axis=1), 1)
    assert np.abs(np.roots([1, *-np.asarray(decoded.lags)])).max(initial=0) < 1
    values = dict(zip(parameter_map.names, np.asarray(parameter_map.flatten(decoded)), strict=True))
    assert {name: values[name] for name in fixed} == fixed


@pytest.mark.parametrize(
    ("fixed", "shared"),
    [({}, []), ({"contagion[1]": 0.8}, []), ({}, ["contagion"]), ({"contagion[2]": -0.5}, ["persistence"])],
)
@given(unconstrained=unconstrained_points)
def test_each_regime_stays_stable_whatever_is_fixed_or_shared(fixed, shared, unconstrained):
    start = jc.defaults.SwitchingCounts([0, 0], [0, 0], [0, 0], [[0.5, 0.5], [0.5, 0.5]])
    parameter_map, model = map_parameters(start, fixed, shared)
    point, decoded, again = there_and_back(parameter_map, model, unconstrained)
    np.testing.assert_allclose(again, point, atol=1e-8)
    assert (abs(decoded.persistence) < 1).all()
    assert (abs(decoded.persistence + decoded.contagion) < 1).all()
    assert all(np.ptp(getattr(decoded, name)) == 0 for name in shared)


def test_a_memory_on_its_bound_prints_without_a_sign():
    assert f"{jax.jit(lambda point: Memory().decode(point, None))(0.0):g}" == "0"
