"""Dirichlet conditions and measures keep their meaning on a refined mesh and in a higher degree."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support import COMM
from support.expectations import refused
from support.marks import slow, slow_after
from support.meshes import box
from support.norms import integral
from support.problems import constant, dirichlet, nodal
from ufl import div, dx, grad, inner

import dolfinx_signlod as signlod

#: ∫ u for -Δu = 1 in the unit square with u = 0 on its boundary, by its Fourier series.
ODD = np.arange(1, 200, 2)
TORSION = 1 / 12 - 16 / np.pi**5 * (np.tanh(ODD * np.pi / 2) / ODD**5).sum()


def poisson(domain, degree, shape=()):
    V = fem.functionspace(domain, ("Lagrange", degree, shape))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, u, v, inner(grad(u), grad(v)) * dx


def at_dofs(V, value, where):
    return fem.dirichletbc(default_scalar_type(value), fem.locate_dofs_geometrical(V, where), V)


def on(axis, *places):
    return lambda x: np.isclose(x[axis][:, None], places).any(axis=1)


def slab(cells, height):
    return mesh.create_box(COMM, [(0, 0, 0), (1, 1, height)], cells)


def mean_by_adapt(a, load, u, **options):
    L = inner(constant(u.ufl_function_space().mesh, load), a.arguments()[0]) * dx
    return signlod.adapt(a, L, goal=u * dx, **options).evaluate(u * dx)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("lid_first", [False, True])
def test_a_lid_without_its_ends_is_fixed_up_to_the_corners(degree, lid_first):
    """By symmetry, each wall at the value 1 adds a quarter to the mean."""
    V, u, _, a = poisson(box(4), degree)
    rest = at_dofs(V, 0, lambda x: on(0, 0, 1)(x) | on(1, 0)(x))
    lid = at_dofs(V, 1, lambda x: on(1, 1)(x) & ~on(0, 0, 1)(x))
    mean = mean_by_adapt(a, 1, u, bcs=[lid, rest] if lid_first else [rest, lid], rtol=2e-3)
    assert mean == pytest.approx(0.25 + TORSION, rel=2e-3)


def test_splitting_a_wall_into_two_conditions_keeps_the_estimate():
    V, u, v, a = poisson(box(4), 2)
    L = inner(constant(V.mesh, 1), v) * dx
    left = at_dofs(V, 0, lambda x: on(0, 0)(x) | (on(1, 0, 1)(x) & (x[0] < 0.55)))
    right = at_dofs(V, 0, lambda x: on(0, 1)(x) | (on(1, 0, 1)(x) & (x[0] > 0.55)))
    field = signlod.solve(a, L, bcs=[left, right])
    two, one = (
        signlod.estimate_error(a, L, field, bcs=bcs, goal=u * dx).error
        for bcs in ([left, right], [dirichlet(V)])
    )
    assert two == pytest.approx(one)
    assert one == pytest.approx(abs(integral(field * dx) / TORSION - 1), rel=0.3)


@slow
@pytest.mark.parametrize("cells", [(2, 2, 1), (4, 3, 2)])
def test_the_ends_of_a_duct_stay_open(cells):
    V, u, _, a = poisson(slab(cells, 0.2), 1)
    walls = at_dofs(V, 0, lambda x: on(0, 0, 1)(x) | on(1, 0, 1)(x))
    assert mean_by_adapt(a, 1, u, bcs=[walls], rtol=0.03) == pytest.approx(0.2 * TORSION, rel=0.03)


@pytest.mark.parametrize(
    ("domain", "degree", "conditions", "doubt"),
    [
        (lambda: mesh.create_unit_square(COMM, 4, 1), 1, [on(1, 0, 1)], "fixed or free"),
        (lambda: box(4), 2, [lambda x: on(1, 0)(x) & (x[0] < 0.4)], "ends inside an edge"),
        (lambda: box(4), 1, [on(0, 0), lambda x: on(0, 1)(x) & on(1, 0.5)(x)], "at a point"),
        (
            lambda: box(4),
            1,
            [lambda x: on(1, 0)(x) & (x[0] < 0.6), lambda x: on(1, 0)(x) & (x[0] > 0.6)],
            "meant as a gap",
        ),
        (
            lambda: box(4, diagonal="right"),
            1,
            [lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.25)],
            "a line or a surface",
        ),
        (
            lambda: slab((4, 4, 1), 1),
            1,
            [lambda x: on(2, 0)(x) & (abs(x[:2] - 0.5).max(axis=0) > 0.2)],
            "bends around a free part",
        ),
    ],
)
def test_dofs_that_allow_two_readings_are_named(domain, degree, conditions, doubt):
    V, _, v, a = poisson(domain(), degree)
    L = inner(constant(V.mesh, 1), v) * dx
    bcs = [at_dofs(V, value, where) for value, where in enumerate(conditions)]
    with pytest.warns(signlod.AccuracyWarning, match=doubt):
        signlod.estimate_error(a, L, signlod.solve(a, L, bcs=bcs), bcs=bcs)


@slow
def test_a_pin_in_the_middle_of_an_edge_fixes_only_the_constant():
    V, u, v, a = poisson(box(4), 2)
    L = inner(ufl.cos(np.pi * ufl.SpatialCoordinate(V.mesh)[0]), v) * dx
    pin = at_dofs(V, 5, lambda x: on(0, 0.375)(x) & on(1, 0.5)(x))
    energy = inner(grad(u), grad(v)) * dx
    answer = signlod.adapt(a, L, bcs=[pin], goal=energy, rtol=1e-5)
    assert answer.evaluate(energy) == pytest.approx(0.5 / np.pi**2, rel=1e-5)


def darcy(degree):
    parts = [basix.ufl.element(f, "triangle", k) for f, k in [("RT", degree), ("DG", degree - 1)]]
    W = fem.functionspace(box(3), basix.ufl.mixed_element(parts))
    (flux, p), (t, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(flux, t) + inner(p, div(t)) + inner(div(flux), q)) * dx
    x = ufl.SpatialCoordinate(W.mesh)
    L = inner(x[1] - 0.5, q) * dx  # which drives the flux y (y - 1) / 2
    alone = W.sub(0).collapse()[0]
    walls = mesh.locate_entities_boundary(W.mesh, 1, lambda x: x[0] > -1)
    dofs = fem.locate_dofs_topological((W.sub(0), alone), 1, walls)
    return W, a, L, fem.dirichletbc(fem.Function(alone), dofs, W.sub(0)), inner(flux, t) * dx


def pressure_dofs(W, count):
    dofs = W.sub(1).dofmap.cell_dofs(4)[: count if COMM.rank == 0 else 0].copy()
    return fem.dirichletbc(default_scalar_type(0), dofs, W.sub(1))


@slow
@pytest.mark.parametrize("degree", [1, 2])
def test_a_pinned_pressure_stays_one_dof(degree):
    W, a, L, walls, energy = darcy(degree)
    answer = signlod.adapt(a, L, bcs=[walls, pressure_dofs(W, 1)], goal=energy, rtol=3e-3)
    assert answer.evaluate(energy) == pytest.approx(1 / 120, rel=3e-3)


def test_some_dofs_of_a_discontinuous_cell_are_refused():
    W, a, L, walls, _ = darcy(2)
    with refused("Impose it weakly"):
        signlod.adapt(a, L, bcs=[walls, pressure_dofs(W, 2)])


@slow
def test_a_vector_constant_in_the_load_and_on_the_wall_is_swept():
    V, u, v, a = poisson(box(4), 2, (2,))
    vector = fem.Constant(V.mesh, np.zeros(2, default_scalar_type))
    bcs = [fem.dirichletbc(vector, fem.locate_dofs_geometrical(V, lambda x: on(0, 0, 1)(x)), V)]
    goal = (u[0] + 10 * u[1]) * dx
    answer = signlod.adapt(a, inner(vector, v) * dx, {vector: [(1, 0), (1, 2)]}, bcs=bcs, goal=goal)
    assert answer.evaluate(goal) == pytest.approx(np.array([1, 21]) * (1 + 1 / 12), rel=1e-4)


@slow
def test_a_facet_keeps_both_its_tags():
    """With u' = u - 1 at x = 0 and u' = -u at x = 1, the solution is (2 - x) / 3."""
    V, u, v, a = poisson(box(3), 1)
    ends, inlet = (mesh.locate_entities_boundary(V.mesh, 1, f) for f in (on(0, 0, 1), on(0, 0)))
    facets = np.append(ends, inlet)
    values = np.repeat(np.int32([7, 3]), [len(ends), len(inlet)])
    tags = mesh.meshtags(V.mesh, 1, np.sort(facets), values[facets.argsort()])
    ds = ufl.Measure("ds", V.mesh, subdomain_data=tags)
    answer = signlod.adapt(a + inner(u, v) * ds(7), inner(constant(V.mesh, 1), v) * ds(3))
    assert answer.evaluate(u * dx) == pytest.approx(0.5)
    assert answer.evaluate(u * ds((3, 7))) == pytest.approx(2 / 3 + 1)


@slow
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_each_facet_keeps_its_plus_side_and_each_point_its_weight(cell):
    V, u, v, a = poisson(box(2, cell), 1)
    domain = V.mesh
    dim = domain.topology.dim
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    solution = nodal(V, lambda x: 1 + x[0])
    L = inner(constant(domain, 0), v) * dx
    bcs = [dirichlet(V, lambda x: 1 + x[0])]
    answer = signlod.adapt(a, L, bcs=bcs, goal=ufl.sin(9 * x[1]) * u * dx(degree=1), rtol=0.05)
    assert len(answer.history) > 1

    def measure(name, entity_dim, where):
        entities = mesh.locate_entities(domain, entity_dim, where)
        domain.topology.create_connectivity(entity_dim, dim)
        return ufl.Measure(
            name, domain, subdomain_data=mesh.meshtags(domain, entity_dim, entities, 4)
        )

    steps = fem.Function(fem.functionspace(domain, ("DG", 0)))
    steps.interpolate(lambda x: np.sin(7 * x[0] + 3 * x[1]))
    for form in [
        (u * n[0] * x[1])("+") * measure("dS", dim - 1, on(0, 0.5))(4),
        ufl.jump(steps) * u("+") * ufl.dS,
        u * measure("dP", 0, on(1, 0.5))(4),
    ]:
        assert answer.evaluate(form) == pytest.approx(integral(ufl.replace(form, {u: solution})))


@slow_after(1)
@pytest.mark.parametrize("cells", [(1, 1, 3), (2, 1, 2)])
def test_a_period_of_one_or_two_cells(cells):
    V, u, _, a = poisson(slab(cells, 1), 1)
    given = {"bcs": [at_dofs(V, 0, on(2, 0))], "periodic": [(1, 0, 0), (0, 1, 0)]}
    assert mean_by_adapt(a, 1, u, rtol=5e-3, **given) == pytest.approx(1 / 3, rel=5e-3)


def test_a_wall_whose_last_vertex_is_fixed_through_its_image():
    V, u, _, a = poisson(box(3), 1)
    given = {"bcs": [at_dofs(V, 0, lambda x: on(1, 0)(x) & (x[0] < 0.9))], "periodic": [(1, 0)]}
    assert mean_by_adapt(a, 1, u, rtol=2e-3, **given) == pytest.approx(1 / 3, rel=2e-3)


def test_an_element_without_a_next_degree_is_refused():
    V = fem.functionspace(box(2), ("CR", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with refused("next degree"):
        signlod.adapt(inner(u, v) * dx, inner(constant(V.mesh, 1), v) * dx)
