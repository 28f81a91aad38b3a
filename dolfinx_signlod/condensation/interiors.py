"""The compiled loops of `schur`: splitting the saddle point matrix, and solving with A_II.

A_II is treated as a band matrix. Gaussian elimination runs on all right-hand sides at once, whereas
LAPACK's band solver takes them one by one. docs/measurements/speed.md gives the speed-up.

A matrix with w diagonals on either side of the main one is stored by rows: A[i, j] is
`band[i, w + j - i]`. Each row has w more places at its end, for the fill that pivoting causes. On
an unstructured mesh most rows are shorter than the band, and row i is zero from the column
`ends[i]` on.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import kernel, subroutine
from dolfinx_signlod.base.petsc import matrix_view
from dolfinx_signlod.base.solvers import Solver, direct

#: A matrix with more diagonals than this on either side goes to MUMPS.
_WIDEST_BAND = 300
#: MUMPS copies its right-hand sides, so it gets only this many at a time.
_LOADS_AT_ONCE = 256
#: Rows are swapped only for a pivot that is this many times larger, since each swap causes fill.
_PIVOT_GAIN = 2
#: Two primes, which give the irregular load values that follow no pattern of a mesh.
_STRIDE = 7919
_PERIOD = 1009


class Split(NamedTuple):
    """The blocks of the saddle point matrix, except for A_II.

    Attributes:
        kept: The dofs B.
        inner: The dofs I.
        coupling: -[A_IB C_Iᵀ] and the same for Aᵀ, indexed by (A or Aᵀ, inner dof, row of S). The
            first has an irregular load in one more column. That load excites the singular modes of
            A_II which the other columns miss.
        outer: The matrix [A_BB C_Bᵀ; C_B 0].
        scale: The natural size of each diagonal entry of `outer`. For a dof it is the larger
            diagonal entry d of A and of the energy. For a multiplier it is Σ c² / d, summed over
            the weights c of its constraint.
    """

    kept: np.ndarray
    inner: np.ndarray
    coupling: np.ndarray
    outer: np.ndarray
    scale: np.ndarray


@kernel
def split_saddle(
    csr: tuple[np.ndarray, ...], energy: np.ndarray, weights: np.ndarray, keep: np.ndarray
) -> Split:
    """Split the saddle point matrix. `weights` is Cᵀ, and the rest is as for `schur.condense`."""
    indptr, indices, values = csr
    num_kept = 0
    place = np.zeros(len(keep), np.int64)  # of each dof within B or within I
    for dof in range(len(keep)):
        place[dof] = num_kept if keep[dof] else dof - num_kept
        num_kept += keep[dof]
    rows = num_kept + weights.shape[1]
    kept = np.empty(num_kept, np.int32)
    inner = np.empty(len(keep) - num_kept, np.int32)
    coupling = np.zeros((2, len(inner), rows + 1), values.dtype)
    outer = np.zeros((rows, rows), values.dtype)
    scale = np.zeros(rows)

    for dof in range(len(keep)):
        i = place[dof]
        diagonal = 0.0
        for k in range(indptr[dof], indptr[dof + 1]):
            other = indices[k]
            if other == dof:
                diagonal = max(abs(values[k]), energy[k])
            if keep[dof] and keep[other]:
                outer[i, place[other]] = values[k]
            elif keep[other]:
                coupling[0, i, place[other]] = -values[k]
            elif keep[dof]:
                coupling[1, place[other], i] = -values[k]

        for constraint in range(weights.shape[1]):
            j = len(kept) + constraint
            weight = weights[dof, constraint]
            scale[j] += weight * weight / diagonal
            if keep[dof]:
                outer[i, j] = outer[j, i] = weight
            else:
                coupling[0, i, j] = coupling[1, i, j] = -weight

        if keep[dof]:
            kept[i] = dof
            scale[i] = diagonal
        else:
            inner[i] = dof
            coupling[0, i, -1] = diagonal / len(inner) * (0.5 + i * _STRIDE % _PERIOD / _PERIOD)
    return Split(kept, inner, coupling, outer, scale)


@kernel
def growth(responses: np.ndarray, num_kept: int) -> np.ndarray:
    """Return how strongly each inner dof responds to the kept dofs and to the irregular load.

    `responses` is A_II⁻¹ times `Split.coupling`, by (role, inner dof, column).
    """
    result = np.zeros(responses.shape[1])
    for role in range(len(responses)):
        for i in range(len(result)):
            row = responses[role, i]
            square = row[-1].real ** 2 + row[-1].imag ** 2
            for j in range(np.uint64(num_kept)):
                square += row[j].real ** 2 + row[j].imag ** 2
            result[i] += np.sqrt(square)
    return result


@kernel
def subtract_responses(outer: np.ndarray, coupling: np.ndarray, extension: np.ndarray) -> None:
    """Subtract couplingᵀ extension from `outer`. Few inner dofs are coupled to each kept one."""
    for i in range(len(extension)):
        for row in range(len(outer)):
            factor = coupling[i, row]
            if factor != 0:
                for column in range(len(outer)):
                    outer[row, column] -= factor * extension[i, column]


def solve_interior(
    csr: tuple[np.ndarray, ...], inner: np.ndarray, B: np.ndarray, transpose: bool = False
) -> None:
    """Overwrite the columns of `B` with A_II⁻¹ B or A_II⁻ᵀ B, or with NaN if A_II is singular.

    `csr` holds the arrays (indptr, indices, values) of A, whose pattern is symmetric. `inner` lists
    the dofs I in ascending order.
    """
    if _solve_banded(csr, inner, transpose, B):
        return
    A = sp.csr_array(csr[::-1])[inner][:, inner]
    factors = Solver(matrix_view(A, MPI.COMM_SELF), direct(symmetric=False))
    if factors.has_failed:
        B[:] = np.nan
        return
    for loads in np.hsplit(B, range(_LOADS_AT_ONCE, B.shape[1], _LOADS_AT_ONCE)):
        loads[:] = factors.solve_block(loads.T, transpose).T
    factors.ksp.destroy()


@kernel
def _solve_banded(
    csr: tuple[np.ndarray, ...], inner: np.ndarray, transpose: bool, B: np.ndarray
) -> bool:
    """Do the work of `solve_interior`. Return False, with B untouched, if the band is too wide."""
    indptr, indices, values = csr
    place = np.full(len(indptr) - 1, -1)  # of each dof in `inner`
    for i in range(len(inner)):
        place[inner[i]] = i
    width = _band_width(indptr, indices, place)
    if width > _WIDEST_BAND:
        return False
    band = np.zeros((len(inner), 3 * width + 1), values.dtype)
    ends = np.zeros(len(inner), np.int64)
    _fill_band(csr, place, transpose, width, band, ends)
    if _eliminate(band, width, ends, B):
        _substitute_back(band, width, ends, B)
    else:
        B.fill(np.nan)
    return True


@subroutine
def _band_width(indptr: np.ndarray, indices: np.ndarray, place: np.ndarray) -> int:
    """Return the number of diagonals of A_II below the main one."""
    width = 0
    for dof in range(len(place)):
        for k in range(indptr[dof], indptr[dof + 1]):
            column = place[indices[k]]
            if column >= 0 and place[dof] - column > width:
                width = place[dof] - column
    return width


@subroutine
def _fill_band(
    csr: tuple[np.ndarray, ...],
    place: np.ndarray,
    transpose: bool,
    width: int,
    band: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Copy A_II or its transpose into `band`, and set `ends`."""
    indptr, indices, values = csr
    for dof in range(len(place)):
        for k in range(indptr[dof], indptr[dof + 1]):
            i = place[dof]
            j = place[indices[k]]
            if transpose:
                i, j = j, i
            if i >= 0 and j >= 0:
                band[i, width + j - i] = values[k]
                ends[i] = max(ends[i], j + 1)


@subroutine
def _eliminate(band: np.ndarray, width: int, ends: np.ndarray, B: np.ndarray) -> bool:
    """Make the system upper triangular, with row pivoting. Return False if it is singular.

    The diagonal of `band` ends up holding the inverses of the pivots.
    """
    n = len(band)
    for j in range(n):
        row_end = min(n, j + width + 1)
        best = j
        for i in range(j + 1, row_end):
            if abs(band[i, width + j - i]) > _PIVOT_GAIN * abs(band[best, width + j - best]):
                best = i

        if best != j:
            ends[j], ends[best] = ends[best], ends[j]
            for k in range(j, max(ends[j], ends[best])):
                here = width + k - j
                there = width + k - best
                band[j, here], band[best, there] = band[best, there], band[j, here]
            for k in range(B.shape[1]):
                B[j, k], B[best, k] = B[best, k], B[j, k]
        if band[j, width] == 0:
            return False
        band[j, width] = 1 / band[j, width]

        for i in range(j + 1, row_end):
            factor = band[i, width + j - i] * band[j, width]
            if factor == 0:
                continue
            ends[i] = max(ends[i], ends[j])
            # Where column j + 1 stands in the two rows.
            target = np.uint64(width + j + 1 - i)
            source = np.uint64(width + 1)
            for column in range(np.uint64(ends[j] - j - 1)):
                band[i, target + column] -= factor * band[j, source + column]
            for k in range(B.shape[1]):
                B[i, k] -= factor * B[j, k]
    return True


@subroutine
def _substitute_back(band: np.ndarray, width: int, ends: np.ndarray, B: np.ndarray) -> None:
    """Solve the triangular system that `_eliminate` has left."""
    n = len(band)
    for j in range(n - 1, -1, -1):
        for i in range(j + 1, ends[j]):
            factor = band[j, width + i - j]
            if factor != 0:
                for k in range(B.shape[1]):
                    B[j, k] -= factor * B[i, k]
        for k in range(B.shape[1]):
            B[j, k] *= band[j, width]
