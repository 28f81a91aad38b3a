"""The functions on the rim of a tile: a few modes on each of its vertices, edges and faces.

All pieces with the same direction and the same points form one "port", whatever their kind. They
share the port's modes, so the functions of two tiles agree where the tiles meet.

A mode is defined on its own piece. The basis H of `hierarchy.py` extends it to the larger pieces
that this piece bounds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial import KDTree

from dolfinx_signlod.base import ragged
from dolfinx_signlod.tiling.box import BETWEEN, UPPER, Box, piece_of, pieces
from dolfinx_signlod.tiling.hierarchy import Hierarchical, hierarchical_basis
from dolfinx_signlod.tiling.kinds import Kind


@dataclass(eq=False)
class Port:
    """Some points on a piece, and the modes on them. It is the same on all ranks."""

    spans: tuple[bool, ...]  # along which axes the piece extends
    points: np.ndarray  # their unit coordinates, with 0 on the other axes
    modes: np.ndarray  # real, by (point, mode)

    @property
    def is_complete(self) -> bool:
        """Whether the modes span all functions on the points."""
        return self.modes.shape[0] == self.modes.shape[1]

    @cached_property
    def tree(self) -> KDTree:
        """The points, ready for a search."""
        return KDTree(self.points)


class Ports(list[Port]):
    """The distinct ports that have been seen so far."""

    def find(
        self, sides: np.ndarray, points: np.ndarray, tolerance: float
    ) -> tuple[Port, np.ndarray]:
        """Return the port of some points on a piece, and their order in it. Create it if needed."""
        spans = sides == BETWEEN
        points = points * spans
        count = len(points)
        if spans.all():  # interior dofs belong to one tile, and are never reduced
            return Port(tuple(spans), points, np.eye(count)), np.arange(count)
        for port in self:
            if port.spans == tuple(spans) and len(port.points) == count:
                distances, places = port.tree.query(points)
                if (distances < tolerance).all() and len(np.unique(places)) == count:
                    return port, np.argsort(places)
        self.append(
            Port(tuple(spans), points, np.empty((count, 0)) if spans.any() else np.eye(count))
        )
        return self[-1], np.arange(count)


@dataclass(frozen=True, eq=False)
class Rim:
    """The rim of a kind, piece by piece."""

    kind: Kind
    points: np.ndarray  # the unit coordinates, which are bitwise equal for kinds that share a port
    ports: list[Port]  # of each piece
    dofs: list[np.ndarray]  # of each piece, in the order of its port
    hierarchy: sp.csc_array  # H
    is_cut: bool = False  # whether a wall that ends within a face has removed some dofs
    anchors: tuple[int, ...] = ()  # the parts of the kind that a spring holds; see `parts`

    def modes(self) -> np.ndarray:
        """Return the modes of all pieces, by (column of `ordered_hierarchy`, mode)."""
        return scipy.linalg.block_diag(*(port.modes for port in self.ports))

    def mode_counts(self) -> np.ndarray:
        """Return the number of modes on each piece."""
        return np.array([port.modes.shape[1] for port in self.ports])

    def dof_counts(self) -> np.ndarray:
        """Return the number of dofs on each piece."""
        return np.array([len(dofs) for dofs in self.dofs])

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of `ordered_hierarchy` that belong to each piece."""
        return [slice(*ends) for ends in pairwise(ragged.offsets(self.dof_counts()).tolist())]

    @cached_property
    def ordered_hierarchy(self) -> sp.csc_array:
        """The columns of H, ordered piece by piece."""
        return self.hierarchy[:, np.concatenate(self.dofs)]

    @cached_property
    def schur(self) -> np.ndarray:
        """The kind's S, with a spring at a dof of each part in `anchors`."""
        matrices = self.kind.matrices
        if not self.anchors:
            return matrices.schur
        schur = matrices.schur.copy()
        for part in self.anchors:
            dof = np.argmax(matrices.parts == part)
            schur[dof, dof] += matrices.diagonal[dof]
        return schur

    @cached_property
    def hierarchical(self) -> Hierarchical:
        """The matrices in the basis `ordered_hierarchy`."""
        gram = self.kind.matrices.gram
        return Hierarchical(self.ordered_hierarchy, self.spans, self.schur, gram)

    def lift(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Extend values at the fixed dofs to the whole rim with H. Arrays are by (tile, dof)."""
        result = np.zeros_like(values)
        for _ in range(self.points.shape[1]):  # each pass matches one more dimension of pieces
            result += (fixed * (values - result)) @ self.hierarchy.T
        return result


class Rims:
    """The rims that have been seen so far, and their ports.

    Attributes:
        ports: The ports.
        whole: The rim of each kind.
    """

    def __init__(self, kinds: Mapping[int, Kind], box: Box) -> None:
        self.ports = Ports()
        self.whole: dict[int, Rim] = {}
        self._box = box
        self._variants: dict[tuple[int, bytes, tuple[int, ...]], Rim] = {}
        for k, kind in kinds.items():
            everywhere = np.ones(len(kind.matrices.points), dtype=bool)
            points, ports, dofs = _split(kind.matrices.points, everywhere, self.ports, box)
            self.whole[k] = Rim(kind, points, ports, dofs, hierarchical_basis(points, dofs, box))

    def variant(self, k: int, cut: bytes, anchors: tuple[int, ...]) -> Rim:
        """Return the rim of a kind with springs on some parts, and without the dofs of `cut`."""
        rim = self.whole[k]
        is_left = ~np.frombuffer(cut, dtype=bool)
        if is_left.all() and not anchors:
            return rim
        if (k, cut, anchors) not in self._variants:
            if not is_left.all():
                _, ports, dofs = _split(rim.points, is_left, self.ports, self._box)
                hierarchy = sp.csc_array(rim.hierarchy * is_left[:, None])
                rim = Rim(rim.kind, rim.points, ports, dofs, hierarchy, is_cut=True)
            self._variants[k, cut, anchors] = replace(rim, anchors=anchors)
        return self._variants[k, cut, anchors]


def _split(
    points: np.ndarray, chosen: np.ndarray, ports: Ports, box: Box
) -> tuple[np.ndarray, list[Port], list[np.ndarray]]:
    """Return the points snapped to the ports, and the port and the chosen dofs of each piece."""
    numbers = piece_of(points)
    points = points.copy()
    of_pieces = []
    all_dofs = []
    for piece, sides in enumerate(pieces(box.dim)):
        dofs = np.flatnonzero(chosen & (numbers == piece))
        port, order = ports.find(sides, points[dofs], box.tolerance)
        points[dofs[order]] = port.points + (sides == UPPER)
        of_pieces.append(port)
        all_dofs.append(dofs[order])
    return points, of_pieces, all_dofs
