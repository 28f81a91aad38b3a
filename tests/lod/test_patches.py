"""The standard patches, and the paper's symmetric patches that are mirrored at the interface."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM
from support.expectations import refused, rough_mesh, too_coarse
from support.marks import slow, slow_after
from support.media import flat
from support.meshes import box
from support.norms import distance, h1_error
from support.problems import diffusion
from support.references import reference

import dolfinx_signlod as signlod

SQUARE = [(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)]
ELL = [(0.2, 0.2), (0.8, 0.2), (0.8, 0.5), (0.5, 0.5), (0.5, 0.8), (0.2, 0.8)]
CUBE = [(x, y, z) for x, y in SQUARE for z in (0.25, 0.75)]


@pytest.mark.parametrize("levels", [0, 2])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "mirror",
    [signlod.Reflection((0, 3), (0, -2)), "auto", lambda x: np.array([x[0], 6 - x[1]])],
    ids=["reflection", "auto", "function"],
)
@too_coarse
@rough_mesh
def test_the_papers_figure(mirror, sign, levels):
    coarse, fine = (
        mesh.create_rectangle(c, [(0, 0), (4, 6)], (4, 6)) for c in (MPI.COMM_SELF, COMM)
    )
    problem = diffusion(coarse, signlod.refine(fine, levels), lambda x: sign * flat(2.0, 3)(x))
    space = problem.space(layers=1, symmetrization=mirror)
    corners = coarse.geometry.x[coarse.geometry.dofmaps[0], :2].round().tolist()
    index = {str(sorted(cell)): i for i, cell in enumerate(corners)}

    def numbers(cells):
        return sorted(index[str(sorted(np.array(cell, float).tolist()))] for cell in cells)

    for case in reference("patches.json"):
        patch = space.patch(numbers([case["cell"]])[0])
        assert patch.standard_cells.tolist() == numbers(case["standard"])
        assert patch.cells.tolist() == numbers(case["standard"] + case["added"])
        area = fem.assemble_scalar(fem.form(1 * ufl.dx(patch.submesh())))
        assert COMM.allreduce(area) == pytest.approx(len(patch.cells) / 2)


def inside(radius, order):
    return lambda x: np.linalg.norm(x[: 2 + x[2].any()] - 0.5, order, axis=0) < radius


CASES = {
    "unresolved-flat": (
        "triangle",
        6,
        lambda x: x[1] > 0.45,
        signlod.Reflection((0, 0.45), (0, 1)),
    ),
    "square": ("quadrilateral", 8, inside(0.25, np.inf), signlod.PolygonalInclusion(SQUARE)),
    "disk": ("triangle", 6, inside(0.3, 2), signlod.SphericalInclusion((0.5, 0.5), 0.3)),
    "disk-auto": ("quadrilateral", 8, inside(0.3, 2), "auto"),
    "ball": ("hexahedron", 5, inside(0.35, 2), signlod.SphericalInclusion((0.5,) * 3, 0.35)),
    "flat-3d": ("tetrahedron", 3, lambda x: x[2] > 0.5, "auto"),
}


@slow_after(2)
@pytest.mark.parametrize("contrast", [8.0, 1 / 8])
@pytest.mark.parametrize("name", CASES)
@too_coarse
def test_engines_agree_on_symmetric_patches(name, contrast):
    cell, n, negative, mirror = CASES[name]
    coarse = box(n, cell)
    problem = diffusion(
        coarse, 4 - coarse.topology.dim, lambda x: np.where(negative(x), -contrast, 1)
    )
    options = {"layers": 1, "interpolation": "one-sided", "symmetrization": mirror}
    spaces = [problem.space(engine=engine, **options) for engine in ("condensed", "submesh")]
    assert distance(*(space.solve(problem.L).u for space in spaces)) < 1e-9
    patches = [spaces[0].patch(cell) for cell in range(n**coarse.topology.dim)]
    assert any(len(patch.cells) > len(patch.standard_cells) for patch in patches)


@slow
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@rough_mesh
def test_auto_is_the_reflection_for_a_plane(cell):
    problem = diffusion(box(3, cell), 1, flat(3.0))
    mirrors = ("auto", signlod.Reflection((0, 0.5, 0), (0, 1, 0)))
    first, second = (problem.space(layers=1, symmetrization=mirror) for mirror in mirrors)
    assert all(np.array_equal(first.patch(i).cells, second.patch(i).cells) for i in range(27))


@too_coarse
def test_symmetric_patches_help_near_the_critical_contrast():
    problem = diffusion(box(16, diagonal="right"), box(128, diagonal="right"), flat(1.1))
    u_h = problem.fine_solution()
    spaces = (
        problem.space(layers=2, interpolation="oswald", symmetrization=s) for s in (None, "auto")
    )
    standard, symmetric = (h1_error(space.solve(problem.L).u, u_h) for space in spaces)
    assert symmetric < standard / 2


@pytest.mark.parametrize("corners", [SQUARE, SQUARE[::-1], ELL, ELL[::-1], CUBE], ids=len)
def test_polygon_maps_fix_the_interface_and_are_involutions(corners):
    mirror = signlod.PolygonalInclusion(corners)
    corners = np.array(corners)
    edge = np.pad(
        (corners + np.roll(corners, 1, axis=0)) / 2, [(0, 0), (0, 3 - corners.shape[1])]
    ).T
    assert np.allclose(mirror(edge), edge)
    x = edge + np.random.default_rng(0).uniform(-0.03, 0.03, edge.shape) * edge.any(axis=1)[:, None]
    assert np.allclose(mirror(mirror(x)), x)
    assert not np.allclose(mirror(x), x, atol=1e-3)


@rough_mesh
def test_bad_symmetrizations():
    problem = diffusion(box(4), 1, flat(3.0))
    for make, cause in [
        (lambda: signlod.Reflection((0, 0), (0, 0)), "normal"),
        (lambda: signlod.Reflection(0.5, (0, 1)), "point"),
        (lambda: signlod.SphericalInclusion((0, 0), -1), "radius"),
        (lambda: signlod.PolygonalInclusion([(0, 0), (1, 1), (1, 0), (0, 1)]), "star-shaped"),
        (lambda: signlod.PolygonalInclusion([*CUBE, (0.5, 0.5, 0.6)]), "not convex"),
        (lambda: problem.space(symmetrization=lambda x: x.T), "shape"),
        (lambda: problem.space(symmetrization=lambda x: 1 / 0), "ZeroDivisionError"),
    ]:
        with refused(cause):
            make()
    with pytest.warns(signlod.AccuracyWarning, match="sends no point"):
        problem.space(symmetrization=signlod.Reflection((0.5, 0), (1, 0)))
