"""Time and memory of a sweep with edge elements.

It solves the problem of the tutorial on the sphere. It needs the complex build, and runs on any
number of ranks. The figures are in docs/measurements/maxwell.md.
"""

import argparse
import tempfile
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.speed.peak_memory import peak_memory
from benchmarks.timing import timed
from cases import series_solutions, tutorial_errors
from cases.diffusion import Forms
from cases.series_solutions import johnson_christy

WAVELENGTHS = np.linspace(400, 800, 100)
#: The loop is timed for only one in this many wavelengths.
STRIDE = 25


@cache
def tutorial() -> tutorial_errors.Tutorial:
    """Return the global names of the tutorial on the sphere. Running it compiles its forms."""
    with tempfile.TemporaryDirectory() as folder:
        return tutorial_errors.run_tutorial(tutorial_errors.DEMOS / "demo_sphere.py", Path(folder))


def sweep_sphere(cell_size: float, quarter: bool) -> tuple[object, float]:
    """Sweep the gold sphere and print the cost and errors. Return the problem and the seconds."""
    problem = tutorial()["Scattering"](tutorial()["mesh_sphere"](cell_size, quarter))
    if not quarter:
        problem.bcs = []
    seconds, sweep = timed(lambda: problem.sweep(WAVELENGTHS))
    of_far_field, _ = timed(lambda: sweep.evaluate(problem.extinction))
    sections = problem.cross_sections(sweep)
    gold = johnson_christy("Au", WAVELENGTHS)
    shadow = np.pi * 40**2 / (4 if quarter else 1)
    errors = [
        f"{name} {100 * tutorial_errors.relative_error(sections[name] / shadow, exact):.2f} %"
        for name, exact in series_solutions.sphere_efficiencies(gold, 40, WAVELENGTHS).items()
    ]
    say(f"  {sweep}: {seconds:.1f} s, {peak_memory():.0f} MB; {', '.join(errors)}")
    say(f"  time of a far field / time of the sweep: {of_far_field / seconds:.2f}")
    return problem, seconds


def sphere(options: argparse.Namespace) -> None:
    """100 wavelengths for a gold sphere, against a loop that keeps one LinearProblem."""
    for quarter in (True, False):
        problem, seconds = sweep_sphere(9.5, quarter)
        kept = Forms(problem.a, problem.L, problem.bcs).direct("cholesky")
        times = []
        for wavelength in [WAVELENGTHS[-1], *WAVELENGTHS[::STRIDE]]:
            problem.k.value = 2 * np.pi / wavelength
            problem.eps.value = johnson_christy("Au", wavelength)
            times.append(timed(kept.solve)[0])
        of_loop = times[0] + np.mean(times[1:]) * (len(WAVELENGTHS) - 1)
        say(f"  speed-up over the loop: {of_loop / seconds:.1f}")
        del kept


def large(options: argparse.Namespace) -> None:
    """The whole sphere on finer meshes."""
    for cell_size in options.cell_sizes:
        start = MPI.Wtime()
        try:
            sweep_sphere(cell_size, quarter=False)
        except signlod.SignLODError as error:
            say(f"  after {MPI.Wtime() - start:.0f} s, with the meshing: {error}")


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument(
        "--cell-sizes", type=float, nargs="+", default=[7], help="in nm, for the part large"
    )
    run_parts(parser, [sphere, large])
