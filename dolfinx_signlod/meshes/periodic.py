"""The periodic fine space, in which each dof on the seam is one with its images.

It is a DOLFINx space on the user's mesh, with a dofmap of its own. So assembly, aggregates and
patches wrap around without knowing of the lattice. Only loads, Dirichlet data and results have to
pass between the two spaces.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.fem import FunctionSpace

from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.meshes.lattice import Lattice
from dolfinx_signlod.meshes.seam import find_seam, mismatch
from dolfinx_signlod.support.internals import distributed_space
from dolfinx_signlod.support.parallel import gather_columns


class Periodicity(NamedTuple):
    """A periodic space, and its relation to the space that the user's forms are on."""

    lattice: Lattice
    space: FunctionSpace
    user_space: FunctionSpace
    glued_dofs: np.ndarray  # for each local dof of `user_space`, the local dof of `space`
    x: np.ndarray  # for each local dof of `space`, the first of its points in sweep order
    on_seam: np.ndarray  # which local dofs of `space` have several points


class _SeamDofs(NamedTuple):
    """The dofs of the user's space on the seam. The same on all ranks."""

    numbers: np.ndarray  # global and ascending
    masters: np.ndarray  # the number of the image that stands for each, which may be its own
    x: np.ndarray  # the point of that image


def glue(V: FunctionSpace, lattice: Lattice) -> Periodicity:
    """Return the functions of V that repeat with a lattice, as a space. Collective."""
    comm = V.mesh.comm
    x = geometry.dof_coordinates(V)
    numbers = geometry.global_dofs(V)
    seam = _seam_dofs(V, lattice, numbers, x)

    # A dof takes the number of its master, and the gaps that this leaves are closed.
    on_seam = np.isin(numbers, seam.numbers)
    positions = seam.numbers.searchsorted(numbers[on_seam])
    numbers[on_seam] = seam.masters[positions]
    x[on_seam] = seam.x[positions]
    dropped = seam.numbers[seam.numbers != seam.masters]
    numbers -= dropped.searchsorted(numbers)
    starts = np.cumsum([0, *comm.allgather(V.dofmap.index_map.size_local)])
    starts -= dropped.searchsorted(starts)

    start, end = starts[comm.rank : comm.rank + 2]
    is_ghost = (numbers < start) | (numbers >= end)
    ghosts, ghost_positions = np.unique(numbers[is_ghost], return_inverse=True)
    glued_dofs = numbers - start
    glued_dofs[is_ghost] = end - start + ghost_positions
    owners = starts.searchsorted(ghosts, side="right") - 1
    space = distributed_space(V, glued_dofs[V.dofmap.list], end - start, ghosts, owners)

    one_image = np.unique(glued_dofs, return_index=True)[1]
    return Periodicity(lattice, space, V, glued_dofs, x[one_image], on_seam[one_image])


def _seam_dofs(V: FunctionSpace, lattice: Lattice, numbers: np.ndarray, x: np.ndarray) -> _SeamDofs:
    """Match the dofs on the seam, given the global number and the point of each local dof."""
    dim = V.mesh.topology.dim
    seam = find_seam(V.mesh, lattice)
    dofs = fem.locate_dofs_topological(V, dim - 1, seam.facets, remote=False)
    numbers, x = gather_columns(V.mesh.comm, (numbers[dofs], x[dofs]))
    numbers, distinct = np.unique(numbers, return_index=True)
    x = x[distinct]

    classes = lattice.classes(x, seam.tolerance)
    is_alone = np.bincount(classes)[classes] == 1
    if is_alone.any():
        raise mismatch(x[is_alone.argmax()], dim)
    order = np.argsort(x @ geometry.SWEEP)
    first_of_class = order[np.unique(classes[order], return_index=True)[1]]
    masters = first_of_class[classes]
    return _SeamDofs(numbers, numbers[masters], x[masters])
