"""Compiled programs that are kept on disk."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcredit as jc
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


def test_a_users_code_is_never_kept_and_constants_keep_their_types(tmp_path, request):
    shared = jax.config.jax_compilation_cache_dir
    request.addfinalizer(lambda: jc.configure(cache=shared))
    jc.configure(cache=tmp_path)
    assert program(lambda model, more: model.scale + more)(Own(np.ones(())), 2) == 3
    assert not list(tmp_path.glob("jaxcredit-*"))
    add = program(product)
    assert [add(np.ones(2, int), constant).dtype.kind for constant in (1, 1.0)] == ["i", "f"]
    assert len(list(tmp_path.glob("jaxcredit-*"))) == 2
