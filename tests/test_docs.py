"""The code in the README and the manual runs, and their links and named modules exist."""

import re

import pytest
from support import ROOT
from support.launch import launch
from support.marks import both_cores, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DEMOS = sorted((ROOT / "demos").glob("demo_*.py"))


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.M | re.S)


def assert_readme_output(output, runs):
    residuals = re.findall(r"LODSpace\(moments, .*\): relative residual (\d\.\d{3})", output)
    assert len(residuals) == runs
    assert all(0 < float(residual) < 0.05 for residual in residuals)


def test_readme_program_on_one_rank():
    output = launch(1, "-W", "error::UserWarning", "-c", code(PAGES[0])[0])[1]
    assert_readme_output(output, runs=1)


@slow
@both_cores
def test_readme_program_and_examples_on_two_ranks(tmp_path):
    """The examples of each page go on from the README's program, in a namespace of their own."""
    lines = []
    for page in filter(code, PAGES[1:]):
        program = "\n".join([code(PAGES[0])[0], *code(page)])
        lines.append(f"exec(compile({program!r}, 'the examples of {page.name}', 'exec'), {{}})")
    python = "-W", "error::UserWarning", "-m", "mpi4py"
    output = launch(2, *python, "-c", "\n".join(lines), cwd=tmp_path)[1]
    assert_readme_output(output, runs=len(lines))


@pytest.mark.parametrize("page", PAGES + DEMOS, ids=lambda page: page.stem)
def test_links(page):
    text = page.read_text()
    if page.suffix == ".py":
        text = "\n".join(line for line in text.splitlines() if line.startswith("#"))
    targets = re.findall(r"\]\((?!https:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", ["method.md", "architecture.md"])
def test_named_modules_exist(page):
    modules = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / page).read_text())
    assert modules
    folders = ROOT, ROOT / "dolfinx_signlod"
    assert [name for name in modules if not any((f / name).exists() for f in folders)] == []
