"""Deciding which boundary facets a condition fixes, if facets have no dofs of their own.

That is the case for degree 1, and in 3D for degree 2. A facet is "covered" if the condition lists
all dofs around it. But those dofs may be meant for its neighbours: at the open end of a duct, a
triangle in the corner has all its vertices on the duct's walls. So the boundary is cut along its
sharp edges into "faces". A connected group of covered facets in a face is fixed if it has a dof
that belongs to no other group.

The boundary is small compared with the mesh, so every rank examines all of it.
"""

from dataclasses import dataclass
from functools import cached_property

import basix
import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.lattice import Lattice
from dolfinx_signlod.equation.periodic import find_seam

#: An edge is sharp if the cosine between the normals of its facets is below this: 53° or more.
_SHARP = 0.6
#: The outline of a fixed region counts as straight if it turns by less than this angle.
_STRAIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Walls:
    """The boundary facets of all ranks that are not periodic."""

    mesh: Mesh
    cells: np.ndarray  # for the facets of this rank, their cells
    places: np.ndarray  # and their local indices in those cells

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Join the ranks' values for their facets. Collective."""
        return np.concatenate(self.mesh.comm.allgather(values))

    def own(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's part of the values for all facets. Collective."""
        start = self.mesh.comm.scan(len(self.cells)) - len(self.cells)
        return values[start : start + len(self.cells)]

    @cached_property
    def corners(self) -> np.ndarray:
        """The vertices, by (facet, vertex, 3). First use is collective."""
        mesh = self.mesh
        of_places = np.array(basix.topology(mesh.basix_cell())[-2])
        nodes = mesh.geometry.dofmaps[0][self.cells[:, None], of_places[self.places]]
        return self.gathered(mesh.geometry.x[nodes])

    @cached_property
    def faces(self) -> np.ndarray:
        """The number of the face of each facet. First use is collective."""
        return self._groups(np.ones(len(self.corners), dtype=bool))

    def fixed_facets(self, dofs: np.ndarray, listed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mark the facets that some dofs fix, and among them those that might be meant as free.

        The second mask holds whole faces without a dof of their own, such as the end of a strip
        that is one cell wide. Collective.

        Args:
            dofs: The global numbers of the dofs around each facet.
            listed: Which of these dofs a condition lists.
        """
        covered = listed.all(axis=1)
        groups = self._groups(covered)
        is_whole = covered & ~np.isin(self.faces, self.faces[~covered])

        def has_own_dof(among: np.ndarray) -> np.ndarray:
            is_own = in_one_group(dofs[among], groups[among])
            return np.isin(groups, groups[among][is_own.any(axis=1)])

        return is_whole | has_own_dof(covered), is_whole & ~has_own_dof(is_whole)

    def at_concave_rim(self, vertices: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Mark the fixed triangles where the fixed region bends around a free part.

        A triangle in such a bend has all its vertices on the outline, whether it is fixed or free.
        """
        ahead = np.roll(self.corners, 1, axis=1) - self.corners
        behind = np.roll(self.corners, -1, axis=1) - self.corners
        sines = np.linalg.norm(np.cross(ahead, behind), axis=2)
        angles = np.arctan2(sines, np.vecdot(ahead, behind))
        keys = vertices * len(self.faces) + self.faces[:, None]
        points = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        fixed_angles = np.bincount(points.ravel(), (angles * fixed[:, None]).ravel())
        is_concave = (fixed_angles[points] > np.pi + _STRAIGHT) & np.isin(points, points[~fixed])
        return fixed & is_concave.any(axis=1)

    def _groups(self, chosen: np.ndarray) -> np.ndarray:
        """Number the groups of chosen facets that are connected without crossing a sharp edge."""
        pairs = self._smooth_pairs[chosen[self._smooth_pairs].all(axis=1)]
        graph = sp.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(chosen),) * 2)
        return connected_components(graph, directed=False)[1]

    @cached_property
    def _smooth_pairs(self) -> np.ndarray:
        """The pairs of facets that meet at an edge which is not sharp; in 2D, at a vertex."""
        mesh = self.mesh
        dim = mesh.topology.dim
        of_facets = basix.cell.sub_entity_connectivity(mesh.basix_cell())[dim - 1]
        of_places = np.array([entities[dim - 2] for entities in of_facets])
        ridges = geometry.entities_of_cells(mesh, dim - 2)
        ridges = ridges[self.cells[:, None], of_places[self.places]]
        numbers = mesh.topology.index_map(dim - 2).local_to_global(ridges.ravel())
        inside = dolfinx.mesh.compute_midpoints(mesh, dim, self.cells.astype(np.int32))
        numbers, inside = gather_columns(mesh.comm, [numbers, inside])

        edges = self.corners[:, 1:dim] - self.corners[:, :1]
        normals = np.cross(edges[:, 0], edges[:, 1] if dim == 3 else [0, 0, 1])
        normals *= np.vecdot(normals, self.corners[:, 0] - inside)[:, None]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)

        order = np.argsort(numbers)
        facets = order // of_places.shape[1]
        pairs = np.c_[facets[:-1], facets[1:]][np.diff(numbers[order]) == 0]
        return pairs[np.vecdot(normals[pairs[:, 0]], normals[pairs[:, 1]]) > _SHARP]


def read_walls(mesh: Mesh, lattice: Lattice | None) -> Walls:
    """Return the walls of a mesh. Collective."""
    of_cells = geometry.entities_of_cells(mesh, mesh.topology.dim - 1)[: geometry.num_cells(mesh)]
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    if lattice is not None:
        facets = np.setdiff1d(facets, find_seam(mesh, lattice).facets)
    return Walls(mesh, *np.nonzero(np.isin(of_cells, facets)))


def in_one_group(dofs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Tell for the dofs of some facets whether all facets with that dof are in the same group."""
    distinct, places = np.unique(dofs, return_inverse=True)
    places = places.reshape(dofs.shape)
    some_group = np.zeros(len(distinct), groups.dtype)
    some_group[places] = groups[:, None]
    return ~np.isin(places, places[some_group[places] != groups[:, None]])
