"""The problem of a sweep, and what can be done with it for one value at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.accuracy.wellposedness import diagnose
from dolfinx_signlod.cells import dirichlet, forms
from dolfinx_signlod.cells.coefficient import read_coefficient
from dolfinx_signlod.cells.parts import Parts
from dolfinx_signlod.cells.piecewise import PiecewiseForm
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.reduction.parameters import Parameters
from dolfinx_signlod.solving.assembled import WholeMatrices, assemble_matrices, dof_parts
from dolfinx_signlod.support.petsc import SCALAR


@dataclass(frozen=True, eq=False)
class SweptProblem:
    """a(u, v; μ) = L(v; μ). Arrays are over the owned dofs, and all methods are collective."""

    fine: FineSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    parameters: Parameters

    @cached_property
    def form(self) -> PiecewiseForm:
        """The compiled form a."""
        return PiecewiseForm(self.a, self.fine.V.mesh)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Which dofs have a Dirichlet condition."""
        return dirichlet.fixed_dofs(self.bcs, self.fine)

    @cached_property
    def parts(self) -> Parts:
        """The connected parts of the domain."""
        return dof_parts(self.fine)

    @cached_property
    def _compiled_load(self) -> fem.Form:
        return forms.compile_form(self.L, self.fine.user_space, [1])

    def present_load(self) -> np.ndarray:
        """Return the load for the present values of the Constants."""
        return forms.assemble_load(self._compiled_load, self.fine)

    def present_boundary_values(self) -> np.ndarray:
        """Return the Dirichlet data for the present values of the Constants."""
        g = dirichlet.boundary_values(self.bcs, self.fine)
        return np.zeros(self.fine.num_owned, SCALAR) if g is None else g

    def matrices(self, i: int) -> WholeMatrices:
        """Assemble the form for the i-th value."""
        with self.parameters.at(i):
            return assemble_matrices(self.form, read_coefficient(self.form, self.fine))

    def diagnose(self, i: int) -> str | None:
        """Describe what is wrong with the problem for the i-th value, if anything."""
        with self.parameters.at(i):
            return diagnose(self.form, read_coefficient(self.form, self.fine))


def relative_residuals(residual_norms: np.ndarray, load_norms: np.ndarray) -> np.ndarray:
    """Return ‖r‖ / ‖b‖. For b = 0 it is 0 if r is, and else 1."""
    return np.divide(residual_norms, load_norms, out=np.sign(residual_norms), where=load_norms > 0)
