"""The direct solver in which each rank factorizes its own part. It needs several ranks."""

import numpy as np
import pytest
import scipy.linalg
from dolfinx import fem
from support import COMM
from support.expectations import SOLVED_ALONE
from support.marks import parallel
from support.media import flat, rough, uniform
from support.meshes import box, scattered, unstructured
from support.norms import distance
from support.problems import constant, diffusion, wavy_load
from ufl import dx, inner

import dolfinx_signlod as signlod
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.reader import read_diffusion
from dolfinx_signlod.fine import substructures
from dolfinx_signlod.fine.assembler import assemble_matrices
from dolfinx_signlod.fine.system import FineSystem

pytestmark = [parallel, pytest.mark.skipif(COMM.size == 1, reason="one rank has no borders")]


@pytest.fixture(autouse=True)
def small_problems_count(monkeypatch):
    monkeypatch.setattr(substructures, "_FEWEST_DOFS", 1)


@pytest.fixture
def substructures_only(only_route):
    only_route("substructures")


@pytest.mark.parametrize("convection", [0, 7])
@pytest.mark.parametrize("degree", [1, 2])
def test_one_substitution_gives_the_fine_solution(degree, convection, substructures_only):
    problem = diffusion(None, unstructured(24), flat(9.0), degree=degree)
    u, v = problem.arguments
    problem.a += constant(problem.V.mesh, convection) * inner(u.dx(0), v) * dx
    solution = problem.space(layers=2).solve(problem.L, rtol=1e-9)
    assert solution.iterations == 1
    assert distance(solution.u, problem.fine_solution()) < 1e-9


def test_a_periodic_sweep_takes_the_factors_over(substructures_only, log):
    problem = diffusion(None, box(32), flat(9.0))
    u, v = problem.arguments
    reaction = constant(problem.V.mesh, 0)
    a = problem.a + reaction * inner(u, v) * dx
    options = {"periodic": [(1, 0)]}
    values = -np.geomspace(10, 3000, 12)
    sweep = signlod.Sweep(a, wavy_load(problem.V), {reaction: values}, rtol=1e-9, **options)
    assert SOLVED_ALONE not in log()
    reaction.value = values[-2]
    assert distance(sweep.u(-2), signlod.solve(a, wavy_load(problem.V), **options)) < 1e-6


def test_new_entries_give_a_new_schur_complement():
    problem = diffusion(None, box(24), flat(9.0))

    def system():
        equation = read_diffusion(problem.a, problem.bcs)
        return FineSystem(*assemble_matrices(equation), equation.null_space)

    solver = substructures.SubstructureSolver(system())
    problem.sigma.interpolate(rough)
    changed = system()
    solver.take_entries(changed.A)
    b = np.sin(np.arange(changed.fine.num_owned))
    assert changed.apply(solver.solve(b)) == pytest.approx(b, abs=1e-10)


def test_a_scattered_partition_goes_to_parallel_mumps(log):
    problem = diffusion(None, scattered(24), flat(9.0))
    assert distance(problem.solve(), problem.fine_solution()) < 1e-8
    assert "by the route direct" in log()
    assert "substructures has failed" not in log()


def test_an_eigenfrequency_of_one_rank_alone_does_no_harm():
    problem = diffusion(None, box(16), uniform)
    u, v = problem.arguments
    mass = inner(u, v) * dx
    in_own_cells, on_borders = substructures._split_dofs(DiffusionSpace(problem.V))
    is_inner = in_own_cells & ~on_borders
    is_inner[problem.bcs[0].dof_indices()[0]] = False
    dofs = np.ix_(*[np.flatnonzero(is_inner)] * 2)
    matrices = [fem.assemble_matrix(fem.form(form)) for form in (problem.a, mass)]
    A, M = (matrix.to_scipy(ghosted=True).toarray()[dofs] for matrix in matrices)
    eigenvalue = COMM.bcast(scipy.linalg.eigvalsh(A, M)[0])
    problem.a -= constant(problem.V.mesh, eigenvalue) * mass
    assert distance(problem.solve(rtol=1e-11), problem.fine_solution()) < 1e-9
