"""The periodic fine space, in which each dof on the seam is one with its images.

It is a DOLFINx space on the user's mesh, with a dofmap of its own. So assembly, aggregates and
patches wrap around without knowing of the lattice. Only loads, Dirichlet data and results have to
pass between the two spaces.

The "seam" is the boundary facets that a lattice shift lays onto each other. The unit cell may have
any shape, and holes. A boundary facet without an image is an ordinary wall, unless it looks as if
it should have one. Then the opposite faces do not match, and the mesh is refused. The boundary is
small beside the mesh, so every rank looks at all of it.
"""

from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_signlod.base import ROUND_OFF, SignLODError
from dolfinx_signlod.base.internals import distributed_space
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.equation.lattice import Images, Lattice

#: Two points are the same if they are closer than this fraction of the smallest boundary facet.
SAME_POINT = 1e-3
#: Two facets face each other if the cosine of the angle between their normals is below this.
_OPPOSED = -0.9
#: This many nearest facets of the seam include one of each face that meets at a corner of the cell.
_NEARBY = 12


class Periodicity(NamedTuple):
    """A periodic space, and its relation to the space that the user's forms are on."""

    lattice: Lattice
    space: FunctionSpace
    user_space: FunctionSpace
    glued_dofs: np.ndarray  # for each local dof of `user_space`, the local dof of `space`
    x: np.ndarray  # for each local dof of `space`, the first of its points in sweep order
    on_seam: np.ndarray  # which local dofs of `space` have several points


class _SeamDofs(NamedTuple):
    """The dofs of the user's space on the seam. The same on all ranks."""

    numbers: np.ndarray  # global and ascending
    masters: np.ndarray  # the number of the image that stands for each, which may be its own
    x: np.ndarray  # the point of that image


class Seam(NamedTuple):
    """The facets of this rank that have an image, and the distance below which points are equal."""

    facets: np.ndarray
    tolerance: float


class _Facets(NamedTuple):
    """The boundary facets of all ranks."""

    midpoints: np.ndarray
    normals: np.ndarray  # outward, of length 1
    sizes: np.ndarray


def glue(V: FunctionSpace, lattice: Lattice) -> Periodicity:
    """Return the functions of V that repeat with a lattice, as a space. Collective."""
    comm = V.mesh.comm
    x = geometry.dof_coordinates(V)
    numbers = geometry.global_dofs(V)
    seam = _seam_dofs(V, lattice, numbers, x)

    # A dof takes the number of its master, and the gaps that this leaves are closed.
    on_seam = np.isin(numbers, seam.numbers)
    positions = seam.numbers.searchsorted(numbers[on_seam])
    numbers[on_seam] = seam.masters[positions]
    x[on_seam] = seam.x[positions]
    dropped = seam.numbers[seam.numbers != seam.masters]
    numbers -= dropped.searchsorted(numbers)
    starts = np.cumsum([0, *comm.allgather(V.dofmap.index_map.size_local)])
    starts -= dropped.searchsorted(starts)

    start, end = starts[comm.rank : comm.rank + 2]
    is_ghost = (numbers < start) | (numbers >= end)
    ghosts, ghost_positions = np.unique(numbers[is_ghost], return_inverse=True)
    glued_dofs = numbers - start
    glued_dofs[is_ghost] = end - start + ghost_positions
    owners = starts.searchsorted(ghosts, side="right") - 1
    space = distributed_space(V, glued_dofs[V.dofmap.list], end - start, ghosts, owners)

    one_image = np.unique(glued_dofs, return_index=True)[1]
    return Periodicity(lattice, space, V, glued_dofs, x[one_image], on_seam[one_image])


def _seam_dofs(V: FunctionSpace, lattice: Lattice, numbers: np.ndarray, x: np.ndarray) -> _SeamDofs:
    """Match the dofs on the seam, given the global number and the point of each local dof."""
    dim = V.mesh.topology.dim
    seam = find_seam(V.mesh, lattice)
    dofs = fem.locate_dofs_topological(V, dim - 1, seam.facets, remote=False)
    numbers, x = gather_columns(V.mesh.comm, (numbers[dofs], x[dofs]))
    numbers, distinct = np.unique(numbers, return_index=True)
    x = x[distinct]

    classes = lattice.classes(x, seam.tolerance)
    is_alone = np.bincount(classes)[classes] == 1
    if is_alone.any():
        raise mismatch(x[is_alone.argmax()], dim)
    order = np.argsort(x @ geometry.SWEEP)
    first_of_class = order[np.unique(classes[order], return_index=True)[1]]
    masters = first_of_class[classes]
    return _SeamDofs(numbers, numbers[masters], x[masters])


def find_seam(mesh: Mesh, lattice: Lattice) -> Seam:
    """Return the seam, or refuse a mesh that is no unit cell of the lattice. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    own = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    facets = _Facets(*gather_columns(mesh.comm, _describe_facets(mesh, own)))
    round_off = ROUND_OFF / 10 * np.abs(facets.midpoints).max()  # which a graded mesh may reach
    tolerance = max(SAME_POINT * facets.sizes.min(), round_off)

    pairs = lattice.images(facets.midpoints, tolerance)
    _check_no_overlap(facets, pairs, dim)
    has_image = np.isin(np.arange(len(facets.sizes)), pairs.source)
    strays = _face_others(facets, lattice, has_image, tolerance)
    strays |= _lie_in_planes_of(facets, has_image, tolerance)
    if (strays & ~has_image).any():
        raise mismatch(facets.midpoints[np.argmax(strays & ~has_image)], dim)
    _check_all_directions(facets, pairs, lattice, dim)

    first = mesh.comm.scan(len(own)) - len(own)
    return Seam(own[has_image[first : first + len(own)]], tolerance)


def mismatch(x: np.ndarray, dim: int) -> SignLODError:
    """Return the error for a point of the boundary that should have an image, and has none."""
    return SignLODError(
        f"The opposite faces of the mesh do not match: the boundary near {describe_point(x, dim)} "
        "has no image under the lattice vectors of periodic. Mesh opposite faces alike, in gmsh "
        "with model.mesh.setPeriodic, and give the vectors to full precision."
    )


def _describe_facets(mesh: Mesh, facets: np.ndarray) -> _Facets:
    """Return the geometry of some boundary facets of this rank."""
    dim = mesh.topology.dim
    cells_of = mesh.topology.connectivity(dim - 1, dim)
    cells = cells_of.array[cells_of.offsets[facets]]
    midpoints = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)
    outward = midpoints - dolfinx.mesh.compute_midpoints(mesh, dim, cells)

    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)]
    edges = corners[:, 1:dim] - corners[:, :1]
    tangents = np.linalg.qr(edges.transpose(0, 2, 1)).Q
    normals = outward - np.einsum("fit,fjt,fj->fi", tangents, tangents, outward)
    depths = np.linalg.norm(normals, axis=1)
    sizes = np.linalg.norm(edges, axis=2).max(axis=1) if dim > 1 else depths
    return _Facets(midpoints, normals / depths[:, None], sizes)


def _cosines(facets: _Facets, pairs: Images) -> np.ndarray:
    return np.einsum("ij,ij->i", facets.normals[pairs.source], facets.normals[pairs.target])


def _check_no_overlap(facets: _Facets, pairs: Images, dim: int) -> None:
    """Refuse a mesh that has its inside on the same side of a facet and of its image."""
    overlapping = pairs.source[_cosines(facets, pairs) > 0]
    if len(overlapping):
        where = describe_point(facets.midpoints[overlapping[0]], dim)
        raise SignLODError(
            f"The mesh overlaps its copy that is shifted by a lattice vector, near {where}, so its "
            "opposite faces do not match. In periodic, give the shifts from one face to the other."
        )


def _face_others(
    facets: _Facets, lattice: Lattice, on_seam: np.ndarray, tolerance: float
) -> np.ndarray:
    """Mark the facets that a shift puts face to face with another, less than their size away.

    Two facets with the seam between them do not count. They are the sides of a thin wall or slit.
    """
    pairs = lattice.images(facets.midpoints, facets.sizes, most=4)
    sources = facets.midpoints[pairs.source]
    rays = facets.midpoints[pairs.target] - pairs.steps @ lattice.vectors - sources
    gaps = np.einsum("ij,ij->i", rays, facets.normals[pairs.source])
    is_facing = (_cosines(facets, pairs) < _OPPOSED) & (
        np.abs(gaps) < 0.5 * np.linalg.norm(rays, axis=1) + 0.01 * facets.sizes[pairs.source]
    )
    if on_seam.any():
        seam = _Facets._make(array[on_seam] for array in facets)
        is_facing &= ~_cross(seam, sources, rays, tolerance)
    return np.isin(np.arange(len(facets.sizes)), pairs.source[is_facing])


def _cross(seam: _Facets, starts: np.ndarray, rays: np.ndarray, tolerance: float) -> np.ndarray:
    """Tell which rays lead from behind the plane of a nearby seam facet to before it."""
    ranks = range(1, min(_NEARBY, len(seam.sizes)) + 1)
    nearby = KDTree(seam.midpoints).query(starts + rays / 2, ranks)[1]
    normals = seam.normals[nearby]
    start_heights = np.vecdot(starts[:, None] - seam.midpoints[nearby], normals)
    end_heights = start_heights + np.vecdot(rays[:, None], normals)
    return ((start_heights < -tolerance) & (end_heights > tolerance)).any(axis=1)


def _lie_in_planes_of(facets: _Facets, chosen: np.ndarray, tolerance: float) -> np.ndarray:
    """Mark the facets that lie in the plane of a chosen one, and have the same normal."""
    rays = facets.midpoints - facets.midpoints.mean(axis=0)
    heights = np.einsum("ij,ij->i", rays, facets.normals)
    planes = np.column_stack([facets.normals / SAME_POINT, heights / tolerance])
    distinct = np.unique(planes[chosen].round(), axis=0)
    return np.isfinite(KDTree(distinct).query(planes, distance_upper_bound=2)[0])


def _check_all_directions(facets: _Facets, pairs: Images, lattice: Lattice, dim: int) -> None:
    """Refuse a lattice vector that the matched faces do not add up to."""
    steps = np.unique(pairs.steps, axis=0)
    missed = np.eye(len(lattice.vectors)) - np.linalg.pinv(steps) @ steps
    for vector, rest in zip(lattice.vectors, missed, strict=True):
        if np.abs(rest).max() > 1e-6:
            heights = facets.midpoints @ vector / np.linalg.norm(vector)
            where = describe_point(facets.midpoints[heights.argmin()], dim)
            raise SignLODError(
                f"The opposite faces of the mesh do not match: the lattice vector "
                f"{describe_point(vector, dim)} takes no face, such as the one at {where}, to "
                "another one. In periodic, give the shifts from one face to the other, in the "
                "mesh's units."
            )
