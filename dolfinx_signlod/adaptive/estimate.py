"""`estimate_error`: how far a solution is from the true one, and where that arises.

It poses the user's problem in the space of the next degree, and `comparison.py` does the rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.carried import CarriedProblem
from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.adaptive.comparison import compare
from dolfinx_signlod.adaptive.features import hiding_cells
from dolfinx_signlod.adaptive.posed import Posed, pose
from dolfinx_signlod.base import SignLODError, on_all_ranks, warn
from dolfinx_signlod.base.parallel import first_found, one_thread
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.diagnosis import diagnosed
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.reader import read_equation

#: On a mesh with so few dofs, the field may be symmetric within each cell, and then the next degree
#: adds nothing to it. So the degree rises by 2 there, which costs little.
_FEW_DOFS = 300
#: An estimate above this says that no digit is right, which needs no warning beside it.
_USELESS = 1 / 3


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate_error` returns.

    Attributes:
        error: The estimate of the relative error.
        cells: A DG0 function with the part of `error` that arises in each cell. They add up to it.
    """

    error: float
    cells: fem.Function

    def __repr__(self) -> str:
        return f"Estimate(error={self.error:.2g})"


@one_thread()
def estimate_error(
    a: ufl.Form,
    L: ufl.Form,
    u: fem.Function,
    *,
    bcs: Iterable[fem.DirichletBC] | None = None,
    periodic: ArrayLike | None = None,
    goal: ufl.Form | None = None,
) -> Estimate:
    """Estimate the relative error of a field against the true solution. Collective.

    It solves the problem again with elements of the next degree, and so takes several times as long
    as `solve`. The geometry, the outer wall and all Functions count as exact.

    Args:
        a: The bilinear UFL form, on any space V.
        L: The linear UFL form, on V.
        u: The field, in V. It may come from any solver.
        bcs: Dirichlet conditions on V or on its subspaces.
        periodic: Lattice vectors, as for `solve`.
        goal: A form in which the trial and the test function stand for the field, as for
            `Sweep.evaluate`. Without one, the error is that of the gradient in L²; for edge
            elements and mixed spaces it is that of the field in L². The error of a complex goal is
            relative to its modulus. For that of a part, put `ufl.real` or `ufl.imag` around the
            integrand.

    Raises:
        SignLODError: For bad input, or a singular problem.

    Warns:
        AccuracyWarning: If the problem looks ill-posed, and so has no true solution. Also if
            its data is too narrow for the mesh, or the dofs of a condition allow two readings.
    """
    equation = read_equation(a, bcs, periodic)
    fine = equation.fine
    field = forms.owned_values(u, fine)
    with on_all_ranks(fine.comm):
        if not np.isfinite(field).all():
            raise SignLODError("u is NaN or infinite somewhere. Check the solver that gave it.")
    posed = pose(equation, a, L, periodic, goal)
    u = fine.function(field)

    carrier = Carrier(Ancestry(posed.V.mesh))
    W = carrier.space(posed.V, rise=2 if fine.size <= _FEW_DOFS else 1)
    richer = CarriedProblem(posed, carrier, W)
    with diagnosed(equation):
        comparison = compare(richer, 0, u, posed.goal)
    PETSc.garbage_cleanup(fine.comm)
    if comparison.error < _USELESS:
        _warn_of_narrow_data(posed, fine, comparison.error)
    if posed.layers is not None and goal is not None:
        posed.layers.check_goal(goal, u, comparison.value, comparison.error)

    cells = fine.cellwise_function(comparison.error * comparison.shares)
    cells.name = "error"
    cells.x.scatter_forward()
    return Estimate(comparison.error, cells)


def _warn_of_narrow_data(posed: Posed, fine: FineSpace, error: float) -> None:
    is_hiding = hiding_cells(posed.forms, fine.V.mesh, posed.parameters, error)[: len(fine.volumes)]
    own = fine.describe_cell(int(is_hiding.argmax())) if is_hiding.any() else None
    if place := first_found(fine.comm, own):
        warn(
            f"An expression in the forms has a feature near {place} that is much narrower than the "
            "cell there. Both degrees may miss it, so the error may be far above the estimate. "
            "Refine the mesh there, or call adapt."
        )
