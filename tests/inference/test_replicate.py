from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import numpy as np
import pytest
from toy_models import fit_normal

import jaxcredit as jc


def draw(key, scale):
    return {"value": scale * jax.random.normal(key, (2,))}


@pytest.mark.parametrize(("replicates", "batch_size"), [(1, 16), (7, 2), (np.int64(7), 2), (150, 16)])
def test_a_replicate_depends_on_the_seed_and_its_number_alone(replicates, batch_size):
    values = jc.inference.replicate(draw, replicates, 3.0, seed=5, batch_size=batch_size)["value"]
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(5), np.arange(replicates))
    np.testing.assert_allclose(values, jax.vmap(draw, (0, None))(keys, 3.0)["value"], rtol=1e-14)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, lambda count: ProcessPoolExecutor(count, get_context("spawn"))])
def test_an_executor_changes_nothing(pool):
    with pool(1) as executor:
        remote = jc.inference.replicate(fit_normal, 100, 50, executor=executor)
    np.testing.assert_allclose(remote.params, jc.inference.replicate(fit_normal, 100, 50).params, rtol=1e-9)


def test_a_study_of_fits_has_honest_intervals():
    fits = jc.inference.replicate(fit_normal, 1000, 400)
    intervals = fits.conf_int()
    covered = (intervals["lower"]["mean"] < 1) & (intervals["upper"]["mean"] > 1)
    assert fits.converged.all()
    assert covered.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 1000))
    assert "1000 converged" in fits.summary()
