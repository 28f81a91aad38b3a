"""An `Answer` holds no MPI communicators, and gives the same fields whenever it is asked."""

import gc
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM
from support.expectations import refused
from support.marks import slow
from support.meshes import box
from support.norms import integral
from support.problems import constant, dirichlet
from ufl import curl, dx, grad, inner

import dolfinx_signlod as signlod


@contextmanager
def all_communicators():
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 70_000:
            taken.append(COMM.Dup())
    try:
        yield taken
    finally:
        for comm in taken:
            comm.Free()


def free_communicators():
    with all_communicators() as taken:
        return len(taken)


def torsion():
    V = fem.functionspace(box(2), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = inner(grad(u), grad(v)) * dx, inner(constant(V.mesh, 1), v) * dx
    return signlod.adapt(a, L, bcs=[dirichlet(V)], rtol=0.6)


def test_kept_answers_hold_no_communicators_though_each_had_its_own_mesh():
    answers = [torsion()]
    mean = integral(answers[0].u() * dx)
    before = free_communicators()
    answers += [torsion() for _ in range(5)]
    assert [integral(answer.u() * dx) for answer in answers] == pytest.approx([mean] * 6)
    assert free_communicators() >= before


def test_running_out_of_communicators_is_an_error_with_a_remedy():
    first, _ = torsion(), torsion()
    with all_communicators(), refused("running out of communicators"):
        first.u()
    assert integral(first.u() * dx).real > 0


@slow
def test_a_spectrum_of_edge_elements_comes_back_on_a_mesh_that_is_made_again():
    V = fem.functionspace(box(3), ("N1curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    mass = constant(V.mesh, 7)
    a = (inner(curl(u), curl(v)) + mass * inner(u, v)) * dx
    wave = ufl.as_vector([ufl.cos(2 * np.pi * x[1]), 0])
    masses = np.array([1, 30])
    answer = signlod.adapt(a, inner(wave, v) * dx, {mass: masses}, periodic=np.eye(2), rtol=0.02)
    amplitudes = 1 / (4 * np.pi**2 + masses)
    torsion()
    gc.collect()
    assert answer.evaluate(mass * inner(u, v) * dx) == pytest.approx(
        masses * amplitudes**2 / 2, 0.01
    )
    first = answer.u(0)
    torsion()
    product = integral(inner(first, answer.u(1)) * dx)  # which needs the two on one mesh
    assert product == pytest.approx(amplitudes.prod() / 2, rel=0.01)
    with refused("another space"):
        answer.evaluate(ufl.TrialFunction(first.function_space)[0] * dx)
