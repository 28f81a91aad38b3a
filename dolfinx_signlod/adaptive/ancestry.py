"""Where the cells of a new mesh lie in the user's mesh.

An entity of a cell, such as an edge, is known here by its "support": the corners of the cell's
ancestor whose hat functions are not zero on it, as the bits of a number. An entity lies inside the
entity of the ancestor that has the same support.
"""

from functools import reduce

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_signlod.adaptive.bisection import Simplices, evaluate_in_ancestors
from dolfinx_signlod.adaptive.elements import has_point_values
from dolfinx_signlod.base import SCALAR, SignLODError
from dolfinx_signlod.equation import geometry


class Ancestry:
    """The user's mesh `source`, and a `mesh` that is a refinement of it or the same."""

    def __init__(
        self, source: Mesh, refinement: Simplices | None = None, mesh: Mesh | None = None
    ) -> None:
        """Take the mesh that a refinement has created, or create it. Collective."""
        self.source = source
        self.is_refined = refinement is not None
        self._entities = basix.topology(source.basix_cell())
        corners = 1 << np.arange(geometry.num_corners(source))
        if refinement is None:
            self.mesh = source
            self._supports = corners[None]
        else:
            self.mesh = refinement.create_mesh() if mesh is None else mesh
            cells = self.mesh.topology.original_cell_index
            self.ancestors = refinement.ancestors[cells]
            self._weights = refinement.weights[cells]
            self._supports = (self._weights > 0) @ corners

    def supports(self, dim: int) -> np.ndarray:
        """Return the supports of the entities of a dimension, by (local cell, entity)."""
        of_corners = (self._supports[:, entity].T for entity in self._entities[dim])
        return np.column_stack([reduce(np.bitwise_or, columns) for columns in of_corners])

    def inherited(self, values: np.ndarray) -> np.ndarray:
        """Take values for the owned cells of the source to the cells inside them. Collective."""
        if not self.is_refined:
            return values
        return np.concatenate(self.source.comm.allgather(values))[self.ancestors]

    def dofs_inside(self, is_chosen: np.ndarray, W: fem.FunctionSpace) -> np.ndarray:
        """Return the dofs inside the entities that a mask selects. Collective.

        The mask is by (owned cell of the source, support).
        """
        is_chosen = self.inherited(is_chosen)
        cells = np.arange(len(is_chosen))
        dofs = []
        for dim in range(len(self._entities)):
            for index, supports in enumerate(self.supports(dim).T):
                own_dofs = W.dofmap.dof_layout.entity_dofs(dim, index)
                dofs.append(W.dofmap.list[cells[is_chosen[cells, supports]]][:, own_dofs].ravel())
        return np.concatenate(dofs)

    def interpolated(self, f: fem.Function, W: fem.FunctionSpace) -> fem.Function:
        """Return a function of the source in a space on the new mesh. Collective."""
        result = fem.Function(W, dtype=SCALAR)
        if not self.is_refined:
            result.interpolate(f)
            return result
        V = f.function_space
        if not has_point_values(V.ufl_element()):
            if self.mesh.comm.allreduce(int(f.x.array.any())):
                raise SignLODError(
                    f"adapt cannot take Dirichlet data other than 0 in {V.ufl_element()} to a new "
                    "mesh. Solve for the scattered field, or put the data into a Robin term."
                )
            return result
        blocks = f.x.array.reshape(-1, V.dofmap.bs)
        values = evaluate_in_ancestors(
            V.element.basix_element,
            self.inherited(blocks[V.dofmap.list[: geometry.num_cells(V.mesh)]]),
            W.element.interpolation_points,
            self._weights,
        )
        result.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list] = values
        return result


def support_of(corners: list[int]) -> int:
    """Return the support of the entity of a reference cell that has these corners."""
    return sum(1 << corner for corner in corners)
