"""The user's Dirichlet conditions, as arrays over the owned fine dofs."""

from collections.abc import Iterable

import numpy as np
from dolfinx.fem import DirichletBC, FunctionSpace

from dolfinx_signlod.cells.forms import is_same_space
from dolfinx_signlod.support.errors import SignLODError, on_all_ranks
from dolfinx_signlod.support.petsc import SCALAR


def checked_conditions(bcs: Iterable[DirichletBC] | None, V: FunctionSpace) -> list[DirichletBC]:
    """Return the conditions as a list, and refuse any that is not on V."""
    given = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else None
    if given is None or not all(isinstance(bc, DirichletBC) for bc in given):
        raise SignLODError("bcs must be a list of DirichletBC, as in bcs=[bc].")
    if not all(is_same_space(bc.function_space, V) for bc in given):
        raise SignLODError(
            "A boundary condition is on another space. Define bcs on the fine space of the form a."
        )
    return given


def fixed_dofs(bcs: list[DirichletBC], V: FunctionSpace) -> np.ndarray:
    """Return which owned dofs have a Dirichlet condition."""
    fixed = np.zeros(V.dofmap.index_map.size_local, dtype=bool)
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        fixed[dofs[:owned]] = True
    return fixed


def boundary_values(bcs: list[DirichletBC], V: FunctionSpace) -> np.ndarray | None:
    """Return the present Dirichlet data on the owned dofs, or None if all of it is zero."""
    values = np.zeros(V.dofmap.index_map.size_local, dtype=SCALAR)
    for bc in bcs:
        bc.set(values)
    if not V.mesh.comm.allreduce(int(values.any())):
        return None
    with on_all_ranks(V.mesh.comm):
        if not np.isfinite(values).all():
            raise SignLODError("The Dirichlet data is NaN or infinite somewhere. Check bcs.")
    return values
