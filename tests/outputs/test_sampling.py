"""`Sweep.sample` against fields that the space holds exactly, for several kinds of element."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support.marks import parallel, slow_after

import dolfinx_signlod as signlod

SCALES = np.array([1.0, 2.0, 4.0])
ELEMENTS = {
    "vector": basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,)),
    "edge": basix.ufl.element("N1curl", "tetrahedron", 2),
    "mixed": basix.ufl.mixed_element(
        [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    ),
}


def linear_field(x):
    return [1 + x[0] - 2 * x[1], 3 * x[0] + x[1], 2 - x[1]]


def projections(element):
    """The L² projections of a linear field, divided by each of the scales."""
    if element.cell_type == basix.CellType.triangle:
        grid = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3)
    else:
        grid = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    V = fem.functionspace(grid, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    scale = fem.Constant(grid, default_scalar_type(1))
    field = ufl.as_vector(linear_field(ufl.SpatialCoordinate(grid)))
    a = scale * ufl.inner(u, v) * ufl.dx
    return signlod.Sweep(a, ufl.inner(field, v) * ufl.dx, {scale: SCALES}, rtol=1e-9)


@parallel
@slow_after(1)
@pytest.mark.parametrize("name", ELEMENTS)
def test_a_linear_field_is_sampled_exactly(name):
    points = np.random.default_rng(0).random((20, 3))
    points[:4] = [(0, 0, 0), (1, 1, 1), (0.5, 0.5, 0.5), (0.5, 1, 0.2)]  # on facets and vertices
    points = points[:, : 2 if name == "mixed" else 3]
    expected = np.transpose(linear_field(points.T)) / SCALES[:, None, None]
    sweep = projections(ELEMENTS[name])
    assert sweep.sample(points) == pytest.approx(expected, abs=1e-7)
    assert sweep.sample(points[:0]).shape == (3, 0, 3)


def test_a_periodic_scalar_field_is_sampled_up_to_its_seam():
    grid = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    V = fem.functionspace(grid, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    c = fem.Constant(grid, default_scalar_type(1))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + c * ufl.inner(u, v) * ufl.dx
    L = ufl.inner(ufl.sin(2 * np.pi * ufl.SpatialCoordinate(grid)[0]), v) * ufl.dx
    sweep = signlod.Sweep(a, L, {c: SCALES}, periodic=np.eye(2))
    points = np.vstack([np.random.default_rng(1).random((20, 2)), [(1, 0.3), (0.2, 1)]])
    exact = np.sin(2 * np.pi * points[:, 0]) / (4 * np.pi**2 + SCALES[:, None])
    assert sweep.sample(points) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([(0.5, 0.5), (1.01, 0.5)], r"\(1.01, 0.5\) lies outside the mesh"),
        ([(0.5, np.nan)], "finite coordinates"),
        (np.full((2, 5), 0.5), "a row for each point"),
    ],
)
def test_bad_points_are_refused(points, cause):
    with pytest.raises(signlod.SignLODError, match=cause):
        projections(ELEMENTS["mixed"]).sample(points)
