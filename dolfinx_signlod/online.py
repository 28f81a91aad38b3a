"""Solving for one load in a space: source correctors where it needs them, and its check.

Every load gets the cheap indicators of `accuracy.roughness`. The costlier estimate of its error is
spared if the last load that had one tells enough: by having passed with room, or by having failed
and being much like this one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_signlod.accuracy import verdict
from dolfinx_signlod.accuracy.error import estimate_error
from dolfinx_signlod.accuracy.roughness import Indicators, Roughness, largest_cells
from dolfinx_signlod.accuracy.trial import CheckedSpace, trial_error
from dolfinx_signlod.cells import forms
from dolfinx_signlod.solution import Solution
from dolfinx_signlod.solving.data import Data, Offsets
from dolfinx_signlod.solving.field import Field
from dolfinx_signlod.solving.fine_solver import FineSolver
from dolfinx_signlod.solving.iteration import fine_solver, iterate
from dolfinx_signlod.solving.surface import surface_part

#: From this error on a rough load gets source correctors, if the space itself does much better.
_WORTH_CORRECTING = 0.05
#: A rougher load than this is always estimated, since its indicators may be sharp.
_ROUGHEST_UNCHECKED = 0.045


class _Estimated(NamedTuple):
    """The last load whose error was estimated, and that got no correctors for its roughness."""

    error: float
    indicators: Indicators
    method: str
    g: np.ndarray | None


class OnlineSolver:
    """Solves the loads of one space. All methods are collective."""

    def __init__(self, space: CheckedSpace, adapts: bool) -> None:
        """`adapts`: whether rough loads get source correctors by default."""
        self._space = space
        self._matrices = space.matrices
        self._adapts = adapts
        self._offsets = Offsets(space.matrices)
        self._roughness = Roughness(space)
        self._last: _Estimated | None = None
        self._just_warned = not verdict.passes(space)

    def solve(
        self,
        load: fem.Form,
        g: np.ndarray | None,
        method: str,
        rtol: float | None,
        source_correctors: bool | None,
    ) -> Solution:
        """Solve for a compiled load and Dirichlet data on the owned dofs, as `LODSpace.solve`."""
        f = self._matrices.layout.load_by_cell(forms.assemble_load(load, self._matrices.fine))
        data = self._offsets.take_out(f, g)
        source = data.f if source_correctors else None
        if source_correctors is None:
            source = surface_part(self._matrices, load, data.f)
        field = self._space.coarse_problem.solve(data.f, data.g, method, source)
        corrected = bool(source_correctors)
        if rtol is not None:
            field, steps = iterate(self._fine_solver, data.f, field, rtol)
            return self._solution(data, field, corrected, steps)

        indicators = self._roughness.indicators(_without(data.f, source), field.y)
        error = None if corrected else self._predict(data, method, indicators)
        if error is None:
            error = self._estimate(data, field)
            if source_correctors is None and self._is_to_blame(indicators, error):
                field, error = self._correct(data, method, source, indicators.of_cells)
                corrected = True
            elif not corrected:
                self._last = _Estimated(error, indicators, method, data.g)
        if not error < verdict.LIMIT and not self._just_warned:
            finding = f"its relative error is about {error:.2g}"
            verdict.warn_of_solution(self._space, finding, corrected, iterated=False)
        self._just_warned = False
        return self._solution(data, field, corrected)

    def _solution(
        self, data: Data, field: Field, corrected: bool, steps: int | None = None
    ) -> Solution:
        data = self._offsets.with_mean_zero(data, field)
        return Solution(self._space, data, field, corrected, steps)

    @cached_property
    def _acceptable(self) -> float:
        """The error that is left as it is. For I_H even a smooth load has one of about H."""
        partition = self._matrices.partition
        expected = partition.coarse_mesh.relative_mesh_size if partition.nested else 0.0
        usual = max(self._space.error, expected)
        return float(np.clip(1.5 * usual, _WORTH_CORRECTING, verdict.LIMIT))

    @cached_property
    def _fine_solver(self) -> FineSolver:
        return fine_solver(self._space.coarse_problem)

    def _estimate(self, data: Data, field: Field) -> float:
        space = self._space
        return estimate_error(space.coarse_problem, space.norm, data.f, field.by_cell())

    def _predict(self, data: Data, method: str, indicators: Indicators) -> float | None:
        """Return the error that the last estimate suggests for a load; None if it needs its own."""
        last = self._last
        if last is None or last.method != method or not self._is_same_data(data.g, last.g):
            return None
        before = last.indicators
        if last.error > 1.3 * verdict.LIMIT:
            is_alike = np.allclose(indicators[1:], before[1:], rtol=0.1, atol=1e-3)
            if is_alike and not self._is_to_blame(indicators, last.error):
                return last.error
            return None
        from_smooth = last.error + max(0, indicators.total - before.total)
        from_rough = 2 * max(0, indicators.rough**2 - before.rough**2) ** 0.5
        error = float(np.hypot(max(from_smooth, self._trial_error), from_rough))
        if error < self._acceptable and indicators.rough < _ROUGHEST_UNCHECKED:
            return error
        return None

    @cached_property
    def _trial_error(self) -> float:
        """The error for the trial load, which excites the modes that a symmetric load misses."""
        space = self._space
        return space.error or trial_error(space.coarse_problem, space.norm)

    def _is_same_data(self, g: np.ndarray | None, other: np.ndarray | None) -> bool:
        if g is None or other is None:
            return g is other
        return not self._matrices.comm.allreduce(int(not np.array_equal(g, other)))

    def _is_to_blame(self, indicators: Indicators, error: float) -> bool:
        """Tell whether source correctors are due: the roughness of a load explains its error.

        The paper's method on a smooth load is left as it is, unless a strong reaction term gives
        even that a boundary layer.
        """
        if not self._adapts or error < self._acceptable:
            return False
        share = indicators.total if self._offsets.absorbs else indicators.rough
        return share > min(error, 0.2) / 16

    def _correct(
        self, data: Data, method: str, source: np.ndarray | None, indicators: np.ndarray
    ) -> tuple[Field, float]:
        """Give source correctors to the roughest cells, or to all if that is not enough."""
        matrices = self._matrices
        marked = largest_cells(indicators, self._acceptable / 3)
        while True:
            on_marked = matrices.layout.repeat(marked[matrices.partition.own_cells])
            own_source = np.where(on_marked, data.f, 0 if source is None else source)
            field = self._space.coarse_problem.solve(data.f, data.g, method, own_source)
            error = self._estimate(data, field)
            if error < self._acceptable or not indicators[~marked].any():
                return field, error
            marked[:] = True


def _without(f: np.ndarray, source: np.ndarray | None) -> np.ndarray:
    return f if source is None else f - source
