"""From a form and a request to a checked space: which coarse cells, constraints and patches.

Every space is built in the same order:

1. the `Partition` of the fine cells into coarse cells K;
2. the `Plan`, with the patch of each K (section 5.1 of the paper);
3. the `CellMatrices` of a_K;
4. the `Constraints`, whose kernel is the fine-scale space W: I_H (3.4), or moments;
5. the `CorrectedBasis`, from the corrector problems (5.2);
6. the `CoarseProblem` (5.3), which is then tested with a trial load.

This module makes the choices that the user has left open, by the result of that test.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import scipy.sparse as sp

from dolfinx_signlod.accuracy import verdict
from dolfinx_signlod.accuracy.selection import choose_operator
from dolfinx_signlod.accuracy.trial import CheckedSpace, check_space, is_better
from dolfinx_signlod.accuracy.wellposedness import diagnose
from dolfinx_signlod.cells.matrices import CellMatrices, assemble_cells, reassemble_cells
from dolfinx_signlod.cells.sides import Sides
from dolfinx_signlod.constraints.constraints import MOMENTS, Constraints
from dolfinx_signlod.constraints.interpolation import interpolation_constraints
from dolfinx_signlod.constraints.lift import hat_lift
from dolfinx_signlod.constraints.moments import moment_constraints
from dolfinx_signlod.correctors import cost
from dolfinx_signlod.correctors.engines import Plan
from dolfinx_signlod.correctors.offline import build_basis
from dolfinx_signlod.fine_problem import FineProblem
from dolfinx_signlod.meshes.aggregates import aggregate
from dolfinx_signlod.meshes.coarse import CoarseMesh
from dolfinx_signlod.meshes.nesting import NotNested, nested_partition
from dolfinx_signlod.meshes.partition import Partition
from dolfinx_signlod.meshes.patches import corrector_patches, default_layers
from dolfinx_signlod.request import Request
from dolfinx_signlod.solving.coarse_problem import CoarseProblem
from dolfinx_signlod.steps import moment_steps
from dolfinx_signlod.support.errors import FactorizationError, SignLODError, warn
from dolfinx_signlod.support.timing import phase
from dolfinx_signlod.symmetry.mirror import mirror_matrix


def build_space(
    problem: FineProblem,
    request: Request,
    previous: CheckedSpace | None = None,
    tolerance: float = 0.0,
) -> CheckedSpace:
    """Build the space that a request asks for, and warn if the problem looks ill-posed. Collective.

    Args:
        problem: The fine problem.
        request: The user's choices.
        previous: The space before an update, of which all that still holds is kept.
        tolerance: The relative residual up to which one of its correctors still holds.
    """
    is_periodic = problem.fine.lattice is not None
    if is_periodic:
        request.check_periodic()
    builder = _Builder(problem, request, previous, tolerance)
    with diagnosed(problem):
        if problem.coarse is None or is_periodic or request.interpolation == MOMENTS:
            return builder.with_moments()
        if request.interpolation == "auto":
            return builder.with_either(problem.coarse)
        return builder.with_vertices(problem.coarse)


@contextmanager
def diagnosed(problem: FineProblem) -> Iterator[None]:
    """Warn if a problem looks ill-posed, and add that cause if a factorization in a block fails."""
    if trouble := diagnose(problem.form, problem.sigma):
        warn(trouble)
    try:
        yield
    except FactorizationError as error:
        raise FactorizationError(f"{error} {trouble or ''}".strip()) from error


def make_plan(
    partition: Partition, request: Request, layers: int, mirror: sp.csr_array | None
) -> Plan:
    """Return the plan with the patches of some number of layers."""
    patches = corrector_patches(partition, layers, mirror)
    return Plan(layers, mirror, patches, request.engine, request.petsc_options, request.progress)


@phase("assembly")
def assemble(problem: FineProblem, partition: Partition, plan: Plan) -> CellMatrices:
    """Deal out the coarse cells to the ranks, and assemble them."""
    partition = replace(partition, owner=cost.choose_owners(partition, plan.patches))
    return assemble_cells(problem.form, problem.sigma, partition, problem.fixed)


def first_constraints(problem: FineProblem, request: Request) -> Constraints:
    """Return the constraints that a space would start with, without any corrector. Collective."""
    if problem.coarse is not None and request.interpolation != MOMENTS:
        partition = nested_partition(problem.fine, problem.coarse)
    else:
        partition = aggregate(problem.fine, problem.coarse or problem.boxes(request.H))
    matrices = assemble(problem, partition, make_plan(partition, request, layers=1, mirror=None))
    if partition.nested:
        return interpolation_constraints(hat_lift(matrices), request.interpolation)
    return moment_constraints(matrices, moment_steps(request, problem.sigma, partition)[0].degree)


@dataclass(frozen=True)
class _Builder:
    """Builds the two kinds of space.

    `previous` is the space before an update. The methods call it `earlier` once it is known to have
    the same coarse cells, and only then take its cells and correctors over.
    """

    problem: FineProblem
    request: Request
    previous: CheckedSpace | None
    tolerance: float

    def with_either(self, coarse: CoarseMesh) -> CheckedSpace:
        """Build the paper's space, unless it fails its test and moments do clearly better."""
        try:
            space = self.with_vertices(coarse)
        except (NotNested, FactorizationError):
            return self.with_moments()
        if not verdict.passes(space):
            with suppress(SignLODError):  # if they fail or do not fit, the paper's space is left
                other = self.with_moments()
                if verdict.passes(other) or other.error < space.error / 2:
                    return other
        return space

    def with_vertices(self, coarse: CoarseMesh) -> CheckedSpace:
        """Build the paper's space, whose coarse dofs are the vertices of a nested mesh."""
        earlier = self.previous
        if earlier is not None and earlier.matrices.partition.nested:
            partition = earlier.matrices.partition
        else:
            earlier = None
            partition = nested_partition(self.problem.fine, coarse)
        plan = self._plan(partition, self.request.layers or default_layers(coarse), earlier)
        matrices = self._matrices(partition, plan, earlier)
        coarse_problem = earlier.coarse_problem if earlier else None
        interpolation = self.request.interpolation
        return choose_operator(matrices, plan, interpolation, coarse_problem, self.tolerance)

    def with_moments(self) -> CheckedSpace:
        """Build the space whose coarse dofs are moments on aggregates.

        A degree and a number of layers that the user has left open rise until the test is passed.
        """
        partition, earlier = self._aggregates()
        matrices = None
        best = None
        failure = ""
        steps = moment_steps(self.request, self.problem.sigma, partition)
        for degree, layers, good_enough in steps:
            try:
                plan = self._plan(partition, layers, earlier, degree)
                matrices = matrices or self._matrices(partition, plan, earlier)
                space = self._moment_space(moment_constraints(matrices, degree), plan, earlier)
            except FactorizationError as error:
                failure = str(error)
                continue
            except SignLODError:
                if best is None:
                    raise
                break  # a larger space does not fit, which leaves the smaller one
            if best is None or is_better(space.error, best.error):
                best = space
            if best.error < good_enough:
                break
        if best is None:
            raise FactorizationError(failure)
        return best

    def _moment_space(
        self, constraints: Constraints, plan: Plan, earlier: CheckedSpace | None
    ) -> CheckedSpace:
        basis = build_basis(constraints, plan, earlier.basis if earlier else None, self.tolerance)
        coarse_problem = CoarseProblem(basis, earlier.coarse_problem if earlier else None)
        return check_space(coarse_problem)

    def _aggregates(self) -> tuple[Partition, CheckedSpace | None]:
        """Return the aggregates, and the previous space if it has the same."""
        problem = self.problem
        old = self.previous.matrices.partition if self.previous else None
        if problem.coarse is not None:
            if old is not None and not old.nested:
                return old, self.previous
            return aggregate(problem.fine, problem.coarse), None
        boxes = problem.boxes(self.request.H)
        if old is not None and old.boxes is not None and boxes.equals(old.boxes):
            return old, self.previous
        return aggregate(problem.fine, boxes), None

    def _plan(
        self, partition: Partition, layers: int, earlier: CheckedSpace | None, degree: int = 0
    ) -> Plan:
        """Return the plan. It is that of the earlier space if the patches have not changed."""
        mirror = self._mirror(partition, earlier)
        if earlier and earlier.basis.plan.layers == layers and earlier.basis.plan.mirror is mirror:
            return earlier.basis.plan
        cost.require_basis(partition, layers, degree)
        return make_plan(partition, self.request, layers, mirror)

    def _mirror(self, partition: Partition, earlier: CheckedSpace | None) -> sp.csr_array | None:
        """Return which coarse cells mirror each other, for the patches P^m(K); None for N^m(K)."""
        if self.request.symmetrization is None:  # a loaded space has a mirror without its map
            return self.previous.basis.plan.mirror if self.previous else None
        sides = Sides(self.problem.sigma, partition)
        if earlier is not None and sides.equals(earlier.matrices.sides):
            return earlier.basis.plan.mirror
        return mirror_matrix(sides, self.request.symmetrization)

    def _matrices(
        self, partition: Partition, plan: Plan, earlier: CheckedSpace | None
    ) -> CellMatrices:
        if earlier is None:
            return assemble(self.problem, partition, plan)
        return reassemble_cells(self.problem.form, self.problem.sigma, earlier.matrices)
