"""The engines, and the settings with which patch problems are solved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from tqdm import tqdm

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.correctors import blocks, condensed, submesh
from dolfinx_signlod.correctors.halo import Halo
from dolfinx_signlod.correctors.saddle import Corrector, PatchSolver, Task
from dolfinx_signlod.support.errors import SignLODError
from dolfinx_signlod.support.petsc import Options


class Engine(NamedTuple):
    """A way to solve the corrector problems."""

    make_block: Callable[[Cell, np.ndarray, int, np.ndarray], blocks.Block]
    solve_patches: PatchSolver
    reuses: bool  # whether identical patches are solved once


ENGINES = {
    "condensed": Engine(blocks.condense, condensed.solve_patches, reuses=True),
    "submesh": Engine(blocks.keep_whole, submesh.solve_patches, reuses=False),
}


def check_engine(name: object) -> None:
    """Refuse an unknown engine."""
    if not isinstance(name, str) or name not in ENGINES:
        raise SignLODError(f"engine must be one of {list(ENGINES)}, not {name!r}.")


@dataclass(frozen=True, eq=False)
class Plan:
    """On which patches the correctors are solved, and how."""

    patches: sp.csr_array
    engine_name: str
    petsc_options: Options
    progress: bool | None  # None: if at a terminal

    @property
    def engine(self) -> Engine:
        """The engine."""
        return ENGINES[self.engine_name]

    def solve(self, halo: Halo, tasks: Sequence[Task]) -> dict[int, Corrector]:
        """Solve this rank's tasks, and return the correctors by centre cell. Collective."""
        ordered = sorted(tasks, key=lambda task: task.key)
        comm = halo.problem.comm
        hidden = True if comm.rank else None if self.progress is None else not self.progress
        label = "correctors" if comm.size == 1 else "correctors on rank 0"
        with tqdm(ordered, label, unit="patch", disable=hidden) as shown:
            correctors = self.engine.solve_patches(halo, shown, self.petsc_options)
        return {task.centre: c for task, c in zip(ordered, correctors, strict=True)}
