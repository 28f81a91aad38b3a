"""Solving for one load in a space: source correctors where it needs them, and its check.

The paper's estimate (5.4) is for a load in L², and grows with H ‖f‖. A rough or concentrated load
needs source correctors as well, which cost a patch problem for each cell. So a solve goes like
this:

1. Solve the coarse problem (5.3), with source correctors for terms on facets, edges and points.
2. Compute the cheap indicators of `accuracy.roughness`.
3. Predict the error from the last load that had an estimate, if that one passed with room, or
failed and is much like this one. Otherwise estimate it, which costs more than the solve.
4. If the error is too large and the roughness explains it, correct the rough cells and solve again.
5. Warn if the error is still too large.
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
from dolfinx_signlod.cells.dirichlet import is_same_data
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
#: An error up to this multiple of that of a smooth load is the space's, and not the load's.
_USUAL_SPREAD = 1.5
#: A load with this error has failed so clearly that one which is alike fails too.
_CLEAR_FAILURE = 1.3 * verdict.LIMIT
#: Two loads are alike if their indicators agree to these tolerances.
_ALIKE_RTOL = 0.1
_ALIKE_ATOL = 1e-3
#: The error of the roughest loads is up to this many times their indicator.
_ROUGH_FACTOR = 2
#: Roughness explains an error if its indicator is this share of it. An indefinite form can amplify
#: the response to a load, so a small share is enough.
_EXPLAINING_SHARE = 1 / 16
#: An error above this asks for no larger indicator.
_LARGEST_TO_EXPLAIN = 0.2
#: The cells without source correctors may leave the acceptable error, divided by this.
_MARGIN = 3


class _Estimated(NamedTuple):
    """The last load whose error was estimated, and that got no correctors for its roughness."""

    error: float
    indicators: Indicators
    method: str
    g: np.ndarray | None


class OnlineSolver:
    """Solves the loads of one space. All methods are collective."""

    def __init__(self, space: CheckedSpace, adapts: bool) -> None:
        """Prepare the solves in a space. If it `adapts`, rough loads get correctors by default."""
        self._space = space
        self._matrices = space.matrices
        self._adapts = adapts
        self._offsets = Offsets(space.matrices)
        self._roughness = Roughness(space)
        self._last: _Estimated | None = None
        self._just_warned = not verdict.passes(space)  # then the first load need not warn again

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
        if source_correctors is None:
            source = surface_part(self._matrices, load, data.f)
        else:
            source = data.f if source_correctors else None
        field = self._space.coarse_problem.solve(data.f, data.g, method, source)
        corrected = bool(source_correctors)
        if rtol is not None:
            field, steps = iterate(self._fine_solver, data.f, field, rtol)
            return self._solution(data, field, corrected, steps)

        uncorrected = data.f if source is None else data.f - source
        indicators = self._roughness.indicators(uncorrected, field.y)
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
        return float(np.clip(_USUAL_SPREAD * usual, _WORTH_CORRECTING, verdict.LIMIT))

    @cached_property
    def _fine_solver(self) -> FineSolver:
        return fine_solver(self._space.coarse_problem)

    def _estimate(self, data: Data, field: Field) -> float:
        space = self._space
        return estimate_error(space.coarse_problem, space.norm, data.f, field.by_cell())

    def _predict(self, data: Data, method: str, indicators: Indicators) -> float | None:
        """Return the error that the last estimate suggests for a load; None if it needs its own."""
        last = self._last
        if last is None or last.method != method:
            return None
        if not is_same_data(self._matrices.comm, data.g, last.g):
            return None
        before = last.indicators
        if last.error > _CLEAR_FAILURE:
            is_alike = np.allclose(
                [indicators.total, indicators.rough],
                [before.total, before.rough],
                rtol=_ALIKE_RTOL,
                atol=_ALIKE_ATOL,
            )
            if is_alike and not self._is_to_blame(indicators, last.error):
                return last.error
            return None

        # To the last error, add what the indicators have grown by.
        from_smooth = last.error + max(0, indicators.total - before.total)
        from_rough = _ROUGH_FACTOR * max(0, indicators.rough**2 - before.rough**2) ** 0.5
        error = float(np.hypot(max(from_smooth, self._trial_error), from_rough))
        if error < self._acceptable and indicators.rough < _ROUGHEST_UNCHECKED:
            return error
        return None

    @cached_property
    def _trial_error(self) -> float:
        """The error for the trial load, which excites the modes that a symmetric load misses."""
        space = self._space
        return space.error or trial_error(space.coarse_problem, space.norm)

    def _is_to_blame(self, indicators: Indicators, error: float) -> bool:
        """Tell whether source correctors are due: the roughness of a load explains its error.

        The paper's method on a smooth load is left as it is, unless a strong reaction term gives
        even that a boundary layer.
        """
        if not self._adapts or error < self._acceptable:
            return False
        indicator = indicators.total if self._offsets.absorbs else indicators.rough
        return indicator > _EXPLAINING_SHARE * min(error, _LARGEST_TO_EXPLAIN)

    def _correct(
        self, data: Data, method: str, source: np.ndarray | None, indicators: np.ndarray
    ) -> tuple[Field, float]:
        """Give source correctors to the roughest cells, or to all if that is not enough."""
        matrices = self._matrices
        marked = largest_cells(indicators, self._acceptable / _MARGIN)
        while True:
            on_marked = matrices.layout.repeat(marked[matrices.partition.own_cells])
            own_source = np.where(on_marked, data.f, 0 if source is None else source)
            field = self._space.coarse_problem.solve(data.f, data.g, method, own_source)
            error = self._estimate(data, field)
            if error < self._acceptable or not indicators[~marked].any():
                return field, error
            marked[:] = True
