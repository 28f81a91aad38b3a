"""`adapt`: refining the mesh until the answer is near the true one.

Each step solves, compares with the next degree, and halves the fewest cells that hold most of the
error. A corner with a small exponent would need dozens of such steps, so it gets several at once.
Before the first step, it halves the cells that hide a narrow feature of the data.

For a spectrum, the steps follow the few values with the largest errors. Once those are met, two
sweeps find the errors of all values, and the steps go on with the worst.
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
from dolfinx_signlod.adaptive.posed import pose
from dolfinx_signlod.adaptive.stage import Stage
from dolfinx_signlod.base import SCALAR, SignLODError, log, memory, on_all_ranks, require_same, warn
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.reporting import shows_progress
from dolfinx_signlod.equation.reader import check_rtol, read_equation
from dolfinx_signlod.equation.trace import check_trace_degree

#: The cells that are not halved keep half of the tolerance, but a share of the error in this range.
_UNMARKED = 0.12, 0.4
#: The most halvings of the cells at a corner in one step.
_MOST_LEVELS = 8
#: By dimension, the numbers that a step holds for each dof of the next degree, factors included.
_NUMBERS_PER_DOF = {1: 50, 2: 300, 3: 800}
#: About how many MPI communicators the meshes and spaces of two steps hold.
_COMMUNICATORS = 120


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
    of triangles or tetrahedra, and fit the interface. The geometry, the outer wall and all
    Functions count as exact. Your mesh and forms stay as they are.

    Args:
        a: The bilinear UFL form, on any space V. The degree 2 or 3 serves best.
        L: The linear UFL form, on V.
        values: The values of a spectrum, as for `Sweep`. One mesh serves all of them.
        bcs: Dirichlet conditions on V or on its subspaces. On edge elements their data is 0.
        periodic: Lattice vectors, as for `solve`.
        goal: The quantity that you are after, as a form for `Sweep.evaluate`. Without one it is
            the gradient, in L², which takes far more dofs.
        rtol: The relative error to reach, by `estimate_error`. For a complex goal it is relative to
            the modulus, so a small part may be far less accurate: see `Answer.part_errors`. If you
            are after that part, put `ufl.real` or `ufl.imag` around the goal's integrand.
        max_dofs: The most dofs of V on a new mesh. By default the memory sets the limit.
        trace_degree: As for `solve`.
        progress: Whether rank 0 shows its progress. By default it does at a terminal.

    Raises:
        SignLODError: For bad input, or a singular problem.

    Warns:
        AccuracyWarning: If `max_dofs`, the memory or the round-off of the coordinates ends the
            refinement, or if the problem looks ill-posed. The answer is then that of the last mesh.
            Also if the dofs of a Dirichlet condition allow two readings of where it holds.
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
    posed = pose(equation, a, L, periodic, goal, values, trace_degree, rtol)

    first = Stage(posed, read_simplices(posed.V.mesh, fine.lattice))
    first = _refine_until_data_shows(first, max_dofs or np.inf)
    with tqdm(desc="adapt", unit="mesh", disable=not shows_progress(comm, progress)) as bar:
        stage, history, obstacle = _refine_until_met(first, max_dofs or np.inf, bar)
    answer = Answer(stage, history)
    stage.warn_if_ill_posed()
    if history[-1].error > rtol:
        warn(
            f"adapt has stopped at {stage.dofs:,} dofs, with an estimated error of "
            f"{history[-1].error:.2g} and not {rtol:g}{stage.describe_worst()}. {obstacle}"
        )
    PETSc.garbage_cleanup(comm)
    if posed.layers is not None and goal is not None and not posed.layers.can_stretch(goal):
        answer.evaluate(goal)  # which warns if too much of the goal lies in the layers
    return answer


def _refine_until_data_shows(stage: Stage, max_dofs: float) -> Stage:
    """Halve the cells that hide a narrow feature of the data, until there are none."""
    while (marked := stage.hiding_cells() & stage.simplices.can_shrink()).any():
        following, obstacle = _stage_within_limits(stage, stage.simplices.halved(marked), max_dofs)
        if following is None:
            warn(
                f"An expression in the forms has a feature near {stage.describe_place(marked)} "
                "that is much narrower than the cell there. Both degrees may miss it, so the "
                f"error may be far above the estimate. {obstacle}"
            )
            break
        stage = following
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
        following, obstacle = _next_stage(stage, max_dofs)
        if following is None:
            stage.follow_worst_values()
            return stage, [*history[:-1], Step(stage.dofs, stage.error)], obstacle
        stage = following
        PETSc.garbage_cleanup(comm)


def _next_stage(stage: Stage, max_dofs: float) -> tuple[Stage | None, str]:
    """Return the next stage with its estimate, or None and why there is none."""
    simplices = stage.simplices
    if stage.goal_vanishes:
        return (
            None,
            "The goal seems to be zero, which no relative error suits. Add a constant to it.",
        )
    can_shrink = simplices.can_shrink()
    shares = stage.shares()
    if shares[~can_shrink].sum() > 1 / 2:
        remedy = "Round the corner."
        if simplices.dim == 2 and stage.posed.layers is None and stage.changes_sign:
            remedy = "Use absorb_corners(a), or round the corner."
        return None, (
            f"The cells at {stage.describe_place(shares)} have reached the round-off of "
            f"their coordinates, and the field is still not resolved there. {remedy}"
        )
    unmarked = np.clip(stage.posed.rtol / stage.error / 2, *_UNMARKED)
    marked = _largest(shares * can_shrink, 1 - unmarked)
    refined = _refined(simplices, marked, stage.exponents())
    following, obstacle = _stage_within_limits(stage, refined, max_dofs)
    if following is None:
        return None, obstacle
    try:
        following.estimate(stage)
    except FactorizationError as error:
        return None, f"The solve on the next mesh has failed. {error}"
    return following, ""


def _stage_within_limits(
    stage: Stage, refined: Simplices, max_dofs: float
) -> tuple[Stage | None, str]:
    """Return the stage of a finer mesh, or None and the limit that it would exceed."""
    fewer_dofs = "Or raise the degree, or ask for less."
    if stage.posed.goal is None:
        fewer_dofs = "Or give a goal, raise the degree, or ask for less."
    degree = stage.posed.V.ufl_element().embedded_superdegree
    growth = len(refined.cells) / len(stage.simplices.cells) * (1 + 1 / degree) ** refined.dim
    size = stage.dofs * growth * _NUMBERS_PER_DOF[refined.dim] * SCALAR.itemsize / stage.comm.size
    if size > memory.room(stage.comm):
        return None, f"The next mesh would not fit in memory. Use more nodes. {fewer_dofs}"
    following = Stage(stage.posed, refined)
    if following.dofs > max_dofs:
        return None, f"The next mesh would exceed max_dofs. Raise that. {fewer_dofs}"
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
