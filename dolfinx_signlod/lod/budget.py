"""How much work the search for a good space may take.

The limit is a multiple of the work for the first space that is tried. The work is counted and not
timed, so the search makes the same choices on every machine and on any number of ranks.

Take a space with N coarse dofs in d dimensions. If the patch of K has n_K unknowns, and the lifts
of f_K coarse dofs reach it, the work is about

    Σ_K n_K^1.5 + 0.58 Σ_K f_K² + 0.0045 s³ + the passes over all cells,    s^d = N^(d-1) mean(f_K).

The first term is for the corrector problems, and the second for assembling the coarse matrix. The
third is for factorizing that matrix, whose largest separator has about s dofs. The factors are
fitted to measured times in 2D and 3D, and predict their ratios to about 20 %.
"""

import numpy as np

from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.correctors import cost
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.correctors.engines import Plan

#: The whole search may take this many times the work of its first space.
_MOST = 5.3
#: Mixing the paper's operators stops at this multiple, which leaves the rest for moments. The named
#: operators and the first step of moments are tried whatever they cost.
_MOST_FOR_OPERATORS = 3.5

_PER_COARSE_ENTRY = 0.58
_PER_SEPARATOR_CUBED = 0.0045
_PER_COARSE_CELL = 10_000
#: For the passes over the fine mesh. The first space takes them twice, since it also assembles.
_PER_FINE_CELL = 38
_PER_SPACE = 900_000


class Budget:
    """The work of one search so far. It is the same on all ranks."""

    def __init__(self) -> None:
        self._first = 0.0
        self._spent = 0.0
        self._solved: set[tuple[int, bytes]] = set()  # coarse cells, with their correctors' keys

    @property
    def allows_operator(self) -> bool:
        """Whether another round of mixing the paper's operators may be begun."""
        return self._spent <= _MOST_FOR_OPERATORS * self._first

    def allows(self, constraints: Constraints, plan: Plan) -> bool:
        """Tell whether a space, all of whose correctors are new, stays within the limit."""
        work = _passes(constraints) + _work(constraints, plan, is_new=True)
        return self._spent + work <= _MOST * self._first

    def charge(self, basis: CorrectedBasis) -> None:
        """Add the work for a basis. A corrector that its cell has had before costs nothing."""
        correctors = list(enumerate(basis.correctors.keys))
        is_new = np.array([corrector not in self._solved for corrector in correctors])
        self._solved.update(correctors)
        self._spent += _passes(basis.constraints) + _work(basis.constraints, basis.plan, is_new)
        if not self._first:
            self._spent += _passes(basis.constraints)
            self._first = self._spent


def _passes(constraints: Constraints) -> float:
    partition = constraints.matrices.partition
    return _PER_SPACE + _PER_FINE_CELL * max(partition.children.sum(), partition.fine.size)


def _work(constraints: Constraints, plan: Plan, is_new: np.ndarray | bool) -> float:
    """Return the three terms of the formula. The first counts only the new correctors."""
    unknowns = cost.patch_unknowns(constraints.matrices.partition, plan.patches)
    reaching = np.diff((plan.patches.astype(bool) @ constraints.lift.columns).indptr)
    of_patches = cost.patch_work(unknowns) + _PER_COARSE_CELL
    dim = constraints.matrices.fine.dim
    separator = (constraints.size ** (dim - 1) * reaching.mean()) ** (1 / dim)
    of_coarse = _PER_COARSE_ENTRY * np.sum(reaching**2.0) + _PER_SEPARATOR_CUBED * separator**3
    return np.sum(of_patches * is_new) + of_coarse
