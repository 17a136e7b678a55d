import os
import subprocess
import sys

import pytest

from jaxcredit._base.config import _with_loop_option


def python(code):
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    return subprocess.run([sys.executable, "-c", code], env=clean, capture_output=True, text=True, check=False)


def test_importing_changes_nothing_and_models_then_ask_for_configure():
    result = python(
        "import os, jax, jaxcredit as jc\n"
        "[getattr(jc, name) for name in jc.__all__]\n"
        "assert not jax.config.jax_enable_x64 and 'XLA_FLAGS' not in os.environ\n"
        "jax.config.update('jax_num_cpu_devices', 3)\n"  # refused once a backend has started
        "jc.defaults.SwitchingCounts(0, 0, 0, 1)"
    )
    assert "ConfigurationError" in result.stderr
    assert "jc.configure()" in result.stderr.splitlines()[-1]


def test_help_does_not_import_jax():
    result = python(
        "import sys, jaxcredit.cli\n"
        "try: jaxcredit.cli.run(['--help'])\n"
        "finally: print('loaded:', sorted({'jax', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    assert "usage" in result.stdout
    assert "loaded: []" in result.stdout


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("--other=1", "--other=1 "),
        ("--xla_backend_extra_options=a=1", ",a=1"),
        ("xla_cpu_small_while_loop_byte_threshold=5", "=5"),
    ],
)
def test_the_users_xla_flags_survive(given, kept):
    flags = _with_loop_option(given)
    assert kept in flags
    assert flags.count("small_while_loop") == 1
    assert flags.count("extra_options") <= 1
