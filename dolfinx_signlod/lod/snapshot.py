"""Noticing that the user has changed the mesh or the data of the form since a space was built.

This runs before every solve, so it uses plain checksums of whole arrays. `cells.changes` tells an
update where the data has changed, which costs more.
"""

import zlib

import numpy as np

from dolfinx_signlod.base import SignLODError, warn
from dolfinx_signlod.equation.equation import Diffusion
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
        """Raise an error if they have."""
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
