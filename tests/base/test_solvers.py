"""The module around MUMPS: new matrix entries, a failed factorization, too little work space."""

from functools import reduce

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support.media import rough
from support.meshes import box
from support.norms import distance
from support.problems import diffusion

from dolfinx_signlod.base import SignLODError, fill, petsc, ragged, solvers

SIZE = 40


def matrix(diagonal):
    """The five-point stencil with another diagonal."""
    line = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(SIZE, SIZE))
    A = sp.csr_array(sp.kronsum(line, line) + sp.eye_array(SIZE**2))
    A.setdiag(diagonal)
    result = petsc.matrix_view(A.astype(petsc.SCALAR), MPI.COMM_SELF).copy()
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def assert_solves(solver, A):
    b = np.sin(np.arange(SIZE**2))
    assert petsc.multiply(A, solver.solve(b)) == pytest.approx(b, abs=1e-6)


def test_new_values_keep_the_analysis():
    options = solvers.direct(symmetric=True)
    solver = solvers.Solver(matrix(4), options)
    first = solver.ksp
    solver.take_entries(matrix(5))
    assert solver.ksp is first
    assert_solves(solver, matrix(5))


@pytest.mark.parametrize("transpose", [False, True])
def test_a_block_is_solved_row_by_row(transpose):
    random = np.random.default_rng(0)
    A = sp.csr_array(random.normal(size=(30, 30)).astype(petsc.SCALAR))
    solver = solvers.Solver(petsc.matrix_view(A, MPI.COMM_SELF), solvers.direct(symmetric=False))
    for count in (3, 1):
        block = random.normal(size=(count, 30))
        expected = np.linalg.solve((A.T if transpose else A).toarray(), block.T).T
        assert solver.solve_block(block, transpose) == pytest.approx(expected)


@pytest.mark.parametrize(("dim", "side"), [(2, 150), (3, 24)])
def test_the_model_of_the_size_is_within_a_factor_of_two_of_mumps(dim, side):
    line = sp.diags_array([1.0, 9.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    A = sp.csr_array(reduce(sp.kron, [line] * dim), dtype=petsc.SCALAR)
    analysed = solvers.analysed_entries(petsc.matrix_view(A, MPI.COMM_SELF))
    modelled = fill.cube_factor_bytes(side**dim, dim, symmetric=True) / petsc.SCALAR.itemsize
    assert 0.5 < modelled / analysed < 2


def test_new_values_that_need_pivoting_get_more_room():
    options = solvers.direct(symmetric=True) | {"mat_mumps_icntl_14": 1, "mat_mumps_cntl_1": 0.5}
    solver = solvers.Solver(matrix(4), options)
    first = solver.ksp
    solver.take_entries(matrix(1e-3))
    assert solver.ksp is not first
    assert_solves(solver, matrix(1e-3))


def test_the_work_space_is_searched_for_within_the_memory_limit(monkeypatch):
    """MUMPS needs a relaxation above 150 here, and one above 400 does not fit."""
    tried = []

    def set_up(A, options):
        tried.append(options["mat_mumps_icntl_14"])
        return PETSc.KSP().create(MPI.COMM_SELF)

    monkeypatch.setattr(solvers, "_set_up", set_up)
    monkeypatch.setattr(solvers, "_estimated_entries", lambda ksp: 0)
    codes = {(True, False): -9, (False, False): 0, (False, True): -19}
    monkeypatch.setattr(solvers, "_mumps_error", lambda _: codes[tried[-1] < 150, tried[-1] > 400])
    solvers.Solver(matrix(4), solvers.direct(symmetric=True))
    assert 150 <= tried[-1] <= 400


def test_a_work_space_above_the_memory_limit_is_cut_down():
    options = solvers.direct(symmetric=True) | {"mat_mumps_icntl_14": 9000, "mat_mumps_icntl_23": 5}
    assert_solves(solvers.Solver(matrix(4), options), matrix(4))


def test_row_pointers_beyond_32_bits_are_refused():
    with pytest.raises(SignLODError, match=r"3,000,000,000 entries.*more ranks"):
        ragged.pattern([1_500_000_000] * 2, np.zeros(0, int), 1)


def test_a_singular_matrix_does_not_spoil_the_next():
    options = solvers.direct(symmetric=True)
    solver = solvers.Solver(matrix(4), options)
    solver.take_entries(0 * matrix(4))
    assert np.isnan(solver.solve(np.ones(SIZE**2))).all()
    solver.take_entries(matrix(5))
    assert_solves(solver, matrix(5))


def test_entries_at_one_place_add_up():
    A = ragged.added_up((np.array([1.0, 2.0]), ([0, 0], [1, 1])), (2, 2))
    assert A.data.tolist() == [3]


def test_mumps_gets_more_room_when_it_asks(monkeypatch):
    problem, codes = diffusion(None, box(16), rough), iter([-9])
    expected = problem.space().solve(problem.L).u
    monkeypatch.setattr(solvers, "_mumps_error", lambda ksp: next(codes, 0))
    assert distance(problem.space().solve(problem.L).u, expected) < 1e-12
    assert next(codes, None) is None
