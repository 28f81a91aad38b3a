"""The connected pieces of groups of fine cells, from which aggregates are made.

This is a union-find over the cells' vertices. SciPy's `connected_components` would need the graph
of the cells, which takes several times the memory of the mesh.
"""

import numpy as np

from dolfinx_signlod.kernels.compilation import kernel, subroutine


@subroutine
def _root(link: np.ndarray, cell: int) -> int:
    """Follow the links from a cell to the one that stands for its piece, and shorten them."""
    while link[cell] != cell:
        link[cell] = link[link[cell]]
        cell = link[cell]
    return cell


def connected_pieces(
    corners: np.ndarray, group: np.ndarray, order: np.ndarray, num_dofs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Join the cells of one group that share a vertex.

    Args:
        corners: The vertices, by (cell, corner).
        group: The group of each cell.
        order: The cells, sorted by group.
        num_dofs: A bound on the numbers of the vertices.

    Returns:
        For each cell, the one cell that stands for its piece; and rows (vertex, cell), with one
        row for each vertex of each piece.
    """
    link = np.arange(len(corners))
    last_cell = np.full(num_dofs, -1)
    contacts = np.empty((corners.size, 2), np.int32)
    count = _join_cells(corners, group, order, link, last_cell, contacts)
    return link, contacts[:count].copy()


@kernel
def _join_cells(
    corners: np.ndarray,
    group: np.ndarray,
    order: np.ndarray,
    link: np.ndarray,
    last_cell: np.ndarray,
    contacts: np.ndarray,
) -> int:
    """Link each cell to its root and fill `contacts`. Return the number of contacts.

    `last_cell` remembers the last cell that was seen at each vertex.
    """
    count = 0
    for cell in order:
        for j in range(corners.shape[1]):
            vertex = corners[cell, j]
            other = last_cell[vertex]
            if other >= 0 and group[other] == group[cell]:
                link[_root(link, cell)] = _root(link, other)
            else:
                contacts[count, 0] = vertex
                contacts[count, 1] = cell
                count += 1
            last_cell[vertex] = cell
    for cell in range(len(link)):
        link[cell] = _root(link, cell)
    return count
