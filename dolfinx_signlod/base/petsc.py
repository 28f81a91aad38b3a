"""PETSc's matrices and vectors: making them from arrays, and moving parts of them between ranks."""

import operator
from collections.abc import Callable
from functools import reduce

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_signlod.base import ragged
from dolfinx_signlod.base.errors import on_all_ranks
from dolfinx_signlod.base.parallel import deliver, exchange

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)


def dense_view(array: np.ndarray, like: PETSc.Mat | None = None) -> PETSc.Mat:
    """Return the transpose of an array as a PETSc matrix that shares its memory.

    Its rows are distributed `like` the rows of another matrix. By default it is serial.
    """
    if like is None:
        return PETSc.Mat().createDense(array.T.shape, array=array.T, comm=MPI.COMM_SELF)
    sizes = like.sizes[0], (PETSc.DECIDE, len(array))
    return PETSc.Mat().createDense(sizes, array=array.T, comm=like.comm)


def matrix_view(A: sp.csr_array, comm: MPI.Intracomm) -> PETSc.Mat:
    """Return a SciPy matrix as a PETSc matrix that shares its memory. `comm` has one rank."""
    A.sum_duplicates()
    return PETSc.Mat().createAIJWithArrays(A.shape, _csr(A), comm=comm)


def _csr(A: sp.csr_array) -> tuple[np.ndarray, ...]:
    """Return the arrays of a matrix in PETSc's types, without a copy where they have them."""
    return (
        ragged.as_indices(A.indptr, INDEX),
        ragged.as_indices(A.indices, INDEX),
        A.data.astype(SCALAR, copy=False),
    )


def multiply(A: PETSc.Mat, x: np.ndarray, transpose: bool = False) -> np.ndarray:
    """Multiply values at the owned dofs by a square matrix, or by its transpose. Collective."""
    result = np.empty(len(x), SCALAR)
    _apply(A.multTranspose if transpose else A.mult, A, x, result)
    return result


def multiply_into(result: np.ndarray, A: PETSc.Mat, x: np.ndarray, adjoint: bool = False) -> None:
    """Write A x, or Aᴴ x, into an array. New memory costs more than the product. Collective."""
    _apply(A.multHermitian if adjoint else A.mult, A, x, result)


def _apply(product: Callable[..., None], A: PETSc.Mat, x: np.ndarray, result: np.ndarray) -> None:
    """Call a product of A with two arrays as its vectors."""
    arrays = np.require(x, SCALAR, ["C", "W"]), result
    vectors = [PETSc.Vec().createWithArray(array, A.sizes[0], comm=A.comm) for array in arrays]
    product(*vectors)
    for vector in vectors:
        vector.destroy()


def replace_by_identity(A: PETSc.Mat, fixed: np.ndarray) -> None:
    """Give a matrix the rows and columns of the identity, for a mask of the owned dofs."""
    A.zeroRowsColumns((np.flatnonzero(fixed) + A.owner_range[0]).astype(INDEX))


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
    own = ragged.added_up((values, (i - starts[comm.rank], j)), (rows, part.shape[1]))
    row_sizes = rows, part.shape[0]
    column_sizes = rows if columns is None else columns, part.shape[1]
    with on_all_ranks(comm):
        csr = _csr(own)
    return PETSc.Mat().createAIJ((row_sizes, column_sizes), csr=csr, comm=comm)


def sum_whole_matrices(comm: MPI.Intracomm, part: sp.csr_array, bounds: np.ndarray) -> PETSc.Mat:
    """Add up each rank's square matrix. Rank r gets the rows `bounds[r]` to `bounds[r + 1]`.

    On one rank the result shares the memory of `part`.
    """
    if comm.size == 1:
        return matrix_view(part, comm)
    slices = ((rank, part[bounds[rank] : bounds[rank + 1]]) for rank in range(comm.size))
    own = reduce(operator.add, exchange(comm, slices))
    own.sum_duplicates()
    with on_all_ranks(comm):
        csr = _csr(own)
    return PETSc.Mat().createAIJ((own.shape, own.shape), csr=csr, comm=comm)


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
