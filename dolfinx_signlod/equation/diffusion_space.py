"""The fine space of a scalar diffusion problem.

It is the user's Lagrange space, in which the correctors are computed (section 5.2 of the paper).
Each dof is the value at a point, so the dofs on opposite periodic faces can be glued together.
"""

from functools import cached_property
from typing import ClassVar

import basix
import dolfinx
import numpy as np
from dolfinx.fem import Function, FunctionSpace
from numpy.typing import ArrayLike

from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.lattice import read_lattice
from dolfinx_signlod.equation.periodic import glue

#: A dof's sort key moves this fraction of the way to its cells, which parts two dofs at one point.
_TOWARDS_CELLS = 1e-5


class DiffusionSpace(FineSpace):
    """A `FineSpace` of continuous scalar Lagrange elements."""

    is_diffusion: ClassVar[bool] = True

    @cached_property
    def x(self) -> np.ndarray:
        """The point of each local dof, by (dof, 3). On a periodic seam it is one of several."""
        return geometry.dof_coordinates(self.V) if self.periodicity is None else self.periodicity.x

    @property
    def cell_corners(self) -> np.ndarray:
        """The local dofs at the vertices of each owned cell."""
        return self.cell_dofs.take(geometry.corner_dofs(self.V), axis=1)

    def rays(self, origins: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """Return the vector from a point to each of some local dofs, or to its nearest image."""
        rays = self.x.take(dofs, axis=0) - origins
        if self.periodicity is not None:
            on_seam = self.periodicity.on_seam[dofs]
            rays[on_seam] = self.periodicity.lattice.shortest(rays[on_seam])
        return rays

    @cached_property
    def nodal_volumes(self) -> np.ndarray:
        """The measure around each owned dof: an equal share of each of its cells. Collective."""
        return self.sum_at_dofs(self.volumes)[: self.num_owned] / self.cell_dofs.shape[1]

    def gradients_at_corners(self, u: Function, cells: np.ndarray) -> np.ndarray:
        """Return ∇u at the corners of some cells. The first call is collective."""
        self._template.x.array[:] = u.x.array
        return self._gradient_at_corners.eval(self.V.mesh, cells)

    def midpoints(self) -> np.ndarray:
        """Return the mean of the vertices of each owned cell."""
        mesh = self.V.mesh
        if geometry.is_curved(mesh):  # DOLFINx would count all nodes, and saved files rely on this
            return mesh.geometry.x[self.cell_nodes].mean(axis=1)
        cells = np.arange(geometry.num_cells(mesh), dtype=np.int32)
        return dolfinx.mesh.compute_midpoints(mesh, self.dim, cells)

    @cached_property
    def cell_boxes(self) -> np.ndarray:
        """The bounding box of the vertices of each owned cell, by (cell, lower or upper, 3)."""
        return geometry.bounding_boxes(self.V.mesh.geometry.x, self.cell_nodes)

    def forget_cell_boxes(self) -> None:
        """Free `cell_boxes`, which is larger than the mesh's geometry, until its next use."""
        vars(self).pop("cell_boxes", None)

    def sweep_keys(self, tell_twins_apart: bool) -> np.ndarray:
        """Return a number for each local dof whose order depends on the geometry alone. Collective.

        The two dofs at one point of a slit can be told apart by the cells around them.
        """
        keys = self.x @ geometry.SWEEP
        if not tell_twins_apart:
            return keys
        sums = self.sum_at_dofs(self.midpoints() @ geometry.SWEEP)
        counts = self.sum_at_dofs(np.ones(len(self.volumes)))
        return keys + _TOWARDS_CELLS * (sums / counts - keys)

    @cached_property
    def _gradient_at_corners(self) -> dolfinx.fem.Expression:
        corners = basix.geometry(self.V.mesh.basix_cell())
        return dolfinx.fem.Expression(self.measured(self._template), corners)


def diffusion_space(V: FunctionSpace, periodic: ArrayLike | None) -> DiffusionSpace:
    """Return the fine space for the user's V and lattice vectors. Collective."""
    lattice = read_lattice(V.mesh.comm, periodic, V.mesh.topology.dim)
    if lattice is None:
        return DiffusionSpace(V)
    periodicity = glue(V, lattice)
    return DiffusionSpace(periodicity.space, periodicity.lattice, periodicity)
