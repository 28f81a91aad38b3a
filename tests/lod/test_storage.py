"""Saving and loading a space, old file formats included. See also test_processes.py."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import COMM, ROOT
from support.expectations import expecting, refused, rough_mesh, too_coarse
from support.internals import without_extra_moments
from support.marks import parallel, slow_after
from support.media import ball, flat, patchwork, rough
from support.meshes import box, from_arrays, unstructured
from support.norms import distance, h1_error
from support.problems import diffusion, dirichlet

import dolfinx_signlod as signlod


def load(path, problem):
    return signlod.LODSpace.load(path, problem.a, problem.coarse, bcs=problem.bcs)


def sample():
    """The problem of data/format-1.npz, which was saved on 2 ranks with layers=1 and the mirror."""
    problem = diffusion(box(4), box(12), lambda x: flat(3.0)(x) * rough(x))
    problem.bcs = [dirichlet(problem.V, lambda x: x[0] ** 2, lambda x: x[0] < 0.99)]
    return problem, {"layers": 1, "interpolation": "one-sided", "symmetrization": "auto"}


@parallel
@too_coarse
def test_file_of_format_1_opens():
    problem, options = sample()
    loaded, fresh = (
        load(ROOT / "tests" / "data" / "format-1.npz", problem),
        problem.space(**options),
    )
    assert (loaded.layers, loaded.interpolation) == (1, "one-sided")
    assert distance(loaded.solve(problem.L).u, fresh.solve(problem.L).u) < 1e-10
    assert all(np.array_equal(loaded.patch(i).cells, fresh.patch(i).cells) for i in range(32))


def sample_with_moments():
    """The problem of data/format-2.npz, which was saved on 2 ranks with these options."""
    problem = diffusion(None, box(6), lambda x: flat(8.0, 0.4)(x) * rough(x), degree=2)
    problem.bcs = [dirichlet(problem.V, lambda x: x[0] ** 2, lambda x: x[0] < 0.99)]
    return problem, {"H": 1 / 3, "layers": 1, "degree": 0}


@parallel
@rough_mesh
@too_coarse
def test_file_of_format_2_opens():
    problem, options = sample_with_moments()
    loaded = load(ROOT / "tests" / "data" / "format-2.npz", problem)
    assert (loaded.layers, loaded.degree, loaded.interpolation) == (1, 0, "moments")
    with without_extra_moments():
        saved = problem.space(**options)
    assert distance(loaded.solve(problem.L).u, saved.solve(problem.L).u) < 1e-10
    problem.sigma.x.array[:] *= 2
    assert loaded.update(problem.a) == 9
    assert distance(loaded.solve(problem.L).u, problem.space(**options).solve(problem.L).u) < 1e-10


def periodic_sample():
    """The problem of data/format-3.npz, which was saved on 2 ranks with these options."""
    problem = diffusion(None, box(12), lambda x: flat(8.0, 0.4)(x) * rough(x))
    problem.bcs = [dirichlet(problem.V, where=lambda x: x[1] < 0.01)]
    return problem, {"H": 1 / 3, "layers": 2, "degree": 0, "periodic": [(1, 0)]}


@parallel
def test_file_of_format_3_opens():
    problem, options = periodic_sample()
    loaded = load(ROOT / "tests" / "data" / "format-3.npz", problem)
    assert len(loaded.patch(0).cells) == 9
    with without_extra_moments():
        saved = problem.space(**options)
    assert distance(loaded.solve(problem.L).u, saved.solve(problem.L).u) < 1e-10
    loaded.update(problem.a)
    assert distance(loaded.solve(problem.L).u, problem.space(**options).solve(problem.L).u) < 1e-10


@pytest.mark.parametrize("tolerance", [0, 0.05])
def test_file_without_extra_moments_is_tested_anew_and_gains_them_by_an_update(path, tolerance):
    medium = patchwork(4)
    problem = diffusion(None, box(48), lambda x: np.where(x[0] < 0.3, medium(x), 1e4))
    options = {"H": 1 / 8, "layers": 1, "degree": 1}
    with (
        without_extra_moments(),
        pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"),
    ):
        problem.space(**options).save(path)
    with pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"):
        loaded = load(path, problem)
    loaded.update(problem.a, tolerance=tolerance)
    fresh = problem.space(**options)
    assert distance(loaded.solve(problem.L).u, fresh.solve(problem.L).u) < 1e-9


@slow_after(1)
@pytest.mark.parametrize("engine", ["condensed", "submesh"])
@pytest.mark.parametrize("kind", ["periodic", "unstructured", "convection", "3d", "singular-cells"])
@expecting("The contrast at the interface is -1")
@too_coarse
def test_round_trip_and_update(path, kind, engine, vertices_only):
    problem = {
        "periodic": lambda: diffusion(box(6, "quadrilateral"), 2, flat(3.0)),
        "unstructured": lambda: diffusion(unstructured(3), 2),
        "convection": lambda: diffusion(box(3), 2),
        "3d": lambda: diffusion(box(3, "hexahedron"), 1),
        "singular-cells": lambda: diffusion(
            box(5, "quadrilateral"), 2, lambda x: flat(1.0)(x) * (1 + 4 * (x[1] > 0.6))
        ),
    }[kind]()
    if kind == "convection":
        problem.a += ufl.inner(problem.arguments[0].dx(0), problem.arguments[1]) * ufl.dx
    space = problem.space(layers=1, engine=engine)
    space.save(path)
    loaded = load(path, problem)
    for options in ({}, {"method": "petrov-galerkin", "source_correctors": True}):
        assert distance(*(s.solve(problem.L, **options).u for s in (loaded, space))) < 1e-10
    x = problem.sigma.function_space.tabulate_dof_coordinates()
    problem.sigma.x.array[(x < 0.1).all(axis=1)] *= 2
    loaded.update(problem.a)
    fresh = problem.space(layers=1, engine=engine)
    assert distance(loaded.solve(problem.L).u, fresh.solve(problem.L).u) < 1e-9


@too_coarse
def test_old_correctors_of_an_update_with_tolerance_are_saved_as_such(path):
    problem = diffusion(box(4), 2, rough)
    space = problem.space(layers=1)
    problem.sigma.x.array[:9] *= 1.2
    assert space.update(problem.a, tolerance=1) == 0
    space.save(path)
    loaded = load(path, problem)
    assert distance(loaded.solve(problem.L).u, space.solve(problem.L).u) < 1e-12
    assert loaded.update(problem.a) > 0
    assert distance(loaded.solve(problem.L).u, problem.space(layers=1).solve(problem.L).u) < 1e-10


@too_coarse
def test_own_operator_is_saved_but_cannot_be_updated(path):
    problem = diffusion(box(4), 2, rough)
    space = problem.space(interpolation=lambda cell: 1.0 * (cell.hats == 1))
    space.save(path)
    loaded = load(path, problem)
    assert distance(loaded.solve(problem.L).u, space.solve(problem.L).u) < 1e-12
    with refused("cannot be updated"):
        loaded.update(problem.a)


def test_file_for_another_problem(path):
    diffusion(box(4), box(16)).space().save(path)
    changed, reacting, partial = (diffusion(box(4), box(16)) for _ in range(3))
    changed.sigma.x.array[5] *= 1 + 1e-6
    reacting.a += 1e-3 * ufl.inner(*reacting.arguments) * ufl.dx
    partial.bcs = [dirichlet(partial.V, where=lambda x: x[0] < 0.99)]
    for problem, cause in [
        (diffusion(box(8), box(16)), "another coarse mesh"),
        (diffusion(box(4), box(32)), "another fine mesh"),
        (changed, "another form"),
        (reacting, "another form"),
        (partial, "other boundary conditions"),
    ]:
        with refused(cause):
            load(path, problem)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-300])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"0/weights_data.npy") + 400] ^= 1
    path.write_bytes(content)


def raise_version(path):
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.dumps({**json.loads(str(arrays["header"])), "version": 4})
    np.savez(path, **{**arrays, "header": header})


@slow_after(3)
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (truncate, "truncated"),
        (flip_a_bit, "damaged"),
        (raise_version, "newer format version 4"),
        (lambda path: np.savez(path, x=[1]), "not a saved LODSpace"),
        (Path.unlink, "no file"),
    ],
)
def test_bad_files(path, damage, cause):
    problem = diffusion(box(4), 2)
    problem.space().save(path)
    if COMM.rank == 0:
        damage(path)
    with refused(cause):
        load(path, problem)


def test_failed_save_leaves_nothing(path):
    space = diffusion(box(2), 1).space()
    if COMM.rank == 0:
        path.mkdir()
    for target in (path / "missing" / "space.npz", path):
        with refused("Could not save"):
            space.save(target)
    assert list(path.parent.rglob("*")) == [path]


def slit(comm):
    """The unit square, cut open from its left side to the middle."""
    whole = box(16, "quadrilateral", comm=MPI.COMM_SELF)
    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0].astype(np.int64)
    on_cut = np.isclose(x[:, 1], 7 / 16) & (x[:, 0] < 0.49)
    above = x[cells].mean(axis=1)[:, 1] > 7 / 16
    cells = np.where(on_cut[cells] & above[:, None], len(x) + np.cumsum(on_cut)[cells] - 1, cells)
    return from_arrays(np.vstack([x, x[on_cut]]), cells, "quadrilateral", comm)


@pytest.mark.parametrize("engine", ["condensed", "submesh"])
def test_round_trip_of_a_form_that_is_not_symmetric(engine, path):
    problem = diffusion(None, box(12), ball())
    problem.a += ufl.inner(problem.arguments[0].dx(0), problem.arguments[1]) * ufl.dx
    (space := problem.space(layers=1, degree=1, engine=engine)).save(path)
    loaded = signlod.LODSpace.load(path, problem.a, bcs=problem.bcs)
    assert (
        distance(*(s.solve(problem.L, source_correctors=True).u for s in (loaded, space))) < 1e-10
    )


def test_the_two_sides_of_a_slit_keep_their_order_in_a_file(tmp_path):
    alone, problem = (diffusion(None, slit(comm), rough) for comm in (MPI.COMM_SELF, COMM))
    for own in (alone, problem):
        own.bcs = [dirichlet(own.V, lambda x: x[1], lambda x: abs(x[1] - 0.5) > 0.49)]
    alone.space().save(tmp_path / "slit.npz")
    loaded = signlod.LODSpace.load(COMM.bcast(tmp_path / "slit.npz"), problem.a, bcs=problem.bcs)
    assert h1_error(loaded.solve(problem.L).u, problem.fine_solution()) < 0.02
