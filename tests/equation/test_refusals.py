"""Bad input gives a SignLODError that names the cause, on every rank, so that none hangs."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from support import COMM, COMPLEX
from support.expectations import refused, too_coarse
from support.marks import parallel
from support.media import rough
from support.meshes import box, from_arrays, unstructured
from support.problems import constant, diffusion, dirichlet

import dolfinx_signlod as signlod


@pytest.fixture
def problem():
    return diffusion(box(4), 2)


@pytest.mark.parametrize(
    "meshes",
    [
        lambda: (box(4), box(10)),
        lambda: (box(4, diagonal="left"), box(8, diagonal="right")),
        lambda: (box(8), box(4)),
        lambda: (box(4, "quadrilateral"), box(8)),
        lambda: (box(2, "tetrahedron"), box(8)),
        lambda: (unstructured(4), box(32)),
        lambda: (box(4), mesh.create_rectangle(COMM, [(0, 0), (1, 0.5)], (16, 8))),
        lambda: (box(4), mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (32, 16))),
    ],
)
def test_meshes_that_are_not_nested(meshes):
    with refused("not nested"):
        diffusion(*meshes()).space(interpolation="oswald")


def test_curved_cells_and_surfaces():
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    curved = mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], element, x)
    with refused("curved"):
        diffusion(curved, curved).space()
    tilted = from_arrays(np.eye(3), np.arange(3)[None], "triangle", MPI.COMM_SELF)
    with refused("surface"):
        diffusion(tilted, tilted).space()


@pytest.mark.parametrize("element", [("Lagrange", 1, (2,)), ("DG", 1), ("CR", 1), ("N1curl", 1)])
def test_other_spaces(problem, element):
    W = fem.functionspace(problem.V.mesh, element)
    with refused("scalar P1 or Q1"):
        signlod.LODSpace(
            ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx, problem.coarse
        )


@parallel
@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN or infinite"), (np.inf, "NaN or inf"), (0.0, "Unmarked")]
)
def test_bad_sigma_in_one_cell_of_one_rank(problem, value, cause):
    if COMM.rank == COMM.size - 1:
        problem.sigma.x.array[3] = value
    with refused(cause):
        problem.space()


def test_bad_forms(problem):
    (u, v), fine = problem.arguments, problem.V.mesh
    cells = mesh.locate_entities(fine, 2, lambda x: x[0] < 0.51)
    dx = ufl.Measure("dx", fine, subdomain_data=mesh.meshtags(fine, 2, cells, 1))
    laplace, mass = ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.inner(u, v)
    for a, cause in [
        (laplace * dx(1) + mass * dx, "sigma is 0 on 256 fine cells"),
        (mass * dx, "no term"),
        (problem.a + mass * ufl.ds(3), "would be dropped"),
        (problem.a + ufl.inner(u("+"), v("+")) * ufl.dS, "dS"),
        (problem.a + constant(fine, np.nan) * mass * ufl.ds, "NaN"),
        (problem.L, "bilinear"),
        (fem.form(problem.a), "Do not compile"),
    ]:
        with refused(cause):
            signlod.LODSpace(a, problem.coarse, bcs=problem.bcs)
    with pytest.warns(signlod.AccuracyWarning, match="Nothing has the tag 2"):
        signlod.LODSpace(problem.a + mass * dx(2), problem.coarse, bcs=problem.bcs)


@pytest.mark.parametrize(
    "option",
    [
        *({"layers": value} for value in (0, -1, 1.5, "3", True)),
        {"engine": "fast"},
        {"interpolation": "clement"},
        {"interpolation": 3},
        {"symmetrization": "mirror"},
        {"petsc_options": "-pc_type lu"},
    ],
    ids=str,
)
def test_bad_options(problem, option):
    with refused(next(iter(option))):
        problem.space(**option)


@parallel
def test_bad_option_on_one_rank(problem):
    with refused("layers"):
        problem.space(layers=0 if COMM.rank == COMM.size - 1 else 1)


def test_bad_boundary_conditions(problem):
    other = dirichlet(fem.functionspace(problem.coarse, ("Lagrange", 1)))
    for bcs, cause in [([other], "another space"), (problem.bcs[0], "list")]:
        with refused(cause):
            signlod.LODSpace(problem.a, problem.coarse, bcs=bcs)
    with refused("load is incompatible"):
        signlod.LODSpace(problem.a, problem.coarse, bcs=[]).solve(problem.L)
    with refused("Dirichlet data is NaN"):
        signlod.LODSpace(problem.a, problem.coarse, bcs=[dirichlet(problem.V, np.nan)]).solve(
            problem.L
        )


@pytest.mark.parametrize("engine", ["condensed", "submesh"])
@pytest.mark.parametrize(
    "options", [{"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}, {"pc_type": "no-such"}]
)
def test_failed_factorization(problem, engine, options):
    with refused("factorization"):
        problem.space(engine=engine, petsc_options=options)


@too_coarse
def test_bad_calls(problem, vertices_only):
    space, v = problem.space(), problem.arguments[1]
    other = diffusion(problem.coarse, 1, rough)
    for call, cause in [
        (lambda: space.solve(problem.a), "linear form"),
        (lambda: space.solve(other.L), "space of a"),
        (
            lambda: space.solve(ufl.inner(constant(problem.V.mesh, np.inf), v) * ufl.dx),
            "load is NaN",
        ),
        (lambda: space.solve(problem.L, method="ritz"), "method"),
        (lambda: space.solve(problem.L, rtol=0), "rtol"),
        (lambda: space.solve(problem.L, rtol=1e-30), "the relative residual is"),
        (lambda: space.patch(32), "from 0 to 31"),
        (lambda: space.reconstruct(space.basis.createVecLeft()), "9 free coarse dofs"),
        (lambda: space.interpolate(problem.sigma), "fine space"),
        (lambda: space.update(other.a), "same space"),
        (lambda: space.update(problem.a, tolerance=-1), "tolerance"),
        (lambda: signlod.refine(problem.coarse, -1), "levels"),
        (lambda: signlod.LODSpace(problem.a, problem.V), "coarse_mesh"),
    ]:
        with refused(cause):
            call()


def test_request_that_cannot_fit(limit_memory):
    limit_memory(2**28 / COMM.size)
    problem = diffusion(box(12, "hexahedron"), 1, rough)
    with refused(r"a basis with 6 layers would take an estimated \d.* GiB"):
        problem.space(layers=6)


def test_a_sigma_of_zero_is_refused_with_the_advice_to_leave_a_hole():
    problem = diffusion(None, box(4), lambda x: 1.0 * (x[0] > 0.5))
    with refused("sigma is 0.*hole"):
        problem.solve()


@pytest.mark.skipif(COMPLEX, reason="needs the real build")
def test_an_imaginary_part_on_the_real_build():
    problem = diffusion(None, box(4))
    factor = constant(problem.V.mesh, 1)
    sweep = signlod.Sweep(factor * problem.a, problem.L, {factor: [1, 2]}, bcs=problem.bcs)
    with refused("imaginary part.*complex build"):
        sweep.evaluate(ufl.imag(factor) * problem.a)
    with refused("imaginary part.*complex build"):
        signlod.solve(problem.a, ufl.imag(factor) * problem.L, bcs=problem.bcs)


def test_a_space_on_two_cell_types():
    kinds = [mesh.CellType.triangle, mesh.CellType.quadrilateral]
    x = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (2, 0)], dtype=float)
    maps = [fem.coordinate_element(kind, 1)._cpp_object for kind in kinds]
    cells = [np.array([1, 4, 3]), np.array([0, 1, 2, 3])]
    both = cpp.mesh.create_mesh(MPI.COMM_SELF, cells, maps, x, None, 2)
    elements = [basix.ufl.element("P", kind.name, 1) for kind in kinds]
    wrapped = [cpp.fem.FiniteElement_float64(e.basix_element._e, None, False) for e in elements]
    dofmaps = cpp.fem.create_dofmaps(both.comm, both.topology, wrapped)
    domain = mesh.Mesh(both, ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))))
    space = cpp.fem.FunctionSpace_float64(both, wrapped, dofmaps)
    V = fem.FunctionSpace(domain, elements[0], space)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with refused("mixed cell types"):
        signlod.solve(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.conj(v) * ufl.dx)
