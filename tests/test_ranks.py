"""The tests with the marker `parallel`, run again under mpirun."""

import pytest
from support.launch import launch
from support.marks import both_cores, slow

PYTEST = "-m", "mpi4py", "-m", "pytest", "-qx", "--tb=short", "-p", "no:cacheprovider"


@both_cores
@pytest.mark.parametrize(
    ("ranks", "markers"),
    [
        (2, "parallel and not slow"),
        pytest.param(2, "parallel and slow", marks=slow),
        pytest.param(3, "parallel", marks=slow),
    ],
)
def test_on_several_ranks(ranks, markers):
    output = launch(ranks, *PYTEST, "-m", markers, seconds=400 * (ranks - 1))[1]
    assert output.count(" passed") == ranks
