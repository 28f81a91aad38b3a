"""`adapt`: refining the mesh until the solution is close to the true one.

Each step solves the problem, compares the solution with that of the next degree, and halves the
fewest cells that hold most of the error. A strong corner singularity would need dozens of such
steps, so the cells there are halved several times in one step. Before the first step, the cells
that hide a narrow feature of the data are refined until the quadrature sees it.

For a spectrum, the steps follow the few values with the largest errors. Once these meet the
tolerance, a sweep with each of the two degrees estimates the errors of all values, and the steps
continue with the worst ones.
"""

from collections.abc import Iterable, Mapping
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.adaptive.answer import Answer, Step, require_communicators
from dolfinx_signlod.adaptive.bisection import Simplices, read_simplices
from dolfinx_signlod.adaptive.features import warn_of_narrow_feature
from dolfinx_signlod.adaptive.posed import Posed
from dolfinx_signlod.adaptive.stage import Stage
from dolfinx_signlod.base import SCALAR, SignLODError, log, memory, on_all_ranks, require_same, warn
from dolfinx_signlod.base.errors import FactorizationError, OutOfMemory
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.reporting import progress_bar
from dolfinx_signlod.equation.reader import check_rtol, read_equation
from dolfinx_signlod.equation.rewriting import UNCHANGED
from dolfinx_signlod.equation.trace import check_trace_degree

#: The cells that are not refined may hold an error of rtol / 2, but their fraction of the present
#: error is kept in this range.
_UNMARKED = 0.12, 0.4
#: The cells at a corner are halved at most this many times in one step.
_MOST_LEVELS = 8
#: For each dimension, the numbers that a step stores per dof of the next degree, factors included.
_NUMBERS_PER_DOF = {1: 50, 2: 300, 3: 800}
#: About how many MPI communicators the meshes and spaces of two steps hold.
_COMMUNICATORS = 120


class _Obstacle(Exception):
    """Why the refinement cannot go on, and what the user can do about it."""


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
    """Solve a(u, v) = L(v), and refine the mesh until the error is below `rtol`. Collective.

    It takes the place of `solve`, or with `values` of `Sweep`, and its error is measured against
    the true solution. The mesh may be coarse, but it must consist of triangles or tetrahedra and
    fit the interface. The geometry, the outer boundary and all Functions are taken as exact. Your
    mesh and forms are not changed.

    Args:
        a: The bilinear UFL form, on any space V. Degree 2 or 3 works best.
        L: The linear UFL form, on V. It must not be compiled, since it is assembled on new meshes.
        values: The values of a spectrum, as for `Sweep`. One mesh serves all of them.
        bcs: Dirichlet conditions on V or on its subspaces. On edge elements their data must be 0.
        periodic: Lattice vectors, as for `solve`.
        goal: The quantity of interest, as a form for `Sweep.evaluate`. Without a goal, `rtol` is
            for the field in the norm of `estimate_error`, which takes far more dofs.
        rtol: The relative error to reach, as `estimate_error` measures it. For a complex goal it is
            relative to the modulus, so a small real or imaginary part may be far less accurate: see
            `Answer.part_errors`. If you need that part, put `ufl.real` or `ufl.imag` around the
            goal's integrand.
        max_dofs: The largest number of dofs on a new mesh. By default the memory sets the limit.
        trace_degree: As for `solve`.
        progress: Whether rank 0 shows a progress bar. By default it does at a terminal.

    Raises:
        SignLODError: For bad input, or a singular problem.

    Warns:
        AccuracyWarning: If `max_dofs`, the memory or the round-off of the coordinates stops the
            refinement early. The result is then the solution on the last mesh. Also if the problem
            looks ill-posed, or if the dofs of a Dirichlet condition leave open where it holds.
    """
    equation = read_equation(a, bcs, periodic)
    fine = equation.fine
    comm = fine.comm
    require_communicators(comm, _COMMUNICATORS)
    check_rtol(comm, rtol)
    check_trace_degree(comm, trace_degree, fine.degree)
    with on_all_ranks(comm):
        if max_dofs is not None and not (isinstance(max_dofs, Integral) and max_dofs > 0):
            raise SignLODError(f"max_dofs must be a positive whole number, not {max_dofs!r}.")
    require_same(comm, max_dofs, "max_dofs")
    posed = Posed(equation, a, L, periodic, goal, values, trace_degree, rtol)

    first = Stage(posed, read_simplices(posed.V.mesh, fine.lattice))
    with progress_bar(comm, progress, "adapt", "mesh") as bar:
        first = _refine_until_data_shows(first, max_dofs or np.inf)
        stage, history, obstacle = _refine_until_met(first, max_dofs or np.inf, bar)
    answer = Answer(stage, history)
    stage.warn_if_ill_posed()
    if history[-1].error > rtol:
        warn(
            f"adapt has stopped at {stage.dofs:,} dofs, with an estimated error of "
            f"{history[-1].error:.2g} instead of {rtol:g}{stage.describe_worst()}. {obstacle}"
        )
    PETSc.garbage_cleanup(comm)
    if posed.rewriter is not UNCHANGED and goal is not None:
        answer.evaluate(goal)  # this warns if too much of the goal lies in the layers
    return answer


def _refine_until_data_shows(stage: Stage, max_dofs: float) -> Stage:
    """Halve the cells that hide a narrow feature of the data, until there are none."""
    while (marked := stage.hiding_cells() & stage.simplices.can_shrink()).any():
        try:
            stage = _stage_within_limits(stage, stage.simplices.halved(marked), max_dofs)
        except _Obstacle as obstacle:
            warn_of_narrow_feature(stage.describe_place(marked), str(obstacle))
            break
    return stage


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
        try:
            stage = _next_stage(stage, max_dofs)
        except _Obstacle as obstacle:
            stage.follow_worst_values()
            return stage, [*history[:-1], Step(stage.dofs, stage.error)], str(obstacle)
        PETSc.garbage_cleanup(comm)


def _next_stage(stage: Stage, max_dofs: float) -> Stage:
    """Return the next stage with its estimate, or raise an `_Obstacle`."""
    simplices = stage.simplices
    if stage.goal_vanishes:
        raise _Obstacle("The goal seems to be zero, so it has no relative error. Add a constant.")
    can_shrink = simplices.can_shrink()
    shares = stage.shares()
    if shares[~can_shrink].sum() > 1 / 2:
        remedy = "Round the corner."
        if simplices.dim == 2 and stage.posed.rewriter is UNCHANGED and stage.changes_sign:
            remedy = "Use absorb_corners(a), or round the corner."
        raise _Obstacle(
            f"The cells at {stage.describe_place(shares)} have reached the round-off of "
            f"their coordinates, and the field is still not resolved there. {remedy}"
        )
    unmarked = np.clip(stage.posed.rtol / stage.error / 2, *_UNMARKED)
    marked = _largest(shares * can_shrink, 1 - unmarked)
    refined = _refined(simplices, marked, stage.exponents())
    following = _stage_within_limits(stage, refined, max_dofs)
    try:
        following.estimate(stage)
    except (FactorizationError, OutOfMemory) as error:
        raise _Obstacle(f"The solve on the next mesh has failed. {error}") from None
    return following


def _stage_within_limits(stage: Stage, refined: Simplices, max_dofs: float) -> Stage:
    """Return the stage of a finer mesh, or raise an `_Obstacle` if it would exceed a limit."""
    fewer_dofs = "Or raise the degree or rtol."
    if stage.posed.goal is None:
        fewer_dofs = "Or give a goal, or raise the degree or rtol."
    degree = max(stage.posed.V.ufl_element().embedded_superdegree, 1)
    growth = len(refined.cells) / len(stage.simplices.cells) * (1 + 1 / degree) ** refined.dim
    size = stage.dofs * growth * _NUMBERS_PER_DOF[refined.dim] * SCALAR.itemsize / stage.comm.size
    if size > memory.room(stage.comm):
        raise _Obstacle(f"The next mesh would not fit in memory. Use more nodes. {fewer_dofs}")
    following = Stage(stage.posed, refined)
    if following.dofs > max_dofs:
        raise _Obstacle(f"The next mesh would exceed max_dofs. Raise that. {fewer_dofs}")
    return following


def _largest(shares: np.ndarray, fraction: float) -> np.ndarray:
    """Mark the fewest cells that hold a given fraction of the error (Dörfler marking)."""
    descending = np.sort(shares)[::-1]
    count = np.searchsorted(np.cumsum(descending), fraction * descending.sum())
    return shares >= descending[count] * (1 - 1e-3)  # so that round-off does not break ties


def _refined(simplices: Simplices, marked: np.ndarray, exponents: np.ndarray) -> Simplices:
    """Halve the marked cells once, and the cells at their singular corners several times.

    Each halving divides the error at a corner by 2^(2 Re λ), and a step aims for a factor of 4.
    """
    levels = np.zeros(len(simplices.x))
    if simplices.dim == 2:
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
