"""The error of `LODSpace` with its defaults, on realistic media.

The reference is the fine solution. The part `public` needs the complex build, and a folder with the
three public data sets that the manual names. It runs under mpirun too. The figures are in
docs/measurements/accuracy.md.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.io.gmsh import read_from_msh
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.timing import timed
from cases import random_media
from cases.diffusion import Forms, h1_error, two_phases, with_smooth_load, with_warnings
from cases.meshes import COMM, create_mesh


def measure(name: str, problem: Forms, **options: Any) -> None:
    """Print the errors of a space with some options, its time, and any warning.

    The errors are relative: in the H¹ seminorm, in the maximum norm, and of a(u, u).
    """
    u_h = problem.direct().solve()

    def solve() -> tuple[signlod.LODSpace, fem.Function]:
        space = signlod.LODSpace(problem.a, bcs=problem.bcs, progress=False, **options)
        return space, space.solve(problem.L).u

    (seconds, (space, u)), messages = with_warnings(lambda: timed(solve), of_mesh=False)
    largest = COMM.allreduce(np.abs(u.x.array - u_h.x.array).max(initial=0), MPI.MAX)
    size = COMM.allreduce(np.abs(u_h.x.array).max(initial=0), MPI.MAX)
    energy_error = abs(energy(problem.a, u) / energy(problem.a, u_h) - 1)
    dofs = u.function_space.dofmap.index_map.size_global
    say(
        f"  {name:32}{dofs:8} dofs, degree {space.degree}, "
        f"m = {space.layers}: H1 error {h1_error(u, u_h):.2g}, largest {largest / size:.2g}, "
        f"a(u, u) {energy_error:.1g}, {seconds:.1f} s"
        + "".join(f"\n    {message}" for message in messages)
    )


def energy(a: ufl.Form, u: fem.Function) -> complex:
    """Return a(u, u)."""
    functional = ufl.replace(a, dict.fromkeys(a.arguments(), u))
    return COMM.allreduce(fem.assemble_scalar(fem.form(functional)))


def fitted(options: argparse.Namespace) -> None:
    """A graded gmsh mesh that fits 30 discs, with u = x₁ on the boundary."""
    for degree, cells_per_radius in [(1, 10), (2, 6)]:
        domain, discs = random_media.fitted_discs(30, options.seed, degree, cells_per_radius)
        for value in (-0.1, -3, -5, -10, -40):
            sigma = two_phases(domain, discs, value)
            problem = with_smooth_load(sigma, degree, boundary=lambda x: x[0], load=0)
            measure(f"P{degree}, sigma = {value}", problem)


def particles(options: argparse.Namespace) -> None:
    """400 random discs in 512² cells, and 27 random spheres in 48³."""
    square = create_mesh("quadrilateral", 512)
    for value in (-5, -10, -30):
        sigma = two_phases(square, random_media.particles(400, 0.15, 2, options.seed), value)
        measure(f"discs, sigma = {value}", with_smooth_load(sigma))
    spheres = random_media.particles(27, 0.08, 3, options.seed)
    sigma = two_phases(create_mesh("hexahedron", 48), spheres, -20)
    measure("spheres, sigma = -20", with_smooth_load(sigma))


def disc(x: np.ndarray) -> np.ndarray:
    """Mark a disc in the middle of the unit square."""
    return np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2


def layers(options: argparse.Namespace) -> None:
    """A disc with σ = -10 in 128² squares, with H = 1/16 and degree 1."""
    problem = with_smooth_load(two_phases(create_mesh("left_right", 128), disc, -10))
    for count in (1, 2, 3, 4):
        measure(f"{count} layers", problem, H=1 / 16, degree=1, layers=count)


def degrees(options: argparse.Namespace) -> None:
    """100 random discs with σ = -10 in 256² cells, with two layers and each degree."""
    discs = random_media.particles(100, 0.15, 2, options.seed)
    problem = with_smooth_load(two_phases(create_mesh("quadrilateral", 256), discs, -10))
    signlod.LODSpace(problem.a, bcs=problem.bcs, progress=False).solve(problem.L)  # warms caches
    for degree in (0, 1, 2):
        measure(f"degree {degree}", problem, degree=degree, layers=2)


def rough(options: argparse.Namespace) -> None:
    """A σ that is random over some decades on 32² blocks of 4² cells, solved in the basis alone."""
    domain = create_mesh("quadrilateral", 128)
    sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
    problem = with_smooth_load(sigma)
    v, u = problem.a.arguments()
    mass = ufl.inner(u, v) * ufl.dx
    exponents = np.random.default_rng(options.seed).random((32, 32))
    for decades in (1, 2, 4, 6):
        sigma.interpolate(random_media.from_pixels(10 ** (decades * exponents), (1, 1)))
        space = signlod.LODSpace(problem.a, bcs=problem.bcs, progress=False)
        error = h1_error(
            space.solve(problem.L, source_correctors=False).u, problem.direct().solve()
        )
        A = assemble_matrix(fem.form(problem.a), problem.bcs)
        M = assemble_matrix(fem.form(mass), problem.bcs, diag=0)
        A.assemble()
        M.assemble()
        projected = ten_eigenvalues(space.project(problem.a), space.project(mass))
        errors = abs(projected / ten_eigenvalues(A, M) - 1)
        say(f"  {decades} decades, {space}: H1 error {error:.2g}")
        say(f"    the lowest eigenvalue {errors[0]:.2g}, the worst of ten {errors.max():.2g}")


def ten_eigenvalues(K: PETSc.Mat, M: PETSc.Mat) -> np.ndarray:
    """Return the lowest eigenvalues of K y = λ M y, for a positive definite K."""
    solver = SLEPc.EPS().create(COMM)
    solver.setOperators(K, M)
    solver.setDimensions(10)
    solver.setTarget(0)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().getPC().setFactorSolverType("mumps")
    solver.solve()
    return np.sort([solver.getEigenvalue(i).real for i in range(10)])


def public(options: argparse.Namespace) -> None:
    """A segmented image, a layer of rock, and a wave that a cylinder scatters."""
    if options.data is None:
        sys.exit("This part needs --data.")
    phases = random_media.read_phases(options.data / "microstructure.png")
    pixels = create_mesh("quadrilateral", len(phases))
    for phase in (1, 2, 3):
        sigma = two_phases(pixels, random_media.from_pixels(phases == phase, (1, 1)), -10 + 1j)
        measure(f"microstructure, phase {phase}", with_smooth_load(sigma))
    measure("SPE10", pressure_drop(np.loadtxt(options.data / "spe10_layer.txt")))
    measure("cylinder with a PML", scattering(options.data / "gridap_cylinder_pml.msh"))


def pressure_drop(permeability: np.ndarray) -> Forms:
    """Return the flow through 2200 ft × 1200 ft of rock, with 2 × 2 cells for each value."""
    size = (2200, 1200)
    cells = [2 * count for count in permeability.shape]
    domain = mesh.create_rectangle(COMM, [(0, 0), size], cells, mesh.CellType.quadrilateral)
    sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
    sigma.interpolate(random_media.from_pixels(permeability, size))
    a, L, _ = with_smooth_load(sigma, load=0)
    V = a.arguments()[0].ufl_function_space()
    drop = fem.Function(V)
    drop.interpolate(lambda x: 1 - x[0] / size[0])
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(2 * x[0] / size[0] - 1), 1))
    return Forms(a, L, [fem.dirichletbc(drop, ends)])


def scattering(path: Path) -> Forms:
    """Return the magnetic field of a line source beside a cylinder with ε = 3, at wavelength 1."""
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    data = read_from_msh(path, COMM, gdim=2, partitioner=partitioner)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    k = 2 * np.pi
    epsilon = two_phases(data.mesh, data.cell_tags.find(5), 3)

    def stretch(axis: int, start: float) -> ufl.core.expr.Expr:
        """Return the complex stretching of the PML, which is 0.8 thick beyond `start`."""
        depth = ufl.real(abs(ufl.SpatialCoordinate(data.mesh)[axis]) - start) / 0.8
        return 1 + 26j / k * ufl.conditional(depth > 0, depth**2, 0)

    s_x = stretch(0, 2)
    s_y = stretch(1, 3)
    sigma = ufl.diag(ufl.as_vector([s_y / s_x, s_x / s_y])) / epsilon
    integrand = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) - k**2 * s_x * s_y * ufl.inner(u, v)
    L = ufl.inner(1.0, v("+")) * ufl.dS(7, subdomain_data=data.facet_tags)
    data.mesh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, data.facet_tags.find(2))
    return Forms(
        integrand * ufl.dx(degree=4), L, [fem.dirichletbc(default_scalar_type(0), walls, V)]
    )


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--seed", type=int, default=2026, help="the seed of the random media")
    parser.add_argument("--data", type=Path, help="the folder with the public data")
    run_parts(parser, [fitted, particles, layers, degrees, rough], on_request=[public])
