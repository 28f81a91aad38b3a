"""The places where a test of a public call reaches into the package.

A small problem does not take the paths that large ones take, and a working solver hides the one
behind it. These fixtures force such paths, or make it an error to leave them. A test that can see
the same from the results or from the log does that instead.
"""

from contextlib import contextmanager
from pkgutil import resolve_name

import numpy as np
import pytest

from dolfinx_signlod.base.errors import FactorizationError
from support import COMM


@pytest.fixture
def patch(monkeypatch):
    """A function that replaces a name in the package until the test ends."""
    return lambda name, value: monkeypatch.setattr(f"dolfinx_signlod.{name}", value)


def _original(name):
    return resolve_name(f"dolfinx_signlod.{name}")


def _forbidden(*arguments, **options):
    pytest.fail("This test must not need the function that was called.")


def _failing(*arguments, **options):
    raise FactorizationError("This test lets the factorization fail.")


# ---- Memory ----


@pytest.fixture
def limit_memory(patch):
    """A function that sets the bytes that each rank may still take."""
    return lambda size: patch("base.memory.available", lambda ranks: size)


@pytest.fixture
def control_groups(patch, tmp_path):
    """An empty folder in place of /sys/fs/cgroup. Its file "cgroup" is /proc/self/cgroup."""
    patch("base.memory.OWN_CGROUPS", tmp_path / "cgroup")
    patch("base.memory.CGROUP_ROOT", tmp_path)
    return tmp_path


# ---- The fine solver ----


@pytest.fixture
def only_route(patch):
    """A function that gives the fine solver these routes in this order, and no other."""

    def choose(*names, most_steps=3000):
        patch("fine.routes.choose_routes", lambda system, solves: (list(names), most_steps))

    return choose


@pytest.fixture
def multigrid_only(only_route):
    only_route("multigrid")


@pytest.fixture(params=["direct", "multigrid"])
def route(request, only_route):
    """Run the test once for each route, with no other to fall back on."""
    only_route(request.param)


@pytest.fixture
def dofs_per_krylov_step(patch):
    """A function that makes factorizations seem costly, so that a small 3D mesh counts as large."""
    return lambda count: patch("fine.routes._DOFS_PER_STEP", count)


@pytest.fixture
def few_krylov_steps(patch):
    patch("fine.routes._MOST_STEPS", 5)


@pytest.fixture
def useless_gmres(patch):
    """Restart GMRES after each step, so that only a method with short recurrences converges."""
    patch("fine.multigrid._RESTART", 1)


@pytest.fixture
def failing_direct_solver(patch):
    patch("fine.factorization.factorize", _failing)


# ---- LODSpace ----


@pytest.fixture
def vertices_only(patch):
    """Keep "auto" to the paper's operators, on meshes so coarse that it would take moments."""
    patch("lod.construction._Builder.with_moments", _failing)


@contextmanager
def without_extra_moments():
    """Build spaces whose moments have the weight |σ| alone, as the files in tests/data do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dolfinx_signlod.lod.constraints.offers.extra_moments", lambda *given: [])
        yield


@pytest.fixture
def assemble_in_rounds(patch):
    """A function that sets the size of a round of assembly, so that a small mesh takes several."""

    def choose(size):
        patch("lod.cells.layout.ROUND_SIZE", size)
        patch("lod.cells.layout._LARGER_IN_PARALLEL", 1)

    return choose


@pytest.fixture
def assembled_cells(patch):
    """A list that gets the number of fine cells of each round of assembly."""
    counts = []
    name = "lod.cells.assembly.CellAssembler._assemble"
    assemble = _original(name)

    def counting(self, pieces, *arrays):
        counts.append(len(pieces.fine_cells))
        return assemble(self, pieces, *arrays)

    patch(name, counting)
    return counts


@pytest.fixture
def disable_banded_solver(patch):
    """A function after which the interiors of the coarse cells go to the general solver."""
    return lambda: patch("condensation.interiors._solve_banded", lambda A, dofs, *_: len(dofs) == 0)


@pytest.fixture
def fast_patch_solver_only(patch):
    """Fail if a patch problem needs the slower solver that pivots."""
    patch("lod.correctors.condensed._PivotedSolver", _forbidden)


@pytest.fixture
def narrow_aggregates(patch):
    """Make the default aggregates 4 cells wide in 2D, and allow them 500 coarse dofs."""
    patch("lod.partition.boxes._WIDTH", {2: 4})
    patch("lod.partition.boxes._MOST_COARSE_DOFS", 500)


@pytest.fixture
def budget_for_one_layer(patch):
    patch("lod.budget.Budget.allows", lambda self, constraints, plan: plan.layers == 1)


@pytest.fixture
def forbid_estimates(patch):
    """A function after which it is an error to estimate the error of a solution."""
    return lambda: patch("lod.check.estimate.ErrorEstimator.estimate", _forbidden)


@pytest.fixture
def stalling_estimate(patch):
    """Keep the iteration for the error of a solution from ever converging."""
    patch("lod.check.estimate._SOUGHT_REDUCTION", 0)
    patch("lod.check.estimate._MOST_DIRECTIONS", 1)


@pytest.fixture
def stalling_residual(patch):
    """Stop the solve for `Solution.residual` after one step."""
    patch("lod.check.residual._MAX_STEPS", 1)


@pytest.fixture
def disable_lod_preconditioner(patch):
    """A function after which multigrid gets no help from the LOD space."""
    return lambda: patch("lod.fine_solver._MANY_WAVES", np.inf)


def solved_patches(space):
    """The number of different patch problems that all ranks together have solved."""
    return COMM.allreduce(len(space._space.basis.correctors.kept))


def kept_dofs(space):
    """For each coarse cell of this rank, the number of dofs that its condensation has kept."""
    return [len(block.kept) for block in space._space.basis.blocks.of_cells]


def aggregate_sizes(space):
    return space._matrices.partition.sizes


# ---- Sweep ----


@pytest.fixture
def few_probed_cells(patch):
    """Look for the terms of a form on five cells, which miss most of the mesh."""
    patch("sweep.terms._PROBED_CELLS", 5)


@pytest.fixture
def forbid_assembling_every_value(patch):
    patch("sweep.terms.Decomposer.from_all_values", _forbidden)


@pytest.fixture
def probe_every_functional(patch):
    """A function after which `evaluate` looks for the terms of a functional on any small mesh."""
    return lambda: patch("sweep.functionals._WORTH_PROBING", 0)


@pytest.fixture
def no_second_sweep(patch):
    """Keep `evaluate` from solving again, so that it uses the fields that `Sweep.u` returns."""
    patch("sweep.sharpening._ALLOWED", 1e30)


@pytest.fixture
def damped_diagonals(patch):
    """A list that gets the diagonal of each matrix that a sweep factorizes with extra loss."""
    diagonals = []
    name = "sweep.affine_system.AffineSystem.damped_matrix"
    damped_matrix = _original(name)

    def recording(*arguments):
        A = damped_matrix(*arguments)
        diagonals.append(A.getDiagonal().array.copy())
        return A

    patch(name, recording)
    return diagonals


# ---- Tiling ----


@contextmanager
def no_room_for_more_modes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dolfinx_signlod.tiling.enrichment.fits", lambda *arguments: False)
        yield


def modes_per_port(tiling):
    return [port.modes.shape[1] for port in tiling._rims.ports]


def kept_dofs_of_kind(tiling, kind):
    """The number of dofs that the condensation of a kind has kept."""
    return len(tiling._kinds[kind].matrices.points)
