"""Offsets, units and rough loads: an answer is right or warned of, whatever its constant."""

from typing import NamedTuple

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.helpers import (
    COMM,
    COMPLEX,
    box,
    cellwise,
    constant,
    diffusion,
    dirichlet,
    gathered,
    h1_error,
    nodal,
    rough,
    wavy_load,
    with_warnings,
    without_cells,
)
from ufl import ds, dx, grad, inner

import dolfinx_signlod as signlod
from dolfinx_signlod.lod.check import residual
from dolfinx_signlod.lod.check.estimate import ErrorEstimator


def disc(contrast):
    return lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, -contrast, 1.0)


def spot(x, centre=(0.2, 0.3)):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.02**2) / 0.02**2


class Setting(NamedTuple):
    coarse: bool
    walls: str
    load: str
    contrast: float


def posed(setting, offset=0.0, length=1.0, unit=1.0):
    """The problem whose solution at length * x is that of the plain one at x, plus the offset."""
    problem = diffusion(box(8) if setting.coarse else None, box(32), disc(setting.contrast))
    fine, (u, v), sigma = problem.V.mesh, problem.arguments, problem.sigma
    sigma.x.array[:] *= unit
    f = nodal(
        problem.V, {"smooth": lambda x: 1 + np.sin(5 * x[0]), "spot": spot}.get(setting.load, rough)
    )
    f.x.array[:] *= unit / length**2
    problem.L = inner(f, v) * dx
    if setting.load == "cell problem":
        problem.L = inner(constant(fine, 1 / length) * (constant(fine, unit) - sigma), v.dx(0)) * dx

    ambient = nodal(problem.V, lambda x: offset + 0.05 * x[0])
    problem.bcs = []
    if setting.walls in ("dirichlet", "reaction"):
        problem.bcs = [dirichlet(problem.V, lambda x: offset + 0.05 * x[0])]
    if setting.walls == "zero and robin":
        problem.bcs = [dirichlet(problem.V, offset, lambda x: x[0] < 0.01)]
    if setting.walls != "dirichlet":
        in_volume = "reaction" in setting.walls
        strength = {"penalty": 1e9, "reaction": 30.0}.get(setting.walls, 10.0)
        weight = constant(fine, strength * unit / length ** (1 + in_volume))
        measure = dx if in_volume else ds
        problem.a += weight * inner(u, v) * measure
        problem.L += weight * inner(ambient, v) * measure
    for domain in filter(None, (problem.coarse, fine)):
        domain.geometry.x[:] *= length
    return problem


WALLS = ["dirichlet", "robin", "penalty", "reaction", "only reaction", "zero and robin"]


@pytest.mark.parametrize("seed", range(24))
def test_offsets_and_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    load = str(rng.choice(["smooth", "spot", "rough", "cell problem"]))
    contrast = rng.choice([-1, 1], p=[0.2, 0.8]) * 10 ** rng.uniform(-2, 3)
    setting = Setting(seed // 6 % 2 == 0, WALLS[seed % 6], load, contrast)
    offset = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 4)
    changed = posed(
        setting, offset, length=10 ** rng.uniform(-9, 3), unit=10 ** rng.uniform(-12, 9)
    )

    def outcome(problem):
        space, of_space = with_warnings(problem.space)
        solution, of_solution = with_warnings(lambda: space.solve(problem.L))
        warned = bool(of_space or of_solution)
        return solution, warned, space.solve(problem.L, rtol=1e-6)

    plain = posed(setting)
    (expected, warned, iterated), found = outcome(plain), outcome(changed)
    assert warned or h1_error(expected.u, plain.fine_solution()) < 0.1
    assert h1_error(iterated.u, plain.fine_solution()) < 1e-3
    assert (found[1], found[2].iterations) == (warned, iterated.iterations)
    for name in ("u", "u_coarse"):
        values, shifted = (gathered(getattr(s, name))[1] for s in (expected, found[0]))
        assert abs(shifted - offset - values).max() < 1e-5 * np.ptp(values.real)
    residuals = [with_warnings(lambda s=s: s.residual)[0] for s in (expected, found[0])]
    assert residuals[1] == pytest.approx(residuals[0], rel=1e-3)


def test_each_part_of_the_domain_has_its_own_constant():
    problem = diffusion(None, without_cells(32, lambda x: abs(x[0] - 0.4) < 0.03), rough)
    (u, v), problem.bcs = problem.arguments, []
    problem.a += 10 * inner(u, v) * ds
    problem.L = wavy_load(problem.V)
    expected = problem.space().solve(problem.L).u
    ambient = nodal(problem.V, lambda x: np.where(x[0] < 0.4, 300.0, 2e7))
    found = problem.space().solve(problem.L + 10 * inner(ambient, v) * ds).u
    assert h1_error(found - ambient, expected) < 1e-4


def test_boundary_layer_of_a_strong_reaction():
    problem = diffusion(box(16), box(64), lambda x: 1 + 0 * x[0])
    (u, v), problem.bcs = problem.arguments, [dirichlet(problem.V, 1.0)]
    problem.a += 2000 * inner(u, v) * dx
    problem.L = inner(constant(problem.V.mesh, 0), v) * dx
    assert h1_error(problem.space().solve(problem.L).u, problem.fine_solution()) < 0.03


def rough_loads(problem):
    fine, v = problem.V.mesh, problem.arguments[1]
    at = mesh.locate_entities(fine, 0, lambda x: np.hypot(x[0] - 5 / 32, x[1] - 9 / 32) < 1e-9)
    fine.topology.create_connectivity(0, 2)
    dP = ufl.Measure("dP", fine, subdomain_data=mesh.meshtags(fine, 0, at, 1))
    one = constant(fine, 1)
    well = cellwise(fine, lambda x: 1.0 * (abs(x[:2] - 0.1875) < 0.0625).all(axis=0))
    return {
        "spot": inner(nodal(problem.V, spot), v) * dx,
        "spot on a background": inner(10 + nodal(problem.V, spot), v) * dx,
        "well of one coarse cell": inner(well, v) * dx,
        "scattered field": inner(1 - problem.sigma, v.dx(0)) * dx,
        "faint scattered field": inner(1 - problem.sigma, v.dx(0)) * 0.03 * dx + problem.L,
        "point": inner(one, v) * dP(1),
        "point on a background": inner(one, v) * dP(1) + problem.L,
        "all facets": inner(one, ufl.avg(v)) * ufl.dS,
        "noise": inner(nodal(problem.V, lambda x: np.sin(1e4 * x[0] * x[1])), v) * dx,
    }


@pytest.mark.parametrize("coarse_n", [None, 16])
def test_rough_loads_are_accurate_after_a_smooth_one(coarse_n):
    problem = diffusion(coarse_n and box(coarse_n), box(64), disc(20.0))
    space, smooth = problem.space(), problem.L
    for name, problem.L in rough_loads(problem).items():  # noqa: B020
        space.solve(smooth)
        assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.07, name


@pytest.mark.parametrize("options", [{}, {"interpolation": "oswald", "layers": 2}], ids=str)
def test_no_load_depends_on_those_before(options):
    problem = diffusion(box(16), box(64), disc(20.0))
    v = problem.arguments[1]
    loads = [*list(rough_loads(problem).values())[:5], problem.L]
    for k in (4, 6, 8, 11):
        loads.append(inner(nodal(problem.V, lambda x, k=k: np.sin(k * x[0] + x[1])), v) * dx)

    def outcomes(order):
        space = problem.space(**options)
        found = {i: with_warnings(lambda i=i: space.solve(loads[i]).u) for i in order}
        return {i: (gathered(u)[1].tolist(), messages) for i, (u, messages) in found.items()}

    forwards = outcomes(range(len(loads)))
    backwards = outcomes(reversed(range(len(loads))))
    for i, (values, messages) in forwards.items():
        assert backwards[i] == (pytest.approx(values, rel=1e-9, abs=1e-14), messages)


def test_a_later_load_is_warned_of_where_it_gets_no_correctors():
    problem = diffusion(box(16), box(64), rough)
    space = problem.space(interpolation="oswald")
    space.solve(problem.L)
    with pytest.warns(signlod.AccuracyWarning, match="source_correctors=True"):
        space.solve(rough_loads(problem)["spot"])


@pytest.mark.parametrize("coarse_n", [None, 16])
def test_smooth_loads_cost_neither_an_estimate_nor_correctors(coarse_n, monkeypatch):
    problem = diffusion(coarse_n and box(coarse_n), box(64), disc(20.0))
    space, v = problem.space(), problem.arguments[1]
    monkeypatch.delattr(ErrorEstimator, "estimate")
    for phase in range(4):
        problem.L = inner(nodal(problem.V, lambda x, p=phase: 2 + np.sin(4 * x[0] + p)), v) * dx
        assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.06


def test_a_point_source_costs_a_few_patches(monkeypatch):
    problem = diffusion(None, box(64), lambda x: 1 + x[0])
    space, counts = problem.space(H=1 / 16), []
    plan = type(space._space.basis.plan)
    solve = plan.solve
    monkeypatch.setattr(plan, "solve", lambda *given: counts.append(len(given[2])) or solve(*given))
    space.solve(rough_loads(problem)["spot on a background"])
    assert 0 < COMM.allreduce(sum(counts)) <= 16


def test_error_where_sigma_is_small_is_seen():
    def channels(x):
        return 10 ** (4 * np.sin(9 * x[0] + 14 * np.sin(5 * x[1])) * np.cos(17 * x[1] + 3 * x[0]))

    problem = diffusion(box(6), box(48), channels)
    problem.bcs = [dirichlet(problem.V, lambda x: x[0], lambda x: abs(x[0] - 0.5) > 0.49)]
    problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    u_h = problem.fine_solution()
    with pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"):
        space = problem.space(interpolation="oswald")
    with pytest.warns(signlod.AccuracyWarning, match="solution should not be trusted"):
        assert h1_error(space.solve(problem.L).u, u_h) > 0.15
    for space in (problem.space(), signlod.LODSpace(problem.a, bcs=problem.bcs)):
        assert h1_error(space.solve(problem.L).u, u_h) < 0.05


def test_advice_leaves_out_what_was_tried():
    problem = diffusion(box(16), box(64), rough)
    L, space = rough_loads(problem)["noise"], problem.space(interpolation="oswald", layers=1)
    solution = space.solve(L, rtol=0.999)
    assert solution.iterations <= 1
    _, messages = with_warnings(lambda: solution.residual)
    assert all("smaller tolerance" in m and "rtol" not in m for m in messages)
    assert messages


def test_staircase_is_named_with_its_remedy():
    problem = diffusion(None, box(64, diagonal="crossed"), disc(1.1))
    problem.L = wavy_load(problem.V)
    u, messages = with_warnings(lambda: problem.space(H=1 / 16, layers=1).solve(problem.L).u)
    assert h1_error(u, problem.fine_solution()) > 0.15
    assert "fit the mesh to the interface, or add a loss" in messages[0]


def test_residual_says_when_its_solve_stops_early(monkeypatch):
    monkeypatch.setattr(residual, "_MAX_STEPS", 1)
    problem = diffusion(None, box(32), rough)
    with pytest.warns(signlod.AccuracyWarning, match="stopped after 1 steps"):
        assert problem.space().solve(problem.L).residual > 0


def energy(problem, w):
    return COMM.allreduce(
        fem.assemble_scalar(fem.form(problem.sigma * ufl.dot(grad(w), grad(w)) * dx))
    )


def test_energy_is_far_more_accurate_than_the_field():
    problem = diffusion(None, box(64), disc(10 - 1j if COMPLEX else 10.0))
    problem.bcs = [dirichlet(problem.V, lambda x: x[0])]
    problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    u, u_h = problem.space(degree=0).solve(problem.L).u, problem.fine_solution()
    assert abs(energy(problem, u) / energy(problem, u_h) - 1) < 3 * h1_error(u, u_h) ** 2 < 2e-3


@pytest.mark.parametrize("contrast", [0.5, 1.5, 2.5, 3, 10])
@pytest.mark.parametrize("interpolation", ["oswald", "one-sided", "moments"])
def test_warnings_follow_the_true_error_through_resonance(interpolation, contrast):
    def discs(x):
        return np.where(np.hypot(*(4.3 * x[:2] % 1 - 0.5)) < 0.22, -contrast, 1.0)

    problem = diffusion(box(12, "quadrilateral"), box(60, "quadrilateral"), discs)
    options = {"interpolation": interpolation, "layers": 2}
    u, messages = with_warnings(lambda: problem.space(**options).solve(problem.L).u)
    error = h1_error(u, problem.fine_solution())
    assert error > 0.05 if any("trusted" in message for message in messages) else error < 0.1


def test_a_later_load_that_excites_another_mode_is_checked():
    problem = diffusion(box(12, "quadrilateral"), 2, lambda x: 1 + 0 * x[0])
    u, v = problem.arguments
    problem.a -= 49.42 * inner(u, v) * dx  # just below the eigenvalue of an odd mode
    with pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"):
        space = problem.space(layers=2, interpolation="oswald")
    space.solve(problem.L)
    problem.L = inner(nodal(problem.V, lambda x: 1 + 0.3 * x[0]), v) * dx
    with pytest.warns(signlod.AccuracyWarning, match="solution should not be trusted"):
        assert h1_error(space.solve(problem.L).u, problem.fine_solution()) > 0.15


if COMPLEX:

    @pytest.mark.parametrize("interpolation", ["oswald", "auto", "moments"])
    @pytest.mark.parametrize("coarse_n", [8, 12, 16])
    def test_silver_cylinder_absorbs_or_is_warned_of(coarse_n, interpolation):
        problem = diffusion(box(coarse_n), box(96), disc(17.24 - 0.5j))  # silver at 617 nm
        problem.bcs = [dirichlet(problem.V, lambda x: x[0])]
        problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
        u, messages = with_warnings(
            lambda: problem.space(interpolation=interpolation).solve(problem.L).u
        )
        u_h = problem.fine_solution()
        assert not messages or interpolation == "oswald"
        if not messages:
            assert h1_error(u, u_h) < 0.1
            assert energy(problem, u).imag == pytest.approx(energy(problem, u_h).imag, rel=0.1)

    def test_a_power_that_is_wrong_is_warned_of_at_a_small_loss():
        problem = diffusion(box(12), box(96), disc(14 - 1e-6j))
        with pytest.warns(signlod.AccuracyWarning, match="dissipated power"):
            problem.space(interpolation="oswald")

    def test_a_gain_that_cancels_the_loss_is_no_error_of_the_power():
        problem = diffusion(None, box(64), lambda x: 2 + 1j * np.sign(x[0] - x[1] ** 2 - 0.2))
        u = problem.space().solve(problem.L).u
        assert h1_error(u, problem.fine_solution()) < 0.02
