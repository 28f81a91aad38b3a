"""New values in a factorization, after a failure and when MUMPS asks for more room."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support.media import rough
from support.meshes import box
from support.norms import distance
from support.problems import diffusion

from dolfinx_signlod.base import SignLODError, petsc, ragged, solvers
from dolfinx_signlod.fine.factorization import substitute

SIZE = 40


def matrix(diagonal):
    """The five-point stencil with another diagonal."""
    line = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(SIZE, SIZE))
    A = sp.csr_array(sp.kronsum(line, line) + sp.eye_array(SIZE**2))
    A.setdiag(diagonal)
    result = petsc.matrix_view(A.astype(petsc.SCALAR), MPI.COMM_SELF).copy()
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def refactorized(ksp, A, options):
    A.copy(ksp.getOperators()[0], PETSc.Mat.Structure.SAME)
    return solvers.refactorize(ksp, partial(solvers.create_solver, options=options))


def assert_solves(ksp, A):
    b = np.sin(np.arange(SIZE**2))
    assert petsc.multiply(A, substitute(ksp, b)) == pytest.approx(b, abs=1e-6)


def test_new_values_keep_the_analysis():
    options = solvers.direct(symmetric=True)
    ksp = solvers.create_solver(matrix(4), options)
    assert refactorized(ksp, matrix(5), options) is ksp
    assert_solves(ksp, matrix(5))


def test_new_values_that_need_pivoting_get_more_room():
    options = solvers.direct(symmetric=True) | {"mat_mumps_icntl_14": 1, "mat_mumps_cntl_1": 0.5}
    ksp = solvers.create_solver(matrix(4), options)
    other = refactorized(ksp, matrix(1e-3), options)
    assert other is not ksp
    assert_solves(other, matrix(1e-3))


def test_the_work_space_is_searched_for_within_the_memory_limit(monkeypatch):
    """MUMPS needs a relaxation above 150 here, and one above 400 does not fit."""
    tried = []

    def set_up(A, options, prepare):
        tried.append(options["mat_mumps_icntl_14"])
        return PETSc.KSP().create(MPI.COMM_SELF)

    monkeypatch.setattr(solvers, "_set_up", set_up)
    monkeypatch.setattr(solvers, "_estimated_entries", lambda ksp: 0)
    codes = {(True, False): -9, (False, False): 0, (False, True): -19}
    monkeypatch.setattr(solvers, "_mumps_error", lambda _: codes[tried[-1] < 150, tried[-1] > 400])
    solvers.create_solver(matrix(4), solvers.direct(symmetric=True))
    assert 150 <= tried[-1] <= 400


def test_a_work_space_above_the_memory_limit_is_cut_down():
    options = solvers.direct(symmetric=True) | {"mat_mumps_icntl_14": 9000, "mat_mumps_icntl_23": 5}
    assert_solves(solvers.create_solver(matrix(4), options), matrix(4))


def test_row_pointers_beyond_32_bits_are_refused():
    with pytest.raises(SignLODError, match=r"3,000,000,000 entries.*more ranks"):
        ragged.pattern([1_500_000_000] * 2, np.zeros(0, int), 1)


def test_a_singular_matrix_does_not_spoil_the_next():
    options = solvers.direct(symmetric=True)
    ksp = refactorized(solvers.create_solver(matrix(4), options), 0 * matrix(4), options)
    assert np.isnan(substitute(ksp, np.ones(SIZE**2))).all()
    assert_solves(refactorized(ksp, matrix(5), options), matrix(5))


def test_entries_at_one_place_add_up():
    A = ragged.added_up((np.array([1.0, 2.0]), ([0, 0], [1, 1])), (2, 2))
    assert A.data.tolist() == [3]


def test_mumps_gets_more_room_when_it_asks(monkeypatch):
    problem, codes = diffusion(None, box(16), rough), iter([-9])
    expected = problem.space().solve(problem.L).u
    monkeypatch.setattr(solvers, "_mumps_error", lambda ksp: next(codes, 0))
    assert distance(problem.space().solve(problem.L).u, expected) < 1e-12
    assert next(codes, None) is None
