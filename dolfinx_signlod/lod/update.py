"""Noticing that the user has changed the mesh or the form, and bringing a space up to date.

A `Snapshot` is compared before every solve, so it uses plain checksums of whole arrays.
`cells.changes` tells an update where the data has changed, which costs more.
"""

import zlib
from numbers import Real

import numpy as np
import ufl

from dolfinx_signlod.base import SignLODError, on_all_ranks, require_same, warn
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.equation.reader import read_diffusion
from dolfinx_signlod.lod.check.checked_space import CheckedSpace
from dolfinx_signlod.lod.construction import build_space
from dolfinx_signlod.lod.request import Request
from dolfinx_signlod.lod.storage.loading import LOST_FUNCTION
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh


class Snapshot:
    """Checksums of the nodes of the meshes and of the form's data. All methods are collective."""

    def __init__(self, equation: Diffusion, coarse: CoarseMesh | None) -> None:
        self._comm = equation.fine.comm
        self._form = equation.form.form
        self._meshes = [equation.fine.V.mesh, *([coarse.mesh] if coarse else [])]
        self._nodes = self._node_checksums()
        self._data = self._data_checksums()

    def has_moved(self) -> bool:
        """Tell whether the nodes of a mesh have moved."""
        return bool(self._comm.allreduce(self._node_checksums() != self._nodes))

    def refuse_moved_mesh(self) -> None:
        """Raise an error if the nodes of a mesh have moved."""
        if self.has_moved():
            raise SignLODError(
                "The nodes of the mesh have moved since the space was built. Call update(a) first."
            )

    def warn_of_changed_data(self) -> None:
        """Warn if a Constant or a Function in the form has other values now."""
        if self._comm.allreduce(self._data_checksums() != self._data):
            warn(
                "A coefficient of a has changed since the space was built, and this solves the "
                "earlier problem. Call update(a) first."
            )

    def _node_checksums(self) -> list[int]:
        return [zlib.crc32(mesh.geometry.x) for mesh in self._meshes]

    def _data_checksums(self) -> list[int]:
        constants = [np.asarray(constant.value).tobytes() for constant in self._form.constants()]
        functions = [function.x.array for function in self._form.coefficients()]
        return [zlib.crc32(values) for values in constants + functions]


def update_space(
    before: CheckedSpace, request: Request, a: ufl.Form, tolerance: float, has_moved: bool
) -> tuple[Request, CheckedSpace]:
    """Return the request and the space for a new form, as `LODSpace.update`. Collective."""
    equation = before.matrices.equation
    fine = equation.fine
    with on_all_ranks(fine.comm):
        if not (isinstance(tolerance, Real) and 0 <= tolerance < np.inf):
            raise SignLODError(f"tolerance must be a number of at least 0, not {tolerance!r}.")
    require_same(fine.comm, tolerance, "tolerance")
    if request.interpolation == LOST_FUNCTION:
        raise SignLODError(
            "This space was saved with a function as its interpolation operator, which a file "
            "cannot hold, so it cannot be updated. Build a new LODSpace."
        )
    forms.check_spaces([forms.function_space(a)], fine.user_space, "The form for update")
    if not has_moved:
        return request, build_space(equation.with_form(a), request, before, tolerance)
    equation = read_diffusion(a, equation.bcs, fine.lattice.vectors if fine.lattice else None)
    request = request.checked(equation.fine, request.coarse.mesh if request.coarse else None)
    return request, build_space(equation, request)


def count_changed(before: CheckedSpace, after: CheckedSpace) -> int:
    """Return the number of coarse cells whose corrector has changed."""
    keys = after.basis.correctors.keys
    if after.matrices.partition is not before.matrices.partition:
        return len(keys)
    return sum(new != old for new, old in zip(keys, before.basis.correctors.keys, strict=True))
