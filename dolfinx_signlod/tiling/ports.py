"""The functions on the rim of a tile: a few modes on each of its vertices, edges and faces.

All pieces that have the same direction and the same points are one "port", whatever their kind.
They share its modes, so the functions of two tiles agree where the tiles meet.

A mode is given on its own piece, and the hierarchical basis H carries it to the pieces that this
one bounds. That of a vertex is the multilinear hat. That of an edge of a cuboid is harmonic on the
two faces.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial import KDTree

from dolfinx_signlod.tiling.box import BETWEEN, LOWER, UPPER, Box, closures, piece_of, pieces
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
        """Return the port of some points on a piece, and their order in it. It may be a new one."""
        spans = sides == BETWEEN
        points = points * spans
        count = len(points)
        if spans.all():  # no other tile has these dofs, and none of them is left out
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
    points: np.ndarray  # the unit coordinates, with the same bits for all kinds
    ports: list[Port]  # of each piece
    dofs: list[np.ndarray]  # of each piece, in the order of its port
    hierarchy: sp.csc_array  # H
    is_cut: bool = False  # whether a wall has taken some dofs out of it

    def basis(self) -> np.ndarray:
        """Return the modes of one piece after the other, by (dof of the rim, mode)."""
        modes = scipy.linalg.block_diag(*(port.modes for port in self.ports))
        return self.hierarchy[:, np.concatenate(self.dofs)] @ modes

    def mode_counts(self) -> np.ndarray:
        """Return the number of modes on each piece."""
        return np.array([port.modes.shape[1] for port in self.ports])

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """For each piece, its diagonal block of Hᵀ S H on top of that of Hᵀ Xᴴ K X H."""
        matrices = self.kind.matrices.schur, self.kind.matrices.gram
        columns = [self.hierarchy[:, dofs] for dofs in self.dofs]
        return [np.array([H.T @ M @ H for M in matrices]) for H in columns]

    def lift(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Continue values at fixed dofs over the rim with H. All arrays are by (tile, dof)."""
        result = np.zeros_like(values)
        for _ in range(self.points.shape[1]):  # the vertices are met first, and the faces last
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
        self._cut: dict[tuple[int, bytes], Rim] = {}
        for k, kind in kinds.items():
            everywhere = np.ones(len(kind.matrices.points), dtype=bool)
            points, ports, dofs = _split(kind.matrices.points, everywhere, self.ports, box)
            self.whole[k] = Rim(kind, points, ports, dofs, _hierarchy(points, dofs, box))

    def without(self, k: int, cut: bytes) -> Rim:
        """Return the rim of a kind whose functions are zero at some dofs, given their mask."""
        rim = self.whole[k]
        is_left = ~np.frombuffer(cut, dtype=bool)
        if is_left.all():
            return rim
        if (k, cut) not in self._cut:
            _, ports, dofs = _split(rim.points, is_left, self.ports, self._box)
            hierarchy = sp.csc_array(rim.hierarchy * is_left[:, None])
            self._cut[k, cut] = Rim(rim.kind, rim.points, ports, dofs, hierarchy, is_cut=True)
        return self._cut[k, cut]


def _split(
    points: np.ndarray, chosen: np.ndarray, ports: Ports, box: Box
) -> tuple[np.ndarray, list[Port], list[np.ndarray]]:
    """Return the points as the ports have them, and each piece's port and chosen dofs."""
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


def _hierarchy(points: np.ndarray, dofs: list[np.ndarray], box: Box) -> sp.csc_array:
    """Return H, whose column j is 1 at the dof j and continues it to the pieces that it bounds."""
    sides = pieces(box.dim)
    spans = sides == BETWEEN
    H = sp.lil_array(sp.eye_array(len(points)))
    for low, high in np.argwhere(closures(box.dim)):
        if low == high or spans[high].all() or not (len(dofs[low]) and len(dofs[high])):
            continue
        across = spans[high] & ~spans[low]
        targets = points[dofs[high]]
        nearness = np.where(sides[low] == LOWER, 1 - targets, targets)[:, across]
        weights = nearness.prod(axis=1, keepdims=True)
        if spans[low].any():
            along = spans[low].argmax()
            aspect = box.size[across.argmax()] / box.size[along]
            weights = _harmonic(points[dofs[low], along], targets[:, along], 1 - weights, aspect)
        H[np.ix_(dofs[high], dofs[low])] = weights
    return H.tocsc()


def _harmonic(nodes: np.ndarray, s: np.ndarray, t: np.ndarray, aspect: float) -> np.ndarray:
    """Return the weights that continue values at nodes of the edge t = 0 to the points (s, t).

    The values are expanded in sines by the trapezoidal rule. On a face whose sides are in the
    ratio a, the sine of the wave number k = nπ continues as

        sin(k s) sinh(k a (1 - t)) / sinh(k a).
    """
    ascending = np.pad(np.sort(nodes), 1, constant_values=(0, 1))
    lengths = (ascending[2:] - ascending[:-2])[nodes.argsort().argsort()] / 2
    k = np.pi * np.arange(1, len(nodes) + 1)
    decay = (
        np.exp(-k * aspect * t) * np.expm1(-2 * k * aspect * (1 - t)) / np.expm1(-2 * k * aspect)
    )
    return (np.sin(np.outer(s, k)) * decay) @ (2 * lengths * np.sin(np.outer(k, nodes)))
