"""What takes processes of its own: MPI, empty caches, killed writes, leaks and imports."""

import numpy as np
import pytest
from launch import launch

pytestmark = pytest.mark.both_cores

PYTEST = "-m", "mpi4py", "-m", "pytest", "-qx", "--tb=short", "-p", "no:cacheprovider"
COLLECTIVE = "reference method errors forms patches analysis accuracy update storage"
COLLECTIVE += " moments loads inputs solve periodic sweep copies"


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_sample_on_several_ranks(ranks):
    files = [f"tests/test_{name}.py" for name in ("moments", "inputs", "loads", "reference")]
    files += ["tests/test_periodic.py", "tests/test_sweep.py", "tests/test_substructures.py"]
    agree = "(ranks_agree and (scattered or graded or two-parts))"
    agree += " or (space_on_every and scattered) or cell_problems_have or test_substructures"
    others = "(saved and hole) or any_order or ghosts or combinations or each_part"
    chosen = f"{agree} or {others} or (triangles and condensed)" if ranks == 2 else agree
    seconds = 240 if ranks == 2 else 400  # three ranks may have to share two cores
    output = launch(ranks, *PYTEST, *files, "-k", chosen, seconds=seconds)[1]
    assert output.count(" passed") == ranks


@pytest.mark.thorough
@pytest.mark.parametrize("name", COLLECTIVE.split())
def test_on_two_ranks(name):
    assert launch(2, *PYTEST, f"tests/test_{name}.py")[1].count(" passed") == 2


@pytest.mark.thorough
def test_on_three_ranks():
    files = "tests/test_reference.py", "tests/test_method.py", "tests/test_moments.py"
    chosen = "test_reference or fewer_coarse_cells or (agree and (scattered or graded or P2))"
    assert launch(3, *PYTEST, *files, "-k", chosen, seconds=400)[1].count(" passed") == 3


PRELUDE = """
import gc, os, sys, warnings
from helpers import *
warnings.simplefilter("ignore", signlod.AccuracyWarning)
"""


@pytest.mark.thorough
def test_empty_form_cache_and_more_submeshes_than_communicators(tmp_path):
    program = """
problem = diffusion(box(33), 1)  # 2,178 patches
first, second = (problem.space(layers=1, interpolation="one-sided", engine=engine)
                 for engine in ("submesh", "condensed"))
assert distance(first.solve(problem.L).u, second.solve(problem.L).u) < 1e-9
"""
    launch(2, "-m", "mpi4py", "-c", PRELUDE + program, XDG_CACHE_HOME=str(tmp_path))
    assert list(tmp_path.glob("fenics/*.so"))


@pytest.mark.thorough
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


@pytest.mark.thorough
def test_two_hundred_spaces_leak_nothing():
    program = """
import psutil
from petsc4py import PETSc
from leaks import free_communicators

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


def test_progress_bar_is_on_rank_0_alone():
    program = "diffusion(box(4), 1, rough).space(progress=True); diffusion(box(4), 1).space()"
    output = launch(2, "-c", PRELUDE + program)[1]
    assert output.count("correctors on rank 0:   0%") == 1


def test_import_is_light():
    heavy = "{'pyvista', 'matplotlib', 'slepc4py', 'dolfinx_signlod.analysis'}"
    launch(0, "-c", f"import sys, dolfinx_signlod; assert not {heavy} & sys.modules.keys()")


@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [("None", "needs DOLFINx 0.11"), ("types.SimpleNamespace(__version__='0.9.0')", "not 0.9.0")],
)
def test_import_says_what_to_install(stand_in, cause):
    program = f"import sys, types; sys.modules['dolfinx'] = {stand_in}; import dolfinx_signlod"
    message = launch(0, "-c", program, check=False)[1].splitlines()[-1]
    assert cause in message
    assert "[wheels]" in message
