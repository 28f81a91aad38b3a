"""Testing a space with a trial load, and choosing the interpolation operator by that test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.accuracy.residual import ResidualNorm
from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.cells.discretization import Discretization
from dolfinx_signlod.cells.interpolation import CoarseCell, find_operator
from dolfinx_signlod.correctors.basis import Basis
from dolfinx_signlod.correctors.engines import Plan
from dolfinx_signlod.correctors.offline import build_basis
from dolfinx_signlod.solving.online import System
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.errors import FactorizationError

type Interpolation = str | Callable[[CoarseCell], np.ndarray]

TRUSTED = 0.15


class Candidate(NamedTuple):
    """A space, and how it did in the test."""

    interpolation: str
    system: System
    norm: ResidualNorm
    residual: float  # for the trial load; 0 if σ has one sign, which needs no test


def assess(interpolation: str, basis: Basis, norm: ResidualNorm) -> Candidate:
    """Solve for a smooth load without symmetries, and estimate the residual."""
    problem, system = basis.problem, System(basis)
    if not problem.sigma.changes_sign:
        return Candidate(interpolation, system, norm, 0.0)
    coarse = problem.coarse
    x = (coarse.x - coarse.x.min(axis=0)) / coarse.diameter
    density = problem.hats.apply(1 + 0.7 * np.sin(x @ [2.3, 1.7, 1.3] - 1.6))
    f = density * ragged.join(problem.per_cell(Cell.masses), float)
    return Candidate(interpolation, system, norm, norm.estimate(f, system.solve(f).by_cell(basis)))


def choose(
    problem: Discretization,
    plan: Plan,
    interpolation: Interpolation,
    previous: Basis | None = None,
    tolerance: float = 0.0,
) -> Candidate:
    """Build the space."""
    norm = ResidualNorm(problem)
    if interpolation == "auto":
        interpolation = "oswald"
    basis = build_basis(problem, find_operator(interpolation)(problem), plan, previous, tolerance)
    return assess(interpolation if isinstance(interpolation, str) else "custom", basis, norm)
