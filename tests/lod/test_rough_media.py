"""A σ that varies within one material gets extra moments, so that the basis alone is accurate."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import eigsh
from support import COMM, COMPLEX
from support.expectations import rough_mesh, too_coarse
from support.marks import slow, slow_after
from support.media import flat, patchwork, uniform
from support.meshes import box
from support.norms import distance, h1_error
from support.problems import cellwise, diffusion, nodal, wavy_load
from support.projected import projected_solution, to_scipy

import dolfinx_signlod as signlod


def metal_disc(x):
    return np.where(np.hypot(x[0] - 0.47, x[1] - 0.5) < 0.27, -3e4, 1.0) * patchwork(3)(x)


def tensor(x):
    return np.array([[2.0], [0.5], [0.5], [1.0]]) * patchwork(4)(x)


def with_reaction():
    problem = diffusion(None, box(72), patchwork(4))
    problem.a += 300 * ufl.inner(*problem.arguments) * ufl.dx
    return problem


MEDIA = {
    "four decades": lambda: diffusion(None, box(72, "quadrilateral"), patchwork(4)),
    "six decades, P2": lambda: diffusion(None, box(48), patchwork(6), degree=2),
    "smooth": lambda: diffusion(None, box(64), lambda x: np.exp(5 * np.sin(19 * x[0] * x[1]))),
    "two signs": lambda: diffusion(None, box(72, "quadrilateral"), metal_disc),
    "tensor": lambda: diffusion(None, box(72), tensor, shape=(2, 2)),
    "reaction": with_reaction,
    "3D": lambda: diffusion(None, box(12, "hexahedron"), patchwork(2, count=6)),
}
if COMPLEX:
    MEDIA["lossy"] = lambda: diffusion(
        None, box(72), lambda x: patchwork(4)(x) + 1j * patchwork(3, seed=1)(x)
    )


@slow_after(1)
@pytest.mark.parametrize("name", MEDIA)
@rough_mesh
def test_default_space_serves_a_smooth_load_through_project(name):
    problem = MEDIA[name]()
    if name != "3D":  # its few aggregates of degree 0 are too wide for this load
        problem.L = wavy_load(problem.V)
    error = h1_error(projected_solution(problem.space(), problem), problem.fine_solution())
    assert error < (0.08 if name == "3D" else 0.03)


@slow
def test_projected_eigenvalues_are_those_of_the_fine_problem():
    problem = diffusion(None, box(96, "quadrilateral"), patchwork(4))
    space = problem.space()
    mass = ufl.inner(*problem.arguments) * ufl.dx
    K, M = (to_scipy(space.project(form)).real.copy() for form in (problem.a, mass))

    alone = diffusion(None, box(96, "quadrilateral", comm=MPI.COMM_SELF), patchwork(4))
    free = np.ones(97**2, dtype=bool)
    free[alone.bcs[0].dof_indices()[0]] = False
    forms = alone.a, ufl.inner(*alone.arguments) * ufl.dx
    A, B = (sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy()).real for form in forms)
    expected = eigsh(A[free][:, free], 10, B[free][:, free], sigma=0)[0]
    assert np.sort(eigsh(K, 10, M, sigma=0)[0]) == pytest.approx(np.sort(expected), rel=0.05)


def test_a_smooth_load_costs_neither_an_estimate_nor_correctors(forbid_estimates):
    problem = MEDIA["four decades"]()
    space = problem.space()
    forbid_estimates()
    assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.02


@pytest.mark.parametrize("degree", [0, 1])
@too_coarse
def test_ideal_method_is_exact_for_polynomials_with_and_without_sigma(degree):
    problem = diffusion(None, box(24, "quadrilateral"), patchwork(3, count=12))
    space = problem.space(H=1 / 2, layers=1, degree=degree)
    polynomial = nodal(problem.V, lambda x: (x[0] - 2 * x[1] + 0.2) ** degree)
    for weight in (1, problem.sigma):
        problem.L = ufl.inner(weight * polynomial, problem.arguments[1]) * ufl.dx
        assert h1_error(projected_solution(space, problem), problem.fine_solution()) < 1e-9


@pytest.mark.parametrize("slope", [0, 0.5])
def test_a_sigma_that_hardly_varies_on_a_side_gets_no_extra_moments(slope):
    def sigma(x):
        return flat(10.0)(x) * (1 + slope * x[0])

    space = diffusion(None, box(32, "quadrilateral"), sigma).space(H=1 / 4, degree=1, layers=2)
    of_sides = 16 * 3
    of_traces = 4 * 3
    assert space.basis.size[1] == of_sides + of_traces


@too_coarse
def test_engines_ranks_files_and_updates_agree(path):
    options = {"H": 1 / 6, "layers": 1, "degree": 1}
    problem, alone = (
        diffusion(None, box(36, comm=comm), uniform) for comm in (COMM, MPI.COMM_SELF)
    )
    space = problem.space(**options)
    for own in (problem, alone):
        own.sigma.interpolate(lambda x: np.where(x[0] + x[1] < 0.5, patchwork(3, 12)(x), 1))
    assert 0 < space.update(problem.a) < 36
    expected = alone.space(engine="submesh", **options).solve(alone.L).u
    assert distance(space.solve(problem.L).u, expected) < 1e-9

    space.save(path)
    loaded = signlod.LODSpace.load(path, problem.a, bcs=problem.bcs)
    assert distance(loaded.solve(problem.L).u, expected) < 1e-9
    problem.sigma.x.array[:] = 1
    loaded.update(problem.a)
    assert distance(loaded.solve(problem.L).u, problem.space(**options).solve(problem.L).u) < 1e-9


@pytest.mark.parametrize("contrast", [1e4, 1e6])
def test_a_load_in_one_of_many_floating_conductors(contrast):
    """Several conductors share an aggregate. The residual in them is tiny beside their σ."""

    def in_conductors(x):
        return (x[:2] * 16 % 1 < 0.7).all(axis=0)

    problem = diffusion(None, box(64, "quadrilateral"), lambda x: 1 + contrast * in_conductors(x))
    in_one = cellwise(problem.V.mesh, lambda x: in_conductors(x) * (x[:2] * 16 // 1 == 7).all(0))
    problem.L = ufl.inner(in_one, problem.arguments[1]) * ufl.dx
    solution = problem.space().solve(problem.L)
    error = h1_error(solution.u, problem.fine_solution())
    assert error < 0.1
    assert error / 2 < solution.error < 2 * error
