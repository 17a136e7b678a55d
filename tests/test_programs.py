"""Compiled programs that are kept on disk."""

import gc
import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit._base import machine, programs
from jaxcredit._base.programs import program
from jaxcredit.numerics.linalg import product

RUN = """
import jax, numpy as np, jaxcredit as jc
jc.configure()
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, fun_name="", **__: traced.append(fun_name))
fit = jc.panel.fit(np.random.default_rng(0).normal(size=(40, 2)), order=(0, 0))
print(fit.params["d"], fit.std_errors["d"], any("fit_panel" in name for name in traced))
"""


@pytest.mark.slow
def test_a_new_process_traces_nothing_and_repairs_a_damaged_program(tmp_path):
    def run():
        variables = os.environ | {"JAXCREDIT_CACHE": str(tmp_path)}
        return subprocess.run(
            [sys.executable, "-c", RUN], env=variables, capture_output=True, text=True, check=True
        ).stdout.split()

    first = run()
    assert (first[2], run()) == ("True", [*first[:2], "False"])
    for path in tmp_path.glob("jaxcredit-*"):
        path.write_bytes(path.read_bytes()[:100])
    assert (run(), run()) == (first, [*first[:2], "False"])


class Own(eqx.Module):
    scale: jax.Array


@pytest.fixture
def empty_cache(tmp_path):
    shared = jax.config.jax_compilation_cache_dir
    jc.configure(cache=tmp_path)
    yield tmp_path
    jc.configure(cache=shared)


def test_a_users_code_is_never_kept_and_constants_keep_their_types(empty_cache):
    assert program(lambda model, more: model.scale + more)(Own(np.ones(())), 2) == 3
    assert not list(empty_cache.glob("jaxcredit-*"))
    add = program(product)
    assert [add(np.ones(2, int), constant).dtype.kind for constant in (1, 1.0)] == ["i", "f"]
    assert len(list(empty_cache.glob("jaxcredit-*"))) == 2


def test_a_kept_programs_results_are_like_any_array(empty_cache):
    made = program(product)(np.eye(3), np.ones(3))
    (path,) = empty_cache.glob("jaxcredit-*")
    written = path.stat().st_mtime_ns
    programs._loaded.clear()
    loaded = program(product)(np.eye(3), np.ones(3))
    assert path.stat().st_mtime_ns == written
    assert jax.typeof(loaded) == jax.typeof(made)
    assert jax.jit(jax.grad(lambda x: jax.numpy.append(x, 1.0)[np.arange(2)].sum()))(loaded).tolist() == [1, 1, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_long_process_stays_within_its_memory_maps(tmp_path, monkeypatch):
    def maps():
        return machine._MAPS.read_bytes().count(b"\n")

    programs._loaded.clear()
    jax.clear_caches()
    gc.collect()
    run, start = program(product), maps()
    run(np.ones((2, 100)), np.ones(100))
    (tmp_path / "limit").write_text(str(int((maps() + 50) / programs._CROWDED)))
    monkeypatch.setattr(machine, "_MOST_MAPS", tmp_path / "limit")
    for length in range(101, 161):
        assert run(np.ones((2, length)), np.ones(length)).tolist() == [length, length]
    assert len(programs._loaded) < 30
    assert maps() < start + 150
