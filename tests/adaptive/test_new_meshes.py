"""The modules that bisect a mesh, and that carry forms and conditions over to the new mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM
from support.form_kinds import tagged
from support.marks import parallel, slow_after
from support.media import flat
from support.meshes import box, curved
from support.norms import integral
from support.problems import constant, diffusion, nodal
from ufl import dx, grad, inner

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.bisection import read_simplices
from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.adaptive.conditions import read_conditions
from dolfinx_signlod.equation.diffusion_space import diffusion_space
from dolfinx_signlod.equation.lattice import read_lattice
from dolfinx_signlod.equation.reader import read_equation


def randomly_refined(domain, periodic=None, steps=4):
    simplices = read_simplices(domain, read_lattice(COMM, periodic, domain.topology.dim))
    random = np.random.default_rng(0)
    for _ in range(steps):
        simplices = simplices.halved(random.random(len(simplices.cells)) < 0.06)
    return simplices


@parallel
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_new_mesh_is_conforming_periodic_and_balanced(cell):
    domain = box(6 if cell == "triangle" else 3, cell)
    dim = domain.topology.dim
    simplices = randomly_refined(domain, np.eye(dim), steps=8 - 2 * dim)
    refined = simplices.create_mesh()
    one = constant(refined, 1)
    assert (integral(one * dx), integral(one * ufl.ds)) == pytest.approx((1, 2 * dim))
    assert diffusion_space(fem.functionspace(refined, ("Lagrange", 1)), np.eye(dim)).size > 3**dim
    counts = COMM.allgather(refined.topology.index_map(dim).size_local)
    assert sum(counts) == len(simplices.cells) > 100
    assert max(counts) < 1.2 * np.mean(counts)


@slow_after(1)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_forms_keep_their_values_on_a_new_curved_mesh(cell):
    problem = diffusion(None, curved(box(3, cell)), flat(5.0), degree=2)
    domain = problem.V.mesh
    dim = domain.topology.dim
    x = ufl.SpatialCoordinate(domain)
    u, _ = problem.arguments
    vector = fem.Function(fem.functionspace(domain, ("Lagrange", 3, (dim,))))
    vector.interpolate(lambda x: np.sin(3 * x[:dim]))
    data = problem.sigma * constant(domain, 3) * vector[1] * x[0]
    integrals = [
        data * tagged(problem, dim, lambda x: x[0] < 0.6, "dx")(2, degree=6),
        ufl.FacetNormal(domain)[0]
        * data
        * tagged(problem, dim - 1, lambda x: x[0] > 0.9, "ds")(2, degree=6),
        ufl.avg(data) * tagged(problem, dim - 1, lambda x: x[1] < 0.8, "dS")(2, degree=8),
    ]
    carrier = Carrier(Ancestry(domain, randomly_refined(domain, steps=2)))
    W = carrier.space(problem.V)
    for form in integrals:
        (own,) = form.integrals()
        weight = ufl.avg(u) if own.integral_type() == "interior_facet" else u
        carried = carrier.form(ufl.Form([own.reconstruct(own.integrand() * weight)]), W)
        one = dict.fromkeys(carried.arguments(), nodal(W, lambda x: 1 + 0 * x[0]))
        assert integral(ufl.replace(carried, one)) == pytest.approx(integral(form), rel=1e-5)


@slow_after(2)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_conditions_hold_on_walls_and_electrodes_and_nowhere_else(cell, degree):
    V = fem.functionspace(box(4, cell), ("Lagrange", degree))
    carrier = Carrier(Ancestry(V.mesh, randomly_refined(V.mesh, steps=2)))
    a = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    W = carrier.space(V, rise=1)
    for where in [
        lambda x: np.isclose(abs(x[: V.mesh.topology.dim] - 0.5), 0.5).any(axis=0),
        lambda x: np.isclose(x[0], 1) & (x[1] < 0.51),
        lambda x: (abs(x[: V.mesh.topology.dim] - 0.5) < 0.2501).all(axis=0),
    ]:
        bc = fem.dirichletbc(nodal(V, lambda x: 2 + x[1]), fem.locate_dofs_geometrical(V, where))
        values = fem.Function(W).x.array
        (carried,) = carrier.conditions(read_conditions(read_equation(a, [bc])), W)
        carried.set(values)
        x = W.tabulate_dof_coordinates().T
        assert values == pytest.approx(where(x) * (2 + x[1]))
