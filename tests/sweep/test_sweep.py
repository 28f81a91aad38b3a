"""`Sweep` against a loop of LinearProblem. On a complex build the same problems have a loss."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support import COMM, COMPLEX
from support.expectations import refused, rough_mesh
from support.glued import SQUARE, glued_solution
from support.marks import parallel, slow, slow_after
from support.meshes import box, scattered, unstructured
from support.norms import distance, h1_error, integral
from support.problems import constant, dirichlet
from support.swept import COUNT, METAL, WAVE_NUMBERS, Medium, absorbing_layer, check_sweep
from ufl import ds, dx, grad, inner

import dolfinx_signlod as signlod


def applied_field(m):
    m.problem.bcs = [dirichlet(m.problem.V, lambda x: x[0])]
    m.problem.L = ufl.ZeroBaseForm((m.v,))


def at_300_kelvin(m):
    m.problem.bcs = [dirichlet(m.problem.V, 300.0)]


def swept_boundary_value(m):
    dofs = dirichlet(m.problem.V, where=lambda x: x[0] < 1e-9).dof_indices()[0]
    m.problem.bcs = [fem.dirichletbc(m.k, dofs, m.problem.V)]
    m.problem.L = inner(m.k**2, m.v) * dx
    m.values[m.k] = WAVE_NUMBERS


def penalty(m):
    m.problem.a += 1e9 * inner(m.u, m.v) * ds
    m.problem.L += 1e9 * inner(m.x[0], m.v) * ds
    m.problem.bcs = []


def conditional(m):
    sigma = ufl.conditional(ufl.real(m.chi) > 0.5, m.eps, 1)
    m.problem.a = (m.stiffness / sigma - m.k**2 * inner(m.u, m.v) / 100) * dx
    m.values = {m.eps: 1 / METAL.conj(), m.k: WAVE_NUMBERS}


def tensor_constant(m):
    tensor = fem.Constant(m.problem.V.mesh, np.zeros((2, 2), default_scalar_type))
    m.problem.a = (inner(tensor * grad(m.u), grad(m.v)) + inner(tensor[0, 1] * m.u.dx(0), m.v)) * dx
    m.values = {tensor: [[[1 + k, 0.3 * k], [0, 1 / k]] for k in WAVE_NUMBERS]}


def reciprocal(m):
    m.problem.a = m.stiffness / m.sigma * dx


def moving_source(m):
    source = ufl.conditional(abs(m.x[0] - ufl.real(m.k) / 3) < 0.1, 1, 0)
    m.problem.L = inner(source, m.v) * dx
    m.values[m.k] = WAVE_NUMBERS


KINDS = [
    applied_field,
    at_300_kelvin,
    swept_boundary_value,
    penalty,
    conditional,
    tensor_constant,
    absorbing_layer,
    reciprocal,
    moving_source,
]


@slow_after(4)
@pytest.mark.parametrize("kind", KINDS)
@rough_mesh
def test_every_kind_of_dependence(kind, reduced_only):
    m = Medium(unstructured(24))
    kind(m)
    sweep = m.sweep()
    assert not any(swept.value.any() for swept in m.values)
    if kind is applied_field:
        m.problem.L = inner(constant(m.problem.V.mesh, 0), m.v) * dx
    check_sweep(m, sweep)


@rough_mesh
def test_one_value_and_a_zero_load():
    m = Medium(box(12))
    m.values = {m.eps: [-9]}
    check_sweep(m, m.sweep(), [0, -1])
    m.problem.L = inner(m.k, m.v) * dx
    m.values = {m.eps: [-9, -10, -11], m.k: [1, 0, 2]}
    sweep = m.sweep()
    check_sweep(m, sweep, [0, 2])
    assert not sweep.u(1).x.array.any()


@parallel
@rough_mesh
def test_periodic_cell_problems_have_mean_zero():
    """The reaction term vanishes for one value alone, so only that one is singular."""
    m = Medium(scattered(20))
    m.periodic = SQUARE
    m.problem.bcs = []
    m.problem.L = -inner(m.sigma, m.v.dx(0)) * dx
    pure = m.sweep(rtol=1e-8)
    effective = pure.evaluate(m.sigma * (1 + m.u.dx(0)) * dx)
    for i in (0, 20, 39):
        m.set(i)
        expected = glued_solution(m.problem, SQUARE, mean_zero=True)
        assert h1_error(pure.u(i), expected) < 1e-8
        assert abs(integral(pure.u(i) * dx)) < 1e-10
        assert effective[i] == pytest.approx(
            integral(m.sigma * (1 + expected.dx(0)) * dx), rel=1e-7
        )

    m.problem.a += m.k * inner(m.u, m.v) * dx
    for singular in (3, 20):
        m.values[m.k] = 0.1 * abs(np.arange(COUNT) - singular)
        mixed = m.sweep(rtol=1e-8)
        for i in (3, 20):
            m.set(i)
            expected = glued_solution(m.problem, SQUARE, mean_zero=i == singular)
            assert h1_error(mixed.u(i), expected) < 1e-8
            assert distance(mixed.u(i), expected) < 1e-6


def test_a_cell_that_is_uniform_for_one_value():
    m = Medium(box(10))
    m.periodic = SQUARE
    m.problem.bcs = []
    m.problem.L = -inner(m.sigma, m.v.dx(0)) * dx
    m.values = {m.eps: [0.3, 0.7, 1, 1.9, 3.1]}
    assert not m.sweep().u(2).x.array.any()


def test_an_incompatible_load_is_named():
    m = Medium(box(12))
    m.problem.bcs = []
    m.problem.L = inner(m.x[0] - m.k, m.v) * dx
    m.values[m.k] = np.where(np.arange(COUNT) == 5, 0.6, 0.5)
    with refused(r"value i = 5 \(.*, 0.6\) is incompatible"):
        m.sweep()


def test_values_that_cannot_be_reached_are_named():
    """At -1 the symmetric flat interface is singular, and at 0 one side has no equation."""
    m = Medium(box(16, "quadrilateral"))
    m.chi.interpolate(lambda x: 1.0 * (x[1] > 0.5))
    m.values = {m.eps: [-3, -2, -1, 0, 1, 2]}
    with pytest.warns(signlod.AccuracyWarning, match=r"values i = 2 \(-1\), i = 3 \(0\), so"):
        sweep = m.sweep()
    assert list(np.flatnonzero(sweep.residuals > 1e-4)) == [2, 3]
    assert all(np.isfinite(sweep.u(i).x.array).all() for i in range(6))
    for i in (0, 1, 4, 5):
        m.set(i)
        assert h1_error(sweep.u(i), m.problem.fine_solution()) < 1e-4


@slow
def test_an_eigenfrequency_is_named():
    """The lowest eigenvalue of P1 on n equal intervals is known."""
    n = 50
    m = Medium(mesh.create_unit_interval(COMM, n))
    m.problem.a = (m.stiffness - m.k * inner(m.u, m.v)) * dx
    eigenvalue = 6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))
    m.values = {m.k: [5, eigenvalue, 15, 20]}
    with pytest.warns(signlod.AccuracyWarning, match=r"value i = 1 \(9.87285\), so"):
        m.sweep()


@rough_mesh
def test_critical_contrasts_are_named():
    m = Medium(box(32))
    m.chi.interpolate(lambda x: 1.0 * (abs(x[:2] - 0.5) < 0.25).all(axis=0))
    m.values = {m.eps: [*np.linspace(-20, -4, 30), -2.7, -2.2, -1.6, -0.2, -0.1]}
    with pytest.warns(signlod.AccuracyWarning, match="critical interval") as caught:
        m.sweep()
    assert "values i = 30 (-2.7), i = 31 (-2.2), i = 32 (-1.6). " in str(caught[0].message)


@parallel
def test_bad_input_leaves_the_constants():
    m = Medium(box(6))
    a, L = m.problem.a, m.problem.L
    m.eps.value = 3
    with_k = inner(m.k, m.v) * dx
    cases = [
        ((a, with_k, {m.eps: [1, 2], m.k: [1]}), r"unequal length, \[2, 1\]"),
        ((a, L, {m.eps: [1, np.nan]}), "value 1 for the key 0 of values is NaN"),
        ((a, L, {m.eps: [1], m.k: [1]}), "key 1 of values is in neither a nor L"),
        ((a, L, {m.chi: [1]}), "must be a fem.Constant"),
        *[((a, L, values), "must be a dictionary") for values in ({}, [1, 2], None)],
        *[((a, L, {m.eps: given}), "list of one or more") for given in ([], 2, [[1]], "ab")],
        ((a, a, m.values), "Expected a linear form"),
        ((1 / m.eps * a, L, {m.eps: [1, 0]}), r"i = 1 \(0\): sigma or another .* NaN"),
        ((a, inner(1 / m.eps, m.v) * dx, {m.eps: [1, 0]}), r"i = 1 \(0\): The load is NaN"),
        ((m.eps * a, L, {m.eps: [0, 0]}), "sigma is 0"),
    ]
    if not COMPLEX:
        cases.append(((a, L, {m.eps: [1j]}), "complex build"))
    if COMM.size > 1:
        cases.append(((a, L, {m.eps: [1 + COMM.rank]}), "differs between ranks"))
    for arguments, cause in cases:
        with refused(cause):
            signlod.Sweep(*arguments, bcs=m.problem.bcs)
        assert m.eps.value == 3


@rough_mesh
def test_progress(capfd):
    m = Medium(box(6))
    m.sweep()
    assert capfd.readouterr().err == ""
    m.sweep(progress=True)
    assert ("40/40" in capfd.readouterr().err) == (COMM.rank == 0)
