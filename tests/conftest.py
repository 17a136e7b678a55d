import json
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

import jaxcredit as jc

# Two devices on any machine, so that sharding is always tested; and no test touches the user's own cache.
_cache = tempfile.TemporaryDirectory()
os.environ.setdefault("JAXCREDIT_CACHE", _cache.name)
jc.configure(devices=2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets, which cannot be shipped."""
    if not os.environ.get("JAXCREDIT_DATA"):
        pytest.skip("JAXCREDIT_DATA is not set")
    return Path(os.environ["JAXCREDIT_DATA"])


@pytest.fixture
def command(capsys, monkeypatch):
    """Run a command line in this process. With --json, `summary` is what it printed."""
    from jaxcredit.cli import run

    monkeypatch.setenv("JAXCREDIT_DEBUG", "1")

    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        summary = json.loads(out, parse_constant=refuse) if status == 0 and "--json" in arguments else None
        return SimpleNamespace(status=status, out=out, err=err, summary=summary)

    return invoke


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A folder's tests share compiled programs, so they run in one process."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.parent.name))
