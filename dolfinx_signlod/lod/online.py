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

What `LODSpace.solve` returns. The fine field and the residual are computed on first use.

The load and the Dirichlet data as a space solves for them: without the solution's constant.

This applies `solving.offset` and `solving.mean_zero` to vectors by cell.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.fem import Function

from dolfinx_signlod.base import ragged
from dolfinx_signlod.base.petsc import SCALAR
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.dirichlet import is_same_data
from dolfinx_signlod.equation.null_space import ConstantLoad, MeanZero, take_out_constant
from dolfinx_signlod.equation.parts import significant
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.estimate import estimate_error
from dolfinx_signlod.lod.check.roughness import Indicators, Roughness, largest_cells, surface_part
from dolfinx_signlod.lod.check.trial import (
    LIMIT,
    CheckedSpace,
    passes,
    trial_error,
    warn_of_solution,
)
from dolfinx_signlod.lod.coarse_problem import Field
from dolfinx_signlod.lod.iteration import fine_solver, iterate

#: From this error on a rough load gets source correctors, if the space itself does much better.
_WORTH_CORRECTING = 0.05
#: A rougher load than this is always estimated, since its indicators may be sharp.
_ROUGHEST_UNCHECKED = 0.045
#: An error up to this multiple of that of a smooth load is the space's, and not the load's.
_USUAL_SPREAD = 1.5
#: A load with this error has failed so clearly that one which is alike fails too.
_CLEAR_FAILURE = 1.3 * LIMIT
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


class Data(NamedTuple):
    """The data of the problem for u - c."""

    f: np.ndarray  # by cell
    g: np.ndarray | None  # on the owned dofs; None if it is zero
    offset: np.ndarray | None  # c on each coarse cell; None if it is zero


class Offsets:
    """Finds c for the loads of one problem. All methods are collective."""

    def __init__(self, matrices: CellMatrices) -> None:
        self._matrices = matrices
        self._layout = matrices.layout

    def take_out(self, f: np.ndarray, g: np.ndarray | None) -> Data:
        """Return a load by cell and Dirichlet data on the owned dofs without their constant."""
        matrices = self._matrices
        layout = self._layout
        if matrices.undetermined.any():
            f = self._mean_zero.compatible(f)
        if g is None and not matrices.floating.any():
            return Data(f, None, None)
        g_by_cell = np.zeros(layout.size, SCALAR) if g is None else layout.by_cell(g)
        shifted = take_out_constant(matrices.parts, self._constant_load, layout.fixed, f, g_by_cell)
        if not shifted.c.any():
            return Data(f, g, None)
        has_data = matrices.comm.allreduce(int(shifted.g.any()))
        shifted_g = layout.function_on_fine(shifted.g) if has_data else None
        return Data(shifted.f, shifted_g, shifted.c[matrices.partition.parts])

    def with_mean_zero(self, data: Data, field: Field) -> Data:
        """Return the data with the c that gives a field the mean zero, where c is undetermined."""
        if not self._matrices.undetermined.any():
            return data
        means = self._mean_zero.means(field.by_cell())[self._matrices.partition.parts]
        return data._replace(offset=-means if data.offset is None else data.offset - means)

    @cached_property
    def absorbs(self) -> bool:
        """Whether a reaction term κ u, with the sign of σ, has κH²/σ of about 1 or more.

        Then even a smooth load has boundary layers that are narrower than a coarse cell. κ is read
        off the matrices: at an inner dof, A1 times the diagonal of A is about κh²/(16σ) times the
        squared row size Σ_j |a_ij|.
        """
        matrices = self._matrices
        layout = self._layout
        inner = ~ragged.join([cell.skeleton for cell in matrices.cells], bool)
        products = (self._constant_load.values * matrices.A.diagonal()).real
        reaction = layout.sum_per_cell(products * inner)
        diffusion = layout.sum_per_cell(self._row_sizes**2)
        H_over_h = matrices.partition.dofs_a_side[matrices.partition.own_cells]
        strong = 16 * reaction * H_over_h**2 > diffusion
        return matrices.comm.allreduce(int(strong.any())) > 0

    @cached_property
    def _mean_zero(self) -> MeanZero:
        matrices = self._matrices
        return MeanZero(matrices.fine, matrices.parts, matrices.undetermined, matrices.unit_load)

    @cached_property
    def _row_sizes(self) -> np.ndarray:
        return ragged.join(self._matrices.per_cell(Cell.row_sizes), float)

    @cached_property
    def _constant_load(self) -> ConstantLoad:
        """A1, shared out like a load."""
        layout = self._layout
        row_sums = self._matrices.A.apply(np.ones(layout.size))
        A1 = layout.sum(significant(row_sums, self._row_sizes)) / layout.multiplicity
        return ConstantLoad(A1, layout.sum(self._row_sizes).real * (A1 != 0))


class Solution:
    """The solution for one load. It stays as it is when its space is updated.

    Attributes:
        u_coarse (dolfinx.fem.Function): The macroscopic part u_H: a P1 function on the coarse
            mesh, or without one the means of `u` over the aggregates, in DG0 on the fine mesh.
        iterations (int): The Krylov steps and back-substitutions of the fine solve; 0
            without `rtol`.
    """

    def __init__(
        self,
        space: CheckedSpace,
        data: Data,
        field: Field,
        corrected: bool,
        steps: int | None = None,
    ) -> None:
        self._space = space
        self._data = data
        self._field = field
        self._corrected = corrected
        self._iterated = steps is not None
        self.u_coarse: Function = space.coarse_problem.coarse_function(field, data.offset)
        self.iterations = steps or 0

    @cached_property
    def u(self) -> Function:
        """The fine field, in the space of the form. First use is collective.

        It is the sum of (1 - Q_m) u_H from equation (5.3), the corrected extension of the Dirichlet
        data, and the source correctors of the load, if it got any. With `rtol` it is the fine FEM
        solution.
        """
        return self._space.matrices.function(self._field.by_cell(self._data.offset))

    @cached_property
    def residual(self) -> float:
        """The relative residual ‖b - A u‖ / ‖b‖. First use is collective.

        The norm is the dual of the energy norm, the root of `∫ |σ| ∇u·∇u`. So this is about the
        relative error in that norm, unless the problem is nearly singular. If a reaction term makes
        u smaller than b, it is relative to u. A constant in the solution does not count. A large
        residual gives an `AccuracyWarning` if the error is large too.
        """
        space = self._space
        u = self._field.by_cell()
        residual = space.norm.measure(self._data.f, u)
        if not residual < LIMIT:
            error = estimate_error(space.coarse_problem, space.norm, self._data.f, u)
            if not error < LIMIT:
                finding = f"its relative residual is {residual:.2g}"
                warn_of_solution(space, finding, self._corrected, self._iterated)
        return residual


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
        self._just_warned = not passes(space)  # then the first load need not warn again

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
        if not error < LIMIT and not self._just_warned:
            finding = f"its relative error is about {error:.2g}"
            warn_of_solution(self._space, finding, corrected, iterated=False)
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
        return float(np.clip(_USUAL_SPREAD * usual, _WORTH_CORRECTING, LIMIT))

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
