"""How often `LODSpace` with its defaults is wrong over many contrasts, and whether it warns.

Each case is solved by LOD and by a direct fine solve. The sets `regular`, `irregular` and `curved`
were used to tune the defaults, and `held_out` was not. It runs under mpirun too. The figures are in
docs/measurements/accuracy.md.
"""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.timing import timed
from cases import interfaces
from cases.diffusion import Forms, h1_error, two_phases, with_smooth_load, with_unit_load
from cases.interfaces import Case, pose, run
from cases.meshes import COMM, create_mesh
from dolfinx_signlod import analysis, problems

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "contrast.png"
#: An error above this counts as a failure.
LARGE_ERROR = 0.15
#: A warning at an error below this counts as a false alarm.
SMALL_ERROR = 0.05


def relative_cost(case: Case, moments: bool, interpolation: str) -> float:
    """Return the time to build the space, divided by the time for the cheapest space of moments."""
    problem, options = pose(case, moments, interpolation)
    degree, layers = (0, 1) if case.mesh == "hexahedron" else (1, 2)
    cheapest = {"layers": layers} | options | {"interpolation": "moments", "degree": degree}
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(lambda: signlod.LODSpace(problem.a, **options))
        return seconds / timed(lambda: signlod.LODSpace(problem.a, **cheapest))[0]


def report(cases: Iterable[Case], options: argparse.Namespace) -> None:
    """Run cases, and count what went wrong."""
    moments = options.moments
    interpolation = options.interpolation
    results = []
    costs = []
    kinds = set()
    for case in cases:
        if case.geometry in options.skip:
            continue
        if case.mesh not in kinds:  # compile the forms, on a small mesh
            kinds.add(case.mesh)
            relative_cost(case._replace(coarse_n=4, fine_n=12), moments, interpolation)
        r = run(case, moments, interpolation)
        costs.append(relative_cost(case, moments, interpolation))
        results.append(r)
        say(
            f"{case.geometry:13}{case.mesh:14}{case.contrast:6g}  {r.interpolation:11}"
            f"error {r.error:.3f}  with rtol {r.iterated_error:.0e} in {r.steps:3} steps"
            f"  cost {costs[-1]:.1f}" + ("  warned" if r.warned else "")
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
        f"largest cost, as time / time of the cheapest moments: {max(costs):.1f}"
    )


def regular(options: argparse.Namespace) -> None:
    """82 cases on regular triangle meshes."""
    report(interfaces.regular(), options)


def irregular(options: argparse.Namespace) -> None:
    """Interfaces that do not follow the mesh, on unstructured meshes and in 3D too."""
    report(interfaces.irregular(), options)


def curved(options: argparse.Namespace) -> None:
    """Further interfaces of that sort, most of them curved."""
    report(interfaces.curved(), options)


def held_out(options: argparse.Namespace) -> None:
    """Random smooth inclusions at random contrasts."""
    report(interfaces.held_out(), options)


def critical(options: argparse.Namespace) -> None:
    """The range of the critical contrasts in 64² squares, with H = 1/8."""
    shapes = {
        "flat": lambda x: x[1] > 0.5,
        "slanted": lambda x: x[1] > 0.37 + 0.21 * x[0],
        "round": lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2,
        "periodic": lambda x: (abs(8 * x[:2] % 1 - 0.5) < 0.25).all(axis=0),
    }
    kernels = {
        "fine": {},
        "Oswald": {"coarse_mesh": create_mesh("left_right", 8)},
        **{f"degree {p}": {"interpolation": "moments", "H": 1 / 8, "degree": p} for p in (0, 1, 2)},
    }
    for name, shape in shapes.items():
        a, _, bcs = with_smooth_load(two_phases(create_mesh("left_right", 64), shape, -10))
        ranges = []
        for kernel, arguments in kernels.items():
            critical = analysis.critical_contrasts(a, bcs, **arguments)
            ranges.append(f"{kernel} [{critical[0]:.2g}, {critical[-1]:.3g}]")
        say(f"  {name:9}" + ", ".join(ranges))


def square(options: argparse.Namespace) -> None:
    """The convergence of the defaults for the paper's square on left_right meshes."""
    problem = Forms(*problems.square_inclusion().forms(create_mesh("left_right", 256)))
    u_h = problem.direct().solve()
    for n in (4, 8, 16, 32, 64):
        space = signlod.LODSpace(
            problem.a, create_mesh("left_right", n), bcs=problem.bcs, progress=False
        )
        error = h1_error(space.solve(problem.L).u, u_h)
        say(f"H = 1/{n}, m = {space.layers}, {space.interpolation}: error {error:.4f}")


def plot(options: argparse.Namespace) -> None:
    """Draw docs/images/contrast.png, the error against the contrast for a flat interface."""
    from matplotlib.figure import Figure

    coarse = create_mesh("left_right", 16)
    fine = create_mesh("left_right", 128)
    contrasts = np.geomspace(1.2, 300, 41)
    errors = {"oswald": [], "one-sided": [], "moments": []}
    warnings.simplefilter("ignore", signlod.AccuracyWarning)
    for contrast in contrasts:
        problem = with_unit_load(fine, lambda x, c=contrast: np.where(x[1] > 0.5, -c, 1.0))
        u_h = problem.direct().solve()
        arguments = {"bcs": problem.bcs, "layers": 3, "progress": False}
        for name, values in errors.items():
            space = signlod.LODSpace(problem.a, coarse, interpolation=name, **arguments)
            values.append(h1_error(space.solve(problem.L).u, u_h))
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()
    for (name, values), style in zip(errors.items(), ("C3.-", "C0.-", "ko"), strict=True):
        axes.loglog(contrasts, values, style, label=name, fillstyle="none")
    axes.set(xlabel="contrast |σ₋| / σ₊", ylabel="relative H¹ error")
    axes.set_title("Flat interface, H = 1/16, h = 1/128, m = 3")
    axes.legend(title="interpolation")
    if COMM.rank == 0:
        figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--moments", action="store_true", help="solve without a coarse mesh")
    parser.add_argument(
        "--interpolation", default="auto", help="the operator on the nested meshes (%(default)s)"
    )
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="GEOMETRY", help="leave out these geometries"
    )
    run_parts(parser, [regular, irregular, curved, held_out, critical, square], on_request=[plot])
