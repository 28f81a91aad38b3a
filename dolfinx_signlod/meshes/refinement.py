"""Uniform refinement, for every cell type and for curved cells.

DOLFINx's own refinement drops curved geometry, lets round-off choose between two ways to cut a
cell, and repartitions quadrilaterals. Here the nodes of the new mesh are the dofs of a Lagrange
space of twice the geometric degree, which DOLFINx numbers in parallel. Each cell then lists the
nodes of its children among those dofs.
"""

import itertools
from numbers import Integral

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_signlod.base import SignLODError, internals, memory
from dolfinx_signlod.equation import geometry

#: Roughly the memory that DOLFINx needs for each node of each cell while it creates a mesh.
_BYTES_PER_NODE = 70
#: Edges are measured in this slightly skewed metric, so that no two edges of a cell are equally
#: long.
_METRIC = np.eye(3) + 1e-7 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
#: The value of a shape function is rounded to a fraction with this denominator, if it is within
#: round-off of one.
_DENOMINATOR = 4096
#: Half a square lies exactly on the limit in `_keeps_its_shape`. This margin, which is far above
#: the skew of the metric, decides that case.
_SHAPE_MARGIN = 1e-5
#: An edge runs along an axis if its component on that axis is this fraction of its length.
_ALONG_AXIS = 0.999


def refine(coarse: Mesh, levels: int = 1) -> Mesh:
    """Halve the mesh size `levels` times.

    Triangles and tetrahedra are refined by edge bisection, which keeps a `left_right` mesh
    `left_right`. Curved cells keep their shape. Each fine cell stays on the rank of its parent, and
    the result has ghost cells across shared facets. For one level, a fine cell's
    `original_cell_index`, divided by `2**dim`, is the global index of its parent. Collective.

    Args:
        coarse: A mesh of triangles, tetrahedra, quadrilaterals or hexahedra.
        levels: The number of refinements; 0 returns `coarse` itself.

    Returns:
        A mesh nested in `coarse`, with `H / h = 2**levels`.

    Raises:
        SignLODError: For bad input, or if the result would not fit in memory.
    """
    if not isinstance(coarse, Mesh):
        raise SignLODError(f"refine needs a dolfinx.mesh.Mesh, not {type(coarse).__name__}.")
    if isinstance(levels, bool) or not isinstance(levels, Integral) or levels < 0:
        raise SignLODError(f"levels must be a whole number of at least 0, not {levels!r}.")
    if levels == 0:
        return coarse
    geometry.check_cell_type(coarse, "coarse")
    nodes = geometry.num_cells(coarse) * coarse.geometry.dofmaps[0].shape[1]
    size = _BYTES_PER_NODE * nodes * 2.0 ** min(coarse.topology.dim * int(levels), 64)  # or more
    memory.require(coarse.comm, size, f"a mesh refined {levels} times", "Use fewer levels.")

    mesh = coarse
    for _ in range(levels):
        mesh = _refine_once(mesh)
    return mesh


def _refine_once(mesh: Mesh) -> Mesh:
    """Cut each cell into 2^dim children."""
    cell_type = mesh.basix_cell()
    degree = mesh.geometry.cmaps[0].degree
    options = {"lagrange_variant": basix.LagrangeVariant.equispaced, "dtype": mesh.geometry.x.dtype}
    lattice = basix.ufl.element("Lagrange", cell_type, 2 * degree, **options)
    element = basix.ufl.element(
        "Lagrange", cell_type, degree, shape=(mesh.geometry.dim,), **options
    )
    W = dolfinx.fem.functionspace(mesh, lattice)
    points = lattice.basix_element.points
    dofs = geometry.cell_dofs(W)

    # A child is given by its corners in the reference cell, from which its other nodes follow.
    linear = basix.ufl.element("Lagrange", cell_type, 1)
    from_corners = _shape_functions(linear, element.basix_element.points)
    patterns, pattern_of_cell = _patterns(mesh)
    _, children = KDTree(points).query(from_corners @ patterns)  # (pattern, child, node)
    global_dofs = geometry.global_dofs(W)[dofs]
    cells = global_dofs[np.arange(len(dofs))[:, None, None], children[pattern_of_cell]]
    cells = cells.reshape(-1, children.shape[2])

    # The parent's map gives the coordinates of the new nodes.
    x = np.empty((len(geometry.global_dofs(W)), mesh.geometry.dim), mesh.geometry.x.dtype)
    weights = _shape_functions(mesh.ufl_domain().ufl_coordinate_element(), points)
    old_nodes = mesh.geometry.dofmaps[0][: len(dofs)]
    for axis in range(mesh.geometry.dim):
        x[dofs, axis] = mesh.geometry.x[old_nodes, axis] @ weights.T
    owned = x[: W.dofmap.index_map.size_local]
    partitioner = internals.keeping_partitioner() if mesh.comm.size > 1 else None
    return dolfinx.mesh.create_mesh(mesh.comm, cells, element, owned, partitioner)


def _shape_functions(element: basix.ufl._ElementBase, points: np.ndarray) -> np.ndarray:
    """Tabulate a basis, indexed by (point, function), without the round-off in values like 1/2.

    A regular grid then stays exactly regular, so that its cells are recognized as identical.
    """
    basis = element.basix_element
    values = basis.tabulate(0, points.astype(basis.dtype))[0, :, :, 0]
    fractions = np.rint(_DENOMINATOR * values) / _DENOMINATOR
    return np.where(np.abs(values - fractions) < 100 * np.finfo(basis.dtype).eps, fractions, values)


def _patterns(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the ways to cut the reference cell, and which of them each owned cell takes.

    A pattern holds the corners of the children, so the first array is by (pattern, child, corner,
    axis). A simplex has its edges halved from the longest to the shortest. Neighbours agree on the
    order of the edges that they share, so the new mesh is conforming.
    """
    corners = basix.geometry(mesh.basix_cell())
    count = geometry.num_cells(mesh)
    at_corners = (corners[:, None] + corners) / 2  # the cell, shrunk towards each corner
    if not mesh.ufl_cell().is_simplex or mesh.topology.dim == 1:
        return at_corners[None], np.zeros(count, dtype=int)

    edges = list(itertools.combinations(range(len(corners)), 2))
    x = mesh.geometry.x @ _METRIC
    nodes = mesh.geometry.dofmaps[0][:count]
    lengths = np.column_stack(
        [np.linalg.norm(x[nodes[:, i]] - x[nodes[:, j]], axis=1) for i, j in edges]
    )
    orders = np.argsort(-lengths, axis=1)
    codes = orders @ len(edges) ** np.arange(len(edges))  # one number for each order
    _, first, pattern_of_cell = np.unique(codes, return_index=True, return_inverse=True)
    patterns = [_bisected(corners, [edges[i] for i in order]) for order in orders[first]]
    if mesh.topology.dim == 2:
        longest = np.array(edges)[orders[:, 0]]
        ends = mesh.geometry.x[np.take_along_axis(nodes, longest, axis=1)]
        pattern_of_cell[_keeps_its_shape(lengths, ends[:, 1] - ends[:, 0])] = len(patterns)
        in_the_middle = (corners.sum(axis=0) - corners) / 2
        patterns.append(np.concatenate([at_corners, [in_the_middle]]))
    return np.reshape(patterns, (-1, 2**mesh.topology.dim, *corners.shape)), pattern_of_cell


def _keeps_its_shape(lengths: np.ndarray, longest_edges: np.ndarray) -> np.ndarray:
    """Mark the triangles that are cut into four similar triangles instead of being bisected.

    As in DOLFINx, these are the triangles that are closer to equilateral than half a square is.
    Half a square is included if its longest edge runs along an axis, which is what DOLFINx does on
    a grid with exact coordinates.
    """
    along_axis = np.abs(longest_edges).max(axis=1) > _ALONG_AXIS * lengths.max(axis=1)
    limit = np.sqrt(0.5 + np.where(along_axis, -_SHAPE_MARGIN, _SHAPE_MARGIN))
    return lengths.min(axis=1) > limit * lengths.max(axis=1)


def _bisected(corners: np.ndarray, edges: list[tuple[int, int]]) -> np.ndarray:
    """Halve the edges of a simplex in the given order. Returns the corners of its children."""
    children = [corners]
    for i, j in edges:
        halves = []
        for child in children:
            if np.array_equal(child[[i, j]], corners[[i, j]]):
                for moved in (i, j):
                    halves.append(child.copy())
                    halves[-1][moved] = (corners[i] + corners[j]) / 2
            else:
                halves.append(child)
        children = halves
    return np.array(children)
