"""Long runs lose neither MPI communicators nor memory."""

import re

from support.launch import PRELUDE, launch
from support.marks import both_cores, slow

pytestmark = [both_cores, slow]


def test_new_meshes_leak_nothing():
    output = launch(2, "-m", "support.leaks", "--meshes", 60)[1]
    communicators, megabytes = map(float, re.findall(r"lost: (\S+) comm.*, (\S+) MB", output)[0])
    assert communicators <= 0
    assert megabytes < 5


def test_two_hundred_spaces_leak_nothing():
    program = """
import psutil
from petsc4py import PETSc
from support.leaks import free_communicators

problem, options, states = diffusion(box(3), 3), PETSc.Options().getAll(), []
for count in (20, 200):
    for i in range(count):
        space = problem.space(layers=1, interpolation="one-sided")
        solution = space.solve(problem.L, rtol=None if i % 10 else 1e-6)
        i % 10 or space.update(problem.a)
        solution.u, i % 10 or (solution.residual, space.basis)
    gc.collect()
    # In this order, since the first count of communicators takes memory itself.
    states.append(np.array([free_communicators(), psutil.Process().memory_info().rss / 2**20]))
communicators, megabytes = states[1] - states[0]
assert megabytes < 5 and communicators >= 0, states
assert PETSc.Options().getAll() == options
"""
    launch(2, "-m", "mpi4py", "-c", PRELUDE + program)
