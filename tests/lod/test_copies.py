"""Coarse cells that are copies of another are not assembled, and those that differ at all are."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.expectations import rough_mesh
from support.marks import slow, slow_after
from support.meshes import box
from support.norms import h1_error
from support.problems import cellwise, constant, diffusion, dirichlet, nodal
from ufl import ds, dx, grad, inner


def cells(x):
    return np.where((x[0] * 8 % 1 < 0.5) & (x[1] * 8 % 1 < 0.5), -20.0, 1.0)


def near(x):
    """Mark a few fine cells of one coarse cell in the middle."""
    return (abs(x[0] - 0.58) < 0.04) & (abs(x[1] - 0.45) < 0.04)


def a_value(problem, u, v):
    bump = cellwise(problem.V.mesh, lambda x: 1.0 * near(x))
    return bump * inner(grad(u), grad(v)) * dx


def a_nodal_value(problem, u, v):
    return 500 * nodal(problem.V, lambda x: 1.0 * near(x)) * inner(u, v) * dx


def a_position(problem, u, v):
    return 50 * ufl.SpatialCoordinate(problem.V.mesh)[0] * inner(u, v) * dx


def a_tagged_cell(problem, u, v):
    domain = problem.V.mesh
    marked = mesh.locate_entities(domain, 2, near)
    return 500 * inner(u, v) * dx(1, subdomain_data=mesh.meshtags(domain, 2, marked, 1))


def a_tagged_facet(problem, u, v):
    domain = problem.V.mesh
    marked = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[0] - 0.58) < 0.04)
    return 50 * inner(u, v) * ds(1, subdomain_data=mesh.meshtags(domain, 1, marked, 1))


def a_moved_vertex(problem, u, v):
    x = problem.V.mesh.geometry.x
    x[np.hypot(x[:, 0] - 19 / 32, x[:, 1] - 15 / 32) < 1e-9, 0] += 1e-4
    return constant(problem.V.mesh, 1) * inner(u, v) * dx


def an_edge_element(problem, u, v):
    domain = problem.V.mesh
    b = fem.Function(fem.functionspace(domain, basix.ufl.element("N1curl", "triangle", 1)))
    b.x.array[:] = 0.1  # equal values, which stand for fields that differ with the orientation
    return inner(b, b) * inner(u, v) * dx


DIFFERENCES = [
    a_value,
    a_nodal_value,
    a_position,
    a_tagged_cell,
    a_tagged_facet,
    a_moved_vertex,
    an_edge_element,
]


@slow
@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize("difference", DIFFERENCES)
@rough_mesh
def test_a_difference_in_a_periodic_medium_is_assembled(difference, nested):
    problem = diffusion(box(8) if nested else None, box(32), cells)
    problem.bcs = [dirichlet(problem.V, where=lambda x: x[0] < 1e-9)]
    problem.a += difference(problem, *problem.arguments)
    u = problem.space().solve(problem.L, rtol=1e-12).u  # with the sum of the cells' matrices
    assert h1_error(u, problem.fine_solution()) < 1e-9


@slow_after(1)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_most_of_a_periodic_medium_is_not_assembled(cell, degree, assembled_cells):
    domain = box(96, cell)  # whose coordinates have round-off
    problem = diffusion(None, domain, lambda x: cells(2 * x), degree=degree)
    u = problem.space(H=1 / 16).solve(problem.L, rtol=1e-12).u
    assert h1_error(u, problem.fine_solution()) < 1e-9
    assert (
        domain.comm.allreduce(sum(assembled_cells)) < domain.topology.index_map(2).size_global / 3
    )
