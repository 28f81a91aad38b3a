"""How often the defaults give a wrong answer, and whether they say so. Runs under mpirun too.

Each set of cases is solved by LOD and by a direct fine solve. The sets "sweep", "irregular" and
"curved" were used to tune the defaults, and "held-out" was not.
"""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from common import say, timed

import dolfinx_signlod as signlod
from cases.diffusion import Forms, h1_error, with_unit_load
from cases.interfaces import Case, curved, held_out, irregular, pose, regular, run
from cases.meshes import COMM, create_mesh
from dolfinx_signlod import problems

#: An error above this counts as a failure, and a warning below the second as a false alarm.
LARGE_ERROR = 0.15
SMALL_ERROR = 0.05


def relative_cost(case: Case, moments: bool, interpolation: str) -> float:
    """Return the time to build the space, divided by the time for the cheapest space of moments."""
    problem, options = pose(case, moments, interpolation)
    degree, layers = (0, 1) if case.mesh == "hexahedron" else (1, 2)
    cheapest = {"layers": layers} | options | {"interpolation": "moments", "degree": degree}
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(lambda: signlod.LODSpace(problem.a, **options))
        return seconds / timed(lambda: signlod.LODSpace(problem.a, **cheapest))[0]


def report(cases: Iterable[Case], moments: bool, interpolation: str) -> None:
    """Run cases, and count what went wrong."""
    results = []
    costs = []
    kinds = set()
    for case in cases:
        if case.mesh not in kinds:  # compile the forms, on a small mesh
            kinds.add(case.mesh)
            relative_cost(case._replace(coarse_n=4, fine_n=12), moments, interpolation)
        r = run(case, moments, interpolation)
        costs.append(relative_cost(case, moments, interpolation))
        results.append(r)
        say(
            f"{case.geometry:13}{case.mesh:14}{case.contrast:6g}  {r.interpolation:11}"
            f"error {r.error:.3f}  with rtol {r.iterated_error:.0e} in {r.steps:3} steps"
            f"  time {costs[-1]:.1f}" + ("  warned" if r.warned else "")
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
        f"longest time over that of the cheapest moments: {max(costs):.1f}"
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
        problem = with_unit_load(fine, lambda x, c=contrast: np.where(x[1] > 0.5, -c, 1.0))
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
        "part", choices=["regular", "irregular", "curved", "held-out", "square", "plot"]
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
        sets = {"regular": regular, "irregular": irregular, "curved": curved, "held-out": held_out}
        cases = (case for case in sets[part]() if case.geometry not in arguments.skip)
        report(cases, arguments.moments, arguments.interpolation)
