"""The user's problem, read and checked.

All calls start from here, so they accept the same input and refuse the same mistakes. An `Equation`
is the paper's model problem (2.1) in V_h. `solve`, `Sweep` and `adapt` take any other linear
problem too, as a `GeneralEquation`.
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
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation import dirichlet, forms, rewriting
from dolfinx_signlod.equation.coefficient import Coefficient, diffusion_terms, read_coefficient
from dolfinx_signlod.equation.fine_space import FineSpace, fine_space
from dolfinx_signlod.equation.general_space import GeneralSpace
from dolfinx_signlod.equation.lattice import read_lattice
from dolfinx_signlod.equation.loads import ConstantLoads, Load
from dolfinx_signlod.equation.null_space import NoNullSpace, NullSpace, read_null_space
from dolfinx_signlod.equation.parts import Parts, connected_parts, one_part
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.equation.seam import periodic_subspace
from dolfinx_signlod.equation.subspace import Subspace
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
        fine = replace(fine, subspace=create_trace(fine.comm, fine.V, degree, on_trace))
        constant_loads = ConstantLoads(self.form, fine, self.parts, self.fixed)
        return replace(self, fine=fine, constant_loads=constant_loads)

    def reread(self) -> "Equation":
        """Return the equation with the data that its form has now."""
        rewriting.refresh(self.form.form)
        return replace(self)

    def compile_load(self, L: ufl.Form | fem.Form) -> Load:
        """Check and compile a linear form."""
        return Load(rewriting.matching(L, self.form.form), self.fine, self.parts, self.fixed)

    def assemble_load(self, load: Load) -> np.ndarray:
        """Return a load at the owned dofs. On a loose part its sum matters to the last digit."""
        return load.assemble(carefully=bool(self.null_space.loose.any()))

    def boundary_values(self) -> np.ndarray:
        """Return the present Dirichlet data at the owned dofs, with zero at the other dofs."""
        return dirichlet.boundary_values(self.bcs, self.fine)


@dataclass(frozen=True, eq=False)
class GeneralEquation(Equation):
    """A problem on a `GeneralSpace`, such as Maxwell's equations. It has no `sigma`."""

    periodic: Subspace | None = None  # the functions that are periodic at the Dirichlet dofs too

    @cached_property
    def null_space(self) -> NullSpace:
        """One that leaves the problem as it is."""
        zero = np.zeros(len(self.fixed))
        return NoNullSpace(self.fine, self.parts, self.fixed, zero, zero, np.zeros(1))

    def with_trace(self, degree: int | None, interface: np.ndarray | None = None) -> Equation:
        """Refuse a `trace_degree`."""
        require_same(self.fine.comm, degree, "trace_degree")
        if degree is not None:
            raise SignLODError("trace_degree is for scalar diffusion problems only. Leave it out.")
        return self

    def boundary_values(self) -> np.ndarray:
        """Return the present Dirichlet data at the owned dofs, with zero at the other dofs."""
        values = super().boundary_values()
        if self.periodic is not None:
            deviations = np.abs(values - multiply(self.periodic.P, values)) * self.fixed
            dirichlet.check_periodic(self.fine, values, deviations)
        return values


@phase("reading")
def read_equation(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None, periodic: ArrayLike | None = None
) -> Equation:
    """Check the arguments of a scalar diffusion problem, and compile the form. Collective."""
    V = forms.function_space(a)
    if not forms.is_scalar_lagrange(V):
        raise SignLODError(
            "The space must be scalar P1 or Q1, or such a Lagrange space of a higher degree, not "
            f"{V.ufl_element()}. LODSpace, Tiling and the tools for corners are for scalar "
            "diffusion problems. For other spaces call solve or Sweep."
        )
    if a.integrals_by_type("interior_facet"):
        raise SignLODError(
            "The form has an integral over interior facets (dS), which belongs to no single cell. "
            "Model a thin sheet as a layer of fine cells, or call solve or Sweep."
        )
    return _scalar_equation(V, PiecewiseForm(a, V.mesh), bcs, periodic)


@phase("reading")
def read_any_equation(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None, periodic: ArrayLike | None = None
) -> Equation:
    """Check the arguments of any linear problem, and compile the form. Collective."""
    V = forms.function_space(a)
    form = PiecewiseForm(a, V.mesh)
    if forms.is_scalar_lagrange(V) and diffusion_terms(form, V.mesh.topology.dim):
        return _scalar_equation(V, form, bcs, periodic)

    conditions = dirichlet.checked_conditions(bcs, V)
    fine = GeneralSpace(V, periods=read_lattice(V.mesh.comm, periodic, V.mesh.topology.dim))
    PETSc.garbage_cleanup(fine.comm)
    fixed = dirichlet.fixed_dofs(conditions, fine)
    everywhere_periodic = None
    if fine.lattice is not None:
        subspace, everywhere_periodic = periodic_subspace(fine, fine.lattice, fixed)
        fine = replace(fine, subspace=subspace)
    parts = one_part(fine)
    constant_loads = ConstantLoads(form, fine, parts, fixed)
    return GeneralEquation(
        fine, form, conditions, fixed, parts, constant_loads, everywhere_periodic
    )


def _scalar_equation(
    V: fem.FunctionSpace,
    form: PiecewiseForm,
    bcs: Iterable[fem.DirichletBC] | None,
    periodic: ArrayLike | None,
) -> Equation:
    conditions = dirichlet.checked_conditions(bcs, V)
    fine = fine_space(V, periodic)
    PETSc.garbage_cleanup(fine.comm)  # free the parallel objects of earlier calls
    fixed = dirichlet.fixed_dofs(conditions, fine)
    parts = connected_parts(fine)
    return Equation(fine, form, conditions, fixed, parts, ConstantLoads(form, fine, parts, fixed))


def check_rtol(comm: MPI.Intracomm, rtol: object) -> None:
    """Refuse a tolerance that is out of range, or differs between ranks. Collective."""
    with on_all_ranks(comm):
        if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
            raise SignLODError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
    require_same(comm, rtol, "rtol")
