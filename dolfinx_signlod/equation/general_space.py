"""The fine space of a problem that is no scalar diffusion problem.

Its element may be any that DOLFINx has: an edge element, a vector of Lagrange elements, or a mixed
one. A "dof" is one number here, and not a block of them. Such a space is never glued together:
periodic faces are a `Subspace`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import dolfinx
import numpy as np
import ufl

from dolfinx_signlod.base.form_cache import linear_form
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.lattice import Lattice


@dataclass(frozen=True, eq=False)
class GeneralSpace(FineSpace):
    """V, with as much of `FineSpace` as means something for any element."""

    periods: Lattice | None = None

    is_scalar: ClassVar[bool] = False

    @property
    def lattice(self) -> Lattice | None:
        """The lattice of a periodic problem."""
        return self.periods

    @property
    def degree(self) -> int:
        """The highest polynomial degree of the element."""
        return self.V.ufl_element().embedded_superdegree

    @cached_property
    def x(self) -> np.ndarray:
        """A point near each local dof, for messages: the first vertex of one of its cells."""
        dofmap = self.V.dofmap
        geometry = self.V.mesh.geometry
        nodes = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, np.int32)
        nodes[dofmap.list] = geometry.dofmaps[0][:, :1]
        return geometry.x[nodes.repeat(dofmap.index_map_bs)]

    def measured(self, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return the gradient for a Lagrange element, and else the field itself."""
        element = self.V.ufl_element()
        has_gradient = element.sobolev_space == ufl.H1 and not element.is_mixed
        return ufl.grad(u) if has_gradient else u

    @cached_property
    def _squares_by_cell(self) -> dolfinx.fem.Form:
        measured = self.measured(self._template)
        square = ufl.inner(ufl.inner(measured, measured), ufl.TestFunction(self._dg0))
        return linear_form(square * ufl.dx(degree=2 * self.degree))
