"""The dense steps of the multifrontal factorization of a symmetric patch problem.

A front F is the dense matrix on the unknowns of one step and the later unknowns that they are
coupled to. Only its upper triangle is valid. The unknowns of the step are eliminated a few rows at
a time. For such a panel of rows [F₁₁ F₁₂],

    G = F₁₁⁻¹,    X = G F₁₂,    F₂₂ ← F₂₂ - F₁₂ᵀ X,

and [G X] is stored as its factor. A row of F₂₂ receives the terms of all panels above it at once,
so everything except the small inverse is a matrix product for BLAS. The final F₂₂ is the update
matrix, which a later front adds to its own entries.
"""

import numba
import numpy as np

from dolfinx_signlod.base import kernel, subroutine
from dolfinx_signlod.lod.kernels.dissection import Dissection
from dolfinx_signlod.lod.kernels.intrinsics import gemm, pointer

#: The largest number of rows in a panel. BLAS cannot help with its inverse, so a wider one is
#: slower.
_PANEL = 8
#: One product updates this many rows of F₂₂. Working in strips skips most of the lower triangle.
_STRIP = 24
#: The boundary of a patch can cut off so much of some constraints that they become linearly
#: dependent. This shift of the scaled remainder keeps their multipliers bounded.
_SHIFT = 1e-14


@subroutine
def _invert(F: np.ndarray, G: np.ndarray, room: np.ndarray) -> None:
    """Set G to the inverse of the symmetric block F of a panel, given by its upper triangle.

    This is Gauss-Jordan elimination in the form of the sweep operator. The pivot k subtracts
    F_ik F_kj / F_kk from every other entry, divides its row and column by F_kk, and sets F_kk to
    -1 / F_kk. All pivots together leave -F⁻¹. The work is done on a copy in `room` that is padded
    to a full panel, since loops of a fixed length are much faster.
    """
    size = np.uint64(len(G))
    S = numba.carray(pointer(room.ctypes.data), (_PANEL + 1, _PANEL), room.dtype)
    pivot_row = S[_PANEL]
    for i in range(_PANEL):
        for j in range(i, _PANEL):
            S[i, j] = F[i, j] if j < size else 0

    for k in range(size):
        inverse = 1 / S[k, k] if S[k, k] != 0 else np.nan
        for j in range(np.uint64(_PANEL)):
            pivot_row[j] = S[min(j, k), max(j, k)]
        for i in range(_PANEL):
            factor = pivot_row[i] * inverse
            for j in range(i, _PANEL):
                S[i, j] -= factor * pivot_row[j]
        for j in range(np.uint64(_PANEL)):
            S[min(j, k), max(j, k)] = pivot_row[j] * inverse
        S[k, k] = -inverse

    for i in range(size):
        for j in range(size):
            G[i, j] = -S[min(i, j), max(i, j)]


@subroutine
def _eliminate(F: np.ndarray, factor: np.ndarray, room: np.ndarray) -> None:
    """Eliminate the first `len(factor)` unknowns of a front, and write each panel's [G X] there."""
    own, size = factor.shape
    panels = (own + _PANEL - 1) // _PANEL
    for panel in range(panels):
        first = own * panel // panels
        end = own * (panel + 1) // panels
        if first:
            gemm(-1, F[:first, first:end], True, factor[:first, first:], 1, F[first:end, first:])
        G = factor[first:end, first:end]
        _invert(F[first:end, first:end], G, room)
        if end < size:
            gemm(1, G, False, F[first:end, end:], 0, factor[first:end, end:])
    for top in range(own, size, _STRIP):
        coupling = F[:own, top : top + _STRIP]
        gemm(-1, coupling, True, factor[:, top:], 1, F[top : top + _STRIP, top:])


@kernel
def factorize(
    dissection: Dissection,
    blocks: np.ndarray,
    offsets: np.ndarray,
    factors: np.ndarray,
    updates: np.ndarray,
    work: np.ndarray,
) -> None:
    """Eliminate the dofs of a patch. The last front has the multipliers, and is left in `work`.

    Args:
        dissection: The order of elimination.
        blocks: The address of each block of the patch.
        offsets: Where each block starts among the rows of all blocks.
        factors: Receives the factor of each step.
        updates: Room for the upper half of each update, row after row.
        work: Room for the largest front.
    """
    steps = dissection.steps
    place = np.empty(steps[-1], np.uint32)  # of each unknown in the present front
    places = np.empty(steps[-1], np.uint32)  # of the unknowns of a block or an update
    room = np.empty((_PANEL + 1) * _PANEL, work.dtype)
    for step in range(len(steps) - 1):
        # Start with an empty front.
        front = dissection.fronts[dissection.front_offsets[step] :]
        size = dissection.front_offsets[step + 1] - dissection.front_offsets[step]
        F = numba.carray(pointer(work.ctypes.data), (size, size), work.dtype)
        for i in range(size):
            place[front[i]] = i
            for j in range(np.uint64(i), np.uint64(size)):
                F[i, j] = 0

        # Add the blocks whose first unknown is in this step.
        for block in range(len(blocks)):
            if dissection.step_of_block[block] != step:
                continue
            width = offsets[block + 1] - offsets[block]
            S = numba.carray(pointer(blocks[block]), (width, width), work.dtype)
            first = dissection.block_offsets[block]
            rows = dissection.block_rows[first : dissection.block_offsets[block + 1]]
            for i in range(len(rows)):
                places[i] = place[dissection.block_numbers[first + i]]
            for i in range(len(rows)):
                target = places[i]
                source = rows[i]
                for j in range(np.uint64(i), np.uint64(len(rows))):
                    F[target, places[j]] += S[source, rows[j]]

        # Add the updates that earlier steps have left for this one.
        for child in range(step):
            if dissection.parents[child] != step:
                continue
            first = dissection.front_offsets[child] + steps[child + 1] - steps[child]
            count = dissection.front_offsets[child + 1] - first
            for i in range(count):
                places[i] = place[dissection.fronts[first + i]]
            entry = np.uint64(dissection.update_offsets[child])
            for i in range(count):
                target = places[i]
                for j in range(np.uint64(i), np.uint64(count)):
                    F[target, places[j]] += updates[entry]
                    entry += np.uint64(1)

        # Eliminate the step's own unknowns, unless they are the multipliers, and keep the update.
        if step < len(steps) - 2:
            own = steps[step + 1] - steps[step]
            start = factors[dissection.factor_offsets[step] :].ctypes.data
            factor = numba.carray(pointer(start), (own, size), work.dtype)
            _eliminate(F, factor, room)
            entry = np.uint64(dissection.update_offsets[step])
            for i in range(own, size):
                for j in range(np.uint64(i), np.uint64(size)):
                    updates[entry] = F[i, j]
                    entry += np.uint64(1)


@kernel
def substitute(
    dissection: Dissection, factors: np.ndarray, Y: np.ndarray, work: np.ndarray, forward: bool
) -> None:
    """Run the forward or the backward substitution with the result of `factorize`, in place.

    Going forward, each panel sets Y₂ ← Y₂ - Xᵀ Y₁ and Y₁ ← G Y₁. After the multipliers have been
    solved for, it sets Y₁ ← Y₁ - X Y₂ on the way back.

    The rows of Y are in the order of elimination. `work` has room for its rows in the largest
    front.
    """
    steps = dissection.steps
    count = len(steps) - 2
    columns = Y.shape[1]
    for turn in range(count):
        step = turn if forward else count - 1 - turn
        own = steps[step + 1] - steps[step]
        front = dissection.fronts[dissection.front_offsets[step] :]
        size = dissection.front_offsets[step + 1] - dissection.front_offsets[step]
        if forward:  # the load lies on the centre cell, so it is zero in most of the first steps
            is_loaded = False
            for i in range(steps[step], steps[step + 1]):
                for column in range(columns):
                    is_loaded |= Y[i, column] != 0
            if not is_loaded:
                continue

        for i in range(size):
            source = front[i]
            for column in range(columns):
                work[i, column] = Y[source, column]

        start = factors[dissection.factor_offsets[step] :].ctypes.data
        factor = numba.carray(pointer(start), (own, size), Y.dtype)
        panels = (own + _PANEL - 1) // _PANEL
        for k in range(panels):
            panel = k if forward else panels - 1 - k
            first = own * panel // panels
            end = own * (panel + 1) // panels
            X = factor[first:end, end:]
            if forward:
                solved = Y[steps[step] + first : steps[step] + end]
                gemm(1, factor[first:end, first:end], False, work[first:end], 0, solved)
                if end < size:
                    gemm(-1, X, True, work[first:end], 1, work[end:size])
            elif end < size:
                gemm(-1, X, False, work[end:size], 1, work[first:end])

        # Copy back what has changed in `work`: the later rows forward, and the own rows backward.
        changed = range(own, size) if forward else range(own)
        for i in changed:
            target = front[i]
            for column in range(columns):
                Y[target, column] = work[i, column]


@kernel
def copy_remainder(work: np.ndarray, scaling: np.ndarray, remainder: np.ndarray) -> None:
    """Copy the last front from the `work` of `factorize`, with `scaling` on both sides."""
    count = len(scaling)
    for i in range(count):
        is_empty = True
        for j in range(count):
            remainder[i, j] = work[min(i, j) * count + max(i, j)] * scaling[i] * scaling[j]
            is_empty &= remainder[i, j] == 0
        # A constraint that has no dof in this patch gets the equation λ = 0.
        remainder[i, i] += is_empty - _SHIFT
