"""Edge elements: the speed and the size of a sweep, and periodic convergence; see docs/maxwell.md.

It needs the complex build, and runs on any number of ranks. The agreement of the tutorials with
known values is in photonics.py.
"""

import argparse
import tempfile
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import say, timed
from dolfinx import fem
from peak import peak_memory

import dolfinx_signlod as signlod
from cases import series_solutions, tutorial_errors
from cases.diffusion import Forms, l2_norm
from cases.meshes import scrambled

WAVELENGTHS = np.linspace(400, 800, 100)
#: The loop is timed for every so many wavelengths.
STRIDE = 25


@cache
def tutorial() -> tutorial_errors.Tutorial:
    """Return the names of the tutorial on the sphere. Running it compiles its forms."""
    with tempfile.TemporaryDirectory() as folder:
        return tutorial_errors.run_tutorial(tutorial_errors.DEMOS / "demo_sphere.py", Path(folder))


def sweep_sphere(cell_size: float, quarter: bool) -> tuple[object, float]:
    """Sweep the gold sphere and print how that went. Returns the problem and the seconds."""
    problem = tutorial()["Scattering"](tutorial()["mesh_sphere"](cell_size, quarter))
    if not quarter:
        problem.bcs = []
    seconds, sweep = timed(lambda: problem.sweep(WAVELENGTHS))
    of_far_field, _ = timed(lambda: sweep.evaluate(problem.extinction))
    sections = problem.cross_sections(sweep)
    gold = tutorial_errors.johnson_christy("Au", WAVELENGTHS)
    shadow = np.pi * 40**2 / (4 if quarter else 1)
    errors = [
        f"{name} {100 * tutorial_errors.relative_error(sections[name] / shadow, exact):.2f} %"
        for name, exact in series_solutions.sphere_efficiencies(gold, 40, WAVELENGTHS).items()
    ]
    say(f"  {sweep}: {seconds:.1f} s, {peak_memory():.0f} MB; {', '.join(errors)}")
    say(f"  a far field over the sweep: {of_far_field / seconds:.2f}")
    return problem, seconds


def sphere(arguments: argparse.Namespace) -> None:
    """100 wavelengths for a gold sphere, beside a loop of one kept LinearProblem with LDLᵀ."""
    for quarter in (True, False):
        problem, seconds = sweep_sphere(9.5, quarter)
        kept = Forms(problem.a, problem.L, problem.bcs).direct("cholesky")
        times = []
        for wavelength in [WAVELENGTHS[-1], *WAVELENGTHS[::STRIDE]]:
            problem.k.value = 2 * np.pi / wavelength
            problem.eps.value = tutorial_errors.johnson_christy("Au", wavelength)
            times.append(timed(kept.solve)[0])
        of_loop = times[0] + np.mean(times[1:]) * (len(WAVELENGTHS) - 1)
        say(f"  the loop over the sweep: {of_loop / seconds:.1f}")
        del kept


def large(arguments: argparse.Namespace) -> None:
    """The whole sphere on finer meshes."""
    for cell_size in arguments.cell_sizes:
        start = MPI.Wtime()
        try:
            sweep_sphere(cell_size, quarter=False)
        except signlod.SignLODError as error:
            say(f"  after {MPI.Wtime() - start:.0f} s, with the meshing: {error}")


def periodic(arguments: argparse.Namespace) -> None:
    """The order of convergence to a plane wave, of the field and of its curl."""
    for cell in ("tetrahedron", "hexahedron"):
        for degree, sizes in {1: (8, 12), 2: (5, 7), 3: (4, 5)}.items():
            errors = np.array([plane_wave_errors(scrambled(n, cell), degree) for n in sizes])
            orders = np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])
            say(f"  {cell}, degree {degree}: {orders.round(2)}, at errors of {errors[1].round(5)}")


def plane_wave_errors(domain: object, degree: int) -> list[float]:
    """Return the relative errors of a wave that is oblique to all axes."""
    V = fem.functionspace(domain, ("N1curl", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain)
    wave = ufl.exp(2j * np.pi * (x[0] + x[1] - x[2])) * ufl.as_vector([1, 2, 3])
    k_squared = 20 + 20j
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) - k_squared * ufl.inner(u, v)) * ufl.dx(
        degree=2 * degree
    )
    L = (12 * np.pi**2 - k_squared) * ufl.inner(wave, v) * ufl.dx(degree=2 * degree + 4)
    error = signlod.solve(a, L, periodic=np.eye(3)) - wave
    return [l2_norm(error) / l2_norm(wave), l2_norm(ufl.curl(error)) / l2_norm(ufl.curl(wave))]


if __name__ == "__main__":
    parts = {f.__name__: f for f in (sphere, large, periodic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument("--cell-sizes", type=float, nargs="+", default=[7], help="for large")
    arguments = parser.parse_args()
    for part in map(parts.get, arguments.only):
        say(part.__doc__)
        part(arguments)
