"""PETSc's matrices and solvers, made from NumPy and SciPy arrays.

The solvers turn a failure into an error with a remedy, and leave no options behind in PETSc's
global database. The last part moves rows and entries of distributed objects between ranks.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_signlod.support.errors import FactorizationError, SignLODError
from dolfinx_signlod.support.parallel import deliver, exchange

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)

type Options = Mapping[str, Any]
type Prepare = Callable[[PETSc.KSP], None]

#: MUMPS passes over dependent rows, such as redundant constraints, instead of stopping.
SKIP_NULL_PIVOTS: Options = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-13}
#: For a second attempt: stricter pivoting, and room for the fill that it causes.
CAREFUL: Options = {"mat_mumps_cntl_1": 0.3, "mat_mumps_icntl_14": 2000}

#: ICNTL(14) of MUMPS is the work space that it adds to its own estimate, in percent. These are the
#: values for the attempts after it has run out.
_MORE_ROOM = (1000, 10_000)
#: For how many different numbers of loads `ManyLoads` keeps its arrays.
_MOST_BUFFERS = 8
_PREFIX = "dolfinx_signlod_"
# Values of INFOG(1), from the users' guide of MUMPS.
_MUMPS_NEEDS_MORE_ROOM = (-8, -9, -11, -14, -17, -20)
_MUMPS_HAS_NO_MEMORY = (-5, -7, -13, -19)
_FOR_MEMORY = (
    "Use fewer layers or more nodes, and raise the limit if petsc_options set mat_mumps_icntl_23."
)


def direct(symmetric: bool) -> dict[str, Any]:
    """Return the options of a pivoted LDLᵀ or LU factorization with MUMPS."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    }


@contextmanager
def _in_database(options: Options) -> Iterator[None]:
    """Put options into PETSc's database under the package's prefix, for the length of a block."""
    database = PETSc.Options(_PREFIX)
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]


def create_solver(
    A: PETSc.Mat, options: Options, remedy: str = _FOR_MEMORY, prepare: Prepare | None = None
) -> PETSc.KSP:
    """Return a solver for `A` that is set up, and so has factorized it.

    If pivoting has outgrown the work space that MUMPS had planned, it gets more. `remedy` ends
    the error for too little memory. `prepare` gets the solver just before it is set up.
    """
    for relaxation in (None, *_MORE_ROOM):
        more_room = {} if relaxation is None else {"mat_mumps_icntl_14": relaxation}
        ksp = _set_up(A, {**options, **more_room}, prepare)
        code = _mumps_error(ksp)
        if code not in _MUMPS_NEEDS_MORE_ROOM + _MUMPS_HAS_NO_MEMORY:
            return ksp
        ksp.destroy()
        if code in _MUMPS_HAS_NO_MEMORY:
            break
    raise SignLODError(
        f"MUMPS ran out of memory (INFOG(1) = {code}) for a matrix of {A.size[0]} rows. {remedy}"
    )


def _set_up(A: PETSc.Mat, options: Options, prepare: Prepare | None) -> PETSc.KSP:
    """Make one attempt. If MUMPS runs out of memory, the solver is returned with that error."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(A)
    try:
        with _in_database(options):
            ksp.setFromOptions()
            if prepare is not None:
                prepare(ksp)
            ksp.setUp()
    except PETSc.Error as error:
        if _mumps_error(ksp) in _MUMPS_NEEDS_MORE_ROOM + _MUMPS_HAS_NO_MEMORY:
            return ksp
        ksp.destroy()
        raise FactorizationError(
            f"PETSc could not set up the factorization or solver with {dict(options)}. Check "
            f"petsc_options. PETSc said: {error}"
        ) from error
    return ksp


def _mumps_error(ksp: PETSc.KSP) -> int:
    """Return INFOG(1) of a solver's factorization, or 0 if MUMPS has made none."""
    pc = ksp.getPC()
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0
    try:
        return pc.getFactorMatrix().getMumpsInfog(1)
    except PETSc.Error:
        return 0


class ManyLoads:
    """Solves of one size for several loads at once, on this rank alone."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._buffers: dict[int, tuple[np.ndarray, list[PETSc.Mat]]] = {}  # by number of loads

    def solve(self, ksp: PETSc.KSP, B: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve for loads by (column, unknown).

        The result is NaN if the solver fails. The next call overwrites it.
        """
        if len(B) not in self._buffers:
            if len(self._buffers) == _MOST_BUFFERS:
                self._buffers.clear()
            arrays = np.zeros((2, len(B), self._size), SCALAR)
            self._buffers[len(B)] = arrays, [dense_view(array) for array in arrays]
        arrays, matrices = self._buffers[len(B)]
        loads, solutions = arrays
        loads[:] = B
        solve = ksp.matSolveTranspose if transpose else ksp.matSolve
        try:
            solve(*matrices)
        except PETSc.Error:
            solutions[:] = np.nan
        return solutions


def dense_view(array: np.ndarray) -> PETSc.Mat:
    """Return the transpose of an array as a PETSc matrix that shares its memory."""
    return PETSc.Mat().createDense(array.T.shape, array=array.T, comm=MPI.COMM_SELF)


def serial_matrix(A: sp.csr_array) -> PETSc.Mat:
    """Copy a SciPy matrix to PETSc, on this rank alone."""
    A.sort_indices()
    return PETSc.Mat().createAIJ(A.shape, csr=_csr(A), comm=MPI.COMM_SELF)


def matrix_view(A: sp.csr_array, comm: MPI.Intracomm) -> PETSc.Mat:
    """Return a SciPy matrix as a PETSc matrix that shares its memory. `comm` has one rank."""
    A.sum_duplicates()
    return PETSc.Mat().createAIJWithArrays(A.shape, _csr(A), comm=comm)


def _csr(A: sp.csr_array) -> tuple[np.ndarray, ...]:
    """Return the arrays of a matrix in PETSc's types, without a copy where they have them."""
    return (
        A.indptr.astype(INDEX, copy=False),
        A.indices.astype(INDEX, copy=False),
        A.data.astype(SCALAR, copy=False),
    )


def sum_matrices(
    comm: MPI.Intracomm, part: sp.coo_array, rows: int, columns: int | None = None
) -> PETSc.Mat:
    """Add up each rank's `part`, in global indices, to a distributed matrix.

    Args:
        comm: The ranks.
        part: This rank's entries, in a matrix of the global shape.
        rows: The number of rows that this rank gets.
        columns: The local size of the vectors that the matrix multiplies; by default `rows`.
    """
    starts = np.cumsum([0, *comm.allgather(rows)])
    triplets = [part.data, part.row, part.col]
    if comm.size > 1:
        triplets = deliver(comm, np.searchsorted(starts, part.row, side="right") - 1, triplets)
    values, i, j = triplets
    own = sp.csr_array((values, (i - starts[comm.rank], j)), shape=(rows, part.shape[1]))
    row_sizes = rows, part.shape[0]
    column_sizes = rows if columns is None else columns, part.shape[1]
    return PETSc.Mat().createAIJ((row_sizes, column_sizes), csr=_csr(own), comm=comm)


def sum_whole_matrices(comm: MPI.Intracomm, part: sp.csr_array, bounds: np.ndarray) -> PETSc.Mat:
    """Add up each rank's square matrix. Rank r gets the rows `bounds[r]` to `bounds[r + 1]`.

    On one rank the result shares the memory of `part`.
    """
    if comm.size == 1:
        return matrix_view(part, comm)
    slices = ((rank, part[bounds[rank] : bounds[rank + 1]]) for rank in range(comm.size))
    own = reduce(operator.add, exchange(comm, slices))
    own.sum_duplicates()
    return PETSc.Mat().createAIJ((own.shape, own.shape), csr=_csr(own), comm=comm)


def own_rows(A: PETSc.Mat) -> sp.csr_array:
    """Return this rank's rows of a matrix."""
    return sp.csr_array(A.getValuesCSR()[::-1], shape=(A.local_size[0], A.size[1]))


def fetch_rows(A: PETSc.Mat, rows: np.ndarray) -> sp.csr_array:
    """Return any rows of a distributed matrix. Collective."""
    distinct, position = np.unique(rows, return_inverse=True)
    wanted = PETSc.IS().createGeneral(distinct.astype(INDEX), comm=MPI.COMM_SELF)
    all_columns = PETSc.IS().createStride(A.size[1], 0, 1, comm=MPI.COMM_SELF)
    own = A.createSubMatrices(wanted, all_columns)[0]
    return own_rows(own)[position]


class Gather:
    """Picks any entries of a distributed array, by their global indices. Collective."""

    def __init__(self, comm: MPI.Intracomm, owned: int, indices: np.ndarray) -> None:
        """Plan to pick `indices` from an array of which this rank owns `owned` entries."""
        self._whole = PETSc.Vec().createMPI((owned, None), comm=comm)
        self._picked = PETSc.Vec().createSeq(len(indices), comm=MPI.COMM_SELF)
        chosen = PETSc.IS().createGeneral(indices, comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, chosen, self._picked, None)

    def _run(
        self, values: np.ndarray, source: PETSc.Vec, target: PETSc.Vec, back: bool
    ) -> np.ndarray:
        """Scatter `values` with the two vectors as views, so that nothing is copied."""
        values = np.require(values, SCALAR, ["C", "W"])
        result = np.zeros(target.local_size, SCALAR)
        source.resetArray()  # in case the last call was interrupted
        target.resetArray()
        source.placeArray(values)
        target.placeArray(result)
        self._scatter.scatter(source, target, addv=back, mode="reverse" if back else "forward")
        source.resetArray()
        target.resetArray()
        return result

    def take(self, owned: np.ndarray) -> np.ndarray:
        """Return the picked entries, given this rank's part of the array."""
        return self._run(owned, self._whole, self._picked, back=False)

    def add_back(self, picked: np.ndarray) -> np.ndarray:
        """Add up values for the picked entries, and return this rank's part of the array."""
        return self._run(picked, self._picked, self._whole, back=True)


def checked_options(options: object) -> dict[str, Any]:
    """Return the user's `petsc_options` as a dictionary."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise SignLODError(
            f"petsc_options must be a dictionary such as {{'pc_type': 'lu'}}, not {options!r}."
        )
    return {name.lstrip("-"): value for name, value in options.items()}
