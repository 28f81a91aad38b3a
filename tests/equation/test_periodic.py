"""Periodic and pure Neumann problems, against a reference that glues the dofs with SciPy."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from support.glued import SQUARE, glued_solution
from support.helpers import (
    CELLS,
    COMM,
    COMPLEX,
    box,
    cellwise,
    constant,
    curved,
    diffusion,
    dirichlet,
    distance,
    from_arrays,
    gathered,
    h1_error,
    nodal,
    rough,
    rough_mesh,
    scattered,
    too_coarse,
    unstructured,
    without_cells,
)
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from dolfinx_signlod.base import petsc

HEXAGONAL = np.array([(1, 0), (0.5, 3**0.5 / 2)])


def across_the_corner(x):
    """A disc or ball of metal, whose pieces lie in all corners of the unit cell."""
    rays = (x.T - [0.05, -0.1, 0.08] + 0.5) % 1 - 0.5
    return np.where(np.linalg.norm(rays * (np.ptp(x, axis=1) > 0), axis=1) < 0.3, -10.0, 1.0)


def cell_problem(domain, sigma=across_the_corner, degree=1):
    """-div σ (e + ∇u) = 0, where e points along the first axis."""
    problem = diffusion(None, domain, sigma, degree=degree)
    problem.L = -inner(problem.sigma, grad(problem.arguments[1])[0]) * dx
    problem.bcs = []
    return problem


def solve(problem, periodic, **options):
    return signlod.solve(problem.a, problem.L, bcs=problem.bcs, periodic=periodic, **options)


def jittered(n):
    """An unstructured mesh whose opposite faces match."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    inside = ((x > 0) & (x < 1)).all(axis=1, keepdims=True)
    x += np.random.default_rng(0).uniform(-0.3, 0.3, x.shape) / n * inside
    return from_arrays(x, Delaunay(x).simplices, "triangle")


def slanted(n):
    domain = box(n, diagonal="left")
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ HEXAGONAL
    return domain


def hexagon(n):
    """The Wigner-Seitz cell of the hexagonal lattice, which has three pairs of faces."""
    steps = np.stack(np.meshgrid(*[np.arange(-n, n + 1)] * 2), axis=-1).reshape(-1, 2)
    steps = steps[abs(steps.sum(axis=1)) <= n]
    x = steps @ HEXAGONAL[:, ::-1] / (n * 3**0.5)
    cells = Delaunay(x).simplices
    areas = abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]))
    return from_arrays(x, cells[areas > 1e-9], "triangle")


def disc(x):
    return np.where(np.hypot(x[0] - 0.1, x[1] - 0.05) < 0.3, -10.0, 1.0)


def perforated(n):
    """Holes inside the cell and across its faces."""
    return without_cells(n, lambda x: (abs((2 * x[:2] + 0.5) % 1 - 0.5) < 0.13).all(axis=0))


UNIT_CELLS = {
    "unstructured": lambda n: (cell_problem(jittered(n)), SQUARE),
    "scattered": lambda n: (cell_problem(scattered(n)), SQUARE),
    "curved-P2": lambda n: (cell_problem(curved(box(n // 2)), degree=2), SQUARE),
    "perforated": lambda n: (cell_problem(perforated(n)), SQUARE),
    "slanted": lambda n: (cell_problem(slanted(n), disc), HEXAGONAL),
    "hexagon": lambda n: (cell_problem(hexagon(n // 2), disc), HEXAGONAL),
    "other-basis": lambda n: (cell_problem(box(n)), [(1, 0), (2, 1)]),
    "one-direction": lambda n: (cell_problem(box(n)), [(0, 1)]),
    "neumann": lambda n: (cell_problem(box(n), disc), []),
}


@pytest.mark.parametrize("name", UNIT_CELLS)
@rough_mesh
def test_solve_on_every_kind_of_unit_cell(name, route):
    problem, periodic = UNIT_CELLS[name](24)
    expected = glued_solution(problem, periodic, mean_zero=True)
    assert distance(solve(problem, periodic, rtol=1e-11), expected) < 1e-8


@pytest.mark.parametrize("name", UNIT_CELLS)
@rough_mesh
def test_space_on_every_kind_of_unit_cell(name):
    problem, periodic = UNIT_CELLS[name](48)
    expected = glued_solution(problem, periodic, mean_zero=True)
    space = signlod.LODSpace(problem.a, periodic=periodic)
    solution = space.solve(problem.L)
    assert h1_error(solution.u, expected) < 0.05
    for u in (solution.u, solution.u_coarse):
        assert abs(COMM.allreduce(fem.assemble_scalar(fem.form(u * dx)))) < 1e-12
    assert distance(space.solve(problem.L, rtol=1e-11).u, expected) < 1e-8


@pytest.mark.parametrize(("cell", "degree"), [(cell, 1) for cell in CELLS] + [("tetrahedron", 3)])
def test_cell_types_with_dirichlet_data_across(cell, degree):
    problem = cell_problem(box(9 // degree, cell), rough, degree)
    dim = problem.V.mesh.topology.dim
    periodic = np.eye(dim)[:-1]
    on_floor = dirichlet(problem.V, lambda x: np.cos(2 * np.pi * x[0]), lambda x: x[dim - 1] < 1e-9)
    problem.bcs = [on_floor]
    expected = glued_solution(problem, periodic)
    assert distance(solve(problem, periodic), expected) < 1e-7
    space = signlod.LODSpace(problem.a, bcs=problem.bcs, periodic=periodic, H=0.5, layers=2)
    assert distance(space.solve(problem.L, source_correctors=True).u, expected) < 1e-7


def test_a_laminate_has_the_harmonic_mean():
    """In 1D, and in a strip that is one cell wide, whose cells are their own neighbours."""
    line = mesh.create_unit_interval(COMM, 64)
    strip = mesh.create_rectangle(COMM, [(0, 0), (1, 1 / 64)], (64, 1))
    for domain, periodic in [(line, [(1,)]), (strip, [(1, 0), (0, 1 / 64)])]:
        problem = cell_problem(domain, lambda x: np.where(x[0] < 0.25, -10.0, 1.0))
        space = signlod.LODSpace(problem.a, periodic=periodic, layers=4)
        for u in (solve(problem, periodic), space.solve(problem.L).u):
            flux = fem.form(problem.sigma * (1 + grad(u)[0]) * dx)
            mean_flux = COMM.allreduce(fem.assemble_scalar(flux)) / np.linalg.det(periodic)
            assert mean_flux == pytest.approx(1 / (0.25 / -10 + 0.75), rel=1e-8)


def test_a_uniform_medium_has_no_corrector():
    problem = cell_problem(jittered(16), lambda x: np.full(x.shape[1], -3.0))
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    for u in (solve(problem, SQUARE), space.solve(problem.L).u):
        assert not u.x.array.any()


@too_coarse
def test_one_aggregate_is_the_whole_cell():
    problem = cell_problem(box(5), rough)
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    assert distance(space.solve(problem.L).u, glued_solution(problem, SQUARE, True)) < 1e-9


@rough_mesh
def test_patches_wrap_around_and_the_engines_agree():
    problem = cell_problem(scattered(24))
    spaces = [
        signlod.LODSpace(problem.a, periodic=SQUARE, H=1 / 6, layers=2, degree=1, engine=engine)
        for engine in ("condensed", "submesh")
    ]
    assert {len(spaces[0].patch(cell).cells) for cell in range(36)} == {25}
    assert distance(*(space.solve(problem.L).u for space in spaces)) < 1e-9


def test_shifting_the_medium_by_an_aggregate_shifts_the_space():
    """Without an interface no aggregate owns a trace, so the seam must leave no mark."""
    fields = []
    for shift in (0, 0.25):
        problem = cell_problem(
            box(32, "quadrilateral"), lambda x, s=shift: rough((x + np.array([[s], [s], [0]])) % 1)
        )
        space = signlod.LODSpace(problem.a, periodic=SQUARE, H=1 / 8, layers=2, degree=1)
        fields.append(gathered(space.solve(problem.L).u)[1].reshape(33, 33)[:-1, :-1])
    assert abs(np.roll(fields[1], (8, 8), axis=(0, 1)) - fields[0]).max() < 1e-10


@rough_mesh
def test_a_periodic_space_is_projected_updated_and_saved(tmp_path):
    coarse = box(8)
    problem = cell_problem(signlod.refine(coarse, 2))
    u, v = problem.arguments
    problem.a += inner(u, v) * dx
    space = signlod.LODSpace(problem.a, coarse, periodic=SQUARE)
    solution = space.solve(problem.L, source_correctors=False)
    assert space.interpolation == "moments"
    for function, n in [
        (solution.u_coarse, 9),
        (space.interpolate(solution.u), 9),
        (solution.u, 33),
    ]:
        values = gathered(function)[1].reshape(n, n)
        assert abs(values[0] - values[-1]).max() + abs(values[:, 0] - values[:, -1]).max() < 1e-14

    A = space.project(problem.a)
    A = sp.vstack(COMM.allgather(petsc.own_rows(A)), format="csc")
    y = space.project(problem.L)
    y.array[:] = spsolve(A, np.concatenate(COMM.allgather(y.array)))[slice(*y.owner_range)]
    assert distance(space.reconstruct(y), solution.u) < 1e-9

    path = COMM.bcast(tmp_path) / "space.npz"
    space.save(path)
    for periodic in (None, [(0, 1), (1, 1)]):
        loaded = signlod.LODSpace.load(path, problem.a, coarse, periodic=periodic)
        assert distance(loaded.solve(problem.L, source_correctors=False).u, solution.u) < 1e-11
    for periodic in ([], [(1, 0)]):
        with pytest.raises(signlod.SignLODError, match=r"lattice periodic=\[\[1.0, 0.0\], \[0"):
            signlod.LODSpace.load(path, problem.a, coarse, periodic=periodic)

    problem.sigma.x.array[problem.sigma.x.array.real < 0] = -20
    loaded.update(problem.a)
    assert h1_error(loaded.solve(problem.L).u, glued_solution(problem, SQUARE)) < 0.05


@pytest.mark.skipif(not COMPLEX, reason="needs the complex build")
def test_bloch_envelope():
    problem = cell_problem(box(48), lambda x: across_the_corner(x) + 0.5j)
    u, v = problem.arguments
    k = ufl.as_vector([1.3, 0.4])
    problem.a = problem.sigma * inner(grad(u) + 1j * k * u, grad(v) + 1j * k * v) * dx
    expected = glued_solution(problem, SQUARE)
    assert distance(solve(problem, SQUARE), expected) < 1e-8
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    assert h1_error(space.solve(problem.L).u, expected) < 0.05


@pytest.mark.parametrize("method", ["galerkin", "petrov-galerkin"])
@too_coarse
def test_pure_neumann_with_the_papers_method(method):
    """With source correctors on patches that cover the domain, the method is exact."""
    problem = diffusion(box(3), 3, rough)
    problem.bcs = []
    source = nodal(problem.V, lambda x: np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
    problem.L = inner(source, problem.arguments[1]) * dx
    space = problem.space(interpolation="oswald", layers=6)
    found = space.solve(problem.L, method=method, source_correctors=True).u
    assert distance(found, glued_solution(problem, [], mean_zero=True)) < 1e-9


def test_each_part_has_mean_zero_unless_it_is_held():
    domain = without_cells(40, lambda x: abs(abs(x[0] - 0.5) - 0.175) < 0.025)
    problem = cell_problem(domain, lambda x: 1 + 0 * x[0])
    problem.bcs = [dirichlet(problem.V, 7.0, lambda x: x[0] < 1e-9)]
    space = signlod.LODSpace(problem.a, bcs=problem.bcs)
    for u in (solve(problem, None), space.solve(problem.L, rtol=1e-10).u):
        x, values = gathered(u)
        starts = np.select([x[:, 0] < 0.33, x[:, 0] < 0.67], [7, 0.5], 0.85)
        assert abs(values - (starts - x[:, 0])).max() < 1e-8


def test_incompatible_loads_are_named():
    problem = cell_problem(box(64), rough)
    v = problem.arguments[1]
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    wave = nodal(problem.V, lambda x: np.sin(2 * np.pi * x[0]))
    expected = signlod.solve(problem.a, inner(wave, v) * dx, periodic=SQUARE)
    solvers = [
        lambda L: signlod.solve(problem.a, L, periodic=SQUARE),
        lambda L: space.solve(L, rtol=1e-9).u,
    ]
    for solver in solvers:
        with pytest.raises(signlod.SignLODError, match="load is incompatible"):
            solver(inner(wave + constant(problem.V.mesh, 0.05), v) * dx)
        with pytest.warns(signlod.AccuracyWarning, match="incompatible.*0.0063 of"):
            found = solver(inner(wave + constant(problem.V.mesh, 0.004), v) * dx)
        assert distance(found, expected) < 1e-7


def test_a_corner_across_the_seam_is_diagnosed_and_a_flat_interface_is_not():
    stripe = cell_problem(box(32), lambda x: np.where((x[0] + x[1]) % 1 < 0.5, -2.0, 1.0))
    solve(stripe, SQUARE)
    square = cell_problem(box(32), lambda x: np.where((x[:2] < 0.5).all(axis=0), -2.0, 1.0))
    with pytest.warns(signlod.AccuracyWarning, match="critical interval"):
        solve(square, SQUARE)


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
    with pytest.raises(signlod.SignLODError, match=cause):
        solve(problem, periodic)


def test_what_does_not_go_with_periodic():
    problem = diffusion(box(4), 1, rough)
    u, v = problem.arguments
    for options in [{"interpolation": "oswald"}, {"symmetrization": "auto"}]:
        with pytest.raises(signlod.SignLODError, match="does not go with periodic"):
            problem.space(periodic=SQUARE, **options)
    problem.bcs = [dirichlet(problem.V, lambda x: x[0], lambda x: x[1] < 1e-9)]
    with pytest.raises(signlod.SignLODError, match=r"data at \(0, 0\) differs"):
        solve(problem, [(1, 0)])
    wind = cellwise(problem.V.mesh, rough)
    with pytest.raises(signlod.SignLODError, match=r"singular.*convection"):
        signlod.LODSpace(problem.a + inner(wind * grad(u)[0], v) * dx, periodic=SQUARE)
    if COMM.size > 1:
        with pytest.raises(signlod.SignLODError, match="differs between ranks"):
            solve(problem, SQUARE[: COMM.rank])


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


@pytest.mark.parametrize("wall", [1e-2, 1e-3])
@pytest.mark.parametrize("cell", CELLS)
def test_a_thin_wall_across_the_seam_is_no_mismatch(cell, wall):
    problem = cell_problem(thin_walled(cell, wall), rough)
    periodic = np.eye(problem.V.mesh.topology.dim)
    assert distance(solve(problem, periodic), glued_solution(problem, periodic, True)) < 1e-6
    x = problem.V.mesh.geometry.x
    x[(x[:, 0] == 1) & (abs(x[:, 1] - 0.5) < 0.01), 1] += 0.02
    with pytest.raises(signlod.SignLODError, match="do not match"):
        solve(problem, periodic)


def test_a_thin_film_of_uneven_cells():
    domain = mesh.create_rectangle(COMM, [(0, 0), (1, 1e-3)], (8, 1))
    domain.geometry.x[:, 0] **= 2
    problem = cell_problem(domain, rough)
    assert distance(solve(problem, [(1, 0)]), glued_solution(problem, [(1, 0)], True)) < 1e-6
