"""The tools in `analysis` for T-coercivity and critical contrasts, and the paper's problems."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from dolfinx import fem
from support import COMM
from support.expectations import refused, too_coarse
from support.marks import slow
from support.media import flat, rough, square
from support.meshes import box
from support.norms import distance, gathered, h1, h1_error, on_fine
from support.problems import diffusion, nodal

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis, problems

MIRROR = signlod.Reflection((0, 0.5), (0, 1))


@pytest.fixture(scope="module", params=[4.0, 0.25], ids=["upper-dominant", "lower-dominant"])
def conforming(request):
    problem = diffusion(box(4), box(32), flat(request.param))
    tools = analysis.TCoercivity(problem.a, problem.coarse, MIRROR, problem.bcs)
    return problem, tools, problem.space(layers=1, interpolation="oswald"), request.param > 1


@too_coarse
def test_T_H_keeps_the_kernel_and_flips_the_dominant_side(conforming):
    problem, tools, space, upper = conforming
    w = nodal(problem.V, lambda x: rough(x) * np.sin(np.pi * x[:2]).prod(axis=0))
    w.x.array[:] -= on_fine(space.interpolate(w), problem.V).x.array
    assert tools.is_conforming
    assert abs(gathered(space.interpolate(tools.T(w)))[1]).max() > 1e-3
    assert abs(gathered(space.interpolate(tools.T_H(w)))[1]).max() < 1e-12
    x, values = gathered(w)
    flipped = gathered(tools.T_H(w))[1]
    dominant = x[:, 1] > 0.499 if upper else x[:, 1] < 0.501
    assert np.allclose(flipped[dominant], -values[dominant], rtol=0, atol=1e-13)
    assert distance(tools.T(tools.T(w)), w) < 1e-12


@too_coarse
def test_dual_functions(conforming):
    _, tools, space, upper = conforming
    classes = tools.vertex_classes
    assert [len(classes[key]) for key in "-+0"] == [3, 3, 3]
    for vertex in [*classes["+"], *classes["0"]]:
        eta = tools.dual_function(vertex)
        m = space.interpolate(eta)
        m = np.concatenate(COMM.allgather(m.x.array[: m.x.index_map.size_local]))
        assert np.allclose(m, np.arange(len(m)) == vertex, rtol=0, atol=1e-12)
        x, values = gathered(eta)
        assert not values[x[:, 1] > 0.499 if upper else x[:, 1] < 0.501].any()
    with refused("not in V"):
        tools.dual_function(classes["-"][0])


@too_coarse
def test_constants(conforming):
    problem, tools, *_ = conforming
    whole = tools.contrast_condition()
    kernel = tools.contrast_condition(kernel=True)
    assert (whole.constant, whole.contrast, whole.alpha) == pytest.approx((2, 4, 0.5))
    assert 2 < kernel.constant < np.inf
    assert analysis.inf_sup_constant(problem.a, problem.bcs) == pytest.approx(3 / 5)


@slow
def test_constant_of_the_papers_stretched_mirror():
    level = 0.5 - 1 / 16

    def stretch(x):
        return np.array([x[0], 1 - x[1] * (1 - level) / level])

    problem = diffusion(box(2, "quadrilateral"), 5, flat(2.0, level))
    tools = analysis.TCoercivity(problem.a, problem.coarse, stretch, problem.bcs)
    assert not tools.is_conforming
    expected = 2 * np.sqrt((1 - level) / level)
    assert tools.contrast_condition().constant == pytest.approx(expected, rel=0.01)
    with refused("resolves the interface"):
        tools.contrast_condition(kernel=True)


def test_a_mesh_without_the_symmetry_is_not_conforming():
    problem = diffusion(box(2, diagonal="right"), box(8, diagonal="right"), flat(2.0))
    assert not analysis.TCoercivity(problem.a, problem.coarse, MIRROR, problem.bcs).is_conforming


def test_only_the_kernel_holds_the_constants_in_an_inclusion():
    problem = diffusion(box(4), box(16), square(5.0))
    mirror = problems.square_inclusion().symmetrization
    tools = analysis.TCoercivity(problem.a, problem.coarse, mirror, problem.bcs)
    assert tools.contrast_condition().constant == np.inf
    assert tools.contrast_condition(kernel=True).constant < np.inf


def test_critical_contrasts_of_the_square():
    problem = diffusion(None, box(32), square(7.0))
    contrasts = analysis.critical_contrasts(problem.a, problem.bcs)
    assert contrasts[[0, -1]] == pytest.approx([0.5555352, 3.2069074], abs=1e-7)
    problem.sigma.interpolate(square(contrasts[-1]))
    assert analysis.inf_sup_constant(problem.a, problem.bcs) < 1e-8


@pytest.fixture(scope="module")
def dense_kernel():
    """A small problem, a dense basis W of the kernel of I_H, and the Laplacians of Ω₊ and Ω₋."""
    problem = diffusion(box(4, comm=MPI.COMM_SELF), box(16, comm=MPI.COMM_SELF), flat(10.0))
    space = problem.space(layers=1, interpolation="oswald")
    units = np.eye(17**2)
    I_H = apply_to_columns(space.interpolate, problem.V, units)
    W = scipy.linalg.null_space(np.vstack([I_H, units[problem.bcs[0].dof_indices()[0]]]))

    def laplacian(weight):
        form = fem.form(diffusion(None, problem.V.mesh, weight).a)
        return fem.assemble_matrix(form).to_dense().real

    return problem, W, laplacian(flat(0.0)), laplacian(lambda x: 1 - flat(0.0)(x))


def apply_to_columns(operator, V, matrix):
    v = fem.Function(V)
    results = []
    for column in matrix.T:
        v.x.array[:] = column
        results.append(operator(v).x.array.real.copy())
    return np.transpose(results)


@too_coarse
def test_spectrum_on_the_kernel_against_dense_algebra(dense_kernel):
    problem, W, *laplacians = dense_kernel
    plus, minus = (W.T @ A @ W for A in laplacians)
    fractions = scipy.linalg.eigvalsh(plus, plus + minus)
    fractions = fractions[abs(fractions - 0.5) < 0.5 - 1e-8]
    arguments = problem.a, problem.bcs, problem.coarse
    assert analysis.critical_contrasts(*arguments) == pytest.approx(fractions / (1 - fractions))
    expected = abs(scipy.linalg.eigvalsh(plus - 10 * minus, plus + 10 * minus)).min()
    assert analysis.inf_sup_constant(*arguments) == pytest.approx(expected)


@too_coarse
def test_constant_of_T_H_against_dense_algebra(dense_kernel):
    """C±(T_H) is the largest |w - T_H w| on Ω₊ over |w| on Ω₋ in the kernel; see (4.6)."""
    problem, W, plus, minus = dense_kernel
    tools = analysis.TCoercivity(problem.a, problem.coarse, MIRROR, problem.bcs)
    difference = W - apply_to_columns(tools.T_H, problem.V, W)
    numerator = difference.T @ plus @ difference
    energies, directions = np.linalg.eigh(W.T @ minus @ W)
    in_minus = energies > 1e-9
    assert abs(numerator @ directions[:, ~in_minus]).max() < 1e-9  # or the constant is infinite
    unit = directions[:, in_minus] / np.sqrt(energies[in_minus])
    expected = np.sqrt(np.linalg.eigvalsh(unit.T @ numerator @ unit).max())

    condition = tools.contrast_condition(kernel=True)
    assert condition.constant == pytest.approx(expected, rel=1e-6)
    assert condition.alpha == pytest.approx(1 - expected / 2 / np.sqrt(10), rel=1e-6)


@too_coarse
def test_decay_shows_a_breakdown():
    problem = diffusion(box(12, comm=MPI.COMM_SELF), box(48), flat(10.0))
    middles = problem.coarse.geometry.x[problem.coarse.geometry.dofmaps[0]].mean(axis=1)
    cell = np.linalg.norm(middles - [0.52, 0.47, 0], axis=1).argmin()
    spaces = [problem.space(layers=5, interpolation=name) for name in ("one-sided", "oswald")]
    sound, broken = (analysis.corrector_decay(space, cell) for space in spaces)
    assert (sound[1:] < 0.6 * sound[:-1]).all()
    assert broken[-1] > 10 * sound[-1]
    correctors = analysis.element_correctors(spaces[0], cell)
    assert h1(sum(correctors)) < 1e-10 * h1(correctors[0])  # the corrector of a constant


def test_prolongation():
    problem = diffusion(box(3), 2)
    u_H = problem.space().solve(problem.L).u_coarse
    u = fem.Function(problem.V)
    analysis.prolongation(problem.V, problem.coarse).mult(u_H.x.petsc_vec, u.x.petsc_vec)
    assert distance(u, on_fine(u_H, problem.V)) < 1e-12


@slow
@too_coarse
def test_linear_convergence_in_3d(vertices_only):
    """The coarse FEM converges linearly too, so the distance to the fine solution is also tested.

    For a smooth load, this distance falls nearly like H² for the paper's method. For the coarse
    FEM it falls like H, from 0.44 to 0.21.
    """
    experiment = problems.flat_interface(contrast=3, dim=3, level=0.5)
    to_exact = []
    to_fine = []
    for n, layers in [(2, 1), (4, 2), (8, 2)]:
        problem = diffusion(experiment.create_mesh(COMM, n), 1)
        a, L, bcs = experiment.forms(problem.V.mesh)
        problem = replace(problem, a=a, L=L, bcs=bcs)
        space = problem.space(layers=layers)
        u = space.solve(L).u
        # The solution is cubic in each coordinate on each cell, so Q3 holds it exactly.
        exact = nodal(fem.functionspace(problem.V.mesh, ("Lagrange", 3)), experiment.exact)
        to_exact.append(h1_error(u, exact))
        in_basis = space.solve(L, source_correctors=False).u  # these could hide a poor basis
        to_fine.append(h1_error(in_basis, problem.fine_solution()))
    assert np.log2(np.divide(to_exact[:-1], to_exact[1:])).min() > 0.95
    assert np.log2(to_fine[1] / to_fine[2]) > 1.5
    assert to_fine[2] < 0.11
    assert distance(u, nodal(u.function_space, experiment.exact)) < 0.1
