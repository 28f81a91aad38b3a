"""Solving for one load in a space, with source correctors where it needs them and a check.

The paper's error estimate (5.4) is for a load in L², and grows with H ‖f‖. A rough or concentrated
load also needs source correctors, which cost one patch problem for each cell. A solve therefore has
these steps:

1. Solve the coarse problem (5.3), with source correctors for terms on facets, edges and points.
2. Compare the residual of the solution with the residual for the space's test load.
3. Unless the residual is clearly small enough, estimate the error, which costs several solves.
4. If the error is too large and a rough load explains it, correct the rough cells and solve again.
5. Warn if the error is still too large.

No step depends on an earlier load. With `rtol`, the solution of step 1 becomes the initial guess
for the solver of `dolfinx_signlod.solve`, and the other steps are skipped.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import SignLODError, log, on_all_ranks, require_same
from dolfinx_signlod.base.reporting import progress_bar
from dolfinx_signlod.equation.reader import check_rtol
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.lod.check.advice import describe_error, warn_of_solution
from dolfinx_signlod.lod.check.checked_space import LIMIT, CheckedSpace, loads_for_test
from dolfinx_signlod.lod.check.roughness import Roughness, largest_cells, surface_part
from dolfinx_signlod.lod.coarse_problem import METHODS, Field
from dolfinx_signlod.lod.constraints.moments import MOMENTS
from dolfinx_signlod.lod.request import Request
from dolfinx_signlod.lod.solution import Solution

#: A rough load gets source correctors from this error on, if the space itself is much more
#: accurate.
_WORTH_CORRECTING = 0.05
#: An error up to this multiple of the test error is put down to the space, and not to the load.
_USUAL_SPREAD = 1.5
#: The error for the roughest loads is up to this many times their indicator.
_SHARPEST = 2
#: A rough load explains an error if its indicator is at least this fraction of the error. An
#: indefinite form can amplify the response to a load, so a small fraction is enough.
_EXPLAINING_SHARE = 1 / 16
#: The cells without source correctors may contribute the acceptable error divided by this. Their
#: indicators can be too small by a factor of 2, and the space has an error of its own.
_MARGIN = 3


class OnlineSolver:
    """Solves the loads of one space. All methods are collective."""

    def __init__(self, space: CheckedSpace, request: Request) -> None:
        self._space = space
        self._matrices = space.matrices
        self._request = request
        self._roughness = Roughness(space)

    def solve(
        self,
        L: ufl.Form | fem.Form,
        method: str,
        rtol: float | None,
        source_correctors: bool | None,
    ) -> Solution:
        """Solve for a load and the present Dirichlet data, as `LODSpace.solve`."""
        space = self._space
        matrices = self._matrices
        equation = matrices.equation
        method = self._checked_method(method, rtol, source_correctors)
        load = equation.compile_load(L)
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
            progress = space.basis.plan.progress
            with progress_bar(matrices.comm, progress, "fine solve", "step") as bar:
                fine_solver = space.estimator.fine_solver
                fine_solver.bar = bar
                field = _iterate(fine_solver, f, field, rtol)
            return Solution(space, f, field, shifted.c, corrected, fine_solver.steps)
        solution = Solution(space, f, field, shifted.c, corrected)
        uncorrected = f if source is None else f - source
        if self._is_clearly_good(f, uncorrected, field):
            return solution

        may_correct = source_correctors is None and self._request.allows_moments
        if may_correct and not solution.error < self._acceptable:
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

    def _checked_method(self, method: str, rtol: float | None, source_correctors: object) -> str:
        """Check the options of a solve, and return the method to solve with."""
        comm = self._matrices.comm
        with on_all_ranks(comm):
            if method not in METHODS:
                raise SignLODError(f"method must be one of {METHODS}, not {method!r}.")
            if source_correctors not in (None, False, True):
                raise SignLODError(
                    f"source_correctors must be True, False or None, not {source_correctors!r}."
                )
        choices = method, rtol is None, source_correctors
        require_same(comm, choices, "method, rtol or source_correctors")
        if rtol is not None:
            check_rtol(comm, rtol)
        if method == "galerkin" or self._space.basis.constraints.name != MOMENTS:
            return method
        if self._request.interpolation == "auto" and self._request.coarse is not None:
            return "galerkin"  # the caller could not know that the space would have moments
        raise SignLODError(
            "method='petrov-galerkin' tests with the hat functions of a nested coarse mesh, and "
            "this space has moments. Leave method out, or use one of the paper's operators."
        )

    @cached_property
    def _acceptable(self) -> float:
        """The largest error for which no source correctors are added."""
        usual = max(self._space.error, self._space.basis.constraints.expected_error)
        return float(np.clip(_USUAL_SPREAD * usual, _WORTH_CORRECTING, LIMIT))

    def _is_clearly_good(self, f: np.ndarray, uncorrected: np.ndarray, field: Field) -> bool:
        """Tell from the indicator ρ of its residual whether a solution needs no error estimate.

        With the error e₀ and the indicator ρ₀ for the test load, the error is assumed to be at most

            e₀ + 2 max(0, ρ - ρ₀).

        This needs an indicator that reflects the error, e₀ ≤ 2 ρ₀, which can fail near a breakdown.
        ρ must also be small itself, or the harmless part of ρ₀ could hide a rough load.

        ρ misses a load in a floating conductor, so that part of the `uncorrected` load is added.
        """
        if not self._space.errors[0] <= _SHARPEST * self._indicator_of_test < np.inf:
            return False
        indicator = self._indicator(f, field)
        growth = max(0, indicator - self._indicator_of_test)
        if size := self._roughness.gradient_norm(field.y):
            growth += np.linalg.norm(self._roughness.in_conductors(uncorrected)) / size
        return indicator < LIMIT and self._space.error + _SHARPEST * growth < self._acceptable

    @cached_property
    def _indicator_of_test(self) -> float:
        """The indicator ρ₀ for the test load, which excites all modes."""
        space = self._space
        return self._indicator(loads_for_test(space.basis.constraints)[0], space.solution_of_test)

    def _indicator(self, f: np.ndarray, field: Field) -> float:
        """Return √(Σ η_K²) of the residual, relative to ‖∇u‖, and enlarged for an anisotropic σ."""
        residual = self._roughness.of_residual(f, field.by_cell)
        size = self._roughness.gradient_norm(field.y)
        return self._space.estimator.blindness * residual / size if size else np.inf

    def _cells_to_correct(self, f: np.ndarray, field: Field, error: float) -> Iterator[np.ndarray]:
        """If the load explains an error, yield the mask of the roughest cells and then of all.

        Nothing is yielded for the paper's method with a smooth load, unless a strong reaction term
        gives the solution a boundary layer.
        """
        roughness = self._roughness
        size = roughness.gradient_norm(field.y)
        rough = roughness.of_unresolved(f)
        missed = roughness.indicators(f) if self._space.basis.constraints.expected_error else rough
        blamed = np.linalg.norm(missed if roughness.absorbs else rough)
        enough = _EXPLAINING_SHARE * min(error, 2 * LIMIT) * size
        if not blamed > enough:
            missed = roughness.in_conductors(f)
            if not np.linalg.norm(missed) > enough:
                return
        marked = largest_cells(missed, size * self._acceptable / _MARGIN)
        yield marked
        if missed[~marked].any():
            yield np.ones_like(marked)


def _iterate(solver: FineSolver, f: np.ndarray, field: Field, rtol: float) -> Field:
    """Improve an LOD solution until it solves the fine system to `rtol`. Collective."""
    matrices = field.basis.matrices
    layout = matrices.layout
    boundary_data = field.by_cell * layout.fixed
    b = layout.on_fine(f - matrices.A.apply(boundary_data)) * ~layout.owned_fixed
    x = solver.solve(b, rtol, guess=layout.function_on_fine(field.by_cell - boundary_data))
    log(matrices.comm, f"Went on to the fine solution by {solver}.")
    return field.with_values(boundary_data + layout.by_cell(x))
