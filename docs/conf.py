"""How `make docs` builds the site from the README, these pages, the notebooks and the docstrings.

The pages hold no directives, so that they read as plain Markdown. Those that the site needs are
added here.
"""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import dchoice

project, version = "dchoice", dchoice.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_dmath_allow_digits = myst_dmath_allow_space = myst_update_mathjax = False
nb_execution_mode = "off"
default_role, highlight_language = "literal", "python"
autodoc_typehints, autodoc_member_order, add_module_names = "none", "alphabetical", False
napoleon_use_ivar, napoleon_use_param, toc_object_entries_show_parents = True, False, "hide"
html_theme, html_title, html_math_renderer = "furo", "dchoice", "mathml"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]

# Users get these from functions, so their own arguments are not public.
RETURNED = "ChoicePanel", "MarketPanel", "Fit", "Posterior", "Sweep"
# In api.md, a line of names and the module or the modules that they are in.
NAMES = re.compile(r"^- `[\w.]+`(?:,\s+`[\w.]+`)*$", re.MULTILINE)


def contents(readme: str) -> str:
    """A menu with the groups and the links of the README's table of pages."""
    rows = re.findall(
        r"^\| (\w[^|]*) \| (\[.*) \|$", readme.partition("## Manual")[2], re.MULTILINE
    )
    menus = (
        f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n"
        + "\n".join(
            f"{k[0].upper()}{k[1:]} <{path}>"
            for k, path in re.findall(r"\[(.*?)\]\((.*?)\)", links)
        )
        + "\n```"
        for caption, links in rows
    )
    return "\n\n".join([readme, *menus])


def entries(line: re.Match) -> str:
    """The docstrings of a line of api.md."""
    found = []
    for name in re.findall(r"`([\w.]+)`", line[0]):
        path = re.sub(r"^dc\.", "dchoice.", name)
        module, _, own = path.rpartition(".")
        if own[0].islower():
            found.append(f".. autofunction:: {module}::{own}")
            continue
        shown = "" if name.startswith("dc.") and own not in RETURNED else "()"
        # The fits of choices and of markets list only what they add to `Fit`.
        skipped = (
            "Module, Fit, Result, Report" if own.endswith("Fit") and own != "Fit" else "Module"
        )
        options = f"\n   :members:\n   :inherited-members: {skipped}"
        found.append(f".. autoclass:: {module}::{own}{shown}{options}")
    return "```{eval-rst}\n" + "\n\n".join(found) + "\n```"


def with_directives(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] = contents(source[0])
    elif name == "docs/api":
        source[0] = NAMES.sub(entries, source[0])


def without_types(app: Any, what: str, name: str, _: Any, __: Any, lines: list[str]) -> None:
    """Napoleon would take the words before a property's first colon for its type."""
    if what == "property" and lines:
        lines[0] = lines[0].replace(": ", "; ")


def as_mathml(writer: Any, node: Any) -> None:
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="equation">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def with_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("source-read", with_directives)
    app.connect("autodoc-process-docstring", without_types, priority=100)
    app.connect("build-finished", with_index)
