"""A fine function, as the coarse problem returns it.

It is held as its coarse values. The fine values cost a pass over all cells, so they are formed only
when they are asked for.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_signlod.correctors.basis import CorrectedBasis


@dataclass(frozen=True, eq=False)
class Field:
    """The function (1 - Q_m) P y + rest."""

    basis: CorrectedBasis
    y: np.ndarray  # the values of all coarse dofs
    rest: np.ndarray | None = None  # by cell: boundary and source correctors

    def by_cell(self, offset: np.ndarray | None = None) -> np.ndarray:
        """Return the fine values by cell, plus an `offset` with a value for each coarse cell."""
        if offset is None:
            return self._values
        matrices = self.basis.matrices
        return self._values + matrices.layout.repeat(offset[matrices.partition.own_cells])

    @cached_property
    def _values(self) -> np.ndarray:
        u = self.basis.extend(self.y)
        return u if self.rest is None else u + self.rest

    def plus(self, u: np.ndarray) -> "Field":
        """Return this function plus one by cell."""
        return Field(self.basis, self.y, u if self.rest is None else self.rest + u)
