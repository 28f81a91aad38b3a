"""The user's problem, read and checked. It is the paper's model problem (2.1) in V_h.

`solve`, `LODSpace` and `Sweep` all start from `read_equation`, so they accept the same input and
refuse the same mistakes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.base import SignLODError, on_all_ranks, phase, require_same
from dolfinx_signlod.equation import dirichlet, forms
from dolfinx_signlod.equation.coefficient import Coefficient, read_coefficient
from dolfinx_signlod.equation.fine_space import FineSpace, fine_space
from dolfinx_signlod.equation.loads import ConstantLoads, Load
from dolfinx_signlod.equation.null_space import NullSpace, read_null_space
from dolfinx_signlod.equation.parts import Parts, connected_parts
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.equation.trace import check_trace_degree, create_trace


@dataclass(frozen=True, eq=False)
class Equation:
    """A bilinear form with its Dirichlet conditions. All methods are collective.

    `sigma` and `null_space` hold the form's data as it was on their first use, which is collective.
    """

    fine: FineSpace
    form: PiecewiseForm
    bcs: list[fem.DirichletBC]
    fixed: np.ndarray  # which owned dofs have a Dirichlet condition
    parts: Parts
    constant_loads: ConstantLoads

    @cached_property
    @phase("reading")
    def sigma(self) -> Coefficient:
        """The diffusion coefficient."""
        return read_coefficient(self.form, self.fine)

    @cached_property
    def null_space(self) -> NullSpace:
        """What the form does with a constant."""
        return read_null_space(self.sigma, self.parts, self.fixed, self.constant_loads)

    def with_form(self, a: ufl.Form) -> "Equation":
        """Return the equation with another form on the same space."""
        form = PiecewiseForm(a, self.fine.V.mesh)
        constant_loads = ConstantLoads(form, self.fine, self.parts, self.fixed)
        return replace(self, form=form, constant_loads=constant_loads)

    def with_trace(self, degree: int | None, interface: np.ndarray | None = None) -> "Equation":
        """Return the equation for the user's `trace_degree`.

        `interface` marks the local dofs on Γ. By default they are those of the present σ.
        """
        fine = self.fine
        check_trace_degree(fine.comm, degree, fine.degree)
        if degree is None:
            return self
        on_interface = self.sigma.interface_dofs if interface is None else interface
        on_trace = on_interface & (fine.with_ghosts(self.fixed) == 0)
        fine = replace(fine, trace=create_trace(fine.comm, fine.V, degree, on_trace))
        constant_loads = ConstantLoads(self.form, fine, self.parts, self.fixed)
        return replace(self, fine=fine, constant_loads=constant_loads)

    def reread(self) -> "Equation":
        """Return the equation with the data that its form has now."""
        return replace(self)

    def compile_load(self, L: ufl.Form | fem.Form) -> Load:
        """Check and compile a linear form."""
        return Load(L, self.fine, self.parts, self.fixed)

    def assemble_load(self, load: Load) -> np.ndarray:
        """Return a load at the owned dofs. On a loose part its sum matters to the last digit."""
        return load.assemble(carefully=bool(self.null_space.loose.any()))

    def boundary_values(self) -> np.ndarray:
        """Return the present Dirichlet data at the owned dofs, with zero at the other dofs."""
        return dirichlet.boundary_values(self.bcs, self.fine)


@phase("reading")
def read_equation(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None, periodic: ArrayLike | None = None
) -> Equation:
    """Check the arguments and compile the form. Collective."""
    V = forms.function_space(a)
    conditions = dirichlet.checked_conditions(bcs, V)
    fine = fine_space(V, periodic)
    PETSc.garbage_cleanup(fine.comm)  # free the parallel objects of earlier calls
    form = PiecewiseForm(a, V.mesh)
    fixed = dirichlet.fixed_dofs(conditions, fine)
    parts = connected_parts(fine)
    return Equation(fine, form, conditions, fixed, parts, ConstantLoads(form, fine, parts, fixed))


def check_rtol(comm: MPI.Intracomm, rtol: object) -> None:
    """Refuse a tolerance that is out of range, or differs between ranks. Collective."""
    with on_all_ranks(comm):
        if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
            raise SignLODError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
    require_same(comm, rtol, "rtol")
