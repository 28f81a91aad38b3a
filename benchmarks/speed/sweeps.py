"""The speed-up of a `Sweep` over a loop of `LinearProblem`.

It needs the complex build. Two loops are timed, both with the LDLᵀ factorization of MUMPS. One
makes a new `LinearProblem` for each wavelength. The other keeps one, so that its symbolic analysis
serves all wavelengths. With `--every N` the loops solve only every N-th wavelength, and their times
are scaled up. Each field of a loop is compared with the sweep's field. The figures are in
docs/measurements/sweep.md.
"""

import argparse
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from ufl import grad, inner

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.timing import timed
from cases.diffusion import Forms, walls_of
from cases.meshes import COMM, with_gmsh
from cases.random_media import fitted_cube, scatter
from cases.series_solutions import johnson_christy

WAVELENGTHS = np.linspace(300, 700, 200)  # in nm, as all lengths here
ACROSS_CUBE_MODES = np.linspace(340, 450, 101)
HOST, METAL, PML = 1, 2, 3


class Spectrum(NamedTuple):
    """The arguments of a sweep."""

    a: ufl.Form
    L: ufl.Form
    values: dict[fem.Constant, np.ndarray]
    bcs: list[fem.DirichletBC]


def mesh_discs(centres: np.ndarray, radius: float, side: float, frame: float) -> MeshData:
    """Mesh a square around discs, with a frame of some width, to about 110,000 vertices."""

    def build(shapes: Any) -> None:
        width = side + 2 * frame
        outer = (2, shapes.addRectangle(-width / 2, -width / 2, 0, width, width))
        square = (2, shapes.addRectangle(-side / 2, -side / 2, 0, side, side))
        discs = [(2, shapes.addDisk(x, y, 0, radius, radius)) for x, y in centres]
        in_outer, in_square, *_ = shapes.fragment([outer], [square, *discs])[1]
        shapes.synchronize()
        host = set(in_square) - set(discs)
        for tag, surfaces in [(HOST, host), (METAL, discs), (PML, set(in_outer) - set(in_square))]:
            gmsh.model.addPhysicalGroup(2, sorted(surface for _, surface in surfaces), tag)
        gmsh.option.setNumber("Mesh.MeshSizeMax", width / 305)
        gmsh.model.mesh.generate(2)

    return with_gmsh(2, build)


def thirty_discs(seed: int, frame: float) -> MeshData:
    """Return 30 random discs of radius 25 nm in a square of 700 nm."""
    return mesh_discs(700 * (scatter(30, 25 / 700, 2, seed) - 0.5), 25, 700, frame)


def quasistatic(
    meshed: MeshData, degree: int = 1, wavelengths: np.ndarray = WAVELENGTHS
) -> Spectrum:
    """Return div ε ∇u = 0 for silver in vacuum, with a uniform field applied at the boundary."""
    domain = meshed.mesh
    dx = ufl.Measure("dx", domain, subdomain_data=meshed.cell_tags)
    V = fem.functionspace(domain, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    eps = fem.Constant(domain, 1 + 0j)
    a = inner(grad(u), grad(v)) * dx(HOST) + eps * inner(grad(u), grad(v)) * dx(METAL)
    L = inner(fem.Constant(domain, 0j), v) * dx
    applied = fem.Function(V)
    applied.interpolate(lambda x: -x[0])
    bcs = [fem.dirichletbc(applied, walls_of(V))]
    return Spectrum(a, L, {eps: johnson_christy("Ag", wavelengths)}, bcs)


def scattering(meshed: MeshData, side: float, frame: float, metal: str) -> Spectrum:
    """Return the problem for the scattered magnetic field, with a PML that depends on k."""
    domain = meshed.mesh
    dx = ufl.Measure("dx", domain, subdomain_data=meshed.cell_tags)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    eps = fem.Constant(domain, 1 + 0j)
    k = fem.Constant(domain, 1 + 0j)
    x = ufl.SpatialCoordinate(domain)
    depths = [ufl.max_value(abs(coordinate) - side / 2, 0) / frame for coordinate in x]
    sx, sy = (1 + 15j * depth**2 / (k * frame) for depth in depths)
    stretched = ufl.diag(ufl.as_vector([sy / sx, sx / sy]))
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx(HOST)
    a += (inner(grad(u), grad(v)) / eps - k**2 * inner(u, v)) * dx(METAL)
    a += (inner(stretched * grad(u), grad(v)) - k**2 * sx * sy * inner(u, v)) * dx(PML, degree=2)
    incident = ufl.exp(1j * k * x[0])
    L = (1 - 1 / eps) * inner(grad(incident), grad(v)) * dx(METAL)
    return Spectrum(
        a, L, {eps: johnson_christy(metal, WAVELENGTHS), k: 2 * np.pi / WAVELENGTHS}, []
    )


def mesh_spheres(seed: int) -> MeshData:
    """Mesh the unit cube around 27 random spheres, to about 60,000 vertices."""

    def build(shapes: Any) -> None:
        cube = (3, shapes.addBox(0, 0, 0, 1, 1, 1))
        balls = [(3, shapes.addSphere(*centre, 0.09)) for centre in scatter(27, 0.09, 3, seed)]
        host, _ = shapes.cut([cube], balls, removeTool=False)
        shapes.synchronize()
        for tag, volumes in [(HOST, host), (METAL, balls)]:
            gmsh.model.addPhysicalGroup(3, [volume for _, volume in volumes], tag)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.0235)
        gmsh.model.mesh.generate(3)

    return with_gmsh(3, build)


def compare(spectrum: Spectrum, every: int) -> None:
    """Print the times of the sweep and the loops, and the largest differences of their fields."""
    a, L, values, bcs = spectrum
    first_two = {constant: array[:2] for constant, array in values.items()}
    signlod.Sweep(a, L, first_two, bcs=bcs)  # compiles the forms, which no solver's time includes
    sweep_time, sweep = timed(lambda: signlod.Sweep(a, L, values, bcs=bcs))

    create = partial(Forms(a, L, bcs).direct, "cholesky")
    kept = create()
    kept.solve()
    difference = kept.u.copy()
    norms = [
        [fem.form(inner(part(w), part(w)) * ufl.dx) for w in (difference, kept.u)]
        for part in (lambda w: w, grad)
    ]
    times = []
    errors = []
    for i in range(0, len(sweep), every):
        for constant, array in values.items():
            constant.value = array[i]
        times.append([timed(lambda: create().solve())[0], timed(kept.solve)[0]])
        difference.x.array[:] = sweep.u(i).x.array - kept.u.x.array
        squares = COMM.allreduce(np.array([list(map(fem.assemble_scalar, pair)) for pair in norms]))
        errors.append(np.sqrt(squares[:, 0].real / squares[:, 1].real))
    of_new, of_kept = np.mean(times, axis=0) * len(sweep) / sweep_time
    l2, h1 = np.max(errors, axis=0)
    dofs = kept.u.function_space.dofmap.index_map.size_global
    say(
        f"  {dofs:,} dofs: the sweep takes {sweep_time:.1f} s\n"
        f"  speed-up over a new LinearProblem {of_new:.1f}, over a kept one {of_kept:.1f}, "
        f"from {len(times)} solves\n"
        f"  largest residual {sweep.residuals.max():.1e}, L2 error {l2:.1e}, H1 error {h1:.1e}"
    )


def discs(options: argparse.Namespace) -> None:
    """30 random silver discs, in the quasistatic limit."""
    compare(quasistatic(thirty_discs(options.seed, frame=0)), options.every)


def spheres(options: argparse.Namespace) -> None:
    """27 random silver spheres, in the quasistatic limit."""
    compare(quasistatic(mesh_spheres(options.seed)), options.every)


def scatterers(options: argparse.Namespace) -> None:
    """30 random silver discs in a plane wave, inside a PML."""
    compare(scattering(thirty_discs(options.seed, frame=120), 700, 120, "Ag"), options.every)


def wire(options: argparse.Namespace) -> None:
    """A gold wire in a plane wave, inside a PML."""
    compare(scattering(mesh_discs(np.zeros((1, 2)), 50, 500, 100), 500, 100, "Au"), options.every)


def cube(options: argparse.Namespace) -> None:
    """A silver cube with P2 in the quasistatic limit, across the plasmons of its corners."""
    for n in options.cube_sizes:
        compare(quasistatic(fitted_cube(options.seed, n), 2, ACROSS_CUBE_MODES), options.every)


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="the step of the loops")
    parser.add_argument("--seed", type=int, default=2026, help="the seed of the random media")
    parser.add_argument(
        "--cube-sizes", type=int, nargs="+", default=[8, 14, 22], help="cells along the cube's edge"
    )
    run_parts(parser, [discs, spheres, scatterers, wire, cube])
