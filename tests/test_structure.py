"""Who may import whom, and where the libraries' internals may be touched."""

import ast
import re
from itertools import product

import pytest
from support import ROOT

PACKAGE = ROOT / "dolfinx_signlod"

#: What each part of the package may import, beside itself.
MAY_IMPORT = {
    "base": [],
    "equation": ["base"],
    "outputs": ["base", "equation"],
    "fine": ["base", "equation"],
    "condensation": ["base"],
    "meshes": ["base", "equation"],
    "lod": ["base", "condensation", "equation", "fine", "meshes"],
    "sweep": ["base", "equation", "fine", "outputs"],
    "adaptive": ["base", "equation", "fine", "outputs", "sweep"],
    "tiling": ["base", "condensation", "equation", "fine", "outputs"],
    "analysis": ["base", "equation", "lod", "meshes"],
    "problems.py": ["lod"],
}
#: The folders of `lod`. Each may import those before it, and none the modules beside them.
STAGES = ["kernels", "partition", "cells", "symmetry", "constraints", "correctors"]


def sources(path):
    return [path] if path.is_file() else sorted(path.rglob("*.py"))


def imports(path):
    """The full names of all that the modules under a path import, also inside functions."""
    names = set()
    for source in sources(path):
        for node in ast.walk(ast.parse(source.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{source} has a relative import"
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def parts_used(path, parent):
    below = [name for name in imports(path) if name.startswith(f"{parent}.")]
    return {name.removeprefix(f"{parent}.").split(".")[0] for name in below}


def test_the_top_level_is_the_listed_parts():
    present = {path.relative_to(PACKAGE).parts[0] for path in sources(PACKAGE)}
    assert present == {"__init__.py", *MAY_IMPORT}


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_run_one_way(part):
    assert parts_used(PACKAGE / part, "dolfinx_signlod") - {part} == set(MAY_IMPORT[part])


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_of_lod_needs_no_later_one(stage):
    allowed = STAGES[: STAGES.index(stage) + 1]
    assert parts_used(PACKAGE / "lod" / stage, "dolfinx_signlod.lod") <= set(allowed)


def test_no_test_imports_another():
    assert [name for name in imports(ROOT / "tests") if re.search(r"\btest_", name)] == []


def test_internals_and_raw_addresses_stay_in_their_places():
    places = {
        r"\bcpp\b|_cpp_object": ("base/internals.py",),
        r"import numba|from numba": ("base/compilation.py", "lod/kernels/"),
        r"\bctypes\b": ("base/solvers.py", "base/memory.py", "lod/kernels/"),
    }
    for (pattern, allowed), source in product(places.items(), sources(PACKAGE)):
        if re.search(pattern, source.read_text()):
            assert source.relative_to(PACKAGE).as_posix().startswith(allowed), (source, pattern)
