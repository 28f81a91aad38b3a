"""Solving for one load in a space: source correctors where it needs them, and its check.

The paper's estimate (5.4) is for a load in L², and grows with H ‖f‖. A rough or concentrated load
needs source correctors as well, which cost a patch problem for each cell. So a solve goes like
this:

1. Solve the coarse problem (5.3), with source correctors for terms on facets, edges and points.
2. Screen the solution by its residual, which is compared with that of the space's trial load.
3. Unless that is clearly small enough, estimate the error, which costs several solves.
4. If the error is too large and the roughness explains it, correct the rough cells and solve again.
5. Warn if the error is still too large.

No step looks at an earlier load. With `rtol`, the solution of step 1 is instead the first guess of
the same `FineSolver` as that of `solve`.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from dolfinx.fem import Function

from dolfinx_signlod.base import log
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.lod.check.roughness import Roughness, largest_cells, surface_part
from dolfinx_signlod.lod.check.trial import (
    LIMIT,
    CheckedSpace,
    describe_error,
    trial_loads,
    warn_of_solution,
)
from dolfinx_signlod.lod.coarse_problem import Field

#: From this error on a rough load gets source correctors, if the space itself does much better.
_WORTH_CORRECTING = 0.05
#: An error up to this multiple of that of a smooth load is the space's, and not the load's.
_USUAL_SPREAD = 1.5
#: The error of the roughest loads is up to this many times their indicator.
_SHARPEST = 2
#: Roughness explains an error if its indicator is this share of it. An indefinite form can amplify
#: the response to a load, so a small share is enough.
_EXPLAINING_SHARE = 1 / 16
#: The cells without source correctors may leave the acceptable error, divided by this. Their
#: indicators can be too small by 2, and the space has an error of its own.
_MARGIN = 3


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
        f: np.ndarray,
        field: Field,
        offset: np.ndarray,
        corrected: bool,
        steps: int | None = None,
    ) -> None:
        """Take the load and the field without the constant `offset` of each connected part."""
        null_space = space.matrices.equation.null_space
        if null_space.undetermined.any():
            offset = offset - null_space.means(
                space.matrices.layout.function_on_fine(field.by_cell)
            )
        self._space = space
        self._f = f
        self._field = field
        self._offset = offset
        self._corrected = corrected
        self._iterated = steps is not None
        self.u_coarse: Function = space.basis.constraints.coarse_function(
            field.y, field.by_cell, offset
        )
        self.iterations = steps or 0

    def __repr__(self) -> str:
        if self._iterated:
            how = f"the fine solution, iterations={self.iterations}"
        else:
            how = "LOD with source correctors" if self._corrected else "LOD"
        return f"Solution({how}, {self._space.matrices.fine.size:,} dofs)"

    @cached_property
    def u(self) -> Function:
        """The fine field, in the space of the form. First use is collective.

        It is the sum of (1 - Q_m) u_H from equation (5.3), the corrected extension of the Dirichlet
        data, and the source correctors of the load, if it got any. With `rtol` it is the fine FEM
        solution.
        """
        matrices = self._space.matrices
        return matrices.function(self._field.by_cell + matrices.spread(self._offset))

    @cached_property
    def error(self) -> float:
        """An estimate of ‖∇(u - u_h)‖ / ‖∇u‖, for the fine solution u_h. First use is collective.

        It costs as much as several loads, and is no strict bound. It leaves out the error of the
        fine mesh, which `dolfinx_signlod.estimate_error` gives in the same norm.
        """
        return self._space.estimator.estimate(self._f, self._field.by_cell)

    @cached_property
    def residual(self) -> float:
        """The relative residual ‖b - A u‖ / ‖b‖. First use is collective.

        The norm is the dual of the energy norm, the root of `∫ |σ| ∇u·∇u`. So this is about the
        relative error in that norm, unless the problem is nearly singular. If a reaction term makes
        u smaller than b, it is relative to u. A constant in the solution does not count. A large
        residual gives an `AccuracyWarning` if the error is large too.
        """
        space = self._space
        residual = space.norm.measure(self._f, self._field.by_cell)
        if not (residual < LIMIT or self.error < LIMIT):
            finding = f"its relative residual is {residual:.2g}"
            warn_of_solution(space, finding, self._corrected, self._iterated)
        return residual


class OnlineSolver:
    """Solves the loads of one space. All methods are collective."""

    def __init__(self, space: CheckedSpace, adapts: bool) -> None:
        """Prepare the solves in a space. If it `adapts`, rough loads get correctors by default."""
        self._space = space
        self._matrices = space.matrices
        self._adapts = adapts
        self._roughness = Roughness(space)

    def solve(
        self, load: Load, method: str, rtol: float | None, source_correctors: bool | None
    ) -> Solution:
        """Solve for a load and the present Dirichlet data, as `LODSpace.solve`."""
        space = self._space
        matrices = self._matrices
        equation = matrices.equation
        shifted = equation.null_space.take_out(
            equation.assemble_load(load), equation.boundary_values()
        )
        f = matrices.layout.load_by_cell(shifted.f)
        g = shifted.g if matrices.comm.allreduce(int(shifted.g.any())) else None
        solve = partial(space.coarse_problem.solve, f, g, method)
        if source_correctors is None:
            source = surface_part(matrices, load.compiled, f)
        else:
            source = f if source_correctors else None
        field = solve(source)
        corrected = bool(source_correctors)
        if rtol is not None:
            fine_solver = space.estimator.fine_solver
            field = _iterate(fine_solver, f, field, rtol)
            return Solution(space, f, field, shifted.c, corrected, fine_solver.steps)
        solution = Solution(space, f, field, shifted.c, corrected)
        if self._is_clearly_good(f, field):
            return solution

        if source_correctors is None and self._adapts and not solution.error < self._acceptable:
            uncorrected = f if source is None else f - source
            for marked in self._cells_to_correct(uncorrected, field, solution.error):
                log(matrices.comm, f"{marked.sum()} coarse cells get source correctors.")
                on_marked = matrices.layout.repeat(marked[matrices.partition.own_cells])
                field = solve(np.where(on_marked, f, 0 if source is None else source))
                corrected = True
                solution = Solution(space, f, field, shifted.c, corrected)
                if solution.error < self._acceptable:
                    break
        if not solution.error < LIMIT:
            finding = f"its relative error is {describe_error(solution.error)}"
            warn_of_solution(space, finding, corrected, iterated=False)
        return solution

    @cached_property
    def _acceptable(self) -> float:
        """The error that is left as it is."""
        usual = max(self._space.error, self._space.basis.constraints.expected_error)
        return float(np.clip(_USUAL_SPREAD * usual, _WORTH_CORRECTING, LIMIT))

    def _is_clearly_good(self, f: np.ndarray, field: Field) -> bool:
        """Tell whether a solution needs no estimate, by the indicator ρ of its residual.

        With the trial load's error e₀ and indicator ρ₀, the error is taken to be at most

            e₀ + 2 max(0, ρ - ρ₀).

        That needs an indicator which sees the error: e₀ ≤ 2 ρ₀, which a resonance can spoil.
        And ρ must be small itself, or the harmless part of ρ₀ could hide a rough load.
        """
        if not self._space.errors[0] <= _SHARPEST * self._trial_indicator < np.inf:
            return False
        indicator = self._indicator(f, field)
        growth = max(0, indicator - self._trial_indicator)
        return indicator < LIMIT and self._space.error + _SHARPEST * growth < self._acceptable

    @cached_property
    def _trial_indicator(self) -> float:
        """The indicator for the trial load, which excites all modes."""
        space = self._space
        return self._indicator(trial_loads(space.basis.constraints)[0], space.trial_solution)

    def _indicator(self, f: np.ndarray, field: Field) -> float:
        """Return √(Σ η_K²) of the residual, relative to ‖∇u‖, and raised for an anisotropic σ."""
        residual = self._roughness.of_residual(f, field.by_cell)
        size = self._roughness.gradient_norm(field.y)
        return self._space.estimator.blindness * residual / size if size else np.inf

    def _cells_to_correct(self, f: np.ndarray, field: Field, error: float) -> Iterator[np.ndarray]:
        """Yield the mask of the roughest cells, and then that of all, if a load explains an error.

        The paper's method on a smooth load is left as it is, unless a strong reaction term gives
        even that a boundary layer.
        """
        roughness = self._roughness
        size = roughness.gradient_norm(field.y)
        rough = roughness.of_unresolved(f)
        missed = roughness.indicators(f) if self._space.basis.constraints.expected_error else rough
        blamed = np.linalg.norm(missed if roughness.absorbs else rough)
        if not blamed > _EXPLAINING_SHARE * min(error, 2 * LIMIT) * size:
            return
        marked = largest_cells(missed, size * self._acceptable / _MARGIN)
        yield marked
        if missed[~marked].any():
            yield np.ones_like(marked)


def _iterate(solver: FineSolver, f: np.ndarray, field: Field, rtol: float) -> Field:
    """Improve an LOD solution for a load by cell, until it solves the fine system. Collective."""
    matrices = field.basis.matrices
    layout = matrices.layout
    boundary_data = field.by_cell * layout.fixed
    b = layout.on_fine(f - matrices.A.apply(boundary_data)) * ~layout.owned_fixed
    x = solver.solve(b, rtol, guess=layout.function_on_fine(field.by_cell - boundary_data))
    log(matrices.comm, f"Went on to the fine solution by {solver}.")
    return field.with_values(boundary_data + layout.by_cell(x))
