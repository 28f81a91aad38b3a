"""The configuration of the site, which `make docs` builds.

The source folder is the root of the project. So a relative link between the README, a page of the
manual and a tutorial means the same on the site as in the plain files.
"""

import inspect
import re
from pathlib import Path
from typing import Any

import jupytext
from sphinx.application import Sphinx

import dolfinx_signlod

ROOT = Path(__file__).parents[1]

project = "dolfinx_signlod"
release = dolfinx_signlod.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that formulas need no network
]

# A demo is a tutorial if it has cells in jupytext's percent format. None of them is executed.
tutorials = [
    path.relative_to(ROOT).as_posix()
    for path in ROOT.glob("demos/demo_*.py")
    if re.search(r"^# %%", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/measurements/*.md", *tutorials]
exclude_patterns = [".*", "build", "output"]
source_suffix = {".md": "markdown", ".py": "markdown"}

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3

default_role = "code"  # the docstrings have code in single backticks
highlight_language = "none"  # and their indented blocks are formulas
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns fit
html_copy_source = False
html_show_copyright = False


def tutorial_as_markdown(app: Sphinx, name: str, source: list[str]) -> None:
    """Turn the cells of a tutorial into a page, with a link to the file at its end."""
    if f"{name}.py" not in tutorials:
        return
    blocks = []
    for cell in jupytext.reads(source[0], fmt="py:percent").cells:
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
        elif "remove-cell" in cell.metadata.get("tags", []):
            continue
        elif blocks:  # a docstring before the title is for --help, and not for the page
            blocks.append(f"````python\n{cell.source}\n````")
    blocks.append(f"Download this tutorial: {{download}}`{Path(name).name}.py`")
    source[0] = "\n\n".join(blocks)


def docstring_as_rst(
    app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    """Keep reStructuredText from reading the mathematics in a docstring as markup.

    A block that is indented after an empty line is a formula, and is shown as it stands.
    """
    paragraphs = []
    text_indent = 0
    for paragraph in "\n".join(lines).split("\n\n"):
        indent = len(paragraph) - len(paragraph.lstrip(" "))
        if indent > text_indent:
            paragraphs += [" " * text_indent + "::", paragraph]
        else:
            text_indent = indent
            paragraphs.append(_escaped(paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _escaped(paragraph: str) -> str:
    """Escape the bars of |σ| and the like, and let code touch its neighbours, as in `B`ᵀ."""
    pieces = re.split(r"(`[^`]+`)", paragraph)
    for i in range(0, len(pieces), 2):  # the pieces between the code
        pieces[i] = re.sub(r"[|*]|_(?!\w)", r"\\\g<0>", pieces[i])
        if i > 0:
            pieces[i] = re.sub(r"^(?=[\w(\[])", r"\\ ", pieces[i])
    return "".join(pieces)


def hide_private_constructor(
    app: Sphinx, what: str, name: str, item: Any, *signature: Any
) -> tuple[str, None] | None:
    """Show no arguments for a class that only the package creates, such as `Solution`."""
    if what == "class" and not re.search("^Args:", inspect.getdoc(item) or "", re.MULTILINE):
        return "", None
    return None


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    """Let index.html at the top of the site lead to the first page."""
    if error is None and app.builder.format == "html":
        redirect = f'<meta http-equiv="refresh" content="0; url={root_doc}.html">'
        Path(app.outdir, "index.html").write_text(f"<!DOCTYPE html>\n{redirect}\n")


def setup(app: Sphinx) -> None:
    """Connect the functions above."""
    app.connect("source-read", tutorial_as_markdown)
    app.connect("autodoc-process-docstring", docstring_as_rst, priority=400)  # before Napoleon
    app.connect("autodoc-process-signature", hide_private_constructor)
    app.connect("build-finished", write_entrance)
