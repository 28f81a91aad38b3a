"""PETSc's solvers, above all the factorizations of MUMPS.

Every call solves through a `Solver`. It turns a failure into an error with a remedy, and leaves no
options behind in PETSc's global database.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base.errors import (
    FactorizationError,
    OutOfMemory,
    SignLODError,
    on_all_ranks,
    require_same,
)
from dolfinx_signlod.base.petsc import SCALAR, dense_view

type Options = Mapping[str, Any]

#: MUMPS passes over dependent rows, such as redundant constraints, instead of stopping.
SKIP_NULL_PIVOTS: Options = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-13}
#: For a second attempt: stricter pivoting, and room for the fill that it causes.
CAREFUL: Options = {"mat_mumps_cntl_1": 0.3, "mat_mumps_icntl_14": 2000}

#: Multigrid that leaves zeros out of its graph. Right angles give entries that are zero or
#: round-off, depending on the units of σ, and so would the number of steps.
GAMG: Options = {"pc_type": "gamg", "pc_gamg_threshold": 1e-10}

#: The "relaxation" ICNTL(14) is the work space that MUMPS adds to its own estimate, in percent.
_USUAL_RELAXATION = 100
_MOST_RELAXATION = 10_000
_PREFIX = "dolfinx_signlod_"
# Values of INFOG(1), from the users' guide of MUMPS.
_MUMPS_NEEDS_MORE_ROOM = (-8, -9, -11, -14, -17, -20)
_MUMPS_HAS_NO_MEMORY = (-5, -7, -13, -19)
_FOR_MEMORY = (
    "Use fewer layers or more nodes, and raise the limit if petsc_options set mat_mumps_icntl_23."
)


def direct(symmetric: bool) -> dict[str, Any]:
    """Return the options of a pivoted LDLᵀ or LU factorization with MUMPS."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": _USUAL_RELAXATION,
    }


class Solver:
    """A solver of PETSc for one matrix, usually a factorization. All methods are collective.

    A right-hand side is a NumPy array of this rank's entries. A singular matrix raises no error:
    its solutions are NaN.
    """

    def __init__(self, A: PETSc.Mat, options: Options, remedy: str = _FOR_MEMORY) -> None:
        """Set up PETSc's solver. `remedy` is the last sentence of the error for lack of memory."""
        self.A = A
        self._create = partial(_create, A, options, remedy)
        self.ksp = self._create()
        self._blocks = np.empty((2, 0, 0), SCALAR)  # the last right-hand sides and solutions

    @property
    def has_failed(self) -> bool:
        """Whether the factorization has broken down."""
        return bool(self.ksp.getPC().getFailedReason())

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return A⁻¹ b."""
        x, load = self.A.createVecs()
        load.array[:] = b
        try:
            self.ksp.solve(load, x)
        except PETSc.Error as error:
            raise FactorizationError(f"PETSc said: {error}") from error
        result = x.array_r.copy()
        if self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            result[:] = np.nan
        x.destroy()
        load.destroy()
        return result

    def solve_block(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return A⁻¹ or A⁻ᵀ times each row of a block. MUMPS then reads its factors only once.

        The next call overwrites the result.
        """
        if block.shape != self._blocks.shape[1:]:
            self._blocks = np.zeros((2, *block.shape), SCALAR)
            self._views = [dense_view(array, self.A) for array in self._blocks]
        loads, solutions = self._blocks
        loads[:] = block
        solve = self.ksp.matSolveTranspose if transpose else self.ksp.matSolve
        try:
            solve(*self._views)
        except PETSc.Error:
            solutions[:] = np.nan
        return solutions

    def take_entries(self, A: PETSc.Mat) -> None:
        """Factorize another matrix with the same sparsity pattern.

        The symbolic analysis is kept if it serves the new entries. Otherwise the solver is set up
        anew, and can then get more work space. That is also the only way on after a failure, since
        PETSc then skips all later factorizations.
        """
        A.copy(self.A, PETSc.Mat.Structure.SAME)
        if not self.has_failed:
            with suppress(PETSc.Error):
                self.ksp.getPC().setUp()  # KSPSetUp would do nothing the second time
                if not self.has_failed:
                    return
        self.ksp.destroy()
        self.ksp = self._create()


def _create(A: PETSc.Mat, options: Options, remedy: str) -> PETSc.KSP:
    """Return PETSc's solver for a matrix, after its set-up.

    If pivoting has outgrown the work space that MUMPS had planned, it gets more. MUMPS counts that
    work space against its limit ICNTL(23), whether it needs it or not. So where more does not fit,
    the amounts in between are tried.
    """
    relaxation = int(options.get("mat_mumps_icntl_14", _USUAL_RELAXATION))
    too_little = 0
    too_much = 0
    while True:
        ksp = _set_up(A, options)
        code = _mumps_error(ksp)
        if code not in _MUMPS_NEEDS_MORE_ROOM + _MUMPS_HAS_NO_MEMORY:
            return ksp
        size = _estimated_entries(ksp) * SCALAR.itemsize
        ksp.destroy()
        if code in _MUMPS_HAS_NO_MEMORY:
            too_much = relaxation
        else:
            too_little = relaxation
        if not (relaxation := _next_relaxation(too_little, too_much)):
            break
        options = {**options, "mat_mumps_icntl_14": relaxation}
    raise OutOfMemory(
        f"MUMPS ran out of memory (INFOG(1) = {code}) for a matrix of {A.size[0]} rows, whose "
        f"factors alone would take an estimated {size / 2**30:.3g} GiB. {remedy}"
    )


def _next_relaxation(too_little: int, too_much: int) -> int:
    """Return the relaxation to try next, given the last ones that failed. 0 stands for none."""
    if not too_much:
        return 0 if too_little >= _MOST_RELAXATION else 10 * max(too_little, _USUAL_RELAXATION)
    if not too_little:
        return _USUAL_RELAXATION if too_much > _USUAL_RELAXATION else 0
    return round((too_little * too_much) ** 0.5) if too_much > 2 * too_little else 0


def analysed_entries(A: PETSc.Mat) -> float:
    """Return how many entries the factor L of a symmetric matrix would have. Collective.

    MUMPS gets so little memory that it stops after its analysis.
    """
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = _set_up(A, direct(symmetric=True) | {"mat_mumps_icntl_23": 1})
    entries = _estimated_entries(ksp)
    ksp.destroy()
    return entries


def _estimated_entries(ksp: PETSc.KSP) -> float:
    """Return INFOG(20), which counts millions if it is negative."""
    count = ksp.getPC().getFactorMatrix().getMumpsInfog(20)
    return count if count >= 0 else -1e6 * count


@contextmanager
def _in_database(options: Options) -> Iterator[None]:
    """Put options into PETSc's database under the package's prefix, for the length of a block."""
    database = PETSc.Options(_PREFIX)
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]


def _set_up(A: PETSc.Mat, options: Options) -> PETSc.KSP:
    """Make one attempt. If MUMPS runs out of memory, the solver is returned with that error."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(A)
    try:
        with _in_database(options):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()  # whose solvers read their options only now
    except PETSc.Error as error:
        if _mumps_error(ksp) in _MUMPS_NEEDS_MORE_ROOM + _MUMPS_HAS_NO_MEMORY:
            return ksp
        ksp.destroy()
        raise FactorizationError(
            f"PETSc could not set up the factorization or solver with {dict(options)}. Check "
            f"petsc_options. PETSc said: {error}"
        ) from error
    return ksp


def _mumps_error(ksp: PETSc.KSP) -> int:
    """Return INFOG(1) of a solver's factorization, or 0 if MUMPS has made none."""
    pc = ksp.getPC()
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0
    try:
        return pc.getFactorMatrix().getMumpsInfog(1)
    except PETSc.Error:
        return 0


def checked_options(comm: MPI.Intracomm, options: object) -> dict[str, Any]:
    """Return the user's `petsc_options` as a dictionary. Collective."""
    with on_all_ranks(comm):
        if options is None:
            options = {}
        if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
            raise SignLODError(
                f"petsc_options must be a dictionary such as {{'pc_type': 'lu'}}, not {options!r}."
            )
        checked = {name.lstrip("-"): value for name, value in options.items()}
    require_same(comm, sorted(map(str, checked.items())), "petsc_options")
    return checked
