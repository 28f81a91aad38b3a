"""Which coarse cell holds each fine cell, found from geometry."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace

from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.meshes.coarse import CoarseMesh
from dolfinx_signlod.meshes.location import locate
from dolfinx_signlod.support.errors import SignLODError, on_all_ranks
from dolfinx_signlod.support.parallel import total


@dataclass(frozen=True, eq=False)
class Nesting:
    """The fine cells that this rank owns, in the coarse mesh."""

    V: FunctionSpace
    coarse: CoarseMesh
    x: np.ndarray  # (local dof, 3)
    parent: np.ndarray  # of each owned fine cell
    volumes: np.ndarray  # of each owned fine cell
    children: np.ndarray  # the number of fine cells in each coarse cell, on all ranks together

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the fine mesh."""
        return self.V.mesh.comm

    def describe_cell(self, cell: int) -> str:
        """Say where a fine cell is."""
        middle = self.x[self.V.dofmap.list[cell]].mean(axis=0)
        return geometry.describe_point(middle, self.coarse.dim)

    def sum_by_parent(self, values: np.ndarray) -> np.ndarray:
        """Add up one value per fine cell to one per coarse cell, over all ranks."""
        sums = np.bincount(self.parent, values, len(self.coarse.cells))
        return total(self.comm, sums.astype(np.float64))


def not_nested(what: str, x: np.ndarray, dim: int) -> SignLODError:
    """Return the error for meshes that do not fit at the point `x`."""
    return SignLODError(
        f"The meshes are not nested: near {geometry.describe_point(x, dim)}, {what}. Each coarse "
        "cell must be a union of fine cells; make the fine mesh with refine(coarse, levels)."
    )


def find_nesting(V: FunctionSpace, coarse: CoarseMesh) -> Nesting:
    """Locate the midpoints of the fine cells, and check that they fill the coarse cells."""
    x = geometry.dof_coordinates(V)
    middles = geometry.midpoints(x, geometry.cell_dofs(V))
    parent = locate(coarse.locator, middles)
    with on_all_ranks(V.mesh.comm):
        if (parent < 0).any():
            what = "a fine cell lies outside the coarse mesh"
            raise not_nested(what, middles[parent.argmin()], coarse.dim)
    children = total(V.mesh.comm, np.bincount(parent, minlength=len(coarse.cells)))
    nesting = Nesting(V, coarse, x, parent, geometry.cell_volumes(V.mesh), children)
    gap = np.abs(nesting.sum_by_parent(nesting.volumes) / coarse.volumes - 1)
    if not gap.max() < 10 * coarse.locator.tolerance:
        what = "the fine cells do not fill a coarse cell exactly"
        raise not_nested(what, coarse.midpoints[gap.argmax()], coarse.dim)
    return nesting
