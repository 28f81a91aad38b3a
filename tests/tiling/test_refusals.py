"""Bad input to a `Tiling` is refused on every rank, with its cause."""

from mpi4py import MPI

import numpy as np
import pytest
from support import COMM, COMPLEX
from support.expectations import refused
from support.marks import parallel, slow
from support.meshes import box, without_cells
from ufl import dx

import dolfinx_signlod as signlod
from cases.tile_kinds import Kind, forms_of


def forms_on(*meshes, degree=1):
    return forms_of([Kind(domain, lambda x: 1, f=lambda x: 1) for domain in meshes], degree)


@pytest.fixture(scope="module")
def plain():
    forms, loads = forms_on(box(4), box(4, diagonal="left"))
    return signlod.Tiling(forms, [[0, 1], [1, 0]]), forms, loads


def test_different_boxes():
    wider = box(4)
    wider.geometry.x[:, 0] *= 1.001
    for other in (wider, box(2, "tetrahedron")):
        with refused(r"different boxes.*kind 1 reaches from \(0, 0.*\) to \(1"):
            signlod.Tiling(forms_on(box(4), other)[0], [[0, 1]])


def test_faces_that_do_not_match_are_named_with_their_place():
    shifted = box(4)
    x = shifted.geometry.x
    x[np.isclose(x[:, 0], 0) & np.isclose(x[:, 1], 0.75), 1] = 0.8
    tiling = signlod.Tiling(forms_on(box(4), shifted)[0], [[1, 1], [0, 0]])
    with refused(
        r"kind 0 at the tile \(0, 1\) and of the kind 1 at the tile \(1, 1\).*\(1, 1.(75|8)\)"
    ):
        tiling.update([[0, 0], [0, 1]])
    assert tiling.layout.tolist() == [[1, 1], [0, 0]]


@slow
def test_faces_with_the_same_dofs_and_other_cells():
    with refused("do not match"):
        signlod.Tiling(forms_on(box(4))[0] + forms_on(box(2), degree=2)[0], [[0, 1]])
    mirrored = box(2, "tetrahedron")
    mirrored.geometry.x[:, 1] = 1 - mirrored.geometry.x[:, 1]
    with refused("do not match"):
        signlod.Tiling(forms_on(box(2, "tetrahedron"), mirrored)[0], [[[0]], [[1]]])


def test_a_mesh_that_is_no_box():
    diamond = box(4)
    diamond.geometry.x[:, :2] = diamond.geometry.x[:, :2] @ [[1, 1], [-1, 1]]
    with refused("is no box"):
        signlod.Tiling(forms_on(diamond)[0], [[0]])


def test_forms(plain):
    _, forms, loads = plain
    with refused("forms must be a list"):
        signlod.Tiling(forms[0], [[0]])
    with refused("For the kind 1: a must be a bilinear"):
        signlod.Tiling([forms[0], loads[1]], [[0]])
    with refused(r"kind 1 at the tile \(0, 1\), and there is no form"):
        signlod.Tiling([forms[0], None], [[0, 1]])
    with refused("singular: walls marks no dof"):
        signlod.Tiling(forms, [[0]], walls=lambda x: x[0] < -1)
    with refused("walls must return True or False"):
        signlod.Tiling(forms, [[0]], walls=lambda x: x[0])


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ([[0, 2]], "kind 2 at the tile"),
        ([[-1]], "kind -1 at the tile"),
        ([[0.0]], "array of integers"),
        ([0, 1], "with 2 axes"),
        ([[0], [0, 1]], "array of integers"),
        (np.zeros((0, 3), int), "at least one tile"),
        (np.broadcast_to(0, (10**5, 10**5)), r"100000 × 100000 tiles would take an estimated \d"),
    ],
)
def test_layouts(plain, layout, cause):
    with refused(cause):
        plain[0].update(layout)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"amplitude": [1, 2]}, "amplitude must be"),
        ({"amplitude": np.nan}, "amplitude must be"),
        ({"boundary_values": 1}, "must be a function of x"),
        ({"boundary_values": lambda x: x}, "one value for each point"),
        ({"boundary_values": lambda x: np.where(x[0] > 1.9, np.inf, 0)}, "finite number"),
        ({"rtol": 0}, "rtol must be"),
    ],
)
def test_arguments_of_solve(plain, arguments, cause):
    tiling, _, loads = plain
    with refused(cause):
        tiling.solve(loads, **arguments)


def test_loads(plain):
    tiling, _, loads = plain
    with refused("an entry for each of the 2 kinds"):
        tiling.solve(loads[:1])
    with refused("For the kind 0: The form is on another space"):
        tiling.solve(loads[::-1])
    if not COMPLEX:
        with refused("amplitude has complex data"):
            tiling.solve(loads, amplitude=1j)


def test_questions_to_a_solution(plain):
    tiling, forms, loads = plain
    solution = tiling.solve(loads)
    for index in [(2, 0), (0,), (0.0, 1)]:
        with refused("no index of a tile"):
            solution.u(*index)
    with refused(r"point \(2.01, 1\) lies outside"):
        solution.sample([(1, 1), (2.01, 1)])
    with refused("points must be"):
        solution.sample(np.zeros((3, 5)))
    with refused("an entry for each"):
        solution.evaluate(forms[0])
    with refused(r"NaN or infinite in the tile \(0, 0\)"):
        solution.evaluate([(forms[0].arguments()[0] * 1e300) ** 4 * dx, None])


def test_a_point_in_a_hole():
    forms, loads = forms_on(without_cells(4, lambda x: (abs(x[:2] - 0.5) < 0.2).all(axis=0)))
    with refused("or in a hole"):
        signlod.Tiling(forms, [[0, 0]]).solve(loads).sample([(0.5, 1.5)])


@parallel
@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_arguments_that_differ_between_ranks(plain):
    tiling, forms, loads = plain
    with refused("layout differs between ranks"):
        tiling.update([[min(COMM.rank, 1)]])
    with refused("amplitude differs between ranks"):
        tiling.solve(loads, amplitude=COMM.rank)
    with refused("another communicator"):
        signlod.Tiling(forms + forms_on(box(4, comm=MPI.COMM_SELF))[0], [[0]])
