"""`jc.configure`, the cache folder, and the cores that a container allows. Most tests need a fresh process."""

import os
import subprocess
import sys
import zlib

import pytest

from jaxcredit._base import cache, machine
from jaxcredit._base.config import _with_loop_option


def python(code, **variables):
    """Run code in a new process, with these environment variables and none of this one's for JAX or XLA."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    return subprocess.run(
        [sys.executable, "-c", code], env=clean | variables, capture_output=True, text=True, check=False
    )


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
        ('--xla_backend_extra_options="a=1"', '="xla_cpu_small_while_loop_byte_threshold=1000000000,a=1"'),
        ("xla_cpu_small_while_loop_byte_threshold=5", "=5"),
    ],
)
def test_the_users_xla_flags_survive(given, kept):
    flags = _with_loop_option(given)
    assert kept in flags
    assert flags.count("small_while_loop") == 1
    assert flags.count("extra_options") <= 1


START = "import jax, jaxcredit as jc\n"
COMPILE = "jax.jit(lambda x: x * {0} + 1)(2.0)\n"  # another program for each number


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=5\n--xla_cpu_enable_fast_math=false\n")
    code = START + "jc.configure(); import os; print(jax.device_count(), 'small_while' in os.environ['XLA_FLAGS'])"
    assert python(code, XLA_FLAGS=str(tmp_path / "flags")).stdout.split() == ["5", "True"]
    assert "ConfigurationError: XLA_FLAGS" in python(code, XLA_FLAGS=str(tmp_path / "absent")).stderr


def test_a_later_choice_of_cache_takes_effect(tmp_path):
    first = tmp_path / "first"
    second = tmp_path / "second"
    code = START
    for number, choice in enumerate([str(first), False, str(second)]):
        code += f"jc.configure(cache={choice!r})\n" + COMPILE.format(number)
    python(code)
    assert [len(list(folder.rglob("jit__lambda*"))) for folder in (first, second)] == [1, 1]


def test_an_entry_cut_short_is_written_again(tmp_path):
    code = START + "jc.configure()\n" + COMPILE.format(3)
    for _ in range(2):  # the second run finds the entry whole
        python(code, JAXCREDIT_CACHE=str(tmp_path))
    (entry,) = tmp_path.rglob("jit__lambda*")
    half = entry.read_bytes()[: entry.stat().st_size // 2]
    entry.write_bytes(half)
    assert "Error reading" not in python(code, JAXCREDIT_CACHE=str(tmp_path)).stderr
    assert entry.stat().st_size > 1.5 * len(half)


def test_the_cache_keeps_the_entries_used_last_within_its_limit_and_nothing_else_is_touched(tmp_path):
    folder = cache.own_folder(tmp_path)
    folder.mkdir()
    entries = [folder / f"jit_f-{str(age) * 64}-cache" for age in range(5)]
    for age, entry in enumerate(entries):
        entry.write_bytes(zlib.compress(os.urandom(100_000)))
        os.utime(entry, (1e9 - age, 1e9 - age))
    others = [folder / "prices-cache", tmp_path / entries[4].name]
    for other in others:
        other.write_bytes(bytes(1_000_000))
    python(START + "jc.configure()", JAXCREDIT_CACHE=str(tmp_path), JAXCREDIT_CACHE_MB="0.25")
    assert {path for path in tmp_path.rglob("[!.]*") if path.is_file()} == {*entries[:2], *others}

    entries[2].touch()  # an empty entry is a damaged one
    cache.sweep(folder, limit=1e9)
    assert not entries[2].exists()


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "400000 100000"}, 1),
        ("4:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, membership, files, cores):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.available_cores() == cores


def test_a_worker_that_has_float64_gets_the_rest_of_the_configuration(tmp_path):
    code = START + (
        "import concurrent.futures, jaxcredit._base.config as config\n"
        "config.available_cores = lambda: 3\n"
        "def settings(_): return jax.config.jax_compilation_cache_dir, jax.config.jax_num_cpu_devices\n"
        "def work(): return jc.inference.run_book(settings, [0], executor=concurrent.futures.ThreadPoolExecutor())\n"
        "print(*work().results[0]); jc.configure(cache=False); print(*work().results[0])"
    )
    printed = python(code, JAX_ENABLE_X64="1", JAXCREDIT_CACHE=str(tmp_path)).stdout
    assert printed.split() == [str(cache.own_folder(tmp_path)), "3", "None", "3"]
