"""Realistic media: random particles on a grid or on a fitted mesh, and segmented images."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData
from scipy.spatial import KDTree

from cases.diffusion import Field
from cases.meshes import with_gmsh


def scatter(count: int, radius: float, dim: int, seed: int, gap: float = 0.5) -> np.ndarray:
    """Return random centres of balls in the unit cube, at least `gap` radii from each other."""
    rng = np.random.default_rng(seed)
    centres = np.empty((0, dim))
    while len(centres) < count:
        centre = rng.uniform((1 + gap) * radius, 1 - (1 + gap) * radius, dim)
        if (np.linalg.norm(centres - centre, axis=1) > (2 + gap) * radius).all():
            centres = np.vstack([centres, centre])
    return centres


def particles(count: int, fraction: float, dim: int, seed: int) -> Field:
    """Return the indicator of random discs or spheres that fill a fraction of the unit cube."""
    unit_ball = np.pi if dim == 2 else 4 / 3 * np.pi
    radius = (fraction / count / unit_ball) ** (1 / dim)
    centres = KDTree(scatter(count, radius, dim, seed))
    return lambda x: centres.query(x[:dim].T)[0] < radius


def read_phases(path: Path | str) -> np.ndarray:
    """Return the phase of each pixel of a segmented image, with the greys 0, 1/3, 2/3 and 1."""
    from matplotlib.image import imread

    return np.rint(3 * imread(path))


def from_pixels(image: np.ndarray, size: tuple[float, float]) -> Field:
    """Return the function that has the values of an array on a rectangle of the given size."""
    pixel = np.divide(size, image.shape)
    return lambda x: image[tuple((x[:2].T // pixel).astype(int).T)]


def fitted_discs(
    count: int, seed: int, order: int = 1, cells_per_radius: float = 10
) -> tuple[mesh.Mesh, np.ndarray]:
    """Mesh the unit square around random discs, finely at their rims and coarsely far from them.

    Returns the mesh, and which of its local cells lie in a disc.
    """

    def build(shapes: Any) -> None:
        radius = np.sqrt(0.12 / count / np.pi)
        square = shapes.addRectangle(0, 0, 0, 1, 1)
        centres = scatter(count, radius, 2, seed)
        discs = [(2, shapes.addDisk(x, y, 0, radius, radius)) for x, y in centres]
        shapes.fragment([(2, square)], discs)
        shapes.synchronize()
        host = [entity for entity in gmsh.model.getEntities(2) if entity not in discs]
        for tag, surfaces in [(1, host), (2, discs)]:
            gmsh.model.addPhysicalGroup(2, [surface for _, surface in surfaces], tag)

        def size(dim: int, tag: int, x: float, y: float, z: float, given: float) -> float:
            distance = np.abs(np.hypot(*(centres - [x, y]).T) - radius).min()
            return radius / cells_per_radius + 0.2 * distance

        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(size)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)

    data = with_gmsh(2, build)
    return data.mesh, data.cell_tags.find(2)


def fitted_cube(seed: int, cells_per_edge: float) -> MeshData:
    """Mesh the unit cube around a smaller one, which is turned at random.

    The cells grow with their distance from the small cube. It has the tag 2, and the rest has 1.
    """

    def build(shapes: Any) -> None:
        side = 0.25
        outer = (3, shapes.addBox(0, 0, 0, 1, 1, 1))
        inner = (3, shapes.addBox(*[(1 - side) / 2] * 3, *[side] * 3))
        shapes.rotate([inner], 0.5, 0.5, 0.5, *np.random.default_rng(seed).normal(size=4))
        host, _ = shapes.cut([outer], [inner], removeTool=False)
        shapes.synchronize()
        for tag, (_, volume) in [(1, host[0]), (2, inner)]:
            gmsh.model.addPhysicalGroup(3, [volume], tag)
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 4 * side / cells_per_edge)
        gmsh.model.mesh.setSize(
            gmsh.model.getBoundary([inner], recursive=True), side / cells_per_edge
        )
        gmsh.model.mesh.generate(3)

    return with_gmsh(3, build)
