"""The user's Dirichlet conditions, as arrays over the owned fine dofs.

The set of fixed dofs determines the space, and is read once. Their values are read at each solve,
so a user can change them without an update.
"""

from collections.abc import Iterable

import numpy as np
from dolfinx.fem import DirichletBC, FunctionSpace

from dolfinx_signlod.base import SCALAR, SignLODError, internals, on_all_ranks
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.forms import check_scalar_type, check_spaces
from dolfinx_signlod.equation.geometry import describe_point, num_local_dofs, num_owned_dofs

#: The data at two periodic images may differ by this fraction of its largest value.
_PERIODIC_TOLERANCE = 1e-6


def checked_conditions(bcs: Iterable[DirichletBC] | None, V: FunctionSpace) -> list[DirichletBC]:
    """Return the conditions as a list, and refuse any that is not on V or in it. Collective."""
    with on_all_ranks(V.mesh.comm):
        if bcs is None:
            bcs = []
        given = list(bcs) if isinstance(bcs, Iterable) else None
        if given is None or not all(isinstance(bc, DirichletBC) for bc in given):
            raise SignLODError("bcs must be a list of DirichletBC, as in bcs=[bc].")
        for bc in given:
            check_scalar_type(internals.scalar_type(bc), "A boundary condition")
            dofs = bc.dof_indices()[0]
            if len(dofs) and not 0 <= dofs.min() <= dofs.max() < num_local_dofs(V):
                raise SignLODError(
                    "A boundary condition has dofs that are not in the fine space: it is on "
                    "another space. Locate the dofs on the space of a itself."
                )
    others = [bc.function_space for bc in given if not internals.lies_in(bc.function_space, V)]
    check_spaces(others, V, "A boundary condition")
    return given


def fixed_dofs(bcs: list[DirichletBC], fine: FineSpace) -> np.ndarray:
    """Return which owned dofs have a Dirichlet condition, or an image with one. Collective."""
    return fine.fold(_listed_dofs(bcs, fine.user_space)) != 0


def _listed_dofs(bcs: list[DirichletBC], V: FunctionSpace) -> np.ndarray:
    """Mark the owned dofs of the user's space that the conditions list, in any order."""
    listed = np.zeros(num_local_dofs(V), dtype=bool)
    for bc in bcs:
        listed[bc.dof_indices()[0]] = True
    return listed[: num_owned_dofs(V)]


def boundary_values(bcs: list[DirichletBC], fine: FineSpace) -> np.ndarray:
    """Return the present Dirichlet data on the owned dofs. Collective."""
    V = fine.user_space
    values = np.zeros(num_local_dofs(V), dtype=SCALAR)
    for bc in bcs:
        if (dtype := internals.scalar_type(bc)) == SCALAR:
            bc.set(values)
        else:  # a condition writes only to an array of its own type
            own = np.zeros(len(values), dtype)
            bc.set(own)
            dofs = bc.dof_indices()[0]
            values[dofs] = own[dofs]
    values = values[: num_owned_dofs(V)]
    with on_all_ranks(V.mesh.comm):
        if not np.isfinite(values).all():
            raise SignLODError("The Dirichlet data is NaN or infinite somewhere. Check bcs.")
    if fine.periodicity is None:
        return values
    return _periodic_values(fine, values, _listed_dofs(bcs, V))


def _periodic_values(fine: FineSpace, values: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Return data of the user's space in the periodic one. Refuses images with other values."""
    means = fine.fold(values) / np.maximum(fine.fold(listed), 1)
    check_periodic(fine, values, fine.fold(np.abs(values - fine.unfold(means)) * listed))
    return means


def check_periodic(fine: FineSpace, values: np.ndarray, deviations: np.ndarray) -> None:
    """Refuse data that deviates from a periodic function, at the owned dofs. Collective."""
    largest = max(fine.comm.allgather(np.abs(values).max(initial=0)))
    with on_all_ranks(fine.comm):
        if (differs := deviations > _PERIODIC_TOLERANCE * largest).any():
            raise SignLODError(
                f"The Dirichlet data at {describe_point(fine.x[differs.argmax()], fine.dim)} "
                "differs from that at its periodic image. Give periodic data, and put an applied "
                "field or a Bloch phase into the forms."
            )
