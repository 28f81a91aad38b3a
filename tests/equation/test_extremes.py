"""Large offsets, weak terms, high contrasts and graded grids, in `solve`, `LODSpace` and `Sweep`.

The reference is LinearProblem with LU. It solves for the field minus the offset, which would
otherwise cost it the digits that are compared.
"""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMPLEX
from support.expectations import rough_mesh, with_warnings
from support.glued import SQUARE, glued_solution
from support.marks import slow, slow_after
from support.media import uniform
from support.meshes import box, without_cells
from support.norms import gathered, h1_error, integral
from support.problems import constant, diffusion, dirichlet, nodal
from ufl import ds, dx, grad, inner

import dolfinx_signlod as signlod

LOSS = 0.05j if COMPLEX else 0


class Disc:
    """σ = unit · (eps in a disc, 1 around it), with a reaction and a Robin term."""

    def __init__(self, n=32, eps=-20.0, reaction=0.0, robin=0.0, unit=1.0, length=1.0):
        domain = box(n)
        self.problem = diffusion(None, domain, lambda x: np.hypot(x[0] - 0.45, x[1] - 0.5) < 0.3)
        self.metal = self.problem.sigma
        self.u, self.v = u, v = self.problem.arguments
        self.wall_dofs = self.problem.bcs[0].dof_indices()[0]
        self.source = nodal(self.problem.V, lambda x: unit / length**2 * (1 + np.sin(5 * x[0])))
        domain.geometry.x[:] *= length

        self.eps = constant(domain, eps)
        self.sigma = constant(domain, unit) * (self.eps * self.metal + (1 - self.metal))
        self.reaction = constant(domain, reaction * unit / length**2)
        self.robin = constant(domain, robin * unit / length)
        self.a = self.sigma * inner(grad(u), grad(v)) * dx + self.weak_terms(u)
        self.L = inner(self.source, v) * dx
        self.cell_load = -inner(self.sigma / constant(domain, length), v.dx(0)) * dx

    def weak_terms(self, w):
        return self.reaction * inner(w, self.v) * dx + self.robin * inner(w, self.v) * ds

    def constant(self, value):
        return constant(self.problem.V.mesh, value)

    def walls(self, value):
        return [fem.dirichletbc(self.constant(value), self.wall_dofs, self.problem.V)]

    def direct(self, L, bcs):
        return replace(self.problem, a=self.a, L=L, bcs=bcs).fine_solution()

    def check_all_calls(self, L, bcs, expected, periodic=None, may_warn=False):
        """Assert that `solve`, `LODSpace` and `Sweep` all give the gradient of `expected`.

        Returns the list of their three fields, and the sweep.
        """
        options = {"bcs": bcs, "periodic": periodic}
        space, of_space = with_warnings(lambda: signlod.LODSpace(self.a, **options))
        approximate, of_load = with_warnings(lambda: space.solve(L).u)
        if of_space or of_load:
            assert may_warn
        else:
            assert h1_error(approximate, expected) < 0.1

        values = {self.eps: self.eps.value * np.array([0.9, 1, 1.2, 1.5, 2])}
        sweep = signlod.Sweep(self.a, L, values, **options)
        fields = [signlod.solve(self.a, L, **options), space.solve(L, rtol=1e-8).u, sweep.u(1)]
        assert max(h1_error(field, expected) for field in fields) < 1e-4
        return fields, sweep


@slow_after(1)
@pytest.mark.parametrize("seed", range(20))
def test_random_offsets_units_contrasts_and_reactions(seed):
    rng = np.random.default_rng(seed)
    walls = ["dirichlet", "dirichlet and ambient", "robin", "neumann"][seed % 4]
    contrast = 10 ** (rng.uniform(1.3, 9) * rng.choice([1, -1], p=[0.8, 0.2]))
    disc = Disc(
        eps=contrast * (rng.choice([1, -1], p=[0.3, 0.7]) + LOSS),
        reaction=10 ** rng.uniform(-14, 2) * min(1, 100 * contrast),
        robin=10 ** rng.uniform(-1, 6) * (walls == "robin"),
        unit=10 ** rng.uniform(-12, 9),
        length=10 ** rng.uniform(-9, 3),
    )
    offset = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 7)
    of_offset = disc.weak_terms(disc.constant(offset))
    L = disc.cell_load if walls == "neumann" else disc.L
    has_walls = walls.startswith("dirichlet")
    if walls == "dirichlet":
        expected = disc.direct(L - of_offset, disc.walls(0))
    else:
        expected = disc.direct(L, disc.walls(0) if has_walls else [])
        L += of_offset
    bcs = disc.walls(offset) if has_walls else []
    _, sweep = disc.check_all_calls(L, bcs, expected, may_warn=True)

    def outputs(u, v):
        in_air = (1 - disc.metal) * inner(grad(u), grad(v)) * dx
        return [in_air, disc.sigma * inner(grad(u), grad(v)) * dx, inner(u, v) * ds]

    values = disc.eps.value * np.array([0.9, 2])
    for index, form in enumerate(outputs(disc.u, disc.v)):
        disc.eps.value = values[0]
        assembled = integral(outputs(sweep.u(0), sweep.u(0))[index])
        assert sweep.evaluate(form)[0] == pytest.approx(assembled, rel=1e-3, abs=0)


@slow_after(1)
@pytest.mark.parametrize(("eps", "reaction"), [(-20, 1e-8), (1e6, 1e-2), (-1e6, 3e-3)])
def test_a_weak_reaction_counts_where_the_walls_are_not_at_zero(eps, reaction):
    disc = Disc(64, eps, reaction)
    expected = disc.direct(-disc.weak_terms(disc.constant(1)), disc.walls(0))
    disc.check_all_calls(disc.constant(0) * disc.L, disc.walls(1), expected)


@slow_after(1)
@pytest.mark.parametrize("periodic", [[], SQUARE])
@pytest.mark.parametrize("reaction", [1e-14, 1e-8, 1e-5])
def test_a_regularizing_mass_term_decides_the_constant(reaction, periodic):
    disc = Disc(reaction=0)
    problem = replace(disc.problem, a=disc.a, L=disc.cell_load, bcs=[])
    expected = glued_solution(problem, periodic, mean_zero=True)
    disc.reaction.value = reaction
    disc.L = disc.cell_load
    fields, _ = disc.check_all_calls(disc.L, [], expected, periodic)
    if reaction > 1e-9:  # a weaker term times a constant is lost in the sum of the two loads
        L = disc.L + disc.weak_terms(disc.constant(300))
        fields, _ = disc.check_all_calls(L, [], expected, periodic)
    for field in fields:
        assert integral(field * dx) == pytest.approx(300 * (reaction > 1e-9), abs=1e-3)


@slow_after(1)
@pytest.mark.parametrize("eps", [-1e8, -1e9, 1e9])
def test_a_conductor_as_a_large_sigma(eps, route):
    disc = Disc(48, -1e6)
    limit = disc.direct(disc.L, disc.walls(0))
    disc.eps.value = eps
    disc.check_all_calls(disc.L, disc.walls(0), limit)


@slow_after(1)
@pytest.mark.parametrize("smallest", [1e-5, 1e-8])
def test_a_graded_grid(smallest):
    disc = Disc(48)
    x = disc.problem.V.mesh.geometry.x
    nodes = np.concatenate([[0], np.geomspace(smallest, 0.1, 19), np.linspace(0.1, 1, 30)[1:]])
    x[:, :2] = nodes[np.rint(48 * x[:, :2]).astype(int)]
    disc.metal.interpolate(lambda x: (abs(x[:2] - 0.5) < 0.2).all(axis=0))
    for bcs in (disc.walls(0), [dirichlet(disc.problem.V, 0.0, lambda x: x[0] > 0.99)]):
        disc.check_all_calls(disc.L, bcs, disc.direct(disc.L, bcs), may_warn=True)


@slow
def test_a_load_of_round_off_on_a_separate_part_is_zero():
    def removed(x):
        return (abs(x[1] - 0.4) < 0.1) | (np.hypot(x[0] - 0.5, x[1] - 0.75) < 0.12)

    problem = diffusion(None, without_cells(30, removed), uniform)
    x = problem.V.mesh.geometry.x
    x[:, 0] += 0.01 * np.sin(2 * np.pi * x[:, 0]) * np.sin(37 * x[:, 1])
    factor = constant(problem.V.mesh, 1)
    L = -inner(factor, problem.arguments[1].dx(0)) * dx
    options = {"periodic": [(1, 0)]}
    fields = [
        signlod.solve(problem.a, L, **options),
        signlod.LODSpace(problem.a, **options).solve(L).u,
        signlod.Sweep(problem.a, L, {factor: [1, 2]}, **options).u(0),
    ]
    for field in fields:
        x, values = gathered(field)
        assert abs(values[x[:, 1] < 0.4]).max() < 1e-12 < 0.05 < abs(values).max()


@slow
def test_the_loss_in_a_good_conductor(no_second_sweep):
    """In the metal, the applied and the scattered field cancel to a millionth of their size."""
    disc = Disc(24)
    applied = ufl.SpatialCoordinate(disc.problem.V.mesh)[0]
    values = np.geomspace(1e2, 1e8, 13) * (-1 + LOSS)
    L = -disc.metal * inner(disc.eps - 1, disc.v.dx(0)) * dx
    sweep = signlod.Sweep(disc.a, L, {disc.eps: values}, bcs=disc.walls(0))

    def loss(u, v):
        return disc.metal * inner(grad(applied + u), grad(applied + v)) * dx

    assembled = [integral(loss(sweep.u(i), sweep.u(i))) for i in range(len(values))]
    assert sweep.evaluate(loss(disc.u, disc.v)) == pytest.approx(assembled, rel=1e-5, abs=0)


@slow_after(2)
@pytest.mark.parametrize("values", [[0, 1, 2], [-1, 0, 2], [1, 0, 0, 2], [2, 1, 0]])
@rough_mesh
def test_a_singular_value_costs_a_sweep_that_value_alone(values):
    disc = Disc(16)
    swept = {disc.reaction: -np.square(values)}
    with pytest.warns(signlod.AccuracyWarning, match=r"\(-?0\), so do not trust.*incompatible"):
        sweep = signlod.Sweep(disc.a, disc.L, swept)
    disc.reaction.value = -4
    assert h1_error(sweep.u(values.index(2)), disc.direct(disc.L, [])) < 1e-4
