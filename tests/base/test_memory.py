"""Limits of memory are met with an error, and long runs leak nothing."""

import re

import pytest
from support.helpers import box, diffusion, distance, rough
from support.launch import PRELUDE, launch

import dolfinx_signlod as signlod
from dolfinx_signlod.base import memory, solvers


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0/task_1", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_memory_limit_of_a_job(tmp_path, monkeypatch, line, limit):
    problem = diffusion(None, box(8), rough)
    (tmp_path / "cgroup").write_text(f"{line}\n")
    (tmp_path / "slurm/job_7/step_0").mkdir(parents=True)
    (tmp_path / "slurm/job_7/step_0/memory.max").write_text("max\n")
    (tmp_path / limit).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / limit).write_text("1000000\n")
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    with pytest.raises(signlod.SignLODError, match="Not enough memory"):
        problem.space()


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("", "memory.max", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_other_processes_of_a_job_count_but_not_its_cached_files(
    tmp_path, monkeypatch, folder, limit, usage, prefix
):
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "none")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    group = tmp_path / folder
    group.mkdir(exist_ok=True)
    (group / limit).write_text("1000000000\n")
    (group / usage).write_text("990000000\n")
    (group / "memory.stat").write_text(f"{prefix}active_file 1000\n{prefix}inactive_file 200\n")
    assert memory.available(ranks_on_node=1) == 10_001_200


def test_mumps_out_of_memory_is_not_blamed_on_the_contrast():
    problem = diffusion(None, box(16, "hexahedron"), rough)
    with pytest.raises(signlod.SignLODError, match=r"out of memory \(INFOG\(1\) = -1?9") as caught:
        problem.space(H=0.5, petsc_options={"mat_mumps_icntl_23": 1})
    assert "contrast" not in str(caught.value)


def test_mumps_gets_more_room_when_it_asks(monkeypatch):
    problem, codes = diffusion(None, box(16), rough), iter([-9])
    expected = problem.space().solve(problem.L).u
    monkeypatch.setattr(solvers, "_mumps_error", lambda ksp: next(codes, 0))
    assert distance(problem.space().solve(problem.L).u, expected) < 1e-12
    assert next(codes, None) is None


@pytest.mark.both_cores
@pytest.mark.slow
def test_new_meshes_leak_nothing():
    output = launch(2, "-m", "support.leaks", "--meshes", 60)[1]
    communicators, megabytes = map(float, re.findall(r"lost: (\S+) comm.*, (\S+) MB", output)[0])
    assert communicators <= 0
    assert megabytes < 5


@pytest.mark.both_cores
@pytest.mark.thorough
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
