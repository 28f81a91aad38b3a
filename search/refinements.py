"""`adapt`, `estimate_error` and `absorb_corners`, against manufactured solutions and closed forms.

The smooth problems are in `manufactured.py`. Those with corners are a quarter of the cell of
Obnosov's lattice of squares, whose effective σ is √((1 + 3 s) / (3 + s)).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from hypothesis import assume
from hypothesis import strategies as st
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from search import draws
from search.draws import IS_COMPLEX, Box, cellwise, constant, decades, sometimes
from search.manufactured import WAVES, Layered, Manufactured
from search.verdict import ABOUT_THE_MESH, Verdict, watch

#: It keeps a problem that converges slowly from holding up the search.
_MOST_DOFS = 20_000
#: The true values are known no better, and a level far above the field costs further digits.
_ROUND_OFF = 1e-8


@dataclass(frozen=True)
class Smooth:
    """A manufactured problem, and what is asked of it."""

    layered: Layered
    goal: str
    rtol: float
    is_swept: bool  # whether `adapt` gets the contrast and two multiples of it


@dataclass(frozen=True)
class Cornered:
    """Obnosov's problem with absorbing layers."""

    box: Box
    contrast: complex
    before: complex | None  # what a Function σ holds for `absorb_corners`; None for a Constant
    radius: float | None  # over the side
    is_scattered: bool  # whether the applied field is a load, or else Dirichlet data
    rtol: float


def problems() -> st.SearchStrategy[Smooth | Cornered]:
    """Draw a problem. On the complex build about one in eight has a corner."""
    if not IS_COMPLEX:
        return _smooth()
    return st.integers(0, 7).flatmap(lambda i: _cornered() if i == 7 else _smooth())


@st.composite
def _smooth(draw: st.DrawFn) -> Smooth:
    cells = {"triangle": [4, 2, 6, 8], "tetrahedron": [2, 4], "quadrilateral": [4, 2, 8]}
    box = draw(draws.boxes(cells, most_aspect=1 if draw(st.booleans()) else 0.25))
    is_triangle = box.cell == "triangle"
    space = draw(st.sampled_from(["scalar"] * 4 + ["vector", "mixed"] * is_triangle))
    degree = draw(st.sampled_from([2, 1, 3] if is_triangle and space == "scalar" else [2, 1]))
    kinds = [kind for kind in WAVES if space != "mixed" or kind != "periodic"]
    last = [kind for kind in kinds if kind in ("fixed", "open", "periodic")]
    axes = *(draw(st.sampled_from(kinds)) for _ in range(box.dim - 1)), draw(st.sampled_from(last))
    is_held = any("fixed" in kind for kind in axes)
    assume(is_held or space != "vector")
    contrast = draw(sometimes(1.0, draws.contrasts(3)))

    goals = ["moment"]
    if space == "scalar":
        goals += (
            ["field", "flux"] + ["hot area"] * is_held + ["imaginary part"] * bool(contrast.imag)
        )
    goal = draw(st.sampled_from(goals))
    has_spot = is_held and goal == "moment"
    spot = draw(sometimes(0.0, decades(-4, -1.75))) if has_spot else 0.0
    layered = Layered(
        box,
        space,
        degree,
        axes,
        contrast,
        anisotropy=draw(sometimes(1.0, decades(-1, 1))),
        level=draw(st.sampled_from([0.0, 1.0, 300.0])),
        walls=draw(st.sampled_from(["in one", "face by face", "disjoint"])),
        data=draw(st.sampled_from(["number", "Constant", "Function"])),
        robin=draw(sometimes(0.0, decades(-1, 1))) if space == "scalar" and not spot else 0.0,
        pin=draw(st.booleans()),
        spot=spot,
        seed=draw(st.integers(0, 99)),
    )
    # The tolerance is one that a few thousand dofs reach.
    order = {"field": degree, "flux": degree, "hot area": 2}.get(goal, 2 * degree)
    least = max(1e-4, 2 * (8 if box.dim == 2 else 3) ** -min(order, 5) / order)
    rtol = min(0.5, least * draw(st.sampled_from([3, 1])))
    return Smooth(layered, goal, float(f"{rtol:.2g}"), goal == "moment" and draw(st.booleans()))


@st.composite
def _cornered(draw: st.DrawFn) -> Cornered:
    def critical() -> complex:
        size = draw(st.sampled_from([2.0, 1.5, 2.6])) ** draw(st.sampled_from([1, -1]))
        return complex(-size, draw(sometimes(0.0, decades(-3, -1))))

    return Cornered(
        draw(draws.boxes({"triangle": [4, 2, 6]}, most_aspect=0)),
        critical(),
        before=critical() if draw(st.booleans()) else None,
        radius=draw(st.sampled_from([None, 0.2, 0.03])),
        is_scattered=draw(st.booleans()),
        rtol=draw(st.sampled_from([3e-2, 1e-2])),
    )


def check(problem: Smooth | Cornered) -> Iterator[Verdict]:
    """Make the calls, and judge their answers."""
    if isinstance(problem, Cornered):
        yield _check_layers(problem)
        return
    posed = Manufactured(problem.layered)
    if problem.goal == "flux":  # whose facets may have their '+' on both sides, and cancel
        assume(abs(posed.true_goal("flux", 1)) > posed.size_of_flux() / 4)
    yield from _check_estimate(posed, problem.goal)
    if problem.layered.box.cell != "quadrilateral":
        yield from _check_adapt(posed, problem)


def _check_estimate(posed: Manufactured, name: str) -> Iterator[Verdict]:
    goal = posed.goal(name)
    u = watch(lambda: signlod.solve(posed.a, posed.L, **posed.conditions), ABOUT_THE_MESH).result
    if u is None:
        return
    if goal is None:
        error = posed.field_error(u)
    else:
        error = posed.error(name, posed.value_of(goal, u), posed.drawn.contrast)
    outcome = watch(
        lambda: signlod.estimate_error(posed.a, posed.L, u, goal=goal, **posed.conditions)
    )
    promised = 0 if outcome.result is None else outcome.result.error + _ROUND_OFF
    yield outcome.verdict("estimate_error", promised, lambda _: error)


def _check_adapt(posed: Manufactured, problem: Smooth) -> Iterator[Verdict]:
    goal = posed.goal(problem.goal)
    contrasts = posed.drawn.contrast * np.array([1, 0.7, 1.3] if problem.is_swept else [1])
    values = {posed.contrast: contrasts} if problem.is_swept else None
    options = {"goal": goal, "rtol": problem.rtol, "max_dofs": _MOST_DOFS, **posed.conditions}

    def error_of(answer: signlod.Answer) -> float:
        if goal is None:
            return posed.field_error(answer.u())
        results = zip(np.atleast_1d(answer.evaluate(goal)), contrasts, strict=True)
        return max(posed.error(problem.goal, value, contrast) for value, contrast in results)

    outcome = watch(lambda: signlod.adapt(posed.a, posed.L, values, **options))
    yield outcome.verdict("adapt", problem.rtol, error_of)
    if outcome.result is not None:
        yield _check_samples(outcome.result, problem)


def _check_samples(answer: signlod.Answer, problem: Smooth) -> Verdict:
    """Compare `sample` with DOLFINx's values of the last field, at points inside some cells."""
    u = answer.u(-1)
    domain = u.function_space.mesh
    random = np.random.default_rng(problem.layered.seed)
    corners = domain.geometry.x[domain.geometry.dofmaps[0]]
    cells = random.integers(len(corners), size=20, dtype=np.int32)
    points = np.einsum("pc,pci->pi", random.dirichlet([2] * corners.shape[1], 20), corners[cells])
    parts = [part.collapse() for part in u.split()] if problem.layered.space == "mixed" else [u]
    expected = np.hstack([part.eval(points, cells) for part in parts])

    sampled = watch(lambda: answer.sample(points)).result
    if sampled is None:  # every point is in the mesh, so a refusal is wrong too
        return Verdict("Answer.sample", np.inf, _ROUND_OFF)
    last = (sampled[-1] if problem.is_swept else sampled).reshape(expected.shape)
    misfit = np.abs(last - expected).max() / (np.abs(expected).max() or 1)
    return Verdict("Answer.sample", misfit, _ROUND_OFF)


def _check_layers(problem: Cornered) -> Verdict:
    box = problem.box
    domain = box.create_mesh()
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    metal = cellwise(domain, lambda x: box.own(x).max(axis=0) < 0.5)
    sigma = 1 + (constant(domain, problem.contrast) - 1) * metal
    if problem.before is not None:
        sigma = metal.copy()
        sigma.x.array[:] = 1 + (problem.before - 1) * metal.x.array

    applied = constant(domain, problem.is_scattered / box.unit)
    L = -inner(sigma * applied, v.dx(0)) * dx
    goal = sigma * (applied + u.dx(0)) * dx
    plates = [fem.locate_dofs_geometrical(V, box.face(0, end)) for end in (0, 1)]
    potentials = [constant(domain, end * (not problem.is_scattered)) for end in (0, 1)]
    bcs = [fem.dirichletbc(g, dofs, V) for g, dofs in zip(potentials, plates, strict=True)]

    def call() -> signlod.Answer:
        radius = problem.radius and problem.radius * box.unit
        a = signlod.absorb_corners(sigma * inner(grad(u), grad(v)) * dx, radius=radius)
        if problem.before is not None:
            sigma.x.array[:] = 1 + (problem.contrast - 1) * metal.x.array
        return signlod.adapt(a, L, bcs=bcs, goal=goal, rtol=problem.rtol, max_dofs=_MOST_DOFS)

    root = np.sqrt((1 + 3 * problem.contrast) / (3 + problem.contrast))
    exact = box.unit * (root if root.imag > 0 else -root)
    return watch(call).verdict(
        "absorb_corners", problem.rtol, lambda answer: abs(answer.evaluate(goal) / exact - 1)
    )
