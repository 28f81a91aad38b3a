"""The CPU time of DOLFINx and Basix for the work of kernels/location.py, divided by ours.

The points are the midpoints of the fine cells. Run it on one rank.
"""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry, mesh

from cases.meshes import create_mesh
from dolfinx_signlod.meshes.coarse_mesh import gather_coarse_mesh
from dolfinx_signlod.meshes.location import locate


def cpu_time(function: Callable[[], object]) -> float:
    """Return the time of a second call, which finds all that it needs compiled."""
    function()
    start = time.process_time()
    function()
    return time.process_time() - start


def compare(kind: str, coarse_n: int, fine_n: int) -> None:
    """Print the two ratios for a pair of meshes."""
    coarse = create_mesh(kind, coarse_n)
    fine = create_mesh(kind, fine_n)
    dim = fine.topology.dim
    fine.topology.create_connectivity(dim, dim)
    fine_cells = np.arange(fine.topology.index_map(dim).size_local, dtype=np.int32)
    points = mesh.compute_midpoints(fine, dim, fine_cells)
    ours = gather_coarse_mesh(coarse, fine)
    parents = locate(ours.locator, points)

    def locate_with_dolfinx() -> object:
        tree = geometry.bb_tree(coarse, dim, padding=1e-8)
        candidates = geometry.compute_collisions_points(tree, points)
        return geometry.compute_colliding_cells(coarse, candidates, points)

    element = basix.create_element(basix.ElementFamily.P, coarse.basix_cell(), 1)
    pull_back = coarse.geometry.cmaps[0].pull_back
    corners = np.ascontiguousarray(ours.locator.corners[:, :, :dim])
    by_parent = np.split(points[np.argsort(parents), :dim], np.cumsum(np.bincount(parents))[:-1])

    def hats_with_basix() -> object:
        cells = zip(by_parent, corners, strict=True)
        return [element.tabulate(0, pull_back(x, vertices)) for x, vertices in cells]

    location = cpu_time(locate_with_dolfinx) / cpu_time(lambda: locate(ours.locator, points))
    hats = cpu_time(hats_with_basix) / cpu_time(lambda: ours.hats(parents, points))
    print(f"  {kind}, {len(points)} points: location {location:.0f}, hat functions {hats:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("run it on one rank")
    compare("right", 32, 512)
    compare("quadrilateral", 32, 512)
    compare("hexahedron", 8, 48)
