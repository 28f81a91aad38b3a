"""`adapt`: refining the mesh until the answer is near the true one.

Each step solves, compares with the next degree, and halves the fewest cells that hold most of the
error. A corner with a small exponent would need dozens of such steps, so it gets several at once.

For a spectrum, the steps follow the few values with the largest errors. Once those are met, two
sweeps find the errors of all values, and the steps go on with the worst.
"""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.adaptive.bisection import Simplices, read_simplices
from dolfinx_signlod.adaptive.stage import Posed, Stage
from dolfinx_signlod.base import SCALAR, SignLODError, log, memory, on_all_ranks, require_same, warn
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.reporting import shows_progress
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.reader import check_rtol, read_any_equation
from dolfinx_signlod.equation.trace import check_trace_degree
from dolfinx_signlod.outputs import functionals
from dolfinx_signlod.sweep.parameters import read_parameters

#: The cells that are not halved keep half of the tolerance, but a share of the error in this range.
_UNMARKED = 0.12, 0.4
#: The most halvings of the cells at a corner in one step.
_MOST_LEVELS = 8
#: By dimension, the numbers that a step holds for each dof of the next degree, factors included.
_NUMBERS_PER_DOF = {1: 50, 2: 300, 3: 800}


class Step(NamedTuple):
    """One mesh of `Answer.history`."""

    dofs: int
    error: float


class Answer:
    """What `adapt` returns. All methods are collective.

    Attributes:
        error (float): The estimate of the relative error; for a spectrum, the largest.
        history (list): For each mesh, a pair of its `dofs` and its `error`. For a spectrum that is
            the largest error of the values that were being refined for.
    """

    def __init__(self, stage: Stage, history: list[Step]) -> None:
        self._stage = stage
        self.history = history
        self.error = history[-1].error

    def __repr__(self) -> str:
        dofs, error = self.history[-1]
        return f"Answer({dofs:,} dofs on mesh {len(self.history)}, error {error:.2g})"

    def u(self, i: int = 0) -> fem.Function:
        """Return the field on the last mesh, as a new function; for a spectrum, the i-th."""
        return self._stage.field(i)

    @one_thread()
    def evaluate(self, form: ufl.Form) -> np.ndarray | complex:
        """Return a functional of the field: a number, or for a spectrum an array.

        Args:
            form: A form on your own mesh, in which the trial and the test function stand for the
                field, as for `Sweep.evaluate`. Only the `goal` is known to meet the tolerance.
        """
        return self._stage.evaluate(form)


@one_thread()
def adapt(
    a: ufl.Form,
    L: ufl.Form,
    values: Mapping[fem.Constant, ArrayLike] | None = None,
    *,
    bcs: Iterable[fem.DirichletBC] | None = None,
    periodic: ArrayLike | None = None,
    goal: ufl.Form | None = None,
    rtol: float = 1e-2,
    max_dofs: int | None = None,
    trace_degree: int | None = None,
    progress: bool | None = None,
) -> Answer:
    """Solve a(u, v) = L(v), and refine the mesh until the answer is near the true one. Collective.

    It takes the place of `solve`, or with `values` of `Sweep`. The mesh may be coarse, but must be
    of triangles or tetrahedra, and fit the interface. The geometry, the outer wall and all data
    count as exact. Your mesh and forms stay as they are.

    Args:
        a: The bilinear UFL form, on any space V. The degree 2 or 3 serves best.
        L: The linear UFL form, on V.
        values: The values of a spectrum, as for `Sweep`. One mesh serves all of them.
        bcs: Dirichlet conditions on V or on its subspaces. On edge elements their data is 0.
        periodic: Lattice vectors, as for `solve`.
        goal: The quantity that you are after, as a form for `Sweep.evaluate`. Without one it is
            the gradient, in L², which takes far more dofs.
        rtol: The relative error to reach, by `estimate_error`.
        max_dofs: The most dofs of V on a new mesh. By default the memory sets the limit.
        trace_degree: As for `solve`.
        progress: Whether rank 0 shows its progress. By default it does at a terminal.

    Raises:
        SignLODError: For bad input, or a singular problem.

    Warns:
        AccuracyWarning: If `max_dofs`, the memory or the round-off of the coordinates ends the
            refinement, or if the problem looks ill-posed. The answer is then that of the last mesh.
    """
    equation = read_any_equation(a, bcs, periodic)
    fine = equation.fine
    comm = fine.comm
    V = fine.user_space
    check_rtol(comm, rtol)
    check_trace_degree(comm, trace_degree, fine.degree)
    with on_all_ranks(comm):
        if max_dofs is not None and not (isinstance(max_dofs, Integral) and max_dofs > 0):
            raise SignLODError(f"max_dofs must be a positive whole number, not {max_dofs!r}.")
    require_same(comm, (max_dofs, goal is None, values is None), "max_dofs, goal or values")
    L = forms.symbolic_load(L, V)
    equation.compile_load(L)  # for its checks
    if goal is not None:
        functionals.check_functional(goal, V, "goal")
    parameters = None if values is None else read_parameters(comm, values, [a, L])
    posed = Posed(V, a, L, equation.bcs, periodic, goal, parameters, trace_degree, rtol)

    first = Stage(posed, read_simplices(V.mesh, fine.lattice))
    with tqdm(desc="adapt", unit="mesh", disable=not shows_progress(comm, progress)) as bar:
        stage, history, obstacle = _refine_until_met(first, max_dofs or np.inf, bar)
    stage.warn_of_troubles()
    if history[-1].error > rtol:
        warn(
            f"adapt has stopped at {stage.dofs:,} dofs, with an estimated error of "
            f"{history[-1].error:.2g} and not {rtol:g}{stage.describe_worst()}. {obstacle}"
        )
    PETSc.garbage_cleanup(comm)
    return Answer(stage, history)


def _refine_until_met(stage: Stage, max_dofs: float, bar: tqdm) -> tuple[Stage, list[Step], str]:
    """Return the last stage, the history, and what has stopped the refinement, if anything."""
    comm = stage.comm
    history = []
    stage.estimate(None)
    while True:
        history.append(Step(stage.dofs, stage.error))
        log(comm, f"A mesh with {stage.dofs:,} dofs leaves an error of about {stage.error:.2g}.")
        bar.set_postfix_str(f"{stage.dofs:,} dofs, error {stage.error:.2g}", refresh=False)
        bar.update()
        if stage.is_met:
            return stage, history, ""
        following, obstacle = _next_stage(stage, max_dofs)
        if following is None:
            stage.estimate_all_values()
            return stage, [*history[:-1], Step(stage.dofs, stage.error)], obstacle
        stage = following
        PETSc.garbage_cleanup(comm)


def _next_stage(stage: Stage, max_dofs: float) -> tuple[Stage | None, str]:
    """Return the next stage with its estimate, or None and why there is none."""
    simplices = stage.simplices
    dim = simplices.source.topology.dim
    fewer_dofs = "Give a goal, raise the degree or ask for less."
    if stage.goal_vanishes:
        return (
            None,
            "The goal seems to be zero, which no relative error suits. Add a constant to it.",
        )
    can_shrink = simplices.can_shrink()
    if stage.shares[~can_shrink].sum() > 1 / 2:
        remedy = "Use absorb_corners(a), or round the corner." if dim == 2 else "Round the corner."
        return None, (
            f"The cells at {stage.describe_place()} have reached the round-off of their "
            f"coordinates, and the field is still not resolved there. {remedy}"
        )
    unmarked = np.clip(stage.posed.rtol / stage.error / 2, *_UNMARKED)
    marked = _largest(stage.shares * can_shrink, 1 - unmarked)
    refined = _refined(simplices, marked, stage.exponents)

    degree = stage.posed.V.ufl_element().embedded_superdegree
    richer_dofs = stage.dofs * len(refined.cells) / len(simplices.cells) * (1 + 1 / degree) ** dim
    size = richer_dofs * _NUMBERS_PER_DOF[dim] * SCALAR.itemsize / stage.comm.size
    if size > memory.room(stage.comm):
        return None, f"The next mesh would not fit in memory. Use more nodes. {fewer_dofs}"
    following = Stage(stage.posed, refined)
    if following.dofs > max_dofs:
        return None, f"The next mesh would exceed max_dofs. Raise that. {fewer_dofs}"
    try:
        following.estimate(stage)
    except FactorizationError as error:
        return None, f"The solve on the next mesh has failed. {error}"
    return following, ""


def _largest(shares: np.ndarray, part: float) -> np.ndarray:
    """Mark the fewest cells that hold a part of all shares."""
    descending = np.sort(shares)[::-1]
    count = np.searchsorted(np.cumsum(descending), part * descending.sum())
    return shares >= descending[count] * (1 - 1e-3)  # so that round-off decides no tie


def _refined(simplices: Simplices, marked: np.ndarray, exponents: np.ndarray) -> Simplices:
    """Halve the marked cells, and those at their singular corners again and again.

    Each halving takes a factor 2^(2 Re λ) off the error at a corner, and a step aims for 4.
    """
    levels = np.zeros(len(simplices.x))
    if simplices.source.topology.dim == 2:
        least = 1 / _MOST_LEVELS
        levels[simplices.cells[marked]] = 1 / np.maximum(exponents[marked].real, least)
    simplices = simplices.halved(marked)
    for level in range(2, _MOST_LEVELS + 1):
        classes = simplices.classes
        goes_on = np.isin(classes, classes[: len(levels)][levels > level - 0.4])
        marked = goes_on[simplices.cells].any(axis=1) & simplices.can_shrink()
        if not marked.any():
            break
        simplices = simplices.halved(marked)
    return simplices
