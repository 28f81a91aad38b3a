"""Faces that do not match under the lattice vectors are refused, and thin walls are not."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from support import COMM
from support.expectations import refused
from support.glued import SQUARE, glued_solution
from support.marks import parallel, slow_after
from support.media import rough
from support.meshes import CELLS, box, from_arrays, unstructured, without_cells
from support.norms import distance
from support.problems import cellwise, diffusion, dirichlet
from support.unit_cells import cell_problem
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


def moved_node(shift):
    domain = box(8)
    x = domain.geometry.x
    x[np.isclose(x, [1, 0.625, 0]).all(axis=1), :2] += shift
    return domain


@pytest.mark.parametrize(
    ("domain", "periodic", "cause"),
    [
        (lambda: moved_node([0, 0.01]), SQUARE, r"do not match.* near \([01], 0.[56]\d*\)"),
        (lambda: moved_node([-0.002, 0]), [(1, 0)], r"do not match.* near \([\d.]+, 0.[56]\d*\)"),
        (lambda: without_cells(8, lambda x: x[:2].min(axis=0) > 0.5), [(1, 0)], r"near \(0, 0.\d"),
        (lambda: unstructured(8), SQUARE, "do not match"),
        (lambda: box(8), [(1, 0), (0, 2)], r"vector \(0, 2\) takes no face"),
        (lambda: box(8), [(1.001, 0)], "do not match"),
        (lambda: box(8), [(0.5, 0)], "overlaps its copy"),
        (lambda: box(8), [(0.53, 0)], "do not match"),
        (lambda: box(8), [(1e-9, 0)], "units of the mesh"),
        (lambda: box(8), [(1, 0), (2, 0)], "depend on each other"),
        (lambda: box(8), [(0, 0)], "are zero"),
        *[
            (lambda: box(8), malformed, "list of lattice vectors")
            for malformed in [True, (1, 0), [(1,)], [(1, 0, 1)], [(1, 0), 1], [(np.nan, 0)], "x"]
        ],
    ],
)
def test_bad_lattices_and_faces(domain, periodic, cause):
    problem = cell_problem(domain(), rough)
    with refused(cause):
        problem.solve(periodic=periodic)


@parallel
def test_what_does_not_go_with_periodic():
    problem = diffusion(box(4), 1, rough)
    u, v = problem.arguments
    for options in [{"interpolation": "oswald"}, {"symmetrization": "auto"}]:
        with refused("does not go with periodic"):
            problem.space(periodic=SQUARE, **options)
    problem.bcs = [dirichlet(problem.V, lambda x: x[0], lambda x: x[1] < 1e-9)]
    with refused(r"data at \(0, 0\) differs"):
        problem.solve(periodic=[(1, 0)])
    wind = cellwise(problem.V.mesh, rough)
    with refused(r"singular.*convection"):
        signlod.LODSpace(problem.a + inner(wind * grad(u)[0], v) * dx, periodic=SQUARE)
    if COMM.size > 1:
        with refused("differs between ranks"):
            problem.solve(periodic=SQUARE[: COMM.rank])


def thin_walled(cell, wall):
    """A grid less its inner cells, whose outer ones are squeezed to a frame."""
    whole = box(6, cell, comm=MPI.COMM_SELF)
    dim = whole.topology.dim
    x, cells = whole.geometry.x[:, :dim], whole.geometry.dofmaps[0]
    in_frame = (abs(x[cells].mean(axis=1) - 0.5) > 1 / 3).any(axis=1)
    used, cells = np.unique(cells[in_frame], return_inverse=True)
    x = np.interp(x[used], [0, 1 / 6, 5 / 6, 1], [0, wall, 1 - wall, 1])
    inner_nodes = ((x > 0) & (x < 1)).all(axis=1)
    shifts = np.random.default_rng(0).uniform(-0.03, 0.03, x.shape)
    x += shifts * inner_nodes[:, None] * (abs(x - 0.5) < 0.4)  # along the wall
    return from_arrays(x, cells.reshape(in_frame.sum(), -1), cell)


@slow_after(4)
@pytest.mark.parametrize("wall", [1e-2, 1e-3])
@pytest.mark.parametrize("cell", CELLS)
def test_a_thin_wall_across_the_seam_is_no_mismatch(cell, wall):
    problem = cell_problem(thin_walled(cell, wall), rough)
    periodic = np.eye(problem.V.mesh.topology.dim)
    assert (
        distance(problem.solve(periodic=periodic), glued_solution(problem, periodic, True)) < 1e-6
    )
    x = problem.V.mesh.geometry.x
    x[(x[:, 0] == 1) & (abs(x[:, 1] - 0.5) < 0.01), 1] += 0.02
    with refused("do not match"):
        problem.solve(periodic=periodic)


def test_a_thin_film_of_uneven_cells():
    domain = mesh.create_rectangle(COMM, [(0, 0), (1, 1e-3)], (8, 1))
    domain.geometry.x[:, 0] **= 2
    problem = cell_problem(domain, rough)
    assert (
        distance(problem.solve(periodic=[(1, 0)]), glued_solution(problem, [(1, 0)], True)) < 1e-6
    )
