"""The disk cache of the Numba kernels, which jobs share and which may be damaged or full."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support.launch import launch
from support.marks import both_cores, slow

pytestmark = [both_cores, slow]


KERNEL = """
import sys
from mpi4py import MPI
import numpy as np
from dolfinx_signlod.lod.kernels.products import weighted_squares
for dtype in sys.argv[1:]:
    assert weighted_squares(np.array([1, 2], dtype), np.ones(2), np.array([0, 2])).tolist() == [5]
print("compiled", sum(weighted_squares._compiled.stats.cache_misses.values()))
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


def test_a_change_in_another_file_outdates_the_cache(tmp_path):
    (tmp_path / "scaled.py").write_text(
        "from dolfinx_signlod.base.compilation import kernel\n"
        "from factor import FACTOR\n"
        "@kernel\n"
        "def scaled(x): return FACTOR * x\n"
    )
    program = "from mpi4py import MPI; from scaled import scaled; print('result', scaled(1))"
    for factor in (2, 30):
        (tmp_path / "factor.py").write_text(f"FACTOR = {factor}\n")
        assert f"result {factor}" in launch(0, "-c", program, cwd=tmp_path)[1]


def test_gemm_with_a_blas_of_64_bit_integers():
    """NumPy's wheels have such a BLAS."""
    libraries = list(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*"))
    if not libraries:
        pytest.skip("this NumPy has no BLAS of its own")
    program = f"""
import ctypes
from mpi4py import MPI
import numba, numpy as np
from llvmlite import binding
from dolfinx_signlod.lod.kernels.intrinsics import gemm

routine = ctypes.CDLL("{libraries[0]}").scipy_dgemm_64_
binding.add_symbol("dolfinx_signlod_dgemm", ctypes.cast(routine, ctypes.c_void_p).value)
A, B = np.random.default_rng(0).random((2, 7, 7))
C = np.zeros((3, 4))
numba.njit(lambda A, B, C: gemm(1.0, A, False, B, 0.0, C))(A[:3, :5], B[:5, :4], C)
assert np.allclose(C, A[:3, :5] @ B[:5, :4])
"""
    launch(0, "-c", program)
