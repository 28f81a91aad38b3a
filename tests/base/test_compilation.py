"""The cache of the kernels, which jobs share and which may be damaged or full."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from support.launch import launch

pytestmark = pytest.mark.both_cores


KERNEL = """
import sys
from mpi4py import MPI
import numpy as np
from dolfinx_signlod.lod.kernels.weights import without_noise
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
