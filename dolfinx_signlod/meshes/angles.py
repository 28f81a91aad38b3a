"""The plane or solid angles of the fine cells at their vertices.

Their sum over one side of the interface is the angle of its corner, which sets the critical
interval.
"""

import basix
import numpy as np

from dolfinx_signlod.meshes.fine import FineSpace


def half_angles(fine: FineSpace, vertices: np.ndarray, corner: int) -> np.ndarray:
    """Return half the angle of some cells, given by rows of `FineSpace.cell_nodes`, at one corner.

    With the unit vectors a, b and c along the edges, the formula of Van Oosterom and Strackee is

        tan(Ω/2) = |det(a, b, c)| / (1 + a·b + b·c + c·a).

    In 2D, c is the normal of the plane.
    """
    edges = basix.topology(fine.V.mesh.basix_cell())[1]
    nodes = fine.V.mesh.geometry.x
    start = nodes.take(vertices[:, corner], axis=0)
    rays = []
    other_ends = [sum(edge) - corner for edge in edges if corner in edge]
    for end in other_ends:
        ray = nodes.take(vertices[:, end], axis=0) - start
        rays.append(ray / np.sqrt(_dot(ray, ray))[:, None])
    if fine.dim == 2:
        a, b = rays
        return np.arctan2(np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]), 1 + _dot(a, b))
    a, b, c = rays
    return np.arctan2(np.abs(_dot(np.cross(a, b), c)), 1 + _dot(a, b) + _dot(b, c) + _dot(c, a))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)
