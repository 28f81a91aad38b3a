"""A large constant in the data, and the units of length and of σ, do not change a solution."""

from typing import NamedTuple

import numpy as np
import pytest
from support.expectations import with_warnings
from support.marks import parallel, slow, slow_after
from support.media import disc, rough, spot
from support.meshes import box, without_cells
from support.norms import gathered, h1_error
from support.problems import constant, diffusion, dirichlet, nodal, wavy_load
from ufl import ds, dx, inner


class Setting(NamedTuple):
    coarse: bool
    walls: str
    load: str
    contrast: float


def posed(setting, offset=0.0, length=1.0, unit=1.0):
    """The problem with the solution u(x / length) + offset, where u solves the plain one.

    `unit` multiplies σ and the load alike.
    """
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


@slow_after(1)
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


@parallel
@slow
def test_each_part_of_the_domain_has_its_own_constant():
    problem = diffusion(None, without_cells(32, lambda x: abs(x[0] - 0.4) < 0.03), rough)
    (u, v), problem.bcs = problem.arguments, []
    problem.a += 10 * inner(u, v) * ds
    problem.L = wavy_load(problem.V)
    expected = problem.space().solve(problem.L).u
    ambient = nodal(problem.V, lambda x: np.where(x[0] < 0.4, 300.0, 2e7))
    found = problem.space().solve(problem.L + 10 * inner(ambient, v) * ds).u
    assert h1_error(found - ambient, expected) < 1e-4
