"""The result of a sweep: the fields of all values, as combinations of a few vectors."""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.meshes.fine import FineSpace


class Fields(NamedTuple):
    """The field for the i-th value is `coefficients[i] @ vectors`, at the owned dofs."""

    vectors: np.ndarray
    coefficients: np.ndarray

    def of(self, indices: np.ndarray | int) -> np.ndarray:
        """Return the field for a value, or the fields for several."""
        return self.coefficients[indices] @ self.vectors

    def conjugate(self) -> "Fields":
        """Return the complex conjugates of the fields."""
        return Fields(self.vectors.conj(), self.coefficients.conj())

    def unfolded(self, fine: FineSpace) -> "Fields":
        """Return the fields at the owned dofs of the user's space. Collective."""
        if fine.periodicity is None:
            return self
        return Fields(np.array([fine.unfold(vector) for vector in self.vectors]), self.coefficients)

    def replacing(self, fields: dict[int, np.ndarray]) -> "Fields":
        """Return these fields with others for some values."""
        if not fields:
            return self
        coefficients = np.pad(self.coefficients, [(0, 0), (0, len(fields))])
        coefficients[list(fields)] = 0
        coefficients[list(fields), len(self.vectors) + np.arange(len(fields))] = 1
        return Fields(np.vstack([self.vectors, *fields.values()]), coefficients)
