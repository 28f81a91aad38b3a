"""Reading and checking the arguments that describe a problem.

`solve`, `Sweep`, `adapt` and `estimate_error` start with `read_equation`. `LODSpace`, `Tiling` and
`absorb_corners` start with `read_diffusion`, which takes scalar diffusion only.
"""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real

from mpi4py import MPI

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.base import SignLODError, on_all_ranks, phase, require_same
from dolfinx_signlod.equation import dirichlet, forms
from dolfinx_signlod.equation.coefficient import diffusion_terms
from dolfinx_signlod.equation.diffusion_space import diffusion_space
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.lattice import read_lattice
from dolfinx_signlod.equation.loads import ConstantLoads
from dolfinx_signlod.equation.parts import connected_parts, one_part
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.equation.seam import periodic_subspace


@phase("reading")
def read_diffusion(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None, periodic: ArrayLike | None = None
) -> Diffusion:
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
    return _diffusion(V, PiecewiseForm(a, V.mesh), bcs, periodic)


@phase("reading")
def read_equation(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None, periodic: ArrayLike | None = None
) -> Equation:
    """Check the arguments of any linear problem, and compile the form. Collective."""
    V = forms.function_space(a)
    form = PiecewiseForm(a, V.mesh)
    if forms.is_scalar_lagrange(V) and diffusion_terms(form, V.mesh.topology.dim):
        return _diffusion(V, form, bcs, periodic)

    conditions = dirichlet.checked_conditions(bcs, V)
    fine = FineSpace(V, read_lattice(V.mesh.comm, periodic, V.mesh.topology.dim))
    PETSc.garbage_cleanup(fine.comm)
    fixed = dirichlet.fixed_dofs(conditions, fine)
    everywhere_periodic = None
    if fine.lattice is not None:
        subspace, everywhere_periodic = periodic_subspace(fine, fine.lattice, fixed)
        fine = replace(fine, subspace=subspace)
    return Equation(fine, form, conditions, fixed, one_part(fine), everywhere_periodic)


def _diffusion(
    V: fem.FunctionSpace,
    form: PiecewiseForm,
    bcs: Iterable[fem.DirichletBC] | None,
    periodic: ArrayLike | None,
) -> Diffusion:
    conditions = dirichlet.checked_conditions(bcs, V)
    fine = diffusion_space(V, periodic)
    PETSc.garbage_cleanup(fine.comm)  # free the parallel objects of earlier calls
    fixed = dirichlet.fixed_dofs(conditions, fine)
    parts = connected_parts(fine)
    constant_loads = ConstantLoads(form, fine, parts, fixed)
    return Diffusion(fine, form, conditions, fixed, parts, constant_loads=constant_loads)


def check_rtol(comm: MPI.Intracomm, rtol: object) -> None:
    """Refuse a tolerance that is out of range, or differs between ranks. Collective."""
    with on_all_ranks(comm):
        if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
            raise SignLODError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
    require_same(comm, rtol, "rtol")
