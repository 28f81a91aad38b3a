"""The result of a sweep: the fields of all values, as combinations of a few vectors."""

from typing import NamedTuple

import numpy as np


class Fields(NamedTuple):
    """The field for the i-th value is `coefficients[i] @ vectors`, at the owned dofs."""

    vectors: np.ndarray
    coefficients: np.ndarray

    def of(self, indices: np.ndarray | int) -> np.ndarray:
        """Return the field for a value, or the fields for several."""
        return self.coefficients[indices] @ self.vectors

    def replacing(self, fields: dict[int, np.ndarray]) -> "Fields":
        """Return these fields with others for some values."""
        if not fields:
            return self
        coefficients = np.pad(self.coefficients, [(0, 0), (0, len(fields))])
        coefficients[list(fields)] = 0
        coefficients[list(fields), len(self.vectors) + np.arange(len(fields))] = 1
        return Fields(np.vstack([self.vectors, *fields.values()]), coefficients)
