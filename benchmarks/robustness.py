"""How often the defaults give a wrong answer, and whether they say so. Runs under mpirun too.

Each set of cases is solved by LOD and by a direct fine solve. The sets "sweep", "irregular" and
"curved" were used to tune the defaults, and "held-out" was not.
"""

import argparse
import csv
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import media
import numpy as np
from common import COMM, Forms, create_mesh, forms, h1_error, say, timed

import dolfinx_signlod as signlod
from dolfinx_signlod import problems

#: An error above this counts as a failure, and a warning below the second as a false alarm.
LARGE_ERROR = 0.15
SMALL_ERROR = 0.05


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
    iterated_error: float  # infinite if GMRES raised
    steps: int
    slowness: float = np.nan  # the time of the space over that of the cheapest moments


def sweep() -> Iterator[Case]:
    """Yield the 82 cases on which the operators and limits were chosen."""
    with (Path(__file__).parents[1] / "tests" / "reference" / "sweep.csv").open() as file:
        for row in csv.DictReader(file):
            negative = eval(f"lambda x: {row['negative']}", {"hypot": np.hypot})
            yield Case(row["geometry"], negative, row["diagonal"], float(row["contrast"]))


def irregular() -> Iterator[Case]:
    """Yield the cases on which the choice by vertex was developed."""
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
    """Yield the cases on which the number of its rounds was chosen."""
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
    """Yield random smooth inclusions and contrasts, which played no part in any tuning."""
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


def run(
    case: Case, moments: bool = False, interpolation: str = "auto", with_time: bool = False
) -> Result:
    """Solve a case with an `interpolation` on its nested pair, or with moments and the same H.

    The load is 1 for the first. Moments would reproduce that, and get a load that is no polynomial.
    """
    coarse = create_mesh(case.mesh, case.coarse_n)
    is_regular = case.mesh != "unstructured"
    fine = create_mesh(case.mesh, case.fine_n) if is_regular else signlod.refine(coarse, 3)
    if moments:
        problem = media.diffusion(media.two_phases(fine, case.negative, -case.contrast))
        options = {"H": 1 / case.coarse_n}
    else:
        problem = forms(fine, lambda x: np.where(case.negative(x), -case.contrast, 1.0))
        options = {"coarse_mesh": coarse, "layers": case.layers, "interpolation": interpolation}
    u_h = problem.direct().solve()
    create = partial(signlod.LODSpace, problem.a, bcs=problem.bcs, progress=False, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", signlod.AccuracyWarning)
        warnings.filterwarnings("ignore", "The mesh may mislead")  # u_h is the reference here
        seconds, space = timed(create)
        error = h1_error(space.solve(problem.L).u, u_h)
    warned = any(w.category is signlod.AccuracyWarning for w in caught)
    result = Result(space.interpolation, error, warned, np.inf, 0)
    with suppress(signlod.SignLODError):
        solution = space.solve(problem.L, rtol=1e-8)
        result = result._replace(
            iterated_error=h1_error(solution.u, u_h), steps=solution.iterations
        )
    if not with_time:
        return result
    degree, layers = (1, 2) if fine.topology.dim == 2 else (0, 1)
    cheapest = {
        "interpolation": "moments",
        "degree": degree,
        "layers": options.get("layers", layers),
    }
    with warnings.catch_warnings(action="ignore"):
        return result._replace(slowness=seconds / timed(partial(create, **cheapest))[0])


def report(cases: Iterable[Case], moments: bool, interpolation: str) -> None:
    """Run cases, and count what went wrong."""
    results = []
    kinds = set()
    for case in cases:
        if case.mesh not in kinds:  # compile the forms, on a small mesh
            kinds.add(case.mesh)
            run(case._replace(coarse_n=4, fine_n=12), moments, interpolation, with_time=True)
        r = run(case, moments, interpolation, with_time=True)
        results.append(r)
        say(
            f"{case.geometry:13}{case.mesh:14}{case.contrast:6g}  {r.interpolation:11}"
            f"error {r.error:.3f}  with rtol {r.iterated_error:.0e} in {r.steps:3} steps"
            f"  time {r.slowness:.1f}" + ("  warned" if r.warned else "")
        )
    unwarned = [r for r in results if not r.warned]
    false_alarms = sum(r.warned and r.error < SMALL_ERROR for r in results)
    say(
        f"{len(results)} cases, {sum(r.interpolation == 'moments' for r in results)} with moments\n"
        f"median error {np.median([r.error for r in results]):.3f}\n"
        f"errors above {LARGE_ERROR}: {sum(r.error > LARGE_ERROR for r in results)}\n"
        f"largest error with no warning: {max(r.error for r in unwarned):.3f}\n"
        f"warnings: {len(results) - len(unwarned)}\n"
        f"warnings with an error below {SMALL_ERROR}: {false_alarms}\n"
        f"fine solution to 1e-6 with rtol=1e-8: {sum(r.iterated_error < 1e-6 for r in results)}\n"
        f"most steps without a warning: {max(r.steps for r in unwarned)}\n"
        f"longest time over that of the cheapest moments: {max(r.slowness for r in results):.1f}"
    )


def square() -> None:
    """Show the convergence of the defaults for the paper's square on left_right meshes."""
    problem = Forms(*problems.square_inclusion().forms(create_mesh("left_right", 256)))
    u_h = problem.direct().solve()
    for n in (4, 8, 16, 32, 64):
        space = signlod.LODSpace(
            problem.a, create_mesh("left_right", n), bcs=problem.bcs, progress=False
        )
        error = h1_error(space.solve(problem.L).u, u_h)
        say(f"H = 1/{n}, m = {space.layers}, {space.interpolation}: error {error:.4f}")


def contrast_plot(path: Path) -> None:
    """Plot the error against the contrast, for a resolved flat interface."""
    from matplotlib.figure import Figure

    coarse = create_mesh("left_right", 16)
    fine = create_mesh("left_right", 128)
    contrasts = np.geomspace(1.2, 300, 41)
    errors = {"oswald": [], "one-sided": [], "moments": []}
    warnings.simplefilter("ignore", signlod.AccuracyWarning)
    for contrast in contrasts:
        problem = forms(fine, lambda x, c=contrast: np.where(x[1] > 0.5, -c, 1.0))
        u_h = problem.direct().solve()
        options = {"bcs": problem.bcs, "layers": 3, "progress": False}
        for name, values in errors.items():
            space = signlod.LODSpace(problem.a, coarse, interpolation=name, **options)
            values.append(h1_error(space.solve(problem.L).u, u_h))
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()
    for (name, values), style in zip(errors.items(), ("C3.-", "C0.-", "ko"), strict=True):
        axes.loglog(contrasts, values, style, label=name, fillstyle="none")
    axes.set(xlabel="contrast |σ₋| / σ₊", ylabel="relative H¹ error")
    axes.set_title("Flat interface, H = 1/16, h = 1/128, m = 3")
    axes.legend(title="interpolation")
    if COMM.rank == 0:
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", choices=["sweep", "irregular", "curved", "held-out", "square", "plot"]
    )
    parser.add_argument("--moments", action="store_true", help="solve without a coarse mesh")
    parser.add_argument(
        "--interpolation", default="auto", help="the operator on the nested pair (%(default)s)"
    )
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="GEOMETRY", help="leave out these geometries"
    )
    arguments = parser.parse_args()
    part = arguments.part
    if part == "plot":
        contrast_plot(Path(__file__).parents[1] / "docs" / "images" / "contrast.png")
    elif part == "square":
        square()
    else:
        sets = {"sweep": sweep, "irregular": irregular, "curved": curved, "held-out": held_out}
        cases = (case for case in sets[part]() if case.geometry not in arguments.skip)
        report(cases, arguments.moments, arguments.interpolation)
