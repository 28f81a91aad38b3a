"""The system for all dofs on the rims of all tiles, which is equivalent to the fine problem.

It is too large to assemble, but its matrix S is a sum of copies of the kinds' dense matrices. So S
can be applied to a vector, and its blocks for one face or one tile can be inverted. Vectors are in
the basis of `hierarchy.py`. In this module, "face" includes the edges. A face is "open" if the
modes of its port do not span all its dofs. Only there can a reduced solution have a residual.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_signlod.base import on_all_ranks
from dolfinx_signlod.tiling.hierarchy import squared_norms
from dolfinx_signlod.tiling.numbering import Numbering
from dolfinx_signlod.tiling.ports import Port, Rim
from dolfinx_signlod.tiling.slab import Junctions, Slab

#: This many tiles are processed in one BLAS call.
_TILES_AT_ONCE = 256


class Faces(NamedTuple):
    """Faces of this rank that have the same rims around them, and so the same matrices."""

    port: Port
    sides: list[tuple[Rim, int]]  # each rim with its piece
    starts: np.ndarray  # the first unknown of each face
    inverse: np.ndarray  # of `schur()`

    def take(self, vector: np.ndarray) -> np.ndarray:
        """Return the entries of a vector, by (face, dof)."""
        return self._rows(vector)[self.starts]

    def put(self, vector: np.ndarray, values: np.ndarray | float) -> None:
        """Write values by (face, dof) into a vector."""
        self._rows(vector)[self.starts] = values

    def schur(self) -> np.ndarray:
        """Return S_ff, the block of S for one of the faces."""
        return _block(self.sides, "schur")

    def gram(self) -> np.ndarray:
        """Return the matrix of ∫ |∇u|² for the functions of one of the faces."""
        return _block(self.sides, "gram")

    def _rows(self, vector: np.ndarray) -> np.ndarray:
        """Return a view whose row i starts at the entry i, so that indexing copies whole faces."""
        size = len(self.inverse)
        return np.ndarray(
            (len(vector) - size + 1, size), vector.dtype, vector, 0, 2 * vector.strides
        )


class RimSystem:
    """The system on the rims of one slab. All methods are collective.

    Attributes:
        slab: The tiles.
        numbering: The unknowns.
    """

    def __init__(self, slab: Slab) -> None:
        self.slab = slab
        self.numbering = Numbering(slab, [group.rim.dof_counts() for group in slab.groups])
        with on_all_ranks(slab.comm):
            self._faces = [self._faces_of(junctions) for junctions in slab.junctions]

    @property
    def open_faces(self) -> list[Faces]:
        """The open faces that this rank owns. This does not communicate."""
        return [faces for faces in self._faces if not faces.port.is_complete]

    def assemble(self, states: Sequence[np.ndarray], loads: Sequence[np.ndarray]) -> np.ndarray:
        """Return the sum of `state @ loads` over the tiles. Both are given for each group."""
        result = self.numbering.zeros()
        for group, rows, unknowns in self._batches:
            _add_at(result, unknowns, states[group][rows] @ loads[group])
        self.numbering.add_ghosts(result)
        return result

    def moments(self, vector: np.ndarray, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return `values @ weights` for the rim values of each owned tile, and 0 for ghosts."""
        results = [
            np.zeros((len(group.tiles), own.shape[1]), vector.dtype)
            for group, own in zip(self.slab.groups, weights, strict=True)
        ]
        for group, rows, unknowns in self._batches:
            results[group][rows] = vector.take(unknowns) @ weights[group]
        return results

    def apply(
        self, vector: np.ndarray, states: Sequence[np.ndarray], loads: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return S times a vector, plus `assemble(states, loads)`."""
        result = self.numbering.zeros()
        for group, rows, unknowns in self._batches:
            images = vector.take(unknowns) @ self._rim(group).hierarchical.schur.T
            images += states[group][rows] @ loads[group]
            _add_at(result, unknowns, images)
        self.numbering.add_ghosts(result)
        return result

    def solve_on_faces(self, residual: np.ndarray) -> np.ndarray:
        """Return S_ff⁻¹ r_f on each open face, which solves there with all other dofs fixed."""
        result = self.numbering.zeros()
        for faces in self.open_faces:
            faces.put(result, faces.take(residual) @ faces.inverse.T)
        self.numbering.update_ghosts(result)
        return result

    def weigh_faces(self, vector: np.ndarray) -> np.ndarray:
        """Return the owned entries of G v, where vᴴ G v is the sum of ∫ |∇v_f|² over the faces."""
        result = self.numbering.zeros()
        for faces in self.open_faces:
            faces.put(result, faces.take(vector) @ faces.gram().T)
        return result

    def solve_on_tiles(self, on_faces: np.ndarray) -> tuple[np.ndarray, float]:
        """Solve a Neumann problem on each tile, for its part of a residual.

        The tiles around a face share its residual in proportion to their stiffness there.

        Args:
            on_faces: The result of `solve_on_faces` for the residual.

        Returns:
            The weighted mean of the solutions on each face, and their H¹ seminorm over all tiles.
        """
        inverse_stiffness = self.numbering.zeros()
        per_stiffness = self.numbering.zeros()
        for faces in self.open_faces:
            stiffness = sum(rim.hierarchical.stiffness[rim.spans[p]][0] for rim, p in faces.sides)
            faces.put(inverse_stiffness, 1 / stiffness)
            residual = faces.take(on_faces) @ faces.schur().T
            faces.put(per_stiffness, residual / stiffness)
        self.numbering.update_ghosts(per_stiffness)

        sums = self.numbering.zeros()
        square = 0.0
        for group, _, unknowns in self._batches:
            matrices = self._rim(group).hierarchical
            shares = per_stiffness.take(unknowns) * matrices.stiffness
            solutions = scipy.linalg.lu_solve(matrices.neumann, shares.T, check_finite=False).T
            square += squared_norms(solutions, matrices.gram).sum()
            _add_at(sums, unknowns, solutions * matrices.stiffness)
        self.numbering.add_ghosts(sums)
        return sums * inverse_stiffness, abs(self.slab.comm.allreduce(square)) ** 0.5

    def squared_norms(
        self, vector: np.ndarray, states: Sequence[np.ndarray], modes: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return ∫ |∇u|² in each owned tile, for the rim values `vector + state @ modes`."""
        squares = [np.zeros(len(group.tiles)) for group in self.slab.groups]
        for group, rows, unknowns in self._batches:
            values = vector.take(unknowns) + states[group][rows] @ modes[group]
            squares[group][rows] = squared_norms(values, self._rim(group).hierarchical.gram)
        return squares

    @cached_property
    def _batches(self) -> list[tuple[int, slice, np.ndarray]]:
        """The owned tiles in batches, each with its group, its rows there, and its unknowns."""
        return [
            (number, rows, self.numbering.unknowns[number][rows])
            for number, group in enumerate(self.slab.groups)
            for rows in _runs(group.is_owned)
        ]

    def _rim(self, group: int) -> Rim:
        return self.slab.groups[group].rim

    def _faces_of(self, junctions: Junctions) -> Faces:
        group, piece, rows = junctions.sides[0]
        starts = self.numbering.starts[self.slab.groups[group].places[rows, piece]]
        sides = [(self._rim(side.group), side.piece) for side in junctions.sides]
        try:
            inverse = np.linalg.inv(_block(sides, "schur"))
        except np.linalg.LinAlgError:  # any invertible matrix serves as a preconditioner
            inverse = np.linalg.inv(_block(sides, "gram"))
        return Faces(junctions.port, sides, starts, inverse)


def _block(sides: Sequence[tuple[Rim, int]], name: str) -> np.ndarray:
    """Add up the diagonal blocks that some pieces have in one of the hierarchical matrices."""
    first, *others = (getattr(rim.hierarchical, name)[(rim.spans[p],) * 2] for rim, p in sides)
    return sum(others, first)


def _runs(mask: np.ndarray) -> Iterator[slice]:
    """Yield the indices that a mask selects, as slices of at most `_TILES_AT_ONCE` entries."""
    bounds = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    for start, stop in bounds.reshape(-1, 2).tolist():
        for first in range(start, stop, _TILES_AT_ONCE):
            yield slice(first, min(first + _TILES_AT_ONCE, stop))


def _add_at(vector: np.ndarray, unknowns: np.ndarray, values: np.ndarray) -> None:
    np.add.at(vector, unknowns.ravel(), values.ravel())
