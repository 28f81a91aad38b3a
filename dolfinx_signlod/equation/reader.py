"""The user's problem, read and checked, before it is cut into coarse cells.

It is the paper's model problem (2.1) in V_h, without the load. `LODSpace` and `solve` both start
from it, so they accept the same input and refuse the same mistakes.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.fem import DirichletBC
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.base.errors import SignLODError
from dolfinx_signlod.base.reporting import phase
from dolfinx_signlod.equation import dirichlet, forms
from dolfinx_signlod.equation.coefficient import Coefficient, read_coefficient
from dolfinx_signlod.equation.fine_space import FineSpace, fine_space
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.lod.partition.boxes import Boxes, cut_boxes
from dolfinx_signlod.lod.partition.coarse_mesh import CoarseMesh, gather_coarse_mesh


@dataclass(frozen=True, eq=False)
class FineProblem:
    """A bilinear form with its Dirichlet conditions, and the coarse mesh if there is one."""

    fine: FineSpace
    form: PiecewiseForm
    sigma: Coefficient
    bcs: list[DirichletBC]
    fixed: np.ndarray  # which owned dofs have a Dirichlet condition
    coarse: CoarseMesh | None
    node_checksums: list[int]  # of the meshes, when they were read

    def has_moved(self) -> bool:
        """Tell whether the nodes of a mesh have changed since they were read. Collective."""
        moved_here = _node_checksums(self.fine, self.coarse) != self.node_checksums
        return bool(self.fine.comm.allreduce(int(moved_here)))

    def with_form(self, a: ufl.Form) -> "FineProblem":
        """Return the problem with another form on the same space. Collective.

        If a mesh has moved, the result has a new `fine`.
        """
        forms.check_spaces([forms.function_space(a)], self.fine.user_space, "The form for update")
        if self.has_moved():
            coarse_mesh = self.coarse.mesh if self.coarse else None
            periodic = self.fine.lattice.vectors if self.fine.lattice else None
            return read_problem(a, self.bcs, coarse_mesh, periodic)
        form = PiecewiseForm(a, self.fine.V.mesh)
        return replace(self, form=form, sigma=read_coefficient(form, self.fine))

    def boxes(self, H: float | None) -> Boxes:
        """Return the boxes that cut the aggregates. A given H overrides waves. Collective."""
        k = self.sigma.wave_numbers if H is None else np.zeros(len(self.fine.volumes))
        on_interface = np.count_nonzero(self.sigma.interface_dofs[: self.fine.num_owned])
        return cut_boxes(self.fine, H, k, self.fine.comm.allreduce(on_interface))


@phase("reading")
def read_problem(
    a: ufl.Form,
    bcs: Iterable[DirichletBC] | None,
    coarse_mesh: Mesh | None,
    periodic: ArrayLike | None = None,
) -> FineProblem:
    """Check the arguments, compile the form and read σ. Collective."""
    V = forms.function_space(a)
    conditions = dirichlet.checked_conditions(bcs, V)
    coarse = None if coarse_mesh is None else gather_coarse_mesh(coarse_mesh, V.mesh)
    fine = fine_space(V, periodic)
    PETSc.garbage_cleanup(fine.comm)  # free the parallel objects of spaces that were dropped
    form = PiecewiseForm(a, V.mesh)
    sigma = read_coefficient(form, fine)
    fixed = dirichlet.fixed_dofs(conditions, fine)
    return FineProblem(fine, form, sigma, conditions, fixed, coarse, _node_checksums(fine, coarse))


def _node_checksums(fine: FineSpace, coarse: CoarseMesh | None) -> list[int]:
    meshes = [fine.V.mesh] if coarse is None else [fine.V.mesh, coarse.mesh]
    return [zlib.crc32(mesh.geometry.x) for mesh in meshes]


def check_rtol(comm: MPI.Intracomm, rtol: object) -> None:
    """Refuse a tolerance that is out of range, or differs between ranks."""
    given = comm.allgather(rtol if isinstance(rtol, Real) and 0 < float(rtol) < 1 else repr(rtol))
    if wrong := [value for value in given if isinstance(value, str)]:
        raise SignLODError(f"rtol must be a number between 0 and 1, not {wrong[0]}.")
    if len(set(given)) > 1:
        raise SignLODError("rtol differs between ranks. Give all the same value.")
