"""`Tiling` against the finite element solution on the glued mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from support import COMM, COMPLEX
from support.expectations import expecting, rough_mesh, with_warnings
from support.internals import kept_dofs_of_kind, modes_per_port, no_room_for_more_modes
from support.marks import complex_only, parallel, slow, slow_after
from support.meshes import box, curved, from_arrays, without_cells
from support.norms import integral
from support.problems import nodal
from support.tilings import check, drawn, reference
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from cases import tile_kinds
from cases.tile_kinds import Kind, forms_of, in_applied_field, inside

pytestmark = rough_mesh
LOSS = 0.4j if COMPLEX else 0


def jittered(n, seed=0, comm=COMM):
    """A mesh of the unit square whose inner vertices are moved at random."""
    whole = box(n, comm=MPI.COMM_SELF)
    x = whole.geometry.x[:, :2].copy()
    is_inner = (abs(x - 0.5) < 0.499).all(axis=1, keepdims=True)
    x += np.random.default_rng(seed).uniform(-0.2, 0.2, x.shape) / n * is_inner
    return from_arrays(x, whole.geometry.dofmaps[0], "triangle", comm)


def discs(sigma=-10 + LOSS, n=12):
    """Three kinds on different meshes."""
    balls = [(0.5, 0.5, 0.2), (0.4, 0.6, 0.3), (0.5, 0.5, 0.42)]
    return [in_applied_field(jittered(n, i), inside([b]), sigma) for i, b in enumerate(balls)]


def test_few_modes_serve_a_random_layout():
    kinds = discs(n=24)
    tiling = check(kinds, drawn(kinds, 5, 4), rtols=[1e-2])
    assert max(modes_per_port(tiling)) < 10


@slow_after(4)
@expecting(".*ill-posed")
@pytest.mark.parametrize("seed", range(6))
def test_random_media_near_their_plasmons(seed):
    random = np.random.default_rng(seed)
    kinds = discs(-random.uniform(1.2, 5))
    layout = drawn(kinds, *random.integers(1, 7, size=2), seed=seed)
    check(kinds, layout, amplitude=random.normal(size=layout.shape))


@slow
@pytest.mark.parametrize(
    ("create", "degree"),
    [
        (lambda: curved(box(5)), 2),
        (lambda: box(4, "quadrilateral"), 3),
        (lambda: box(5, "tetrahedron"), 1),
        (lambda: mesh.create_unit_interval(COMM, 9), 1),
    ],
    ids=["curved", "Q3", "tetrahedra", "intervals"],
)
def test_elements(create, degree):
    domain = create()
    dim = domain.topology.dim
    domain.geometry.x[:, :dim] = domain.geometry.x[:, :dim] * [3e-7, 2e-7, 1e-7][:dim] - 1e-7
    kinds = [
        Kind(domain, lambda x, end=end: np.where(x[0] < end, -20 + LOSS, 1), f=lambda x: 1e14)
        for end in (-1, 0, 1e-7)
    ]
    layout = drawn(kinds, *(3, 2, 2)[:dim], seed=3)
    check(kinds, layout, degree, boundary_values=lambda x: np.sin(3e6 * (x[0] + x[1])))


def test_an_interface_along_and_across_the_faces():
    domain = box(8)
    markers = [lambda x: x[0] < 0, lambda x: x[0] < 1, lambda x: x[1] < 0.5]
    kinds = [in_applied_field(domain, marker, -12) for marker in markers]
    check(kinds, drawn(kinds, 4, 5))


@parallel
@pytest.mark.parametrize(
    "walls",
    [
        lambda x: np.isclose(x[0], 0),
        lambda x: (x[1] < 1e-9) & (x[0] > 0.3) & (x[0] < 2.6) | (x[0] + x[1] > 6.7),
        lambda x: x[0] + x[1] < 1e-9,
    ],
    ids=["side", "ends-within-faces", "corner"],
)
def test_walls(walls):
    kinds = discs()
    check(kinds, drawn(kinds, 4, 3), walls=walls, boundary_values=lambda x: 300 + x[0] * x[1])


def test_walls_that_end_within_a_face_in_3d():
    kinds = [Kind(box(4, "tetrahedron"), lambda x: 1 + x[2], f=lambda x: 1)]
    data = {"walls": lambda x: x[0] + x[1] + x[2] < 1.6, "boundary_values": lambda x: x[1] ** 2}
    check(kinds, np.zeros((2, 2, 2), int), **data)


def test_convection_and_no_walls():
    convection = {"b": lambda x: np.array([[3], [1]]), "c": lambda x: 0.5}
    kinds = [kind._replace(**convection) for kind in discs()]
    check(kinds, drawn(kinds, 3, 4), walls=lambda x: x[0] < -1)


def test_holes_at_the_corners_and_faces_that_match_only_where_they_meet():
    perforated = without_cells(8, lambda x: (abs(x[:2] - 0.5) > 0.3).all(axis=0))
    finer = without_cells(
        8, lambda x: (abs(x[:2] - 0.5) > 0.3).all(axis=0) | (x[0] > 0.9) & (x[1] < 0.4)
    )
    kinds = [Kind(domain, lambda x: 1 + x[0], f=lambda x: 1) for domain in (perforated, finer)]
    check(kinds, np.array([[0, 0, 0], [0, 0, 0], [1, 0, 1]]))


def test_a_singular_interior_is_no_obstacle():
    def kind(comm, k_squared):
        return Kind(jittered(8, comm=comm), lambda x: 1, f=lambda x: x[0], c=lambda x: -k_squared)

    (stiffness, mass), _ = forms_of([kind(MPI.COMM_SELF, c) for c in (0, -1)], 1)
    x = stiffness.arguments()[0].ufl_function_space().tabulate_dof_coordinates()[:, :2]
    inner_dofs = np.ix_(*[(abs(x - 0.5) < 0.499).all(axis=1)] * 2)
    K, M = (fem.assemble_matrix(fem.form(a)).to_dense()[inner_dofs] for a in (stiffness, mass))
    kinds = [kind(COMM, scipy.linalg.eigvalsh(K, M - K)[0]), kind(COMM, 1)]
    tiling = check(kinds, np.array([[0, 1, 1], [1, 0, 1]]))
    assert kept_dofs_of_kind(tiling, 0) > kept_dofs_of_kind(tiling, 1)


@complex_only
def test_a_wave_in_tiles_of_pml():
    markers = [inside([(0.5, 0.5, radius)]) for radius in (0, 0.3)]
    wires = [tile_kinds.in_plane_wave(box(12), marker, -10 + 1j, 2) for marker in markers]
    kinds, layout, phases = tile_kinds.with_pml(wires, drawn(wires, 3, 3), 2)
    check(kinds, layout, amplitude=phases)


def test_update_keeps_the_modes_and_old_solutions(caplog):
    kinds = discs()
    forms, loads = forms_of(kinds, 1)
    layouts = drawn(kinds, 6, 6), drawn(kinds, 5, 7, seed=1)
    tiling = signlod.Tiling(forms, layouts[0])
    first = tiling.solve(loads, rtol=1e-3)
    tiling.update(layouts[1])
    with caplog.at_level("INFO", "dolfinx_signlod"):
        second = tiling.solve(loads)
    assert COMM.allreduce(caplog.text.count("unknowns")) == 1
    for solution, layout, limit in zip((first, second), layouts, (1e-3, 3e-3), strict=True):
        glued, fine = reference(kinds, 1, layout)
        assert glued.error(solution, fine) < limit


def test_a_load_is_read_at_each_solve():
    forms, loads = forms_of(discs()[:1], 1)
    tiling = signlod.Tiling(forms, np.zeros((2, 2), int))
    before = tiling.solve(loads, rtol=1e-9).sample([(0.3, 1.2)])
    loads[0].coefficients()[0].x.array[:] *= 3
    assert tiling.solve(loads, rtol=1e-9).sample([(0.3, 1.2)]) == pytest.approx(3 * before)
    assert tiling.solve([None]).sample([(0.3, 1.2)]) == 0
    uniform = tiling.solve([None], boundary_values=lambda x: 7.0)
    assert uniform.sample([(0.3, 1.2)]) == pytest.approx(7)


@slow
def test_samples_on_curved_cells():
    domain = curved(box(5))
    kinds = [Kind(domain, lambda x, s=s: 1 + s * x[0], f=lambda x: 1) for s in (0, 9)]
    layout = drawn(kinds, 3, 2, seed=3)
    forms, loads = forms_of(kinds, 2)
    solution = signlod.Tiling(forms, layout).solve(loads, rtol=1e-9)
    _, fine = reference(kinds, 2, layout)
    nodes = fine.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(solution.sample(nodes), fine.x.array, atol=1e-8)

    glued = fine.function_space.mesh
    cells = np.arange(300, dtype=np.int32)
    near_a_side = np.array([[0.4, 0.002]])
    x = fem.Expression(ufl.SpatialCoordinate(glued), near_a_side).eval(glued, cells)[:, 0].real
    expected = fem.Expression(fine, near_a_side).eval(glued, cells).ravel()
    np.testing.assert_allclose(solution.sample(x), expected, atol=1e-8)


@parallel
@pytest.mark.parametrize(
    "integrand",
    [lambda u, v: inner(grad(u), grad(v)), lambda u, v: 1 + u, lambda u, v: abs(u) ** 3],
    ids=["quadratic", "affine", "cubic"],
)
def test_evaluate_is_the_functional_of_each_tile(integrand):
    kinds = discs()
    layout = drawn(kinds, 3, 2)
    forms, loads = forms_of(kinds, 1)
    amplitude = np.arange(6).reshape(3, 2) + LOSS
    solution = signlod.Tiling(forms, layout).solve(
        loads, amplitude=amplitude, boundary_values=lambda x: np.sin(x[0])
    )
    spaces = [a.arguments()[0].ufl_function_space() for a in forms]
    functionals = [integrand(*a.arguments()) * dx(degree=3) for a in forms[:2]]
    waves = [nodal(spaces[0], lambda x: x[0] ** 2), None, None]
    results = solution.evaluate([*functionals, None], incident=waves)
    assert set(layout.flat) == {0, 1, 2}
    for tile, kind in np.ndenumerate(layout):
        u = solution.u(*tile)
        if kind == 0:
            u.x.array[:] += amplitude[tile] * waves[0].x.array
        expected = 0 if kind == 2 else integral(integrand(u, u) * dx(degree=3))
        assert results[tile] == pytest.approx(expected, rel=1e-10)


def test_the_mesh_of_each_kind_is_checked():
    disc = inside([(0.5, 0.5, 0.3)])
    kinds = [in_applied_field(box(16), disc, sigma) for sigma in (5, -2.2, -1)]
    forms, loads = forms_of(kinds, 1)
    tiling, (message,) = with_warnings(lambda: signlod.Tiling(forms, [[0, 1], [1, 0]]))
    assert message.startswith("For the kind 2: The contrast at the interface is -1")
    for _ in range(2):
        _, (message,) = with_warnings(lambda: tiling.solve(loads))
        assert message.startswith("The mesh may mislead")
        assert "the kind 1" in message


def test_the_mesh_is_checked_for_the_field_of_each_solve():
    square = Kind(box(8), lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.25, -3.2, 1))
    forms, loads = forms_of([square], 1)
    tiling = signlod.Tiling(forms, [[0, 0], [0, 0]])
    for values, count in 2 * [(lambda x: 4.0, 0), (lambda x: x[1], 1)]:
        _, messages = with_warnings(lambda g=values: tiling.solve(loads, boundary_values=g))
        assert len(messages) == count


@pytest.mark.parametrize("side", [1, 3e-7])
def test_samples_on_both_sides_of_a_face(side):
    domain = box(4)
    domain.geometry.x[:] *= side
    forms, loads = forms_of([Kind(domain, lambda x: 1)], 1)
    solution = signlod.Tiling(forms, np.zeros((3, 2), int)).solve(
        loads, boundary_values=lambda x: (x[0] - 2 * x[1]) / side
    )
    gaps = np.outer([-1, 0, 1], 10.0 ** np.arange(-16, -1)).ravel()
    points = np.vstack([np.add.outer(gaps, place) for place in [(1, 0.3), (0.6, 1), (2, 1)]])
    np.testing.assert_allclose(solution.sample(side * points), points @ [1, -2], atol=1e-12)


def test_a_missed_tolerance_is_a_warning():
    kinds = discs()
    forms, loads = forms_of(kinds, 1)
    tiling = signlod.Tiling(forms, drawn(kinds, 3, 3))
    coarse = tiling.solve(loads, rtol=0.1)
    with (
        no_room_for_more_modes(),
        pytest.warns(signlod.AccuracyWarning, match="did not reach.*fit in memory"),
    ):
        assert tiling.solve(loads, rtol=1e-6).error == pytest.approx(coarse.error)
    with pytest.warns(signlod.AccuracyWarning, match="did not reach.*round-off"):
        assert tiling.solve(loads, rtol=1e-20).error < 1e-10
