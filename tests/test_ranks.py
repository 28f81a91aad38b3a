"""The collective tests again, under mpirun on several ranks."""

import pytest
from support.launch import launch
from support.marks import both_cores, slow

pytestmark = both_cores

PYTEST = "-m", "mpi4py", "-m", "pytest", "-qx", "--tb=short", "-p", "no:cacheprovider"
OF_LOD = "reference method forms patches accuracy update storage moments loads copies"
OF_LOD += " defaults refusals offsets warnings periodic_spaces refine"
COLLECTIVE = ["equation", "fine", "sweep", "adaptive", "tiling", "analysis"]
COLLECTIVE += [f"lod/test_{name}.py" for name in OF_LOD.split()]


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=slow)])
def test_a_sample_on_several_ranks(ranks):
    files = [f"tests/lod/test_{name}.py" for name in ("moments", "offsets", "reference")]
    files += ["tests/lod/test_periodic_spaces.py", "tests/lod/test_refusals.py"]
    files += ["tests/equation", "tests/sweep", "tests/adaptive", "tests/fine/test_substructures.py"]
    files += ["tests/lod/test_refine.py", "tests/tiling", "tests/fine/test_any_space.py"]
    agree = "(ranks_agree and (scattered or graded or two-parts))"
    agree += " or (space_on_every and scattered) or cell_problems_have or test_substructures"
    agree += " or ends-within-faces or functional_of_each_tile or (no_others and 2-3)"
    others = "(saved and hole) or any_order or ghosts or combinations or each_part"
    others += " or (obnosovs and seam) or (new_mesh_is and tetra) or (linear_along and triangle)"
    others += " or edge_elements_and_interior or need_ghost_cells"
    chosen = f"{agree} or {others} or (triangles and condensed)" if ranks == 2 else agree
    seconds = 240 if ranks == 2 else 400  # three ranks may have to share two cores
    output = launch(ranks, *PYTEST, *files, "-k", chosen, seconds=seconds)[1]
    assert output.count(" passed") == ranks


@pytest.mark.thorough
@pytest.mark.parametrize("name", COLLECTIVE)
def test_on_two_ranks(name):
    assert launch(2, *PYTEST, f"tests/{name}", seconds=400)[1].count(" passed") == 2


@pytest.mark.thorough
def test_on_three_ranks():
    files = [f"tests/lod/test_{name}.py" for name in ("reference", "method", "moments")]
    chosen = "test_reference or fewer_coarse_cells or (agree and (scattered or graded or P2))"
    assert launch(3, *PYTEST, *files, "-k", chosen, seconds=400)[1].count(" passed") == 3
