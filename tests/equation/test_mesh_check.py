"""The warning "The mesh may mislead" comes where the change of sign spoils a solution."""

import re

import numpy as np
import pytest
import ufl
from support import COMPLEX
from support.expectations import with_warnings
from support.marks import slow, slow_after
from support.media import flat
from support.meshes import box
from support.norms import h1_error
from support.problems import diffusion

import dolfinx_signlod as signlod
from cases import quasistatic
from cases.quasistatic import error_of_disc

LOSSY = [
    (
        lambda: quasistatic.cell("squares", -2.5 + 0.25j, 0.05),
        r"corner of the interface at \(0.25, 0.25\)",
    ),
    (
        lambda: quasistatic.cell("chessboard", -10 + 1j, 0.05),
        r"several sectors meet at \(0.25, 0.25\)",
    ),
    (lambda: quasistatic.block(-2.5 + 0.25j, dim=3, degree=1), "edge or corner of the interface"),
]


def solve(problem):
    return with_warnings(lambda: signlod.solve(problem.a, problem.L, **problem.conditions))


@slow_after(1)
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: quasistatic.cell("squares", -3.2, 0.05, degree=1), "corner.*absorb_corners"),
        (lambda: quasistatic.ball(-1.2, 0.1, degree=1, order=1), "plasmon"),
        (lambda: quasistatic.ball(-1.1, 0.4, degree=3, order=1), "polygon.*curved cells"),
        *(LOSSY if COMPLEX else []),
    ],
)
def test_each_cause_is_named_with_its_place(make, cause):
    _, (message,) = solve(make())
    assert re.search(f"The mesh may mislead.*{cause}", message)
    assert "adapt" in message


@slow
def test_the_advice_at_a_straight_interface_lowers_the_error():
    """The mesh is finer on one side. The exact solution is a sum of two modes."""
    domain = box(8, diagonal="right")
    y = domain.geometry.x[:, 1]
    y += 0.04 * np.sin(2 * np.pi * y) ** 2 * (y > 0.5) * np.cos(25 * domain.geometry.x[:, 0])
    x = ufl.SpatialCoordinate(domain)

    def error_and_warnings(degree):
        problem = diffusion(None, domain, flat(1.01), degree=degree)
        across = ufl.sin(2 * np.pi * x[1]) / problem.sigma + ufl.sin(np.pi * x[1])
        exact = ufl.sin(np.pi * x[0]) * across
        L = ufl.inner(problem.sigma * ufl.grad(exact), ufl.grad(problem.arguments[1])) * ufl.dx
        u, messages = with_warnings(lambda: signlod.solve(problem.a, L, bcs=problem.bcs))
        return h1_error(u, exact), messages

    error, (message,) = error_and_warnings(1)
    assert "Raise the degree" in message
    assert "trace_degree" not in message
    assert error_and_warnings(3)[0] < error / 20


def test_a_space_warns_too():
    problem = quasistatic.cell("squares", -3.2, 0.02, degree=1)
    with pytest.warns(signlod.AccuracyWarning, match=r"mesh may mislead.*\(0.25, 0.25\)"):
        signlod.LODSpace(problem.a, **problem.conditions)


@slow
def test_a_sweep_names_the_values():
    problem = quasistatic.cell("squares", 1, 0.05)
    values = [-40, -20, -10, -3.15, -3.05, 2, 5]
    with pytest.warns(signlod.AccuracyWarning, match=r"values i = 3 \(-3.15\), i = 4 \(-3.05\)\.$"):
        signlod.Sweep(problem.a, problem.L, {problem.eps: values}, **problem.conditions)


@slow
def test_a_long_sweep_warns_of_the_same_values_as_a_loop_of_solves():
    problem = quasistatic.cell("squares", 1, 0.05)
    values = np.linspace(-12, -3.05, 60)
    warned = [i for i, problem.eps.value in enumerate(values) if solve(problem)[1]]
    assert 6 < len(warned) < 50
    arguments = problem.a, problem.L, {problem.eps: values}
    (message,) = with_warnings(lambda: signlod.Sweep(*arguments, **problem.conditions))[1]
    assert f"values i = {warned[0]} " in message
    assert message.endswith(f"up to i = {warned[-1]}.")


@slow
def test_the_warning_follows_the_true_error_of_a_disc():
    problem = quasistatic.ball(-2, 0.15, order=2)
    errors = {False: [], True: []}
    for problem.eps.value in -1 - np.geomspace(0.02, 1, 40):
        u, messages = solve(problem)
        errors[bool(messages)].append(error_of_disc(u, problem.eps.value))
    assert min(errors[True]) > 0.05
    assert max(errors[False]) < 0.2


@pytest.mark.parametrize("contrast", [-3.0, 100.0, 0.01])
def test_a_mesh_that_is_merely_coarse_gets_no_warning(contrast):
    problem = diffusion(None, box(4), flat(contrast))
    assert not with_warnings(problem.solve)[1]
