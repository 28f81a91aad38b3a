"""The lattice of a periodic problem, and which points are images of each other under it."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_signlod.base import SignLODError, on_all_ranks, require_same

#: A slanted unit cell spans a few periods. A mesh that spans more is in other units.
_MOST_PERIODS = 12


class Images(NamedTuple):
    """Pairs of points: `x[source] + steps @ vectors` lies near `x[target]`."""

    source: np.ndarray
    target: np.ndarray
    steps: np.ndarray  # whole numbers, by (pair, lattice vector)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The shifts Σ k_i t_i with whole numbers k_i, under which the solution repeats."""

    vectors: np.ndarray  # the t_i, by (vector, 3)

    @cached_property
    def _dual(self) -> np.ndarray:
        """The matrix that takes a shift to its k_i."""
        return np.linalg.pinv(self.vectors)

    def equals(self, other: "Lattice") -> bool:
        """Tell whether two sets of vectors generate the same shifts."""
        return self._contains(other.vectors) and other._contains(self.vectors)

    def shortest(self, rays: np.ndarray) -> np.ndarray:
        """Take whole periods off the differences of points, which are given by (ray, 3).

        Half a period counts as positive, whatever the round-off.
        """
        return rays - np.rint(rays @ self._dual - 1e-6) @ self.vectors

    def images(self, x: np.ndarray, reach: np.ndarray | float, most: int = 1) -> Images:
        """Find the points that a shift other than 0 takes to within `reach` of another one.

        Args:
            x: The points, by (point, 3).
            reach: A distance, or one for each point.
            most: How many targets a point may have for one shift. The nearest are kept.
        """
        reach = np.broadcast_to(reach, len(x))
        lower = x.min(axis=0) - reach[:, None]
        upper = x.max(axis=0) + reach[:, None]
        tree = KDTree(x)
        sources = []
        targets = []
        all_steps = []
        for steps in self._steps_within(x):
            shifted = x + steps @ self.vectors
            inside = np.flatnonzero(((lower <= shifted) & (shifted <= upper)).all(axis=1))
            distances, nearest = tree.query(
                shifted[inside], range(1, most + 1), distance_upper_bound=reach.max()
            )
            rows, columns = np.nonzero(distances <= reach[inside, None])
            sources.append(inside[rows])
            targets.append(nearest[rows, columns])
            all_steps.append(np.tile(steps, (len(rows), 1)))
        return Images(*map(np.concatenate, (sources, targets, all_steps)))

    def classes(self, x: np.ndarray, tolerance: float) -> np.ndarray:
        """Return a number for each point, which it shares with its images and no other point."""
        source, target, _ = self.images(x, tolerance)
        graph = sp.coo_array((np.ones(len(source)), (source, target)), shape=(len(x), len(x)))
        return connected_components(graph, directed=False)[1]

    def _contains(self, shifts: np.ndarray) -> bool:
        return bool(np.abs(self.shortest(shifts)).max() < 1e-9 * np.abs(shifts).max())

    def _steps_within(self, x: np.ndarray) -> list[np.ndarray]:
        """Return all k ≠ 0 whose shift can take one of the points near another."""
        periods = np.ptp(x @ self._dual, axis=0)
        if periods.max() > _MOST_PERIODS:
            raise SignLODError(
                f"The mesh spans {periods.max():.3g} periods of the lattice. Mesh one unit cell, "
                "and give periodic in the units of the mesh."
            )
        ranges = [range(-count, count + 1) for count in np.ceil(periods + 0.01).astype(int)]
        return [np.array(steps) for steps in itertools.product(*ranges) if any(steps)]


def read_lattice(comm: MPI.Intracomm, periodic: ArrayLike | None, dim: int) -> Lattice | None:
    """Check the argument `periodic`. An empty list is the same as None. Collective."""
    with on_all_ranks(comm):
        vectors = _checked_vectors([] if periodic is None else periodic, dim)
    require_same(comm, vectors.tolist(), "periodic")
    return Lattice(vectors) if len(vectors) else None


def _checked_vectors(periodic: ArrayLike, dim: int) -> np.ndarray:
    """Return the lattice vectors by (vector, 3)."""
    example = [tuple(row) for row in np.eye(dim, dtype=int).tolist()]
    malformed = SignLODError(
        f"periodic must be a list of lattice vectors with {dim} real coordinates each, such as "
        f"{example}, not {periodic!r}."
    )
    try:
        vectors = np.asarray(periodic)
    except ValueError:
        raise malformed from None
    if vectors.shape == (0,):
        return np.zeros((0, 3))
    if vectors.ndim != 2 or vectors.dtype.kind not in "iuf" or not dim <= vectors.shape[1] <= 3:
        raise malformed
    if not np.isfinite(vectors).all() or vectors[:, dim:].any():
        raise malformed
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(vectors / lengths, tol=1e-6) < len(vectors):
        raise SignLODError(
            f"The lattice vectors {periodic!r} are zero or depend on each other. Give one for each "
            "periodic direction; their sums and differences follow, as for a hexagon's third side."
        )
    return np.pad(vectors.astype(float), [(0, 0), (0, 3 - vectors.shape[1])])
