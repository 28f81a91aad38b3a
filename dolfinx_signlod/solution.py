"""What `LODSpace.solve` returns. The fine field and the residual are computed on first use."""

from functools import cached_property

from dolfinx.fem import Function

from dolfinx_signlod.accuracy import verdict
from dolfinx_signlod.accuracy.error import estimate_error
from dolfinx_signlod.accuracy.trial import CheckedSpace
from dolfinx_signlod.solving.data import Data
from dolfinx_signlod.solving.field import Field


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
        if not residual < verdict.LIMIT:
            error = estimate_error(space.coarse_problem, space.norm, self._data.f, u)
            if not error < verdict.LIMIT:
                finding = f"its relative residual is {residual:.2g}"
                verdict.warn_of_solution(space, finding, self._corrected, self._iterated)
        return residual
