"""Which folder may import which, and who may touch the internals of the package and of DOLFINx."""

import ast
import re
import sys
from functools import cache
from itertools import product

import pytest
from support import ROOT

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis, problems

PACKAGE = ROOT / "dolfinx_signlod"

#: What each part of the package may import, beside itself.
MAY_IMPORT = {
    "base": [],
    "equation": ["base"],
    "outputs": ["base", "equation"],
    "fine": ["base", "equation"],
    "condensation": ["base"],
    "meshes": ["base", "equation"],
    "lod": ["base", "condensation", "equation", "fine", "meshes", "outputs"],
    "sweep": ["base", "equation", "fine", "outputs"],
    "adaptive": ["base", "equation", "fine", "outputs", "sweep"],
    "tiling": ["base", "condensation", "equation", "fine", "outputs"],
    "analysis": ["base", "equation", "lod", "meshes"],
    "problems.py": ["lod"],
}
#: The folders of `lod`. Each may import those before it, and none the modules beside them.
STAGES = ["kernels", "partition", "cells", "symmetry", "constraints", "correctors"]
#: The folders at the top of the project, and which of the others each may import. All may import
#: the package. The tests of a folder, in tests/FOLDER or tests/test_FOLDER.py, may import it too.
FOLDERS = {
    "dolfinx_signlod": [],
    "cases": [],
    "demos": [],
    "search": [],
    "benchmarks": ["cases"],
    "tests": ["cases", "search"],
}
PUBLIC = {"dolfinx_signlod.__version__"} | {
    name
    for module in (signlod, analysis, problems)
    for name in [module.__name__, *(f"{module.__name__}.{own}" for own in module.__all__)]
}


def sources(path):
    return [path] if path.is_file() else sorted(path.rglob("*.py"))


@cache
def imported_names(text):
    """Pairs of the name that an import binds and the full name of what it imports."""
    pairs = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            pairs += [(own.asname or own.name.split(".")[0], own.name) for own in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{ast.unparse(node)} is a relative import"
            pairs += [(own.asname or own.name, f"{node.module}.{own.name}") for own in node.names]
    return pairs


def imports(path):
    """The full names of all that the modules under a path import, also inside functions."""
    return {name for source in sources(path) for _, name in imported_names(source.read_text())}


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


def test_internals_and_raw_addresses_stay_in_their_places():
    places = {
        r"\bcpp\b|_cpp_object": ("base/internals.py",),
        r"import numba|from numba": ("base/compilation.py", "lod/kernels/"),
        r"\bctypes\b": ("base/memory.py", "lod/kernels/"),
    }
    for (pattern, allowed), source in product(places.items(), sources(PACKAGE)):
        if re.search(pattern, source.read_text()):
            assert source.relative_to(PACKAGE).as_posix().startswith(allowed), (source, pattern)


def test_no_test_imports_another():
    assert [name for name in imports(ROOT / "tests") if re.search(r"\btest_", name)] == []


def script_names(folder):
    """The names under which a folder's modules are imported if the folder is on `sys.path`."""
    if (ROOT / folder / "__init__.py").exists():
        return set()
    return {path.stem for path in (ROOT / folder).glob("*.py")} | {
        path.parent.name for path in (ROOT / folder).glob("*/__init__.py")
    }


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_folders_of_the_project_stay_apart(folder):
    own = script_names(folder)
    wrong = []
    for other in FOLDERS.keys() - {"dolfinx_signlod", folder, *FOLDERS[folder]}:
        forbidden = {other} | (script_names(other) - own)
        its_tests = ROOT / "tests" / other, ROOT / "tests" / f"test_{other}.py"
        for source in sources(ROOT / folder):
            if not any(source.is_relative_to(path) for path in its_tests):
                wrong += [(source, n) for n in imports(source) if n.split(".")[0] in forbidden]
    assert wrong == []


def names_from_the_package(text):
    return {
        own: full for own, full in imported_names(text) if full.split(".")[0] == "dolfinx_signlod"
    }


def is_private(node):
    """Whether a node is a private attribute of another object.

    The methods of named tuples and the base class of Basix's elements only look private.
    """
    return (
        isinstance(node, ast.Attribute)
        and re.fullmatch(r"_(?!_|replace$|asdict$|fields$|make$)\w+", node.attr) is not None
        and ast.unparse(node.value) not in ("self", "cls", "basix.ufl")
    )


def internals_used(text):
    """What a program uses beyond the public interface."""
    bound = names_from_the_package(text)
    modules = {own: full for own, full in bound.items() if full in sys.modules}
    names = set(bound.values())
    for node in ast.walk(ast.parse(text)):
        if is_private(node):
            names.add(ast.unparse(node))
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in modules:
            names.add(f"{modules[ast.unparse(node.value)]}.{node.attr}")
    return names - PUBLIC


def internals_patched(text):
    """What a program replaces in the package, by an assignment, by `setattr` or by a mock."""
    roots = {"dolfinx_signlod", *names_from_the_package(text)}
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load):
            target = node
        elif isinstance(node, ast.Call) and re.search(
            r"[sd]e[tl]attr|patch", ast.unparse(node.func)
        ):
            target = node.args[0] if node.args else node.func
        else:
            continue
        name = ast.unparse(target).strip("'")
        if is_private(target) or name.split(".")[0] in roots:
            found.add(name)
    return found


def found_in(folder, find):
    return [(path, name) for path in sources(ROOT / folder) for name in find(path.read_text())]


@pytest.mark.parametrize("folder", ["cases", "demos", "search"])
def test_only_the_public_interface_is_used(folder):
    assert found_in(folder, internals_used) == []


def test_benchmarks_time_the_package_as_it_is():
    assert found_in("benchmarks", internals_patched) == []


@pytest.mark.parametrize(
    ("line", "is_use", "is_patch"),
    [
        ("signlod.solve(problems.multiscale()._replace(), self._own)", False, False),
        ("from dolfinx_signlod.base import memory", True, False),
        ("signlod.base.memory", True, False),
        ("space._matrices", True, False),
        ("space._matrices = None", True, True),
        ("from dolfinx_signlod.base import memory; memory.available = None", True, True),
        ("setattr(signlod.LODSpace, 'solve', None)", False, True),
        ("mock.patch('dolfinx_signlod.base.memory.available')", False, True),
    ],
)
def test_a_use_and_a_patch_of_the_internals_are_recognized(line, is_use, is_patch):
    text = f"import dolfinx_signlod as signlod\nfrom dolfinx_signlod import problems\n{line}"
    assert bool(internals_used(text)) == is_use
    assert bool(internals_patched(text)) == is_patch
