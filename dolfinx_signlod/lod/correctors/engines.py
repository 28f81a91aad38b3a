"""The two engines that solve the corrector problems, and the plan that says how a space uses one.

Both give the same correctors. "submesh" follows the paper literally and serves as a check, and
"condensed" is fast.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import scipy.sparse as sp

from dolfinx_signlod.base import Options, phase
from dolfinx_signlod.lod.cells.loops import with_bar
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.correctors import condensed, submesh
from dolfinx_signlod.lod.correctors.problem import Corrector, CorrectorProblem

#: Each function solves this rank's problems, which come grouped by key. It is collective.
ENGINES = {"condensed": condensed.solve_patches, "submesh": submesh.solve_patches}


@dataclass(frozen=True, eq=False)
class Plan:
    """The patches on which the correctors are solved, and the options for solving them."""

    layers: int  # m
    mirror: sp.csr_array | None  # for symmetric patches, from `mirror_matrix`
    patches: sp.csr_array  # row K lists the coarse cells of the patch of K
    engine: str
    petsc_options: Options
    progress: bool | None  # the user's argument

    @property
    def is_literal(self) -> bool:
        """Whether each patch is solved from scratch, with neither condensation nor reuse."""
        return self.engine == "submesh"

    @phase("patches")
    def solve(
        self, matrices: CellMatrices, problems: Sequence[CorrectorProblem]
    ) -> dict[int, Corrector]:
        """Solve this rank's problems, and return the correctors by centre cell. Collective."""
        ordered = _grouped(problems)
        shown = with_bar(matrices.comm, self.progress, "correctors", ordered, len(ordered))
        correctors = ENGINES[self.engine](matrices, shown, self.petsc_options)
        centres = [problem.centre for problem in ordered]
        return dict(zip(centres, correctors, strict=True))


def _grouped(problems: Iterable[CorrectorProblem]) -> list[CorrectorProblem]:
    """Group the problems by their sparsity pattern, and within each group by their matrix.

    Otherwise they keep their order, so that a patch finds most of its blocks in the CPU cache.
    """
    by_pattern: dict[bytes, dict[bytes, list[CorrectorProblem]]] = {}
    for problem in problems:
        by_matrix = by_pattern.setdefault(problem.key.pattern, {})
        by_matrix.setdefault(problem.key.matrix, []).append(problem)
    groups = (group for by_matrix in by_pattern.values() for group in by_matrix.values())
    return [problem for group in groups for problem in group]
