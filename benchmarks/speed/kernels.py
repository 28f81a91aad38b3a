"""The package's compiled kernels against libraries for the same work.

Each figure is the library's time divided by the kernel's time. Start it without mpirun. The figures
are in docs/measurements/speed.md.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import basix
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from dolfinx import fem, geometry, mesh
from petsc4py import PETSc

from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.speed import default_calls
from benchmarks.speed.processes import check_agreement, ratio
from cases.diffusion import with_unit_load
from cases.meshes import create_mesh
from dolfinx_signlod.condensation.interiors import solve_interior
from dolfinx_signlod.meshes.coarse_mesh import gather_coarse_mesh
from dolfinx_signlod.meshes.location import locate

#: How often a solve with the interior of one aggregate is repeated.
_REPEATS = 100


def cpu_time(function: Callable[[], object], repeats: int = 1) -> float:
    """Return the processor time of some calls, after a first one that compiles what it needs."""
    function()
    start = time.process_time()
    for _ in range(repeats):
        function()
    return time.process_time() - start


def patches(options: argparse.Namespace) -> None:
    """The patch problems of a space: MUMPS against the dense elimination."""
    # With `petsc_options`, a space hands each patch to PETSc.
    with_mumps = {"space": {"petsc_options": {"pc_type": "cholesky"}}}
    for job in (default_calls.DISCS, default_calls.SPHERES):
        ours = default_calls.run("space", job)
        theirs = default_calls.run("space", job | with_mumps)
        slower = ratio(theirs["phases"], ours["phases"], "patches")
        say(f"  {job['medium']}: {slower}; {check_agreement(theirs, ours, 1e-8)}")


def interiors(options: argparse.Namespace) -> None:
    """The interior of an aggregate of the default width: LAPACK's band solver and MUMPS."""
    compare_interiors(dim=2, cells=16)
    compare_interiors(dim=3, cells=6)


def location(options: argparse.Namespace) -> None:
    """Locating the fine cells in a coarse mesh with DOLFINx, and its hat functions with Basix."""
    compare_location("right", 32, 512)
    compare_location("quadrilateral", 32, 512)
    compare_location("hexahedron", 8, 48)


def compare_interiors(dim: int, cells: int) -> None:
    """Solve with the inner block of a cube of Q1 cells, for one column per boundary dof."""
    domain = create_mesh("quadrilateral" if dim == 2 else "hexahedron", cells)
    a = with_unit_load(domain, lambda x: np.where(np.hypot(x[0], x[1]) < 0.6, -10.0, 1.0)).a
    x = a.arguments()[0].ufl_function_space().tabulate_dof_coordinates()[:, :dim]
    order = np.lexsort(x.round(9).T)  # which makes a band matrix
    A = sp.csr_array(fem.assemble_matrix(fem.form(a)).to_scipy())[order][:, order]
    is_inner = (abs(x[order] - 0.5) < 0.499).all(axis=1)
    inner = np.flatnonzero(is_inner)
    A_inner = A[inner][:, inner].sorted_indices()
    B = A[inner][:, ~is_inner].toarray()

    def with_kernel() -> np.ndarray:
        X = B.copy()
        solve_interior((A.indptr, A.indices, A.data), inner, X)
        return X

    seconds = cpu_time(with_kernel, _REPEATS)
    for name, solve in {"LAPACK": solve_with_lapack, "MUMPS": solve_with_mumps}.items():
        np.testing.assert_allclose(solve(A_inner, B), with_kernel(), atol=1e-8)
        slower = cpu_time(partial(solve, A_inner, B), _REPEATS) / seconds
        say(f"  {dim}D, {len(inner)} inner dofs, {name}: {slower:.1f}")


def solve_with_lapack(A: sp.csr_array, B: np.ndarray) -> np.ndarray:
    """Return A⁻¹ B for a band matrix with a symmetric pattern."""
    i = np.repeat(np.arange(len(B)), np.diff(A.indptr))
    j = A.indices
    width = (i - j).max()
    band = np.zeros((2 * width + 1, len(B)), A.dtype)
    band[width + i - j, j] = A.data
    return scipy.linalg.solve_banded((width, width), band, B, check_finite=False)


def solve_with_mumps(A: sp.csr_array, B: np.ndarray) -> np.ndarray:
    """Return A⁻¹ B."""
    factors = PETSc.PC().create(MPI.COMM_SELF)
    factors.setOperators(PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data)))
    factors.setType("lu")
    factors.setFactorSolverType("mumps")
    right_hand_sides = PETSc.Mat().createDense(B.shape, array=B.copy(order="F"))
    X = right_hand_sides.duplicate()
    factors.matApply(right_hand_sides, X)
    return X.getDenseArray().copy()


def compare_location(kind: str, coarse_n: int, fine_n: int) -> None:
    """Print the two ratios for a pair of meshes. The points are the fine cells' midpoints."""
    coarse = create_mesh(kind, coarse_n)
    fine = create_mesh(kind, fine_n)
    dim = fine.topology.dim
    fine.topology.create_connectivity(dim, dim)
    fine_cells = np.arange(fine.topology.index_map(dim).size_local, dtype=np.int32)
    points = mesh.compute_midpoints(fine, dim, fine_cells)
    ours = gather_coarse_mesh(coarse, fine)
    parents = locate(ours.locator, points)

    def locate_with_dolfinx() -> object:
        tree = geometry.bb_tree(coarse, dim, padding=1e-8)
        candidates = geometry.compute_collisions_points(tree, points)
        return geometry.compute_colliding_cells(coarse, candidates, points)

    element = basix.create_element(basix.ElementFamily.P, coarse.basix_cell(), 1)
    pull_back = coarse.geometry.cmaps[0].pull_back
    corners = np.ascontiguousarray(ours.locator.corners[:, :, :dim])
    by_parent = np.split(points[np.argsort(parents), :dim], np.cumsum(np.bincount(parents))[:-1])

    def hats_with_basix() -> object:
        cells = zip(by_parent, corners, strict=True)
        return [element.tabulate(0, pull_back(x, vertices)) for x, vertices in cells]

    finding = cpu_time(locate_with_dolfinx) / cpu_time(lambda: locate(ours.locator, points))
    hats = cpu_time(hats_with_basix) / cpu_time(lambda: ours.hats(parents, points))
    say(f"  {kind}, {len(points)} points: location {finding:.0f}, hat functions {hats:.1f}")


if __name__ == "__main__":
    parser = create_parser(__doc__)
    if MPI.COMM_WORLD.size > 1:
        parser.error("run it on one rank")
    run_parts(parser, [patches, interiors, location])
