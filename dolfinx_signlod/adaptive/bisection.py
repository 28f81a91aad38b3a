"""Local refinement of a mesh of triangles or tetrahedra. Every rank holds the whole mesh.

Each cell remembers its ancestor in the user's mesh, and its position inside that ancestor. So the
geometry and all data come directly from the user's mesh, however often a cell has been bisected.

The method is that of Plaza and Carey, as in DOLFINx. If any edge of a triangle is halved, so is its
longest edge, and each cell is split at its halved edges, the longest first. DOLFINx's own
refinement is not used, because it drops curved geometry and does not keep periodic faces matching.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import SignLODError
from dolfinx_signlod.base.parallel import even_shares, gather_columns, lasting_comm
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.lattice import Lattice
from dolfinx_signlod.equation.periodic import find_seam

#: The smallest size of a cell relative to its coordinates. Its shape then has four correct digits.
_SMALLEST = 2e-12
#: A lattice shift is stored as one integer, whose digits in this base count each lattice vector.
_BASE = 64


@dataclass(frozen=True, eq=False)
class Simplices:
    """A refinement of the user's mesh, which is called the source. Its cells count as straight.

    It holds arrays only, so it does not keep the source alive.
    """

    comm: MPI.Intracomm
    element: Any  # the source's coordinate element, for UFL
    cmap: dolfinx.fem.CoordinateElement  # the same element, for DOLFINx
    nodes: np.ndarray  # the geometry of the source, by (cell, node, 3)
    x: np.ndarray  # by (vertex, 3)
    classes: np.ndarray  # a number for each vertex, which its periodic images share
    steps: np.ndarray  # for each vertex, its lattice shift from the first image; see `_BASE`
    cells: np.ndarray  # the vertices, by (cell, corner)
    ancestors: np.ndarray  # for each cell, the global index of the source's cell that contains it
    weights: np.ndarray  # barycentric coordinates, by (cell, corner, corner of the ancestor)

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.cells.shape[1] - 1

    def can_shrink(self) -> np.ndarray:
        """Mark the cells that are still much larger than the round-off of their coordinates."""
        sizes = np.ptp(self.x[self.cells], axis=1).max(axis=1)
        return sizes > _SMALLEST * np.abs(self.nodes).max(axis=(1, 2))[self.ancestors]

    def halved(self, marked: np.ndarray) -> "Simplices":
        """Halve all edges of the marked cells, and as many others as a conforming mesh needs."""
        ends, edges = _number_edges(self.cells)
        directed = self._directed(ends)
        kinds, priorities = self._rank_edges(directed)
        is_cut = np.zeros(kinds.max() + 1, dtype=bool)
        is_cut[kinds[edges[marked]]] = True
        triangles = edges[:, _edges_of_triangles(self.cells.shape[1])].reshape(-1, 3)
        longest = np.take_along_axis(triangles, priorities[triangles].argmax(axis=1)[:, None], 1)
        sides = kinds[triangles]
        longest = kinds[longest.ravel()]
        while len(missing := longest[is_cut[sides].any(axis=1) & ~is_cut[longest]]):
            is_cut[missing] = True

        cut = np.flatnonzero(is_cut[kinds])
        with_midpoints = replace(
            self,
            x=np.vstack([self.x, self.x[ends[cut]].mean(axis=1)]),
            classes=np.append(self.classes, self.classes.max() + 1 + kinds[cut]),
            steps=np.append(self.steps, self.steps[directed[cut, 0]]),
        )
        return with_midpoints._split(ends[cut], priorities[cut], first_midpoint=len(self.x))

    def _directed(self, ends: np.ndarray) -> np.ndarray:
        """Order the two vertices of each edge so that its periodic images run the same way."""
        classes, steps = (np.diff(array[ends])[:, 0] for array in (self.classes, self.steps))
        is_reversed = (classes < 0) | ((classes == 0) & (steps < 0))
        return np.where(is_reversed[:, None], ends[:, ::-1], ends)

    def _rank_edges(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a number that each directed edge shares with its images, and its rank by length.

        If a period is only one or two cells wide, several different edges join the same two classes
        of vertices. They are told apart by how many periods they cross.
        """
        pairs = np.unique(_keys(self.classes[ends]), return_inverse=True)[1]
        crossed = np.diff(self.steps[ends])[:, 0]
        kinds = np.unique(pairs * _BASE**3 + crossed, return_inverse=True)[1]
        lengths = np.zeros(kinds.max() + 1, np.float32)  # so that round-off does not break ties
        lengths[kinds] = np.linalg.norm(self.x[ends[:, 0]] - self.x[ends[:, 1]], axis=1)
        return kinds, np.argsort(np.lexsort((kinds, lengths[kinds])))

    def _split(self, ends: np.ndarray, priorities: np.ndarray, first_midpoint: int) -> "Simplices":
        """Bisect the cells at the given edges, by descending priority, until none is left."""
        keys = _keys(ends)
        pairs = corner_pairs(self.cells.shape[1])
        cells, ancestors, weights = self.cells, self.ancestors, self.weights
        finished = []
        while len(cells):
            own_keys = _keys(cells[:, pairs])
            found = keys.searchsorted(own_keys).clip(max=len(keys) - 1)
            ranks = np.where(keys[found] == own_keys, priorities[found], -1)
            has_edge = ranks.max(axis=1) >= 0
            finished.append([column[~has_edge] for column in (cells, ancestors, weights)])

            # Each half has the midpoint in place of one of the two ends.
            parents = np.repeat(np.flatnonzero(has_edge), 2)
            edge = ranks[parents].argmax(axis=1)
            halves = np.arange(len(parents))
            moved = pairs[edge, halves % 2]
            cells, ancestors, weights = cells[parents], ancestors[parents], weights[parents]
            weights[halves, moved] = weights[halves[:, None], pairs[edge]].mean(axis=1)
            cells[halves, moved] = first_midpoint + found[parents, edge]
        cells, ancestors, weights = map(np.concatenate, zip(*finished, strict=True))
        return replace(self, cells=cells, ancestors=ancestors, weights=weights)

    def create_mesh(self) -> Mesh:
        """Return the cells as a newly partitioned mesh with the source's geometry. Collective.

        Its `original_cell_index` refers to `cells`. A second call gives an equal mesh, with the
        same cells on each rank.
        """
        comm = self.comm
        (dim,) = self.element.reference_value_shape
        own_cells, own_vertices = (
            slice(*even_shares(len(array), comm.size)[comm.rank : comm.rank + 2])
            for array in (self.cells, self.x)
        )
        linear = basix.ufl.element("Lagrange", self.element.cell_type, 1, shape=(dim,))
        partitioner = self._partitioner if comm.size > 1 else None
        x = self.x[own_vertices, :dim]
        mesh = dolfinx.mesh.create_mesh(comm, self.cells[own_cells], linear, x, partitioner)
        if self.cmap.degree == 1:
            return mesh

        mesh = dolfinx.fem.interpolate_geometry(mesh, self.cmap)
        element = self.element.basix_element
        cells = mesh.topology.original_cell_index
        nodes = self.nodes[self.ancestors[cells]]
        x = evaluate_in_ancestors(element, nodes, element.points, self.weights[cells])
        mesh.geometry.x[mesh.geometry.dofmaps[0]] = x
        return mesh

    @cached_property
    def _partitioner(self) -> Callable[..., Any]:
        """DOLFINx's partitioner, wrapped so that it always returns its first result."""
        partition = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
        results: list[Any] = []

        def repeat(*arguments: Any) -> Any:
            if not results:
                results.append(partition(*arguments))
            return results[0]

        return repeat


def read_simplices(mesh: Mesh, lattice: Lattice | None) -> Simplices:
    """Copy the user's mesh to every rank, and make its periodic faces match exactly. Collective."""
    if not mesh.ufl_cell().is_simplex:
        raise SignLODError(
            f"adapt refines triangles and tetrahedra, and this mesh has "
            f"{mesh.topology.cell_name()} cells. Mesh the domain with simplices, or refine it "
            "uniformly until estimate_error is small enough."
        )
    numbering = mesh.geometry.index_map()
    own_nodes = mesh.geometry.dofmaps[0][: geometry.num_cells(mesh)]
    numbers = numbering.local_to_global(own_nodes.ravel()).reshape(own_nodes.shape)
    x, nodes = gather_columns(mesh.comm, [mesh.geometry.x[: numbering.size_local], numbers])
    classes = np.arange(len(x))
    steps = np.zeros(len(x))
    if lattice is not None:
        classes = lattice.classes(x, find_seam(mesh, lattice).tolerance)
        one_image = np.unique(classes, return_index=True)[1][classes]
        x = x - lattice.shortest(x - x[one_image])
        shifts = np.rint((x - x[one_image]) @ np.linalg.pinv(lattice.vectors))
        steps = shifts @ _BASE ** np.arange(len(lattice.vectors))

    corners = geometry.num_corners(mesh)
    vertices, cells = np.unique(nodes[:, :corners], return_inverse=True)
    return Simplices(
        comm=lasting_comm(mesh.comm),
        element=mesh.ufl_domain().ufl_coordinate_element(),
        cmap=mesh.geometry.cmaps[0],
        nodes=x[nodes],
        x=x[vertices],
        classes=classes[vertices].astype(np.int64),
        steps=steps[vertices].astype(np.int64),
        cells=cells.reshape(-1, corners),
        ancestors=np.arange(len(nodes)),
        weights=np.tile(np.eye(corners), (len(nodes), 1, 1)),
    )


def evaluate_in_ancestors(
    element: basix.finite_element.FiniteElement,
    values: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Evaluate functions on the ancestors at points of the cells, by (cell, point, component).

    Args:
        element: The Lagrange element of the functions.
        values: Their dofs, by (cell, dof of its ancestor, component).
        points: The points, in the reference coordinates of the refined cells.
        weights: The cells' rows of `Simplices.weights`.
    """
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    in_ancestors = (barycentric @ weights)[:, :, 1:].reshape(-1, points.shape[1])
    basis = element.tabulate(0, in_ancestors).reshape(len(weights), len(points), element.dim)
    return values[:, :1] + basis @ (values - values[:, :1])  # this form keeps a constant exact


def corner_pairs(corners: int) -> np.ndarray:
    """Return the two corners of each edge of a simplex."""
    return np.array(list(itertools.combinations(range(corners), 2)))


def _edges_of_triangles(corners: int) -> np.ndarray:
    """Return the three edges of each triangle of a simplex."""
    edges = list(itertools.combinations(range(corners), 2))
    triangles = itertools.combinations(range(corners), 3)
    rows = [[edges.index(pair) for pair in itertools.combinations(t, 2)] for t in triangles]
    return np.array(rows, dtype=int).reshape(-1, 3)


def _keys(pairs: np.ndarray) -> np.ndarray:
    """Return one number for each pair of numbers along the last axis, whatever their order."""
    first = pairs[..., 0]
    second = pairs[..., 1]
    return np.minimum(first, second) << 32 | np.maximum(first, second)


def _number_edges(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two vertices of each edge, in the order of `_keys`, and the edges of each cell."""
    keys = _keys(cells[:, corner_pairs(cells.shape[1])])
    distinct, edges = np.unique(keys, return_inverse=True)
    return np.column_stack(np.divmod(distinct, 2**32)), edges.reshape(keys.shape)
