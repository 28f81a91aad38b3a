"""Periodic faces for edge elements, vectors and mixed spaces."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, geometry
from support import COMM
from support.expectations import refused
from support.marks import parallel
from support.meshes import box
from support.norms import h1_error, l2
from support.problems import constant, dirichlet, nodal
from ufl import curl, dx, grad, inner

import dolfinx_signlod as signlod
from cases.meshes import scrambled
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.geometry import components
from dolfinx_signlod.equation.lattice import read_lattice
from dolfinx_signlod.equation.seam import periodic_subspace

#: For each square or cube of a periodic mesh, the number of its entities of each dimension.
ENTITIES = {
    "triangle": [1, 3, 2],
    "quadrilateral": [1, 2, 1],
    "tetrahedron": [1, 7, 12, 6],
    "hexahedron": [1, 3, 3, 1],
}


def values_at(u, x):
    domain = u.function_space.mesh
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=1e-9)
    cells = geometry.compute_colliding_cells(domain, geometry.compute_collisions_points(tree, x), x)
    is_here = np.diff(cells.offsets) > 0
    values = np.zeros((len(x), u.function_space.value_size), u.dtype)
    found = u.eval(x[is_here], cells.array[cells.offsets[:-1][is_here]])
    values[is_here] = found.reshape(-1, values.shape[1])
    return COMM.allreduce(values) / COMM.allreduce(is_here.astype(int))[:, None]


@parallel
@pytest.mark.parametrize("cell", ENTITIES)
@pytest.mark.parametrize(("n", "degree"), [(1, 2), (3, 1), (2, 3)])
def test_the_projection_gives_all_periodic_functions_and_no_others(cell, n, degree):
    domain = scrambled(n, cell, seed=degree)
    dim = domain.topology.dim
    parts = [element(family, cell, degree) for family in ("N1curl", "RT")]
    parts += [element("Lagrange", cell, degree + 1, shape=(dim,)), element("DG", cell, 0)]
    V = fem.functionspace(domain, mixed_element(parts))
    fine = FineSpace(V)
    lattice = read_lattice(COMM, np.eye(dim), dim)
    P = periodic_subspace(fine, lattice, np.zeros(fine.num_owned, bool))[0].P

    per_entity = [len(V.dofmap.dof_layout.entity_dofs(d, 0)) for d in range(dim + 1)]
    assert P.getDiagonal().sum() == pytest.approx(n**dim * np.dot(ENTITIES[cell], per_entity))
    random = np.random.default_rng(0)
    x = np.pad(random.random((20, dim)), [(0, 0), (0, 3 - dim)])
    u = fine.function(multiply(P, np.random.default_rng(COMM.rank).random(fine.num_owned)))
    fields = [part.collapse() for part in components(u)[:-1]]
    for axis, normal in enumerate(np.eye(3)[:dim]):
        is_normal = np.arange(dim) == axis
        for field, continuous in zip(fields, [~is_normal, is_normal, *[0] * dim], strict=True):
            before, after = (values_at(field, x * (1 - normal) + side * normal) for side in (0, 1))
            assert abs(before).max() > 0.1
            np.testing.assert_allclose(before[:, continuous], after[:, continuous], atol=1e-9)


def plane_wave_error(domain, degree):
    V = fem.functionspace(domain, ("N1curl", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain)
    wave = ufl.cos(2 * np.pi * x[0] + 1) * ufl.as_vector([0, 1, 2])
    a = (inner(curl(u), curl(v)) - 3 * inner(u, v)) * dx(degree=2 * degree)
    L = inner((4 * np.pi**2 - 3) * wave, v) * dx(degree=2 * degree + 2)
    return l2(curl(signlod.solve(a, L, periodic=np.eye(3)) - wave))


def test_edge_elements_converge_to_a_plane_wave():
    coarse, fine = (plane_wave_error(scrambled(n, "tetrahedron"), 1) for n in (4, 8))
    assert np.log2(coarse / fine) > 0.9


@pytest.fixture(scope="module")
def strip():
    V = fem.functionspace(box(4), ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = constant(V.mesh, 1)
    a = stiffness * inner(grad(u), grad(v)) * dx
    return V, stiffness, a, inner(constant(V.mesh, [2, 0]), v) * dx


def test_conditions_that_reach_a_periodic_face(strip):
    V, stiffness, a, L = strip
    bc = dirichlet(V, lambda x: [0 * x[0], x[1]], lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    sweep = signlod.Sweep(a, L, {stiffness: [1, 2, 4]}, bcs=[bc], periodic=[(1, 0)], rtol=1e-9)
    for i, factor in enumerate([1, 0.5, 0.25]):
        exact = nodal(V, lambda x: [factor * x[1] * (1 - x[1]), x[1]])  # noqa: B023
        assert max(l2(sweep.u(i) - exact), h1_error(sweep.u(i), exact)) < 1e-9
    with refused("differs from that at its periodic image"):
        signlod.solve(a, L, bcs=[dirichlet(V, lambda x: x[:2])], periodic=[(1, 0)])


@pytest.mark.parametrize("corner", [(0, 0), (1, 0), (1, 1)])
def test_any_corner_may_be_the_fixed_one(strip, corner):
    V, _, a, _ = strip
    x = ufl.SpatialCoordinate(V.mesh)
    L = inner(ufl.as_vector([x[0] - 0.5, 0]), ufl.TestFunction(V)) * dx
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:2].T, corner).all(axis=1))
    bc = fem.dirichletbc(constant(V.mesh, [1, 2]), dofs, V)
    exact = nodal(V, lambda x: [1 - x[0] * (x[0] - 0.5) * (x[0] - 1) / 6, 2 + 0 * x[0]])
    assert l2(signlod.solve(a, L, bcs=[bc], periodic=np.eye(2)) - exact) < 1e-4


def test_a_discontinuous_space_is_not_silently_left_open():
    V = fem.functionspace(box(2, comm=MPI.COMM_SELF), ("DG", 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with refused("discontinuous element"):
        signlod.solve(inner(u, v) * dx, inner(1, v) * dx, periodic=[(1, 0)])
