"""Transferring the tags of cells or facets from a coarse mesh to a fine mesh that is nested in it.

The "carrier" of a point is the smallest coarse cell, facet, edge or vertex that contains it. Its
vertices are those whose hat functions are not zero at the point. A fine entity takes the tag of a
coarse entity if their midpoints have the same carrier.
"""

import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_signlod.base import SignLODError
from dolfinx_signlod.base.internals import unwrap
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.meshes.coarse_mesh import gather_coarse_mesh
from dolfinx_signlod.meshes.nesting import find_parents


def transfer_tags(tags: MeshTags, coarse: Mesh, fine: Mesh) -> MeshTags:
    """Give each fine cell or facet the tag of the coarse one that it is a part of. Collective.

    Args:
        tags: Tags on `coarse`, such as the materials or boundary parts from a mesh file.
        coarse: The coarse mesh.
        fine: A mesh nested in it.

    Returns:
        Tags of the same dimension on `fine`.
    """
    if not isinstance(tags, MeshTags) or unwrap(tags.topology) is not unwrap(coarse.topology):
        raise SignLODError(
            "tags must be MeshTags on the coarse mesh. Check the order of arguments."
        )
    whole = gather_coarse_mesh(coarse, fine)
    dim = tags.dim
    V = dolfinx.fem.functionspace(fine, ("Lagrange", 1))
    find_parents(DiffusionSpace(V), whole)  # for its checks

    def carriers(points: np.ndarray) -> sp.csr_array:
        """Return a 1 for each vertex of each point's carrier, by (point, vertex)."""
        return (whole.evaluation(points) != 0).astype(np.int32)

    own = _midpoints(coarse, dim, tags.indices), tags.values
    tagged_midpoints, values = gather_columns(coarse.comm, own)
    tagged = carriers(tagged_midpoints)
    fine.topology.create_entities(dim)
    entities = fine.topology.index_map(dim)
    local = np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    holding = carriers(_midpoints(fine, dim, local))

    # Two carriers are the same if each has no vertices other than those they have in common.
    common = (holding @ tagged.T).tocoo()
    same = common.data == holding.sum(axis=1)[common.row]
    same &= common.data == tagged.sum(axis=1)[common.col]
    found, first = np.unique(common.row[same], return_index=True)
    parents = common.col[same][first]
    result = dolfinx.mesh.meshtags(fine, dim, found.astype(np.int32), values[parents])
    result.name = tags.name
    return result


def _midpoints(mesh: Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return dolfinx.mesh.compute_midpoints(mesh, dim, entities)
