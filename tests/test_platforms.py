"""What Windows and macOS do differently, by mocks."""

import errno
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxcredit as jc
from jaxcredit._base import machine
from jaxcredit._base.files import write_together


@pytest.mark.parametrize("locked", ["a.csv", "b.csv", "c.csv"])
def test_a_file_that_is_open_in_excel_leaves_all_as_they_were(tmp_path, monkeypatch, locked):
    replace = Path.replace

    def as_on_windows(path, target):
        if locked in (path.name, Path(target).name):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(path, target)

    before = dict.fromkeys(["a.csv", "b.csv", "c.csv"], b"old")
    write_together(tmp_path, before)
    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(jc.InputError) as error:
        write_together(tmp_path, dict.fromkeys(["new.csv", *before], b"new"))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert error.match(f"{locked}.*Excel.*unchanged")


def test_a_folder_that_cannot_be_written_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def refuse(*_, **__):
        tries.append(True)
        assert len(tries) < 5
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        # If the check used `tempfile`, that would take this for Windows, and try one name after another.
        os_of_windows = SimpleNamespace(**(vars(os) | {"name": "nt", "open": refuse}))
        patch.setattr("tempfile._os", os_of_windows)
        with pytest.raises(jc.InputError, match="Access is denied"):
            jc.report.require_writable(tmp_path)
    assert len(tries) == 1


def test_memory_is_known_without_linuxs_files(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert 1e8 < machine.available_bytes() < 1e14
