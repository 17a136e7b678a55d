"""Sphinx's settings for `make docs`. The sources are the README, docs/ and notebooks/, as the repository has them."""

import dataclasses
import re
from pathlib import Path
from types import ModuleType

import latex2mathml.converter
from docutils import nodes

import jaxcredit as jc
from jaxcredit.io._saved.schema import SCHEMAS

project = "jaxcredit"
release = jc.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"jaxcredit {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_additional_pages = {"index": "index.html"}
templates_path = ["templates"]

myst_fence_as_directive = ["math"]  # GitHub shows the same fenced blocks
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them

default_role = "code"
add_module_names = False
autodoc_typehints = "none"  # each argument's entry says in words what it takes
napoleon_attr_annotations = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

INTERNAL_KINDS = {"cds.Market", "inference.StatePaths", "panel.Seasons"}  # saved, but only inside private fields


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_generated_text)
    app.connect("autodoc-process-docstring", keep_equations_as_written, priority=400)  # before Napoleon


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    for equation in filter(None, re.split(r"\\\\$\n?", node.astext(), flags=re.MULTILINE)):
        spaced = equation.replace(r"\sim", r"\;\sim\;").replace(r" \exp", r"\,\exp")
        translator.body.append(latex2mathml.converter.convert(spaced, display=display))
    raise nodes.SkipNode


def add_generated_text(app, page, source):
    """The README gets the site's menu, and each reference page its package's names."""
    if page == "README":
        source[0] += Path(__file__).with_name("menu.md").read_text(encoding="utf-8")
    elif page.startswith("docs/reference/"):
        source[0] += reference_for(page.removeprefix("docs/reference/"))


def reference_for(package):
    """A package's public functions and classes, and then the records that they return."""
    module = jc if package == "top" else getattr(jc, package)
    public = {name: getattr(module, name) for name in module.__all__}
    classes = {f"{module.__name__}.{name}": value for name, value in public.items() if isinstance(value, type)}
    for name, schema in SCHEMAS.items():
        if name.startswith(f"{package}.") and name not in INTERNAL_KINDS and schema.kind not in classes.values():
            classes[f"{schema.kind.__module__}.{schema.kind.__name__}"] = schema.kind
    functions = [name for name, value in public.items() if not isinstance(value, type | ModuleType)]
    entries = [f".. autofunction:: {module.__name__}.{name}" for name in functions]
    entries += [class_entry(name, kind) for name, kind in classes.items()]
    return "\n\n".join(["", *entries])


def class_entry(name, kind):
    """Fields are left to the class's docstring, and so is all that a tuple, an enum or an exception inherits."""
    if issubclass(kind, tuple | int | Exception):
        return f".. autoclass:: {name}"
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    members = [member for member in dir(kind) if not member.startswith("_") and member not in fields]
    options = f"\n   :members: {', '.join(members)}\n   :inherited-members:" if members else ""
    return f".. autoclass:: {name}{options}"


def keep_equations_as_written(app, what, name, value, options, lines):
    """A docstring sets its equations off by a blank line and an indent, which reStructuredText would reflow."""
    description = re.split(r"^[A-Z]\w+:$", "\n".join(lines), maxsplit=1, flags=re.MULTILINE)[0]
    marked = re.sub(r"^(\S.*\n\n)(?= {4})", r"\1.. code-block:: text\n\n", description, flags=re.MULTILINE)
    lines[:] = (marked + "\n".join(lines)[len(description) :]).split("\n")
