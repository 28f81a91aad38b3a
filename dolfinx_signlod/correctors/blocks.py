"""Eliminating the interior of a coarse cell from its saddle point matrix.

With the fine dofs of K split into kept ones B and inner ones I, and a multiplier for each corner,

    ⎡A_II A_IB C_Iᵀ⎤
    ⎢A_BI A_BB C_Bᵀ⎥   condenses to a Schur complement S on the "rows" (B, multipliers).
    ⎣C_I  C_B  0   ⎦

On K, every corrector and every basis function is determined by its values z in these rows: its
inner values are X z, with X = -A_II⁻¹ [A_IB C_Iᵀ].

A "side" is the trial (0) or the test (-1) basis. The test basis is that of the transposed form,
so there is only one side if the form is symmetric.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.support.ragged import kernel

_DENSE_LIMIT = 400  # interiors up to this size go to LAPACK, larger ones to SuperLU
_GROWTH_LIMIT = 1e3  # an X above this marks a nearly singular interior, and would cost digits


class Block(NamedTuple):
    """A coarse cell as the patch problems see it."""

    kept: np.ndarray  # the dofs B
    inner: np.ndarray  # the dofs I
    weights: np.ndarray  # Cᵀ, by (dof, corner)
    schur: np.ndarray | sp.csr_array  # S
    scale: np.ndarray  # the natural size of the diagonal of S, which may itself be 0
    extension: np.ndarray  # X, by (side, inner dof, row)
    load: np.ndarray  # the condensed a_K(φ, ·), by (side, row, corner)

    def condense_load(self, f: np.ndarray) -> np.ndarray:
        """Turn loads on the trial side, by (dof, column), into right-hand sides by row."""
        result = self.extension[-1].T @ f[self.inner]
        result[: len(self.kept)] += f[self.kept]
        return result

    def product(self, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Return a_K of functions that are given by (row, column)."""
        n, S = len(self.kept), self.schur
        return test.T @ np.concatenate([S[:n, :n] @ trial[:n], -S[n:, n:] @ trial[n:]])

    def extend(self, z: np.ndarray, side: int) -> np.ndarray:
        """Return the values, by (dof, column), of functions that are given by (row, column)."""
        values = np.empty((len(self.weights), z.shape[1]), z.dtype)
        values[self.kept], values[self.inner] = z[: len(self.kept)], self.extension[side] @ z
        return values


@kernel
def _partition(
    cell: Cell, weights: np.ndarray, order: np.ndarray, n: int
) -> tuple[np.ndarray, ...]:
    """Return the saddle point matrix's off-diagonal and last block, for n inner dofs first."""
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=np.int32)
    kept = len(order) - n
    rows = kept + weights.shape[1]
    right = np.zeros((rows + 1, n), cell.values.dtype).T  # the last column is left for a probe
    below, corner = np.zeros((rows, n), right.dtype), np.zeros((rows, rows), right.dtype)
    diagonal = np.zeros(len(order))
    for dof in range(len(order)):
        i = place[dof]
        for k in range(cell.indptr[dof], cell.indptr[dof + 1]):
            j = place[cell.indices[k]]
            if i == j:
                diagonal[i] = max(abs(cell.values[k]), cell.energy[k])
            if i >= n and j >= n:
                corner[i - n, j - n] = cell.values[k]
            elif j >= n:
                right[i, j - n] = cell.values[k]
            elif i >= n:
                below[i - n, j] = cell.values[k]
        for a in range(weights.shape[1]):
            if i < n:
                right[i, kept + a] = below[kept + a, i] = weights[dof, a]
            else:
                corner[i - n, kept + a] = corner[kept + a, i - n] = weights[dof, a]
    for i in range(n):
        right[i, rows] = diagonal[i] / n * (0.5 + (i * 7919) % 1009 / 1009)
    return right, below, corner, diagonal


@kernel
def _dense_interior(cell: Cell, inner: np.ndarray) -> np.ndarray:
    place = np.full(len(cell.hats), -1, np.int32)
    place[inner] = np.arange(len(inner), dtype=np.int32)
    A = np.zeros((len(inner), len(inner)), cell.values.dtype).T
    for i in range(len(inner)):
        for k in range(cell.indptr[inner[i]], cell.indptr[inner[i] + 1]):
            if place[cell.indices[k]] >= 0:
                A[i, place[cell.indices[k]]] = cell.values[k]
    return A


def interior_solver(cell: Cell, inner: np.ndarray) -> Callable[[np.ndarray, bool], np.ndarray]:
    """Factorize A_II. The result solves with it or its transpose, and gives NaN if it is singular."""
    if len(inner) == 0:
        return lambda B, transpose: B.copy()
    if len(inner) <= _DENSE_LIMIT:
        getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (cell.values,))
        lu, pivots, zero_pivot = getrf(_dense_interior(cell, inner), overwrite_a=True)
        if not zero_pivot:
            return lambda B, transpose: getrs(lu, pivots, B, trans=int(transpose))[0]
    else:
        try:
            factors = splu(cell.matrix()[inner][:, inner].tocsc(), permc_spec="MMD_AT_PLUS_A")
            return lambda B, transpose: factors.solve(B, "T" if transpose else "N")
        except RuntimeError:
            pass
    return lambda B, transpose: np.full_like(B, np.nan)


def condense(cell: Cell, weights: np.ndarray, sides: int, keep: np.ndarray) -> Block:
    """Eliminate the dofs outside the mask `keep`.

    If that interior is nearly singular, as that of a cut cell can be, more and more of it is kept:
    first the dofs at which the singular mode is largest.
    """
    kept, inner = (np.flatnonzero(mask).astype(np.int32) for mask in (keep, ~keep))
    order, n, rows = np.concatenate([inner, kept]), len(inner), len(kept) + weights.shape[1]
    right, below, schur, diagonal = _partition(cell, weights, order, n)
    solve = interior_solver(cell, inner)
    solved = solve(right, False)
    extension = np.empty((sides, n, rows), schur.dtype)
    np.negative(solved[:, :rows], out=extension[0])
    if sides == 2:
        np.negative(solve(below.T, True), out=extension[1])
    growth = np.abs(extension[:, :, : len(kept)]).max(axis=(0, 2)) + np.abs(solved[:, rows])
    if not growth.max(initial=0) < _GROWTH_LIMIT:
        count = max(1, 2 * (len(kept) - np.count_nonzero(cell.skeleton)))
        keep = keep.copy()
        keep[inner[np.argsort(-growth, kind="stable")[:count]]] = True
        return condense(cell, weights, sides, keep)
    schur += below @ extension[0]
    multipliers = 1 / diagonal @ weights[order] ** 2 + np.abs(schur.diagonal()[len(kept) :])
    scale = np.concatenate([diagonal[n:], multipliers])
    return Block(
        kept, inner, weights, schur, scale, extension, _load(cell, weights, kept, schur, sides)
    )


def keep_whole(cell: Cell, weights: np.ndarray, sides: int, keep: np.ndarray) -> Block:
    """Return the block that eliminates nothing, whatever `keep` says: S is the saddle matrix."""
    A, C = cell.matrix(), sp.csr_array(weights.T)
    saddle = sp.block_array([[A, C.T], [C, None]], format="csr")
    diagonal = np.maximum(np.abs(A.diagonal()), cell.matrix(cell.energy).diagonal())
    scale = np.concatenate([diagonal, 1 / diagonal @ weights**2])
    dofs, extension = (
        np.arange(len(weights), dtype=np.int32),
        np.empty((sides, 0, len(scale)), A.dtype),
    )
    return Block(
        dofs, dofs[:0], weights, saddle, scale, extension, _load(cell, weights, dofs, saddle, sides)
    )


def _load(
    cell: Cell, weights: np.ndarray, kept: np.ndarray, S: np.ndarray | sp.csr_array, sides: int
) -> np.ndarray:
    """Condense [A φ; 0], which is the saddle matrix times [φ; 0], less [0; C φ]."""
    load = np.array([side[:, : len(kept)] @ cell.hats[kept] for side in (S, S.T)[:sides]])
    load[:, len(kept) :] -= weights.T @ cell.hats
    return load
