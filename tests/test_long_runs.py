"""What goes wrong in long runs and on clusters, staged on one machine."""

import os
import pty
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import box, diffusion, distance, flat, rough
from launch import ENVIRONMENT, ROOT, launch, mpirun

import dolfinx_signlod as signlod
from dolfinx_signlod.correctors import condensed
from dolfinx_signlod.support import memory, petsc

pytestmark = pytest.mark.both_cores

PRELUDE = "from helpers import *\n"


@pytest.mark.parametrize("coarse_n", [None, 8])
def test_interrupt_during_rtol_leaves_the_space_whole(coarse_n):
    problem = diffusion(coarse_n and box(coarse_n), box(32), flat(3.0))
    space = problem.space()
    expected = space.solve(problem.L, rtol=1e-10).u
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.random.default_rng(0).uniform(0.002, 0.04, 25):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(1000):
                    space.solve(problem.L, rtol=1e-10)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert distance(space.solve(problem.L, rtol=1e-10).u, expected) < 1e-12


@pytest.mark.slow
def test_new_meshes_leak_nothing():
    output = launch(2, ROOT / "benchmarks" / "leaks.py", "--meshes", 60)[1]
    communicators, megabytes = map(float, re.findall(r"lost: (\S+) comm.*, (\S+) MB", output)[0])
    assert communicators <= 0
    assert megabytes < 5


KERNEL = """
import sys
from mpi4py import MPI
import numpy as np
from dolfinx_signlod.kernels.entries import without_noise
for dtype in sys.argv[1:]:
    assert without_noise(np.array([[1], [0]], dtype)).tolist() == [[1], [0]]
print("compiled", sum(without_noise._compiled.stats.cache_misses.values()))
"""


def test_jobs_share_a_kernel_cache_and_survive_its_damage(tmp_path):
    def job(*dtypes):
        return launch(0, "-c", KERNEL, *dtypes, NUMBA_CACHE_DIR=str(tmp_path))[1]

    with ThreadPoolExecutor() as pool:
        list(pool.map(job, ["float64", "int32", "float32"]))
    job("float64", "int32", "float32")
    assert "compiled 0" in job("int32", "float32", "float64")
    (archive,) = (path for path in tmp_path.rglob("*") if path.is_file())
    archive.write_bytes(archive.read_bytes()[:-2000])
    assert "compiled 1" in job("float64")


def test_compiling_is_announced_once_and_only_on_the_first_run(tmp_path):
    arguments = "-c", KERNEL, "float64", "int32"
    first, second = (launch(2, *arguments, NUMBA_CACHE_DIR=str(tmp_path))[1] for _ in range(2))
    assert first.count("is compiling its kernels") == 1
    assert "is compiling" not in second


def test_full_disk_under_the_kernel_cache_on_one_rank(tmp_path):
    full_disk = """
import resource, signal
from mpi4py import MPI
import dolfinx_signlod
if MPI.COMM_WORLD.rank == 0:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""
    program = full_disk + KERNEL + "MPI.COMM_WORLD.barrier()"
    output = launch(2, "-c", program, "float64", "int32", NUMBA_CACHE_DIR=str(tmp_path))[1]
    assert output.count("compiled") == 2


def test_files_travel_in_small_messages(tmp_path):
    program = """
import pickle, sys
from dolfinx_signlod.storage import archive
archive.BATCH_SIZE, exchange, sizes = 4096, archive.exchange, []
def measured(comm, outbox):
    sizes.append(len(pickle.dumps(outbox)))
    return exchange(comm, outbox)
archive.exchange = measured
problem = diffusion(None, box(24), flat(5.0))
(space := problem.space()).save(sys.argv[1])
loaded = signlod.LODSpace.load(sys.argv[1], problem.a, bcs=problem.bcs)
assert distance(loaded.solve(problem.L).u, space.solve(problem.L).u) < 1e-11
assert 4096 < max(sizes) < 10 * 4096 < Path(sys.argv[1]).stat().st_size / 10
"""
    launch(2, "-m", "mpi4py", "-c", PRELUDE + program, tmp_path / "space.npz")
    with np.load(tmp_path / "space.npz") as file:
        assert file["1/corrector_data"].size == file["1/corrector_offsets"][-1]


def test_save_keeps_the_permissions(tmp_path):
    space, path = diffusion(None, box(8), rough).space(), tmp_path / "space.npz"
    for mode in (0o600, 0o664):
        path.touch()
        path.chmod(mode)
        space.save(path)
        assert path.stat().st_mode & 0o777 == mode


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


def test_mumps_out_of_memory_is_not_blamed_on_the_contrast():
    problem = diffusion(None, box(16, "hexahedron"), rough)
    with pytest.raises(signlod.SignLODError, match=r"out of memory \(INFOG\(1\) = -1?9") as caught:
        problem.space(H=0.5, petsc_options={"mat_mumps_icntl_23": 1})
    assert "contrast" not in str(caught.value)


def test_mumps_gets_more_room_when_it_asks(monkeypatch):
    problem, codes = diffusion(None, box(16), rough), iter([-9])
    expected = problem.space().solve(problem.L).u
    monkeypatch.setattr(petsc, "_mumps_error", lambda ksp: next(codes, 0))
    assert distance(problem.space().solve(problem.L).u, expected) < 1e-12
    assert next(codes, None) is None


@pytest.mark.parametrize("interpolation", ["oswald", "one-sided", "moments"])
@pytest.mark.parametrize("sigma", [rough, flat(3.0)], ids=["one sign", "flat"])
def test_fast_patch_solver_does_not_fall_back(sigma, interpolation, monkeypatch):
    monkeypatch.delattr(condensed, "_PivotedSolver")
    problem = diffusion(box(12, "quadrilateral"), 3, sigma)
    assert problem.space(interpolation=interpolation).solve(problem.L).residual < 0.08


def test_progress_bar_shows_at_a_terminal_under_mpirun():
    terminal, theirs = pty.openpty()
    command = [
        mpirun(),
        "-n",
        "2",
        sys.executable,
        "-c",
        PRELUDE + "diffusion(None, box(8)).space()",
    ]
    streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs}
    subprocess.run(command, env=ENVIRONMENT, timeout=200, check=True, **streams)
    os.set_blocking(terminal, False)
    assert b"correctors on rank 0" in os.read(terminal, 10_000)


def test_make_lets_open_mpi_run_as_root(tmp_path):
    (tmp_path / "id").write_text("#!/bin/sh\necho 0\n")
    (tmp_path / "id").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = {k: v for k, v in ENVIRONMENT.items() if "OMPI" not in k} | {"PATH": path}
    command = ["bash", ROOT / "scripts" / "with-environment", "env"]
    output = subprocess.run(command, env=environment, capture_output=True, text=True).stdout
    assert "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1" in output


def test_a_newer_dolfinx_is_called_untested():
    program = "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.12.0.dev0'"
    output = launch(0, "-c", f"{program}; import dolfinx_signlod")[1]
    assert "untested with DOLFINx 0.12.0.dev0" in output


def test_internals_of_dolfinx_and_numba_stay_in_their_places():
    for path in (ROOT / "dolfinx_signlod").rglob("*.py"):
        text = path.read_text()
        assert path.name == "internals.py" or not re.search(r"\bcpp\b|_cpp_object", text), path
        assert path.parent.name == "kernels" or "import numba" not in text, path
