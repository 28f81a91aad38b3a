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
    "symmetric": basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3, 3), symmetry=True),
    "mixed": basix.ufl.mixed_element(
        [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    ),
}


def linear_field(x, element):
    a, b, c = 1 + x[0] - 2 * x[1], 3 * x[0] + x[1], 2 - x[1]
    return [[a, b, c], [b, 2 * a, 3 * b], [c, 3 * b, 4 * c]] if element.is_symmetric else [a, b, c]


def projections(element):
    """The L² projections of a linear field, divided by each of the scales."""
    if element.cell_type == basix.CellType.triangle:
        grid = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3)
    else:
        grid = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    V = fem.functionspace(grid, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    scale = fem.Constant(grid, default_scalar_type(1))
    field = ufl.as_tensor(linear_field(ufl.SpatialCoordinate(grid), element))
    a = scale * ufl.inner(u, v) * ufl.dx
    return signlod.Sweep(a, ufl.inner(field, v) * ufl.dx, {scale: SCALES}, rtol=1e-9)


@parallel
@slow_after(1)
@pytest.mark.parametrize("name", ELEMENTS)
def test_a_linear_field_is_sampled_exactly(name):
    points = np.random.default_rng(0).random((20, 3))
    points[:4] = [(0, 0, 0), (1, 1, 1), (0.5, 0.5, 0.5), (0.5, 1, 0.2)]  # on facets and vertices
    points = points[:, : ELEMENTS[name].cell.topological_dimension]
    field = np.moveaxis(linear_field(points.T, ELEMENTS[name]), -1, 0)
    expected = np.multiply.outer(1 / SCALES, field)
    sweep = projections(ELEMENTS[name])
    assert sweep.sample(points) == pytest.approx(expected, abs=1e-7)
    assert sweep.sample(points[0]) == pytest.approx(expected[:, :1], abs=1e-7)  # on one rank alone
    assert sweep.sample(points[:0]).shape == (3, 0, *field.shape[1:])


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
        (np.full((2, 3), 0.5), "further column must be 0"),
    ],
)
def test_bad_points_are_refused(points, cause):
    with pytest.raises(signlod.SignLODError, match=cause):
        projections(ELEMENTS["mixed"]).sample(points)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_every_point_of_a_thin_curved_cell_is_found(shape):
    """The cells are 200 times as long as they are thick, and bend by far more than that."""
    straight = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 1), (3, 1.005)], (4, 2))
    cubic = fem.coordinate_element(mesh.CellType.triangle, 3, int(basix.LagrangeVariant.equispaced))
    ring = fem.interpolate_geometry(straight, cubic)
    angles, radii = ring.geometry.x[:, :2].T.copy()
    ring.geometry.x[:, :2] = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    V = fem.functionspace(ring, ("Lagrange", 3, shape) if shape else ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(ring)
    scale = fem.Constant(ring, default_scalar_type(1))
    L = ufl.inner(x if shape else x[0], v) * ufl.dx
    sweep = signlod.Sweep(scale * ufl.inner(u, v) * ufl.dx, L, {scale: [1]}, rtol=1e-9)
    angles = np.linspace(0.01, 2.99, 200)
    points = 1.0025 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert sweep.sample(points)[0] == pytest.approx(points if shape else points[:, 0], abs=1e-6)


def test_a_flat_list_in_1d_has_a_number_for_each_point():
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    scale = fem.Constant(line, default_scalar_type(1))
    L = ufl.inner(ufl.SpatialCoordinate(line)[0], v) * ufl.dx
    sweep = signlod.Sweep(scale * ufl.inner(u, v) * ufl.dx, L, {scale: [1]}, rtol=1e-9)
    assert sweep.sample([0.1, 0.5, 0.7])[0] == pytest.approx([0.1, 0.5, 0.7])
    assert sweep.sample([]).shape == (1, 0)
