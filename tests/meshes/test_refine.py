"""`refine` and `transfer_tags`, which make a nested pair of meshes."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support import COMM
from support.expectations import refused
from support.marks import parallel, slow_after
from support.meshes import CELLS, box, curved
from support.norms import integral
from ufl import dx

import dolfinx_signlod as signlod


def volume(domain):
    return integral(1 * dx(domain, degree=6)).real


@parallel
@slow_after(1)
@pytest.mark.parametrize("cell", CELLS)
def test_refine_keeps_curved_cells_and_gives_ghosts(cell):
    coarse = curved(box(2, cell))
    coarse.geometry.x[:, 0] *= 1 + coarse.geometry.x[:, 1] ** 2
    fine, dim = signlod.refine(coarse, 2), coarse.topology.dim
    assert volume(fine) == pytest.approx(volume(coarse), rel=1e-12)
    assert fine.topology.index_map(0).size_global == 9**dim
    cells = fine.topology.index_map(dim)
    assert cells.size_local == 4**dim * coarse.topology.index_map(dim).size_local
    assert (COMM.allreduce(cells.num_ghosts) > 0) == (COMM.size > 1)
    inner_facets = integral(1 * ufl.dS(fine))
    assert inner_facets.real > 5


def midpoints(domain, size=1.0):
    owned = domain.geometry.dofmaps[0][: domain.topology.index_map(domain.topology.dim).size_local]
    x = np.concatenate(COMM.allgather(domain.geometry.x[owned].mean(axis=1)))
    return set(map(tuple, np.rint(x * 5760 / size).astype(int)))


@slow_after(3)
@pytest.mark.parametrize("kind", ["left_right", "crossed", "right", "tetrahedron"])
def test_refine_gives_one_pattern_in_all_units(kind):
    def coarse(n):
        return box(n, kind) if kind == "tetrahedron" else box(n, diagonal=kind)

    patterns = []
    for size in (1.0, 1e-7, 3e4):
        scaled = coarse(6)
        scaled.geometry.x[:] *= size
        patterns.append(midpoints(signlod.refine(scaled, 2), size))
    assert patterns[0] == patterns[1] == patterns[2]

    exact = coarse(4)  # on which DOLFINx's own refinement has no round-off
    exact.topology.create_entities(1)
    assert midpoints(signlod.refine(exact)) == midpoints(mesh.refine(exact)[0])


@pytest.mark.parametrize("levels", [20, 10**6])
def test_refine_refuses_what_cannot_fit(levels):
    with refused(r"would take an estimated \d.* GiB.*fewer levels"):
        signlod.refine(box(4), levels)


@pytest.mark.parametrize("cell", CELLS)
def test_refine_keeps_the_dimension(cell):
    coarse = box(2, cell)
    fine = signlod.refine(coarse, levels=2)
    dim = coarse.topology.dim
    assert fine.geometry.dim == dim
    assert fine.topology.index_map(0).size_global == 9**dim


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_transfer_tags(cell):
    coarse = box(2, cell)
    fine = signlod.refine(coarse, 2)
    tdim = coarse.topology.dim
    for dim, marker in [
        (tdim, lambda x: x[0] < 0.501),
        (tdim - 1, lambda x: np.isclose(x[1], 0.5)),
    ]:
        tags = mesh.meshtags(coarse, dim, np.sort(mesh.locate_entities(coarse, dim, marker)), 7)
        found = signlod.transfer_tags(tags, coarse, fine).find(7)
        assert np.array_equal(found, np.sort(mesh.locate_entities(fine, dim, marker)))
