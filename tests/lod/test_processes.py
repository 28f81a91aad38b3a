"""A space under interrupts, killed jobs and changing numbers of ranks, as on a cluster."""

import signal

import numpy as np
import pytest
from support.launch import PRELUDE, launch
from support.marks import both_cores, slow
from support.media import flat, rough
from support.meshes import box
from support.norms import distance
from support.problems import diffusion

pytestmark = [both_cores, slow]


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


def test_files_travel_in_small_messages(tmp_path):
    program = """
import pickle, sys
from dolfinx_signlod.lod.storage import archive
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


def test_killed_write_leaves_the_old_file(tmp_path):
    program = """
problem = diffusion(box(4), 2)
problem.space(layers=1).save(sys.argv[1])
Path(sys.argv[2]).write_bytes(Path(sys.argv[1]).read_bytes())
write, calls = np.lib.format.write_array, []
def write_and_die(*arguments, **options):
    calls.append(write(*arguments, **options))
    if len(calls) == 10:
        os.kill(os.getpid(), 9)
np.lib.format.write_array = write_and_die
problem.space(layers=2).save(sys.argv[1])
"""
    path, copy = tmp_path / "space.npz", tmp_path / "copy.npz"
    assert launch(0, "-c", PRELUDE + program, path, copy, check=False)[0] == -9
    assert path.read_bytes() == copy.read_bytes()


def test_saved_on_two_ranks_and_loaded_on_one_and_three(tmp_path):
    program = """
problem, folder = diffusion(unstructured(4), 2), Path(sys.argv[1])
if COMM.size == 2:
    (space := problem.space(layers=2)).save(folder / "space.npz")
else:
    space = signlod.LODSpace.load(folder / "space.npz", problem.a, problem.coarse, problem.bcs)
u = gathered(space.solve(problem.L).u)[1]
if COMM.rank == 0:
    np.save(folder / f"{COMM.size}.npy", u)
"""
    for ranks in (2, 1, 3):
        launch(ranks, "-m", "mpi4py", "-c", PRELUDE + program, tmp_path)
    saved = np.load(tmp_path / "2.npy")
    for ranks in (1, 3):
        assert abs(np.load(tmp_path / f"{ranks}.npy") - saved).max() < 1e-11 * abs(saved).max()


def test_empty_form_cache_and_more_submeshes_than_communicators(tmp_path):
    program = """
problem = diffusion(box(33), 1)  # 2,178 patches
first, second = (problem.space(layers=1, interpolation="one-sided", engine=engine)
                 for engine in ("submesh", "condensed"))
assert distance(first.solve(problem.L).u, second.solve(problem.L).u) < 1e-9
"""
    launch(2, "-m", "mpi4py", "-c", PRELUDE + program, XDG_CACHE_HOME=str(tmp_path))
    assert list(tmp_path.glob("fenics/*.so"))
