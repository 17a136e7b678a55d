"""No process runs a program that its own code would not have traced. Each test works on a copy of the package."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import jaxcredit as jc

pytestmark = pytest.mark.slow

# A kernel that is added to the copy, and notes when it is traced.
PROBE = """
from jaxcredit._base.compilation import cached_jit

RATE = 2
traced = []

@cached_jit
def price(notional):
    traced.append(True)
    return RATE * notional
"""
START = "import numpy as np, jaxcredit as jc; jc.configure(); from jaxcredit import probe\n"
PRICE = "print(int(probe.price(np.ones(()))), bool(probe.traced))\n"  # the rate, and whether it was traced
UPGRADE = (
    "from pathlib import Path; file = Path(probe.__file__); file.write_text(file.read_text().replace('= 2', '= 3'))\n"
)


class Installed:
    """A copy of the package with the probe in it, and an empty cache."""

    def __init__(self, folder):
        self.folder = folder / "site"
        self.cache = folder / "cache"
        shutil.copytree(Path(jc.__file__).parent, self.folder / "jaxcredit", ignore=shutil.ignore_patterns("*.pyc"))
        (self.folder / "jaxcredit/probe.py").write_text(PROBE)

    def script(self, code, **variables):
        """Run code as a user's script, with these environment variables. Returns what it prints."""
        copy = {"JAXCREDIT_CACHE": str(self.cache), "PYTHONPATH": str(self.folder), "PYTHONDONTWRITEBYTECODE": "1"}
        run = subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | copy | variables,
            cwd=self.folder.parent,
            capture_output=True,
            text=True,
            check=False,
        )
        assert run.returncode == 0, run.stderr
        return run.stdout.strip()

    def command(self, code, before="", **variables):
        """Run code in place of a command, from the real entry point. `before` runs ahead of that."""
        body = f"import jaxcredit.cli\n{before}def body():\n{textwrap.indent(code, '    ')}\n"
        return self.script(f"{body}jaxcredit.cli.main = body\nfrom jaxcredit.__main__ import main; main()", **variables)

    def files(self):
        """The entries in the cache."""
        return [path for path in self.cache.rglob("[!.]*") if path.is_file()]


@pytest.fixture
def installed(tmp_path):
    return Installed(tmp_path)


def test_a_second_command_traces_nothing_and_repairs_a_damaged_program(installed):
    assert [installed.command(START + PRICE) for _ in range(2)] == ["2 True", "2 False"]
    for path in installed.files():
        path.write_bytes(path.read_bytes()[:100])
    assert [installed.command(START + PRICE) for _ in range(2)] == ["2 True", "2 False"]


def test_a_kept_programs_results_are_like_any_array(installed):
    code = "import jax; value = probe.price(np.ones(3)); "
    code += "print(jax.jit(jax.grad(lambda x: x[0]))(value), len(probe.traced))"
    assert [installed.command(START + code) for _ in range(2)] == ["[1. 0. 0.] 1", "[1. 0. 0.] 0"]


@pytest.mark.parametrize("kind", ["script", "command"])
def test_an_upgrade_under_a_running_process_misleads_no_later_one(installed, kind):
    assert getattr(installed, kind)(START + UPGRADE + PRICE) == "2 True"
    assert installed.command(START + PRICE) == installed.script(START + PRICE) == "3 True"


def test_a_patch_neither_reaches_other_processes_nor_is_ignored(installed):
    patch = "probe.RATE = 5\n"
    assert installed.script(START + patch + PRICE) == "5 True"
    assert installed.command(START + PRICE) == "2 True"
    assert installed.script(START + patch + PRICE) == installed.command(PRICE, before=START + patch) == "5 True"
    assert installed.command(START + PRICE) == "2 False"


def test_two_releases_in_zip_archives_keep_apart(installed, tmp_path):
    printed = []
    for rate in "23":
        (installed.folder / "jaxcredit/probe.py").write_text(PROBE.replace("2", rate))
        archive = shutil.make_archive(str(tmp_path / rate), "zip", installed.folder)
        printed.append(installed.command(START + PRICE, PYTHONPATH=archive))
    assert printed == ["2 True", "3 True"]


def test_jaxs_switch_turns_the_store_off(installed):
    off = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    assert installed.command(START + PRICE, **off) == "2 True"
    assert installed.files() == []
    installed.command(START + PRICE)
    assert installed.command(START + PRICE, **off) == "2 True"


def test_workers_delete_nothing_in_a_folder_that_was_given_to_jax(installed, tmp_path):
    theirs = tmp_path / "theirs"
    theirs.mkdir()
    kept = [theirs / "prices-cache", theirs / f"jit_other-{'0' * 64}-cache"]
    for path in kept:
        path.write_text("not compressed")
    book = "jc.report.write_book(abs, {'a': 1, 'b': 2}, 'out', workers=2)"
    installed.command(START + book, JAXCREDIT_CACHE="", JAX_COMPILATION_CACHE_DIR=str(theirs), JAXCREDIT_CACHE_MB="0")
    assert all(path.exists() for path in kept)


def test_other_programs_can_still_write_to_a_folder_with_jaxs_size_limit(installed, tmp_path):
    pytest.importorskip("filelock")
    shared = {
        "JAXCREDIT_CACHE": "",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_COMPILATION_CACHE_MAX_SIZE": "100000000",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    installed.command(START + PRICE, **shared)
    installed.script("import jax; jax.jit(lambda x: x + 1)(1)", **shared)
    assert list((tmp_path / "theirs").glob("jit__lambda*-cache"))
