"""Tilings, against LU on the glued mesh: the field, its estimate, a functional and samples."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from search import draws
from search.draws import decades, sometimes
from search.tiled_media import DRIVES, HOLES, WALLS, Glued, TiledMedium
from search.verdict import ABOUT_THE_MESH, Verdict, watch

CELLS = {
    "triangle": [6, 12, 18],
    "quadrilateral": [6, 12, 18],
    "tetrahedron": [3, 5],
    "hexahedron": [3, 5],
}
#: The glued mesh has about this many dofs at most, for each dimension.
MOST_DOFS = {2: 15_000, 3: 4_000}
#: This warning is about the true solution too.
ILL_POSED = ("For the kind",)
#: Below this, an error may be the round-off of the reference.
ROUND_OFF = 1e-6
#: The manual promises this for the value in a tile, plus twice the error of the field.
IN_A_TILE = 0.1


@dataclass(frozen=True)
class Problem:
    """A medium, and the calls that are made for it."""

    medium: TiledMedium
    rtol: float
    before: str  # what the tiling has solved before: "nothing", "other data" or "another layout"


@st.composite
def kinds(draw: st.DrawFn) -> draws.Medium:
    """Draw the medium of a kind. The reference is the fine solution, so plasmons are welcome."""
    medium = draw(draws.media())
    if draw(st.integers(0, 3)) < 3:
        return medium
    loss = draw(sometimes(0.0, decades(-3, 0))) if draws.IS_COMPLEX else 0
    contrast = -draw(st.integers(15, 500)) / 100 - 0.003
    return draws.Medium(medium.shape, contrast + 1j * loss if loss else contrast, 0, medium.seed)


@st.composite
def problems(draw: st.DrawFn) -> Problem:
    """Draw a problem."""
    box = draw(draws.boxes(CELLS))
    degree = draw(st.integers(1, {6: 3, 12: 2, 3: 2}.get(box.cells, 1)))
    most_tiles = int(MOST_DOFS[box.dim] ** (1 / box.dim) / (box.cells * degree))
    medium = TiledMedium(
        box=box,
        degree=degree,
        kinds=tuple(draw(st.lists(kinds(), min_size=1, max_size=3))),
        shape=tuple(draw(st.integers(1 + (axis == 0), most_tiles)) for axis in range(box.dim)),
        anisotropy=draw(sometimes(1.0, decades(-4, 4))),
        angle=draw(st.sampled_from([0.0, 0.3, 0.785])),
        reaction=draw(st.sampled_from([0, -1, 1])) * draw(decades(-1, 1.5)),
        convection=draw(st.sampled_from([0.0, 0.0, 0.0, 2.0])),
        holes=draw(sometimes("none", st.sampled_from(HOLES))) if box.cells > 3 else "none",
        walls=draw(st.sampled_from(WALLS)),
        drive=draw(st.sampled_from(DRIVES)),
        level=draw(st.sampled_from([0.0, 0.0, 300.0, 1e7])),
        seed=draw(st.integers(0, 99)),
    )
    before = draw(st.sampled_from(["nothing", "other data", "another layout"]))
    return Problem(medium, draw(st.sampled_from([1e-2, 1e-1, 1e-3, 1e-4])), before)


def check(problem: Problem) -> Iterator[Verdict]:
    """Solve a tiling, and judge all that its solution gives."""
    medium = problem.medium
    forms, loads = zip(*map(medium.forms_of_kind, range(len(medium.kinds))), strict=True)
    outcome = watch(lambda: solve(problem, list(forms), list(loads)), ABOUT_THE_MESH + ILL_POSED)
    glued = Glued(medium)
    if glued.solution is None:  # there is none, so any answer is wrong
        yield outcome.verdict("Tiling", problem.rtol, lambda _: np.inf)
        return
    if (solution := outcome.result) is None:
        yield Verdict("Tiling", np.nan, problem.rtol, outcome.said)
        return

    field = glued.field_of(solution)
    error = glued.norm(field - medium.level - glued.solution) / glued.norm(glued.solution)
    round_off = max(ROUND_OFF, glued.round_off)
    yield Verdict("Tiling", error, max(problem.rtol, round_off), outcome.said)
    yield Verdict("Tiling.error", error, max(solution.error, round_off), outcome.said)

    squares = [inner(grad(u), grad(v)) * dx for v, u in (a.arguments() for a in forms)]
    evaluated = watch(lambda: solution.evaluate(squares))
    values = np.full(medium.shape, np.nan) if evaluated.result is None else evaluated.result
    right = glued.squares_by_tile()
    of_sum = abs(values.sum() / right.sum() - 1)
    yield Verdict("Tiling.evaluate, sum", of_sum, 2 * max(problem.rtol, round_off), outcome.said)
    of_tiles = np.abs(values - right) / np.maximum(right, round_off**2 * right.sum())
    promised = IN_A_TILE + 2 * solution.error
    yield Verdict(
        "Tiling.evaluate, tiles", of_tiles.max(), promised, evaluated.said or outcome.said
    )

    points, expected = glued.samples(field)
    sampled = watch(lambda: solution.sample(points))
    size = np.abs(field).max()
    # Every point is in the medium, so a refusal is wrong too.
    misfit = np.inf if sampled.result is None else np.abs(sampled.result - expected).max() / size
    yield Verdict("Tiling.sample", misfit, ROUND_OFF)


def solve(problem: Problem, forms: list, loads: list) -> signlod.TiledSolution:
    """Make the calls of a problem in their order."""
    medium = problem.medium
    layout = medium.layout
    is_updated = problem.before == "another layout"
    tiling = signlod.Tiling(forms, layout.T[::-1] if is_updated else layout, walls=medium.is_wall)
    if problem.before != "nothing":
        watch(lambda: tiling.solve([None] * len(forms), boundary_values=lambda x: x[1]))
    if is_updated:
        tiling.update(layout)
    return tiling.solve(
        loads,
        amplitude=medium.amplitudes,
        boundary_values=lambda x: medium.level + medium.wall_values(x),
        rtol=problem.rtol,
    )
