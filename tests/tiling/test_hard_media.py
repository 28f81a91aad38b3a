"""Media that are hard for the error estimate of a `Tiling`.

They have functions of little energy that span several faces of the tiles. An estimate that
corrects each face by itself would miss them.
"""

import numpy as np
import pytest
from support import COMM, COMPLEX
from support.expectations import expecting, rough_mesh
from support.marks import slow
from support.meshes import box, without_cells
from support.tilings import check, drawn

import dolfinx_signlod as signlod
from cases.tile_kinds import Kind, forms_of, in_applied_field, inside
from search import tilings
from search.draws import Box, Medium
from search.tiled_media import TiledMedium

pytestmark = rough_mesh
RTOLS = 1e-1, 1e-2, 1e-4


def distance_from_vertex(x):
    return np.linalg.norm((x[:2] + 0.5) % 1 - 0.5, axis=0)


def loaded(domain, sigma):
    return Kind(domain, sigma, f=lambda x: 1)


def rings(sigma):
    return loaded(box(16), lambda x: np.where(abs(distance_from_vertex(x) - 0.3) < 0.08, sigma, 1))


@pytest.mark.parametrize("sigma", [1e-3, 1e-8, -1e-4, 1e6])
def test_rings_around_the_vertices(sigma):
    check([rings(sigma)], np.zeros((4, 3), int), rtols=RTOLS)


def test_a_contrast_that_is_lost_in_round_off_is_a_warning():
    forms, loads = forms_of([rings(1e-14)], 1)
    with pytest.warns(signlod.AccuracyWarning, match="did not reach.*extreme contrast"):
        signlod.Tiling(forms, np.zeros((4, 3), int)).solve(loads)


@slow
def test_shells_around_the_edges_in_3d():
    domain = box(6, "hexahedron")
    kinds = [loaded(domain, lambda x: np.where(abs(distance_from_vertex(x) - 0.3) < 0.1, 1e-5, 1))]
    check(kinds, np.zeros((2, 2, 2), int), rtols=RTOLS[:2], walls=lambda x: x[0] < 1e-9)


@pytest.mark.parametrize("sigma", [1e5, -500 + 20j if COMPLEX else -500])
def test_strips_through_all_tiles(sigma):
    kinds = [loaded(box(16), lambda x: np.where(abs(x[0] - 0.7) < 0.06, sigma, 1))]
    check(kinds, np.zeros((3, 5), int), rtols=RTOLS, walls=lambda x: x[0] < 1e-9)


def test_slits_that_part_each_tile():
    kinds = [loaded(without_cells(12, lambda x: abs(x[1] - 0.37) < 0.04), lambda x: 1 + x[1])]
    check(kinds, np.zeros((6, 2), int), rtols=RTOLS, walls=lambda x: x[0] < 1e-9)


@pytest.mark.parametrize("ratio", [1e-4, 1e4])
def test_anisotropy(ratio):
    domain = box(12)
    tensor = np.array([[1], [ratio]])
    kinds = [loaded(domain, lambda x, s=s: tensor * (1 + s * x[0] * x[1])) for s in (0, 9)]
    check(kinds, drawn(kinds, 4, 4), rtols=RTOLS, walls=lambda x: x[0] < 1e-9)


def test_flat_tiles():
    domain = box(10)
    domain.geometry.x[:, 1] /= 200
    is_disc = inside([(0.5, 0.5, 0.3)])
    kinds = [
        Kind(domain, lambda x, s=s: np.where(is_disc(x * [[1], [200], [1]]), s, 1))
        for s in (1, -15)
    ]
    data = {
        "walls": lambda x: abs(x[0] - 1.5) > 1.4999,
        "boundary_values": lambda x: x[0] + np.cos(200 * x[1]),
    }
    check(kinds, drawn(kinds, 3, 7), rtols=RTOLS, **data)


@expecting(".*ill-posed")
@pytest.mark.parametrize("sigma", [-0.45, -1.3, -2.1])
def test_plasmons_of_discs_that_four_tiles_share(sigma):
    domain = box(14)
    markers = [lambda x, r=r: distance_from_vertex(x) < r for r in (0.3, 0.33)]
    kinds = [in_applied_field(domain, marker, sigma) for marker in markers]
    check(kinds, drawn(kinds, 5, 4), rtols=RTOLS)


def test_a_wave_without_loss_in_a_closed_box():
    domain = box(12)
    kinds = [loaded(domain, lambda x, s=s: 1 + s * x[0])._replace(c=lambda x: -23) for s in (0, 1)]
    check(kinds, drawn(kinds, 6, 5), rtols=RTOLS)


@pytest.mark.skipif(not COMPLEX or COMM.size > 1, reason="needs the complex build and one rank")
@pytest.mark.parametrize("drive", ["applied field", "wall values"])
def test_a_resonance_behind_a_plateau_of_the_iteration(drive):
    """An iteration that stops at its first plateau estimates a quarter of this problem's error."""
    kinds = Medium("stripes", -1e6 + 1e3j, seed=32), Medium("pixels", -3.803, seed=19)
    tile = Box("triangle", 18, unit=400, aspect=17.8, offset=30)
    medium = TiledMedium(tile, 1, kinds, (6, 1), 1, 0.785, 0, 0, "none", "a patch", drive, 0, 88)
    verdicts = list(tilings.check(tilings.Problem(medium, rtol=0.1, before="nothing")))
    assert [verdict.is_accurate for verdict in verdicts if verdict.call == "Tiling"] == [True]
    assert not any(verdict.said or verdict.ratio > 2 for verdict in verdicts)
