"""The notebooks and the manual's examples run, and the manual's command lines parse."""

import json
import re
import shlex
from pathlib import Path

import pytest
from IPython.core.interactiveshell import InteractiveShell

from jaxcredit.cli import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def beside_its_family(path):
    """In the same process as the family's tests, which have compiled the same programs."""
    family = {"README": "defaults", "own-model": "statespace"}.get(path.stem, path.stem)
    marks = [pytest.mark.xdist_group(family)]
    if path.stem != "filters":  # the others fit models, which takes a while to compile
        marks.append(pytest.mark.slow)
    return pytest.param(path, id=path.name, marks=marks)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))


@pytest.mark.parametrize("path", [beside_its_family(path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))])
def test_notebook(path):
    shell, shown = InteractiveShell(), set()
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            outcome = shell.run_cell("".join(cell["source"]))
            outcome.raise_error()
            shown |= {kind for kind in ("html", "png") if getattr(outcome.result, f"_repr_{kind}_", lambda: None)()}
    assert shown == {"html", "png"}


@pytest.mark.parametrize("page", [beside_its_family(page) for page in PAGES if blocks(page, "python")])
def test_python_examples(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    assert capsys.readouterr().out


def test_command_lines_in_the_manual_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [words[1:] for line in lines if (words := shlex.split(line, comments=True))[:1] == ["jaxcredit"]]
    assert len(commands) > 5
    for words in commands:
        build_parser().parse_args(words)


def test_links_in_the_manual_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
