"""A `Tiling` with a large offset in its data, or with islands that touch no Dirichlet wall."""

import numpy as np
import pytest
from support.expectations import ASSEMBLED_ONE_BY_ONE, refused, rough_mesh, with_warnings
from support.marks import slow, slow_after
from support.meshes import box, without_cells
from support.norms import integral
from support.tilings import reference
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from cases.glued_mesh import Glued
from cases.tile_kinds import Kind, forms_of, inside

pytestmark = rough_mesh
LEVEL = 1e8
IS_DISC = inside([(0.5, 0.5, 0.3)])


def squared_gradients(solution, a):
    v, u = a.arguments()
    return solution.evaluate([inner(grad(u), grad(v)) * dx])


def moat(centre):
    """A square moat around a point of the lattice (centre, centre)."""
    return without_cells(
        12, lambda x: abs(abs((x[:2] - centre + 0.5) % 1 - 0.5).max(0) - 0.29) < 0.04
    )


@slow_after(1)
@pytest.mark.parametrize(
    ("reaction", "walls"),
    [(0, None), (2, None), (2, lambda x: x[0] < -1)],
    ids=["walls", "walls-and-ambient", "ambient"],
)
def test_a_large_constant_changes_no_gradient(reaction, walls, caplog):
    domain = box(12)
    layout = np.zeros((5, 4), int)

    def kinds(level):
        def load(x):
            return reaction * level + np.sign(x[0] - 0.25)

        return [Kind(domain, lambda x: np.where(IS_DISC(x), 1e4, 1), load, c=lambda x: reaction)]

    def energies(level):
        forms, loads = forms_of(kinds(level), 1)
        tiling = signlod.Tiling(forms, layout, walls=walls)
        solution = tiling.solve(loads, boundary_values=lambda x: level + x[1], rtol=1e-4)
        return solution, squared_gradients(solution, forms[0])

    with caplog.at_level("INFO", "dolfinx_signlod"):
        solution, found = energies(LEVEL)
    assert ASSEMBLED_ONE_BY_ONE not in caplog.text
    np.testing.assert_allclose(found, energies(0)[1], rtol=1e-3)
    glued, fine = reference(kinds(0), 1, layout, walls=walls, boundary_values=lambda x: x[1])
    assert glued.error(solution, fine) < 1e-4
    nodes = fine.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(solution.sample(nodes) - LEVEL, fine.x.array, atol=1e-3)


def test_an_offset_with_amplitudes_and_a_reaction():
    kinds = [Kind(box(6), lambda x: 1 + x[0], f=lambda x: x[1], c=lambda x: 3)]
    layout = np.zeros((3, 2), int)
    data = {"amplitude": 2 + np.arange(6).reshape(3, 2), "boundary_values": lambda x: 5 + x[0]}
    forms, loads = forms_of(kinds, 1)
    solution = signlod.Tiling(forms, layout).solve(loads, rtol=1e-9, **data)
    _, fine = reference(kinds, 1, layout, **data)
    nodes = fine.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(solution.sample(nodes), fine.x.array, rtol=1e-8)


@slow
def test_a_functional_whose_terms_cancel_is_assembled():
    """In a good conductor the gradient is tiny beside the field."""
    kinds = [Kind(box(8), lambda x: np.where(IS_DISC(x), 1e8, 1))]
    (a,), loads = forms_of(kinds, 1)
    solution = signlod.Tiling([a], [[0], [0]]).solve(
        loads, boundary_values=lambda x: x[0], rtol=1e-6
    )
    v, u = a.arguments()
    (sigma,) = a.coefficients()
    squared_flux = solution.evaluate([sigma[0] ** 2 * inner(grad(u), grad(v)) * dx])
    u = solution.u(1, 0)
    assert squared_flux[1, 0] == pytest.approx(
        integral(sigma[0] ** 2 * inner(grad(u), grad(u)) * dx)
    )


@slow
@pytest.mark.parametrize("centre", [0.5, 0], ids=["within-a-tile", "around-a-vertex"])
def test_islands_have_the_mean_zero(centre):
    kinds = [Kind(moat(centre), lambda x: 1 + x[1], q=lambda x: [x[0], x[0] * x[1]])]
    layout = np.zeros((3, 4), int)
    data = {"boundary_values": lambda x: 7 + x[0], "amplitude": np.arange(12).reshape(3, 4)}
    forms, loads = forms_of(kinds, 1)
    solution = signlod.Tiling(forms, layout).solve(loads, rtol=1e-6, **data)
    glued = Glued(kinds, 1, layout, **data)
    fine = signlod.solve(glued.a, glued.L, bcs=glued.bcs)
    nodes = fine.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(solution.sample(nodes), fine.x.array, atol=1e-4)


@pytest.mark.parametrize("centre", [0.5, 0], ids=["within-a-tile", "around-a-vertex"])
def test_an_island_with_a_net_source_is_refused(centre):
    forms, loads = forms_of([Kind(moat(centre), lambda x: 1, f=lambda x: 1)], 1)
    with refused(r"incompatible: a part of the medium in the tile \(0, 0\)"):
        signlod.Tiling(forms, np.zeros((2, 2), int)).solve(loads)


def test_the_sources_of_an_island_add_up_over_its_tiles():
    forms, loads = forms_of([Kind(moat(0), lambda x: 1, f=lambda x: 1)], 1)
    tiling = signlod.Tiling(forms, np.zeros((2, 2), int))
    assert tiling.solve(loads, amplitude=[[1, 1], [-1, -1]]).error < 1e-2
    _, (message,) = with_warnings(lambda: tiling.solve(loads, amplitude=[[1.02, 1], [-1, -1]]))
    assert "Their sum is 0.005 of their size" in message


def test_an_island_with_convection_is_refused():
    forms, _ = forms_of([Kind(moat(0.5), lambda x: 1, b=lambda x: 1)], 1)
    with refused("not connected to a wall, and has a convection term"):
        signlod.Tiling(forms, [[0]])
