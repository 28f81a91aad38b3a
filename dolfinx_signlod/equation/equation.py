"""The user's problem, after it has been read and checked.

An `Equation` is any linear problem, such as Maxwell's equations or elasticity. A `Diffusion` is the
paper's model problem (2.1) in V_h. It adds the coefficient σ, and the treatment of the constants.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import SignLODError, phase, require_same
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation import dirichlet
from dolfinx_signlod.equation.coefficient import Coefficient, read_coefficient
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.loads import ConstantLoads, Load
from dolfinx_signlod.equation.null_space import NoNullSpace, NullSpace, read_null_space
from dolfinx_signlod.equation.parts import Parts
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.equation.rewriting import Rewriter, rewriter_of
from dolfinx_signlod.equation.subspace import Subspace
from dolfinx_signlod.equation.trace import check_trace_degree, create_trace


@dataclass(frozen=True, eq=False)
class Equation:
    """A bilinear form with its Dirichlet conditions. All methods are collective.

    Attributes:
        fine: The space.
        form: The bilinear form.
        bcs: The Dirichlet conditions.
        fixed: Which owned dofs have a Dirichlet condition.
        parts: The parts of the domain that have a constant of their own.
        periodic: The functions that are periodic at the Dirichlet dofs too. It is given only if
            the periodic faces are not glued together.
    """

    fine: FineSpace
    form: PiecewiseForm
    bcs: list[fem.DirichletBC]
    fixed: np.ndarray
    parts: Parts
    periodic: Subspace | None = None

    @cached_property
    def null_space(self) -> NullSpace:
        """What the form does with a constant. Here a constant is nothing special."""
        zero = np.zeros(len(self.fixed))
        return NoNullSpace(self.fine, self.parts, self.fixed, zero, zero, np.zeros(1))

    @property
    def rewriter(self) -> Rewriter:
        """The absorbing layers of the form, if `absorb_corners` has made it."""
        return rewriter_of(self.form.form)

    def with_trace(self, degree: int | None) -> Self:
        """Return the equation for the user's `trace_degree`, which only a `Diffusion` takes."""
        require_same(self.fine.comm, degree, "trace_degree")
        if degree is not None:
            raise SignLODError("trace_degree is for scalar diffusion problems only. Leave it out.")
        return self

    def reread(self) -> Self:
        """Return the equation with the data that its form has now."""
        self.rewriter.refresh()
        return replace(self)

    def compile_load(self, L: ufl.Form | fem.Form) -> Load:
        """Check and compile a linear form."""
        return Load(self.rewriter.rewritten(L), self.fine, self.parts, self.fixed)

    def assemble_load(self, load: Load) -> np.ndarray:
        """Return a load at the owned dofs. On a loose part its sum matters to the last digit."""
        return load.assemble(carefully=bool(self.null_space.loose.any()))

    def boundary_values(self) -> np.ndarray:
        """Return the present Dirichlet data at the owned dofs, with zero at the other dofs."""
        values = dirichlet.boundary_values(self.bcs, self.fine)
        if self.periodic is not None:
            deviations = np.abs(values - multiply(self.periodic.P, values)) * self.fixed
            dirichlet.check_periodic(self.fine, values, deviations)
        return values


@dataclass(frozen=True, eq=False)
class Diffusion(Equation):
    """A scalar problem whose form has a term ∫ σ ∇u·∇v.

    `sigma` and `null_space` hold the form's data as it was on their first use, which is collective.
    """

    fine: DiffusionSpace
    constant_loads: ConstantLoads = field(kw_only=True)

    @cached_property
    @phase("reading")
    def sigma(self) -> Coefficient:
        """The diffusion coefficient."""
        return read_coefficient(self.form, self.fine)

    @cached_property
    def null_space(self) -> NullSpace:
        """What the form does with a constant."""
        return read_null_space(self.sigma, self.parts, self.fixed, self.constant_loads)

    def with_form(self, a: ufl.Form) -> Self:
        """Return the equation with another form on the same space."""
        form = PiecewiseForm(a, self.fine.V.mesh)
        constant_loads = ConstantLoads(form, self.fine, self.parts, self.fixed)
        return replace(self, form=form, constant_loads=constant_loads)

    def with_trace(self, degree: int | None, interface: np.ndarray | None = None) -> Self:
        """Return the equation for the user's `trace_degree`.

        `interface` marks the local dofs on Γ. By default the present σ decides where Γ is.
        """
        fine = self.fine
        check_trace_degree(fine.comm, degree, fine.degree)
        if degree is None:
            return self
        on_interface = self.sigma.interface_dofs if interface is None else interface
        on_trace = on_interface & (fine.with_ghosts(self.fixed) == 0)
        fine = replace(fine, subspace=create_trace(fine.comm, fine.V, degree, on_trace))
        constant_loads = ConstantLoads(self.form, fine, self.parts, self.fixed)
        return replace(self, fine=fine, constant_loads=constant_loads)
