"""`Sweep`: one problem for many values of its Constants, for the price of a few solves."""

from collections.abc import Iterable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.base import log
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.equation.reader import check_rtol, read_equation
from dolfinx_signlod.outputs import sampling
from dolfinx_signlod.outputs.functionals import check_functional
from dolfinx_signlod.sweep import sharpening
from dolfinx_signlod.sweep.problem import read_swept_problem
from dolfinx_signlod.sweep.solving import solve_all
from dolfinx_signlod.sweep.troubles import warn_of_misses, warn_of_troubles


class Sweep:
    """The fine FEM solutions of a(u, v) = L(v) for many values of the Constants in the forms.

    Creating it builds a reduced basis, and enriches that until the error of every value is below
    `rtol`. The Constants keep the values that they had. Creating it and all its methods are
    collective.

    Args:
        a: The bilinear UFL form, on any space V.
        L: The load: a linear form on V. If it is compiled and holds a swept Constant, it is
            assembled for every value, which takes longer than a UFL form does.
        values: For each `fem.Constant` to vary, a list of its values. The lists have one length,
            and the i-th problem takes the i-th entry of each. The forms may depend on the
            Constants in any way.
        bcs: Dirichlet conditions on V or on its subspaces.
        periodic: Lattice vectors, such as `[(1, 0), (0, 1)]`, if the mesh is one cell of a
            periodic medium. Its opposite faces must match.
        rtol: The largest relative error of a field, as in `errors`.
        trace_degree: As for `solve`.
        progress: Whether rank 0 shows a progress bar. By default it does at a terminal.

    Attributes:
        errors (numpy.ndarray): For each value, the estimated relative error against the fine
            solution. It is in the norm of `estimate_error`: the L² norm of the gradient for a
            Lagrange element, and of the field for any other.
        residuals (numpy.ndarray): For each value, ‖b - A u‖₂ / ‖b‖₂ over the dofs that have no
            Dirichlet condition. It is below `rtol` too, unless rounding the field leaves more.

    Raises:
        SignLODError: For bad input, or an incompatible load.

    Warns:
        AccuracyWarning: For the values that miss `rtol`, or for which `solve` would warn. It names
            them.
    """

    @one_thread()
    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | fem.Form,
        values: Mapping[fem.Constant, ArrayLike],
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        periodic: ArrayLike | None = None,
        rtol: float = 1e-4,
        trace_degree: int | None = None,
        progress: bool | None = None,
    ) -> None:
        equation = read_equation(a, bcs, periodic)
        check_rtol(equation.fine.comm, rtol)
        problem = read_swept_problem(equation, a, L, values, trace_degree)
        self._fine = fine = problem.fine
        self._parameters = problem.parameters
        swept = solve_all(problem, rtol, progress)
        warn_of_misses(problem, swept, rtol)
        warn_of_troubles(problem, swept)
        self._problem = problem
        self._rewriter = equation.rewriter
        self._swept = swept
        self._rtol = rtol
        self._data = problem.fingerprint()
        self._progress = progress
        self.errors: np.ndarray = swept.errors
        self.residuals: np.ndarray = swept.residuals
        log(fine.comm, f"Built {self}.")
        PETSc.garbage_cleanup(fine.comm)  # free the matrices and their factors now

    def __repr__(self) -> str:
        return (
            f"Sweep({len(self)} values, {self._fine.size:,} dofs, "
            f"{len(self._swept.fields.terms)} vectors, largest error {self.errors.max():.2g})"
        )

    def __len__(self) -> int:
        """Return the number of values."""
        return self._parameters.count

    def u(self, i: int) -> fem.Function:
        """Return the field for the i-th values, as a new function in V.

        A pure Neumann or fully periodic problem has the field of mean zero.
        """
        return self._swept.fields.function(self._fine, i)

    @one_thread()
    def evaluate(self, form: ufl.Form) -> np.ndarray:
        """Return a functional of the field, with an entry for each value, on every rank.

        Its error is at most 10 `rtol` times the integral of the modulus of its integrand. Where the
        fields are not good enough for that, as for the loss in a good conductor, this solves again.

        Args:
            form: A UFL form in which the trial and the test function of V both stand for the
                field. So `u * dx` is its integral, and `inner(u0 + u, u0 + v) * dx` the integral of
                `|u0 + u|²`. Mind that `inner` conjugates its second argument. The Constants of the
                sweep take their values in the form too.

        Raises:
            SignLODError: If the form has no such function, or is not finite.

        Warns:
            AccuracyWarning: For the values whose error stays larger, or if the form needs the field
                inside the layers of `absorb_corners`.
        """
        check_functional(form, self._fine.user_space, "evaluate")

        def evaluate(form: ufl.Form) -> np.ndarray:
            return sharpening.evaluate(
                form, self._problem, self._swept, self._rtol, self._data, self._progress
            )

        return self._rewriter.evaluate(form, evaluate, sharpening.PROMISED * self._rtol)

    @one_thread()
    def sample(self, points: ArrayLike) -> np.ndarray:
        """Return the field at some points, by (value, point), on every rank.

        The components of a vector field are a further axis. Where the field jumps between two
        cells, the result is its value in one of them.

        Args:
            points: The coordinates, with a row for each point. All ranks give the same.

        Raises:
            SignLODError: If a point lies outside the mesh.

        Warns:
            AccuracyWarning: If a point lies inside a layer of `absorb_corners`.
        """
        return sampling.sample(self._fine, *self._swept.fields, points, self._rewriter)
