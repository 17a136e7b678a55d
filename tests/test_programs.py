"""Kernels in one process."""

import gc
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit._base import compilation, machine
from jaxcredit._base.compilation import cached_jit
from jaxcredit.numerics.linalg import fused_dot


class Own(eqx.Module):
    scale: jax.Array


def test_a_users_code_is_not_held_on_to_and_constants_keep_their_types():
    before = len(compilation._loaded)
    assert cached_jit(lambda model, more: model.scale + more)(Own(np.ones(())), 2) == 3
    assert len(compilation._loaded) == before
    add = cached_jit(fused_dot)
    assert [add(np.ones(2, int), constant).dtype.kind for constant in (1, 1.0)] == ["i", "f"]


def test_a_kernel_takes_plain_arrays_inside_a_users_jit():
    assert jax.jit(lambda scale: scale * cached_jit(fused_dot)(np.ones(2), np.ones(2)))(3.0) == 6


@pytest.mark.slow
def test_a_patch_ends_with_jaxs_caches(monkeypatch):
    def upfront():
        jax.clear_caches()
        return float(jc.cds.upfront(0.02, "2017-09-12", "5Y", jc.cds.ZeroCurve([1, 10], [0.02, 0.03])))

    with monkeypatch.context() as patch:
        patch.setattr(jc.cds.ZeroCurve, "zero_yield", lambda self, years: 0.1 + 0 * years)
        patched = upfront()
    assert upfront() > 1.1 * patched


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_long_process_stays_within_its_memory_maps(tmp_path, monkeypatch):
    def maps():
        return machine._MAPS.read_bytes().count(b"\n")

    compilation._loaded.clear()
    jax.clear_caches()
    gc.collect()
    run, start = cached_jit(fused_dot), maps()
    run(np.ones((2, 100)), np.ones(100))
    (tmp_path / "limit").write_text(str(int((maps() + 50) / compilation._MOST_MAPS_SHARE)))
    monkeypatch.setattr(machine, "_MOST_MAPS", tmp_path / "limit")
    for length in range(101, 161):
        assert run(np.ones((2, length)), np.ones(length)).tolist() == [length, length]
    assert len(compilation._loaded) < 30
    assert maps() < start + 150
