"""`Sweep.errors` follows the true errors of the fields, also where the residuals are tiny."""

import numpy as np
import pytest
from support.expectations import SOLVED_AGAIN
from support.marks import complex_only, slow
from support.media import uniform
from support.meshes import box
from support.norms import h1_error, integral, l2
from support.particle import Particle
from support.problems import cellwise, constant, diffusion, dirichlet, linear_problem
from ufl import SpatialCoordinate, conditional, ds, dx, grad, imag, inner

import dolfinx_signlod as signlod


@pytest.mark.parametrize("k", [1e-2, 1e-3, 1e-4])
def test_maxwell_at_a_low_frequency(k):
    particle = Particle(12)
    values = np.linspace(1.5, 15, 25)
    particle.k.value = k
    sweep = signlod.Sweep(particle.a, particle.L, {particle.eps: values}, bcs=particle.bcs)
    assert sweep.errors.max() <= 1e-4
    for i in (0, 9, 24):
        particle.eps.value = values[i]
        static = particle.static_field()
        assert l2(sweep.u(i) - static) < (1e-4 + k**2) * l2(static)


def test_maxwell_from_a_low_frequency_to_a_high_one():
    particle = Particle(12)
    values = {particle.k: np.geomspace(1e-3, 3, 30), particle.eps: np.linspace(12, 2, 30)}
    sweep = signlod.Sweep(particle.a, particle.L, values, bcs=particle.bcs)
    for i in range(0, 30, 4):
        for swept, own_values in values.items():
            swept.value = own_values[i]
        expected = linear_problem(particle.a, particle.L, particle.bcs)
        error = l2(sweep.u(i) - expected) / l2(expected)
        assert error < min(1e-4, 3 * max(sweep.errors[i], 1e-7))
    assert sweep.errors.max() <= 1e-4


def test_the_values_that_round_off_has_spoiled_are_named():
    particle = Particle(12)
    with pytest.warns(signlod.AccuracyWarning, match=r"value i = 0 \(1e-06\).*Round-off"):
        sweep = signlod.Sweep(
            particle.a, particle.L, {particle.k: [1e-6, 0.1, 1]}, bcs=particle.bcs
        )
    assert list(sweep.errors > 1e-4) == [True, False, False]


class Conductor:
    """A disc in a uniform field, written for the scattered potential."""

    def __init__(self, n=24):
        problem = diffusion(None, box(n), lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.5) < 0.25))
        u, v = problem.arguments
        self.inside = problem.sigma
        self.eps = constant(problem.V.mesh, 1)
        self.applied = SpatialCoordinate(problem.V.mesh)[0]
        sigma = 1 + (self.eps - 1) * self.inside
        problem.a = sigma * inner(grad(u), grad(v)) * dx
        problem.L = -sigma * inner(grad(self.applied), grad(v)) * dx
        self.problem = problem

    def sweep(self, values, **options):
        problem = self.problem
        return signlod.Sweep(problem.a, problem.L, {self.eps: values}, bcs=problem.bcs, **options)

    def loss(self, u, v):
        return self.eps * self.inside * inner(grad(self.applied + u), grad(self.applied + v)) * dx


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6])
def test_the_errors_are_near_the_true_ones(rtol):
    conductor = Conductor()
    values = np.geomspace(0.01, 100, 20)
    sweep = conductor.sweep(values, rtol=rtol)
    true = []
    for i, conductor.eps.value in enumerate(values):
        true.append(h1_error(sweep.u(i), conductor.problem.fine_solution()))
    assert max(true) < rtol
    assert (true < 3 * np.maximum(sweep.errors, 1e-10)).all()
    assert sweep.errors.max() <= min(rtol, 30 * max(true))


@slow
@pytest.mark.parametrize("values", [np.geomspace(2, 1e8, 30), np.geomspace(1e6, 1e8, 30)])
def test_the_loss_in_a_good_conductor(values, log):
    conductor = Conductor()
    losses = conductor.sweep(values).evaluate(conductor.loss(*conductor.problem.arguments))
    assert SOLVED_AGAIN in log() or values[0] > 2
    for i in (0, 10, 20, 29):
        conductor.eps.value = values[i]
        u = conductor.problem.fine_solution()
        assert losses[i] == pytest.approx(integral(conductor.loss(u, u)), rel=1e-3, abs=0)


@slow
def test_a_sensitive_functional_is_warned_of_once_the_data_has_changed():
    conductor = Conductor()
    sweep = conductor.sweep(np.geomspace(2, 1e8, 30), rtol=1e-2)
    inside = cellwise(conductor.problem.V.mesh, lambda x: 0 * x[0])
    inside.x.array[:] = conductor.inside.x.array
    conductor.inside.x.array[:] = 0
    conductor.inside = inside
    with pytest.warns(signlod.AccuracyWarning, match="more sensitive.*data has changed"):
        sweep.evaluate(conductor.loss(*conductor.problem.arguments))


@slow
def test_a_functional_that_is_zero_needs_no_second_sweep(log):
    conductor = Conductor()
    u, _ = conductor.problem.arguments
    assert abs(conductor.sweep(np.linspace(2, 9, 20)).evaluate(u.dx(1) * dx)).max() < 1e-12
    assert SOLVED_AGAIN not in log()


def test_a_residual_above_rtol_is_given_as_measured():
    """Rounding the field leaves a residual of about 1e-16 σ."""
    conductor = Conductor(16)
    problem = conductor.problem
    problem.L = inner(constant(problem.V.mesh, 1), problem.arguments[1]) * dx
    problem.bcs = [dirichlet(problem.V)]
    sweep = conductor.sweep([3e11, 7e11], rtol=1e-7)
    assert sweep.residuals.min() > 1e-6
    assert sweep.errors.max() <= 1e-7


@slow
def test_a_small_flux_beside_a_penalty_at_300_kelvin():
    """The flux 1 enters on the left, so the temperature falls by 1 towards the right."""
    problem = diffusion(None, box(8), uniform)
    u, v = problem.arguments
    x = SpatialCoordinate(problem.V.mesh)
    left, right = (conditional(abs(x[0] - end) < 1e-9, 1, 0) for end in (0, 1))
    h = constant(problem.V.mesh, 1)
    L = inner(300 * h * right + left, v) * ds
    a = problem.a + inner(h * right * u, v) * ds
    sweep = signlod.Sweep(a, L, {h: np.geomspace(1e2, 1e13, 12)})
    assert sweep.evaluate(u.dx(0) * dx) == pytest.approx(-1, rel=1e-3)


@complex_only
def test_a_tiny_imaginary_part_of_eddy_currents():
    problem = diffusion(None, box(24), lambda x: 1.0 * (abs(x[:2] - 0.5).max(axis=0) < 0.21))
    u, v = problem.arguments
    omega = constant(problem.V.mesh, 1)
    problem.a = (1 - 0.999 * problem.sigma) * inner(grad(u), grad(v)) * dx
    problem.a += 1j * omega * problem.sigma * inner(u, v) * dx
    values = np.geomspace(1e-4, 1e11, 31)
    sweep = signlod.Sweep(problem.a, problem.L, {omega: values}, bcs=problem.bcs)
    squares = sweep.evaluate(imag(u) * imag(v) * dx)
    for i in (0, 24, 27, 30):
        omega.value = values[i]
        expected = integral(imag(problem.fine_solution()) ** 2 * dx)
        assert squares[i] == pytest.approx(expected, rel=1e-3, abs=0)
