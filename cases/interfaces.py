"""Sets of interfaces and contrasts that test the defaults of `LODSpace`, and a run of one case."""

import csv
import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import dolfinx_signlod as signlod
from cases import DATA
from cases.diffusion import (
    Forms,
    h1_error,
    two_phases,
    with_smooth_load,
    with_unit_load,
    with_warnings,
)
from cases.meshes import create_mesh


class Case(NamedTuple):
    """σ is -contrast where `negative` holds, and 1 elsewhere."""

    geometry: str
    negative: Callable[[np.ndarray], np.ndarray]
    mesh: str
    contrast: float
    coarse_n: int = 16
    fine_n: int = 128
    layers: int = 3


class Result(NamedTuple):
    """Relative H¹ errors against the fine solution, without and with rtol=1e-8."""

    interpolation: str
    error: float
    warned: bool
    iterated_error: float  # infinite if the solve with rtol failed
    steps: int


def regular() -> Iterator[Case]:
    """Yield 82 cases on regular meshes, on which the operators and the limits were chosen."""
    with (DATA / "regular_interfaces.csv").open() as file:
        for row in csv.DictReader(file):
            negative = eval(f"lambda x: {row['negative']}", {"hypot": np.hypot})
            yield Case(row["geometry"], negative, row["diagonal"], float(row["contrast"]))


def irregular() -> Iterator[Case]:
    """Yield the cases on which the choice of an operator for each vertex was developed."""
    centres = np.array([(0.22, 0.3), (0.7, 0.24), (0.48, 0.55), (0.2, 0.76), (0.79, 0.72)])
    shapes = {
        "slanted": lambda x: x[1] > 0.37 + 0.21 * x[0],
        "ellipse": lambda x: np.hypot((x[0] - 0.47) / 0.31, (x[1] - 0.54) / 0.17) < 1,
        "ring": lambda x: abs(np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.28) < 0.07,
        "stripes": lambda x: abs(4 * x[1] % 1 - 0.5) < 0.25,
        "five-disks": lambda x: np.linalg.norm(x[:2].T - centres[:, None], axis=2).min(0) < 0.11,
    }
    meshes = ("unstructured", "quadrilateral")
    contrasts = (0.07, 7, 14, 33)
    for (name, shape), kind, contrast in itertools.product(shapes.items(), meshes, contrasts):
        yield Case(name, shape, kind, contrast)
    solids = {
        "half-space": lambda x: x[2] > 0.5,
        "ball": lambda x: np.linalg.norm(x - 0.5, axis=0) < 0.3,
    }
    for (name, shape), contrast in itertools.product(solids.items(), (9, 25)):
        yield Case(name, shape, "hexahedron", contrast, coarse_n=10, fine_n=30, layers=2)


def curved() -> Iterator[Case]:
    """Yield the cases on which the number of rounds of that choice was tuned."""
    shapes = {
        "wave": lambda x: x[1] < 0.45 + 0.1 * np.sin(7 * x[0]),
        "clover": lambda x: (
            np.hypot(x[0] - 0.5, x[1] - 0.5)
            < 0.27 + 0.06 * np.cos(3 * np.arctan2(x[1] - 0.5, x[0] - 0.5))
        ),
        "dimer": lambda x: np.hypot(abs(x[0] - 0.51) - 0.19, x[1] - 0.46) < 0.15,
        "L-shape": lambda x: (
            (abs(x[:2] - 0.5) < 0.3125).all(axis=0) & (x[:2] < 0.53125).any(axis=0)
        ),
        "quarter-disk": lambda x: np.hypot(x[0], x[1]) < 0.63,
    }
    meshes = ("unstructured", "right", "quadrilateral")
    contrasts = (0.04, 8, 17, 120)
    for (name, shape), kind, contrast in itertools.product(shapes.items(), meshes, contrasts):
        yield Case(name, shape, kind, contrast)
    solids = {
        "cylinder": lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.29,
        "slope": lambda x: x[2] > 0.4 + 0.15 * x[0],
    }
    for (name, shape), contrast in itertools.product(solids.items(), (12, 40)):
        yield Case(name, shape, "hexahedron", contrast, coarse_n=10, fine_n=30, layers=2)


def held_out() -> Iterator[Case]:
    """Yield random smooth inclusions and contrasts. None of them was used in tuning."""
    rng = np.random.default_rng(2026)
    kinds = ["unstructured", "left", "crossed", "quadrilateral"] * 15 + ["hexahedron"] * 4
    for i, kind in enumerate(kinds):
        dim = 3 if kind == "hexahedron" else 2
        shape = partial(
            _blob, rng.uniform(0.4, 0.6, dim), rng.uniform(0.18, 0.3), rng.normal(size=(3, dim))
        )
        contrast = round((4 * 25 ** rng.random()) ** (-1 if i % 5 == 0 else 1), 3)
        sizes = {"coarse_n": 12, "fine_n": 36, "layers": 2} if dim == 3 else {}
        yield Case(f"blob-{i}", shape, kind, contrast, **sizes)


def _blob(centre: np.ndarray, radius: float, waves: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Mark a ball whose radius varies with three plane waves."""
    y = x[: len(centre)] - centre[:, None]
    return np.linalg.norm(y, axis=0) < radius * (1 + 0.12 * np.sin(6 * waves @ y + 1).sum(axis=0))


def pose(
    case: Case, moments: bool = False, interpolation: str = "auto"
) -> tuple[Forms, dict[str, Any]]:
    """Return the problem of a case, and the arguments of `LODSpace` for it.

    By default the space uses `interpolation` on a pair of nested meshes, and the load is 1. With
    `moments` it has no coarse mesh but the same H. Moments would reproduce a constant load exactly,
    so they get a load that is no polynomial.
    """
    coarse = create_mesh(case.mesh, case.coarse_n)
    is_regular = case.mesh != "unstructured"
    fine = create_mesh(case.mesh, case.fine_n) if is_regular else signlod.refine(coarse, 3)
    if moments:
        problem = with_smooth_load(two_phases(fine, case.negative, -case.contrast))
        options = {"H": 1 / case.coarse_n}
    else:
        problem = with_unit_load(fine, lambda x: np.where(case.negative(x), -case.contrast, 1.0))
        options = {"coarse_mesh": coarse, "layers": case.layers, "interpolation": interpolation}
    return problem, options | {"bcs": problem.bcs, "progress": False}


def run(case: Case, moments: bool = False, interpolation: str = "auto") -> Result:
    """Solve a case as `pose` sets it up, and compare with the fine solution."""
    problem, options = pose(case, moments, interpolation)
    u_h = problem.direct().solve()

    def solve() -> tuple[signlod.LODSpace, float]:
        space = signlod.LODSpace(problem.a, **options)
        return space, h1_error(space.solve(problem.L).u, u_h)

    (space, error), messages = with_warnings(solve, of_mesh=False)
    result = Result(space.interpolation, error, bool(messages), np.inf, 0)
    with suppress(signlod.SignLODError):
        solution = space.solve(problem.L, rtol=1e-8)
        result = result._replace(
            iterated_error=h1_error(solution.u, u_h), steps=solution.iterations
        )
    return result
