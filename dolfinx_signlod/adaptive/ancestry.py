"""Where the cells of a refined mesh lie in the user's mesh.

The "ancestor" of a cell is the cell of the user's mesh that contains it. The "support" of an
entity, such as an edge, is the set of the ancestor's corners whose hat functions are nonzero on
that entity. It is stored as the bits of an integer. An entity lies inside the entity of the
ancestor that has the same support.
"""

from functools import reduce

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_signlod.adaptive.bisection import Simplices, evaluate_in_ancestors
from dolfinx_signlod.base import SCALAR, SignLODError
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.forms import has_point_values


class Ancestry:
    """The user's mesh `source`, and a `mesh` that is either a refinement of it or the same mesh."""

    def __init__(
        self, source: Mesh, refinement: Simplices | None = None, mesh: Mesh | None = None
    ) -> None:
        """Create the mesh of a refinement, unless it is given. Collective."""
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
        """Give each cell the value of its ancestor, an owned cell of the source. Collective."""
        if not self.is_refined:
            return values
        return np.concatenate(self.source.comm.allgather(values))[self.ancestors]

    def dofs_inside(self, is_chosen: np.ndarray, W: fem.FunctionSpace) -> np.ndarray:
        """Return the dofs of W that lie inside the chosen entities of the source. Collective.

        `is_chosen` is a mask by (owned cell of the source, support).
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
        """Interpolate a function on the source to a space on the new mesh. Collective."""
        result = fem.Function(W, dtype=SCALAR)
        if not self.is_refined:
            result.interpolate(f)
            return result
        V = f.function_space
        if not has_point_values(V.ufl_element()):
            if self.mesh.comm.allreduce(int(f.x.array.any())):
                raise SignLODError(
                    f"adapt cannot carry nonzero Dirichlet data in {V.ufl_element()} to a new "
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
