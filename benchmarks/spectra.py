"""A `Sweep` over a spectrum, beside a loop of `LinearProblem`. It needs the complex build.

Two loops are timed, both with the LDLᵀ of MUMPS. One makes a new `LinearProblem` for each
wavelength. The other keeps one, whose analysis then serves all wavelengths. They run for each
wavelength, or for every `--every`-th with their times scaled up, and each of their fields is
compared with that of the sweep.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
import ufl
from common import timed
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from refractiveindex import RefractiveIndexMaterial
from ufl import grad, inner

import dolfinx_signlod as signlod
from cases.meshes import COMM
from cases.random_media import fitted_cube, scatter

WAVELENGTHS = np.linspace(300, 700, 200)  # in nm, as all lengths here
ACROSS_CUBE_MODES = np.linspace(340, 450, 101)
HOST, METAL, PML = 1, 2, 3
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


type Tagged = tuple[mesh.Mesh, mesh.MeshTags]


class Spectrum(NamedTuple):
    """The arguments of a sweep."""

    a: ufl.Form
    L: ufl.Form
    values: dict[fem.Constant, np.ndarray]
    bcs: list[fem.DirichletBC]


def permittivity(metal: str, wavelengths: np.ndarray = WAVELENGTHS) -> np.ndarray:
    """Return ε at the wavelengths, as measured by Johnson and Christy."""
    return RefractiveIndexMaterial("main", metal, "Johnson").get_epsilon(wavelengths)


def finish_mesh(dim: int) -> Tagged:
    """Return the mesh that gmsh has made on rank 0, and close gmsh."""
    data = model_to_mesh(gmsh.model, COMM, 0, gdim=dim)
    gmsh.finalize()
    return data.mesh, data.cell_tags


def mesh_discs(centres: np.ndarray, radius: float, side: float, frame: float) -> Tagged:
    """Mesh a square around discs, with a frame of some width, to about 110,000 vertices."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 1)
    if COMM.rank == 0:
        shapes = gmsh.model.occ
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
    return finish_mesh(2)


def thirty_discs(seed: int, frame: float) -> Tagged:
    """Return 30 random discs of radius 25 nm in a square of 700 nm."""
    return mesh_discs(700 * (scatter(30, 25 / 700, 2, seed) - 0.5), 25, 700, frame)


def quasistatic(tagged: Tagged, degree: int = 1, wavelengths: np.ndarray = WAVELENGTHS) -> Spectrum:
    """Return div ε ∇u = 0 for silver in vacuum, with a uniform field applied at the boundary."""
    domain, tags = tagged
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
    V = fem.functionspace(domain, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    eps = fem.Constant(domain, 1 + 0j)
    a = inner(grad(u), grad(v)) * dx(HOST) + eps * inner(grad(u), grad(v)) * dx(METAL)
    L = inner(fem.Constant(domain, 0j), v) * dx
    applied = fem.Function(V)
    applied.interpolate(lambda x: -x[0])
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    walls = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
    return Spectrum(a, L, {eps: permittivity("Ag", wavelengths)}, [fem.dirichletbc(applied, walls)])


def scattering(tagged: Tagged, side: float, frame: float, metal: str) -> Spectrum:
    """Return the problem for the scattered magnetic field, with a PML that follows k."""
    domain, tags = tagged
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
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
    return Spectrum(a, L, {eps: permittivity(metal), k: 2 * np.pi / WAVELENGTHS}, [])


def spheres(seed: int) -> Tagged:
    """Mesh the unit cube around 27 random spheres, to about 60,000 vertices."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 1)
    if COMM.rank == 0:
        shapes = gmsh.model.occ
        cube = (3, shapes.addBox(0, 0, 0, 1, 1, 1))
        balls = [(3, shapes.addSphere(*centre, 0.09)) for centre in scatter(27, 0.09, 3, seed)]
        host, _ = shapes.cut([cube], balls, removeTool=False)
        shapes.synchronize()
        for tag, volumes in [(HOST, host), (METAL, balls)]:
            gmsh.model.addPhysicalGroup(3, [volume for _, volume in volumes], tag)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.0235)
        gmsh.model.mesh.generate(3)
    return finish_mesh(3)


CASES: dict[str, Callable[[int], Spectrum]] = {
    "discs": lambda seed: quasistatic(thirty_discs(seed, frame=0)),
    "spheres": lambda seed: quasistatic(spheres(seed)),
    "scatterers": lambda seed: scattering(thirty_discs(seed, frame=120), 700, 120, "Ag"),
    "wire": lambda seed: scattering(mesh_discs(np.zeros((1, 2)), 50, 500, 100), 500, 100, "Au"),
    **{
        f"cube-{n}": lambda seed, n=n: quasistatic(fitted_cube(seed, n), 2, ACROSS_CUBE_MODES)
        for n in (8, 14, 22)
    },
}


def compare(name: str, spectrum: Spectrum, every: int) -> None:
    """Print the times of the sweep and the loops, and the largest differences of their fields."""
    a, L, values, bcs = spectrum
    first_two = {constant: array[:2] for constant, array in values.items()}
    signlod.Sweep(a, L, first_two, bcs=bcs)  # compiles the forms, which the loops do not pay either
    sweep_time, sweep = timed(lambda: signlod.Sweep(a, L, values, bcs=bcs))

    create = partial(
        LinearProblem, a, L, bcs=bcs, petsc_options_prefix="loop_", petsc_options=MUMPS
    )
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
    if COMM.rank == 0:
        print(
            f"{name}: {kept.u.function_space.dofmap.index_map.size_global:,} dofs, sweep "
            f"{sweep_time:.1f} s; the loops take {of_new:.1f} (new) and {of_kept:.1f} (kept) times "
            f"as long, from {len(times)} solves; at most: residual {sweep.residuals.max():.1e}, "
            f"error {l2:.1e} in L2 and {h1:.1e} in H1",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--every", type=int, default=1, help="the step of the loop")
    parser.add_argument("--seed", type=int, default=2026, help="of the random media")
    arguments = parser.parse_args()
    for case in arguments.only:
        compare(case, CASES[case](arguments.seed), arguments.every)
