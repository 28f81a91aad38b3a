"""`LODSpace` against LU on the same mesh: its solves, its error estimate and its projected forms.

A space is new, updated or loaded. A solve must be right or warn by itself. What goes through
`project` has only the warning of the space, and is held to it for a smooth load and for the lowest
eigenvalue.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse.linalg import splu

import dolfinx_signlod as signlod
from search.draws import cellwise
from search.samples import SAMPLED, sampling_error
from search.space_problems import REFINEMENT, Forms, Problem, lowest_eigenvalue, problems
from search.verdict import Outcome, Verdict, watch

__all__ = ["check", "problems"]

#: A result of a space that comes without a warning is this close to the fine one.
PROMISED = 0.1
#: A residual of rtol may leave this many times rtol in the H¹ seminorm.
_ERROR_PER_RESIDUAL = 100
#: The reference has a round-off of up to this size, at the highest contrasts.
_REFERENCE_ERROR = 1e-6
#: A reference that varies by less than this fraction is a constant, with round-off.
_CONSTANT = 1e-9
#: A space says these of the true solution. Other warnings may name a critical contrast too.
_UNHEEDED = ("The mesh may mislead", "ill-posed")


def check(problem: Problem) -> Iterator[Verdict]:
    """Build the space of a problem, and judge all that it gives."""
    forms = Forms(problem)
    built = _space(forms)
    if built.result is None:
        yield Verdict("LODSpace.solve", np.nan, PROMISED, built.said)
        return
    yield from _check_projections(forms, built.result, built.said)
    forms.set_dirichlet_data()
    yield from _check_solves(forms, built.result)


def _space(forms: Forms) -> Outcome[signlod.LODSpace]:
    """Return the space at the end of the problem's history, with the last call's warnings."""
    problem = forms.problem
    box = problem.box
    coarse = None
    if problem.method != "moments":
        coarse = replace(box, cells=box.cells // REFINEMENT[box.dim]).create_mesh()
    options = {"interpolation": problem.method, "layers": problem.layers}
    final = forms.sigma.x.array.copy()
    is_rough = problem.history == "updated roughly"
    if "updated" in problem.history:
        corner = cellwise(forms.mesh, lambda x: (box.own(x) < 0.3).all(axis=0))
        forms.sigma.x.array[corner.x.array != 0] *= 1.05 if is_rough else 30

    built = watch(
        lambda: signlod.LODSpace(
            forms.a, coarse, bcs=forms.bcs, periodic=forms.periodic, **options
        ),
        _UNHEEDED,
    )
    if built.result is not None and "loaded" in problem.history:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "space.npz"
            built.result.save(path)
            built = watch(
                lambda: signlod.LODSpace.load(path, forms.a, coarse, forms.bcs), _UNHEEDED
            )
    space = built.result
    if space is not None and "updated" in problem.history:
        forms.sigma.x.array[:] = final
        updated = watch(lambda: space.update(forms.a, tolerance=0.05 * is_rough), _UNHEEDED)
        built = Outcome(None if updated.result is None else space, updated.said)
    return built


def _check_projections(forms: Forms, space: signlod.LODSpace, said: str) -> Iterator[Verdict]:
    problem = forms.problem
    K = _to_scipy(space.project(forms.a))
    L = forms.load("smooth")
    y = space.project(L)
    y.array[:] = splu(K.tocsc()).solve(y.array)
    error = _error(forms, space.reconstruct(y), forms.solution(L))
    yield Verdict("LODSpace.project", error, PROMISED, said)

    contrast = complex(problem.medium.contrast)
    if contrast.real > 0 and not contrast.imag and problem.reaction >= 0 and not problem.convection:
        lowest = lowest_eigenvalue(K, _to_scipy(space.project(forms.mass)))
        error = abs(lowest / forms.lowest_eigenvalue() - 1)
        # An eigenvalue has the square of its mode's error, so it is often right in a space that
        # is rightly warned of.
        if not said:
            yield Verdict("LODSpace, eigenvalue", error, PROMISED)


def _check_solves(forms: Forms, space: signlod.LODSpace) -> Iterator[Verdict]:
    problem = forms.problem
    L = forms.load(problem.load)
    exact = forms.solution(L)
    if np.abs(exact - exact[0]).max() <= _CONSTANT * abs(exact[0]):  # it has no relative error
        return
    solved = watch(lambda: space.solve(L))
    yield solved.verdict("LODSpace.solve", PROMISED, lambda s: _error(forms, s.u, exact))
    if hasattr(solved.result, "sample"):
        yield Verdict(
            "Solution.sample", sampling_error(solved.result.u, solved.result.sample), SAMPLED
        )
    if hasattr(solved.result, "error") and not solved.said:  # older commits have no estimate
        error = _error(forms, solved.result.u, exact)
        yield Verdict("Solution.error", error, solved.result.error + _REFERENCE_ERROR)

    iterated = watch(lambda: space.solve(L, rtol=problem.rtol))
    promised = _ERROR_PER_RESIDUAL * problem.rtol + _REFERENCE_ERROR
    yield iterated.verdict("LODSpace.solve, rtol", promised, lambda s: _error(forms, s.u, exact))


def _error(forms: Forms, u: fem.Function, exact: np.ndarray) -> float:
    return forms.seminorm(u.x.array - exact) / forms.seminorm(exact)


def _to_scipy(matrix: PETSc.Mat) -> sp.csr_array:
    indptr, indices, values = matrix.getValuesCSR()
    return sp.csr_array((values, indices, indptr), shape=matrix.getSize())
