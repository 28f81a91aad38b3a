"""`estimate_error`: how far a solution is from the true one, and where the error arises.

It poses the user's problem in the space of the next degree, and `comparison.py` does the rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.carried import CarriedProblem
from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.adaptive.comparison import compare
from dolfinx_signlod.adaptive.features import hiding_cells, warn_of_narrow_feature
from dolfinx_signlod.adaptive.posed import Posed
from dolfinx_signlod.base import SignLODError, on_all_ranks
from dolfinx_signlod.base.parallel import first_found, one_thread
from dolfinx_signlod.base.reporting import progress_bar
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.diagnosis import diagnosed
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.reader import read_equation
from dolfinx_signlod.equation.rewriting import UNCHANGED
from dolfinx_signlod.outputs import functionals

#: Up to this many dofs the degree is raised by 2, which costs little. On such a coarse mesh the
#: field may be symmetric within each cell, and one more degree would then add nothing.
_FEW_DOFS = 300
#: An estimate above this value already says that no digit is right, and needs no further warning.
_USELESS = 1 / 3


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `estimate_error`.

    Attributes:
        error: The estimate of the relative error.
        cells: A DG0 function with each cell's contribution. The contributions add up to `error`.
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
    progress: bool | None = None,
) -> Estimate:
    """Estimate the relative error of a field against the true solution. Collective.

    It solves the problem again with elements of the next degree, and so takes several times as long
    as `solve`. The geometry, the outer boundary and all Functions are taken as exact.

    Args:
        a: The bilinear UFL form, on any space V.
        L: The linear UFL form, on V. It must not be compiled, since it is needed in another space.
        u: The field, in V. It may come from any solver.
        bcs: Dirichlet conditions on V or on its subspaces.
        periodic: Lattice vectors, as for `solve`.
        goal: The quantity of interest, as a form for `Sweep.evaluate`. Without a goal, the error is
            measured in the H¹ seminorm, or for edge elements and mixed spaces in the L² norm. The
            error of a complex goal is relative to its modulus. For the error of one part, put
            `ufl.real` or `ufl.imag` around the integrand.
        progress: Whether rank 0 shows a progress bar. By default it does at a terminal.

    Raises:
        SignLODError: For bad input, or a singular problem.

    Warns:
        AccuracyWarning: If the problem looks ill-posed, and so has no true solution. Also if its
            data is too narrow for the mesh, or if the dofs of a Dirichlet condition leave open
            where it holds.
    """
    equation = read_equation(a, bcs, periodic)
    fine = equation.fine
    field = forms.owned_values(u, fine)
    with on_all_ranks(fine.comm):
        if not np.isfinite(field).all():
            raise SignLODError("u is NaN or infinite somewhere. Check the solver that gave it.")
    posed = Posed(equation, a, L, periodic, goal)
    u = fine.function(field)

    with progress_bar(fine.comm, progress, "estimate_error", "step", total=2) as bar:
        bar.set_postfix_str("compiling")
        carrier = Carrier(Ancestry(posed.V.mesh))
        W = carrier.space(posed.V, rise=2 if fine.size <= _FEW_DOFS else 1)
        richer = CarriedProblem(posed, carrier, W)
        bar.update()
        bar.set_postfix_str(f"solving for {richer.fine.size:,} dofs")
        with diagnosed(equation):
            comparison = compare(richer, 0, u, posed.goal)
        bar.update()
    PETSc.garbage_cleanup(fine.comm)
    if comparison.error < _USELESS:
        _warn_of_narrow_data(posed, fine, comparison.error)
    if posed.rewriter is not UNCHANGED and goal is not None:
        # This warns if too much of the goal lies in the layers.
        posed.rewriter.evaluate(goal, partial(functionals.assemble, u=u), comparison.error)

    cells = fine.cellwise_function(comparison.error * comparison.shares)
    cells.name = "error"
    cells.x.scatter_forward()
    return Estimate(comparison.error, cells)


def _warn_of_narrow_data(posed: Posed, fine: FineSpace, error: float) -> None:
    is_hiding = hiding_cells(posed.forms, fine.V.mesh, posed.parameters, error)[: len(fine.volumes)]
    own = fine.describe_cell(int(is_hiding.argmax())) if is_hiding.any() else None
    if place := first_found(fine.comm, own):
        warn_of_narrow_feature(place, "Refine the mesh there, or call adapt.")
