"""The convergence of edge elements in a periodic cube.

The vertices are numbered at random, so that opposite faces have different orientations. It needs
the complex build, and runs on any number of ranks. The figures are in docs/measurements/maxwell.md.
"""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from cases.diffusion import l2_norm
from cases.meshes import scrambled


def periodic(options: argparse.Namespace) -> None:
    """The order of convergence to a plane wave, for the field and for its curl."""
    for cell in ("tetrahedron", "hexahedron"):
        for degree, sizes in {1: (8, 12), 2: (5, 7), 3: (4, 5)}.items():
            errors = np.array([plane_wave_errors(scrambled(n, cell), degree) for n in sizes])
            orders = np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])
            say(f"  {cell}, degree {degree}: {orders.round(2)}, at errors of {errors[1].round(5)}")


def plane_wave_errors(domain: mesh.Mesh, degree: int) -> list[float]:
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
    run_parts(create_parser(__doc__), [periodic])
