"""`Solution`: the result of `LODSpace.solve`, with its error estimate and its outputs."""

from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx.fem import Function
from numpy.typing import ArrayLike

from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.lod.check.advice import warn_of_solution
from dolfinx_signlod.lod.check.checked_space import LIMIT, CheckedSpace
from dolfinx_signlod.lod.coarse_problem import Field
from dolfinx_signlod.outputs import functionals, sampling


class Solution:
    """The solution for one load. A later update of its space does not change it.

    Attributes:
        u_coarse (dolfinx.fem.Function): The macroscopic part u_H. It is a P1 function on the coarse
            mesh. Without a coarse mesh it is a DG0 function on the fine mesh, with the mean of `u`
            over each aggregate.
        iterations (int): The number of Krylov steps and back-substitutions in the fine solve. It is
            0 without `rtol`.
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
        """Take the load and the field, which lacks the constant `offset` on each connected part."""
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
        return self._space.matrices.fine.function(self._owned_values())

    @cached_property
    def error(self) -> float:
        """An estimate of ‖∇(u - u_h)‖ / ‖∇u‖, for the fine solution u_h. First use is collective.

        It costs as much as several solves, and is not a strict bound. It leaves out the error of
        the fine mesh, which `dolfinx_signlod.estimate_error` gives in the same norm.
        """
        return self._space.estimator.estimate(self._f, self._field.by_cell)

    @cached_property
    def residual(self) -> float:
        """The relative residual ‖b - A u‖ / ‖b‖. First use is collective.

        The norm is dual to the energy norm `√(∫ |σ| ∇u·∇u)`. So the result is close to the relative
        error in the energy norm, unless the problem is nearly singular. If a reaction term makes u
        smaller than b, the residual is relative to u. An additive constant in the solution does not
        count. A large residual gives an `AccuracyWarning` if the error is large too.
        """
        space = self._space
        residual = space.norm.measure(self._f, self._field.by_cell)
        if not (residual < LIMIT or self.error < LIMIT):
            finding = f"its relative residual is {residual:.2g}"
            warn_of_solution(space, finding, self._corrected, self._iterated)
        return residual

    @one_thread()
    def evaluate(self, form: ufl.Form) -> complex:
        """Return a functional of the field, as a number on every rank. Collective.

        Args:
            form: A UFL form in which the trial and the test function of V both stand for the
                field, as for `Sweep.evaluate`. So `u * dx` is the integral of the field.

        Raises:
            SignLODError: If the form has no such function, or is not finite.

        Warns:
            AccuracyWarning: If the form needs the field inside the layers of `absorb_corners`.
        """
        equation = self._space.matrices.equation
        functionals.check_functional(form, equation.fine.user_space, "evaluate")
        assemble = partial(functionals.assemble, u=equation.fine.function(self._owned_values()))
        return equation.rewriter.evaluate(form, assemble, min(self.error, LIMIT))

    def sample(self, points: ArrayLike) -> np.ndarray:
        """Return the value of the field at each of some points, on every rank. Collective.

        Args:
            points: The coordinates, with a row for each point. All ranks give the same.

        Raises:
            SignLODError: If a point lies outside the mesh.

        Warns:
            AccuracyWarning: If a point lies inside a layer of `absorb_corners`.
        """
        equation = self._space.matrices.equation
        terms = self._owned_values()[None]
        return sampling.sample(equation.fine, np.ones((1, 1)), terms, points, equation.rewriter)[0]

    def _owned_values(self) -> np.ndarray:
        """Return the field at the owned dofs. They are not read from `u`, which users may edit."""
        matrices = self._space.matrices
        return matrices.layout.function_on_fine(self._field.by_cell + matrices.spread(self._offset))
