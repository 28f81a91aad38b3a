"""From a form and a request to a checked space: which coarse cells, constraints and patches.

Every space is built in the same order:

1. the `Partition` of the fine cells into coarse cells K;
2. the `Plan`, with the patch of each K (section 5.1 of the paper);
3. the `CellMatrices` of a_K;
4. the `Constraints`, whose kernel is the fine-scale space W: I_H (3.4), or moments;
5. the `CorrectedBasis`, from the corrector problems (5.2);
6. the `CoarseProblem` (5.3), which is then tested with a trial load.

This module makes the choices that the user has left open, by the result of that test.

Choosing the interpolation operator by the test of its space.

The form restricted to the kernel of I_H has critical contrasts of its own, which depend on the
operator. Near one of them, (3.8) fails and the correctors do not decay: the space "resonates".
Section 3.2 of the paper allows other operators than Oswald's (3.4), so "auto" tries them in turn.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base.errors import FactorizationError, SignLODError
from dolfinx_signlod.base.reporting import phase
from dolfinx_signlod.equation.diagnosis import diagnosed
from dolfinx_signlod.equation.reader import FineProblem
from dolfinx_signlod.lod.cells.matrices import CellMatrices, Sides, assemble_cells, reassemble_cells
from dolfinx_signlod.lod.check.residual import ResidualNorm
from dolfinx_signlod.lod.check.trial import (
    CheckedSpace,
    check_space,
    is_better,
    passes,
    trial_residual,
)
from dolfinx_signlod.lod.coarse_problem import CoarseProblem
from dolfinx_signlod.lod.constraints.constraints import MOMENTS, Constraints
from dolfinx_signlod.lod.constraints.moments import moment_constraints
from dolfinx_signlod.lod.constraints.vertices import (
    OPERATORS,
    Interpolation,
    hat_lift,
    interpolation_constraints,
)
from dolfinx_signlod.lod.correctors import cost
from dolfinx_signlod.lod.correctors.engines import Plan
from dolfinx_signlod.lod.correctors.offline import build_basis
from dolfinx_signlod.lod.partition.aggregates import aggregate
from dolfinx_signlod.lod.partition.coarse_mesh import CoarseMesh
from dolfinx_signlod.lod.partition.partition import NotNested, Partition, nested_partition
from dolfinx_signlod.lod.partition.patches import corrector_patches, default_layers
from dolfinx_signlod.lod.repair import repairs
from dolfinx_signlod.lod.request import Request
from dolfinx_signlod.lod.steps import moment_steps
from dolfinx_signlod.lod.symmetry.mirror import mirror_matrix

#: A space without resonance leaves a residual below this many coarse mesh sizes per domain size.
_EXPECTED = 1.1
#: From this multiple of that on, the costlier cures are worth a try.
_POOR = 1.5
#: A residual below this stands for the error, which spares a second test.
_SURELY_SOUND = 0.02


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
        if not passes(space):
            with suppress(SignLODError):  # if they fail or do not fit, the paper's space is left
                other = self.with_moments()
                if passes(other) or other.error < space.error / 2:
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


def choose_operator(
    matrices: CellMatrices,
    plan: Plan,
    interpolation: Interpolation,
    previous: CoarseProblem | None = None,
    tolerance: float = 0.0,
) -> CheckedSpace:
    """Build and test the paper's space. `previous` and `tolerance` are as for `build_basis`.

    For "auto", Oswald's operator comes first, since it is the most accurate where it does not
    resonate. The others follow only if needed, and reuse the patches on which they agree with it.
    If none is good, they are mixed vertex by vertex.
    """
    hats = hat_lift(matrices)
    norm = ResidualNorm(hats)

    def build(operator: Interpolation, earlier: CoarseProblem | None) -> CoarseProblem:
        constraints = interpolation_constraints(hats, operator)
        basis = build_basis(constraints, plan, earlier.basis if earlier else None, tolerance)
        return CoarseProblem(basis, earlier)

    if interpolation != "auto":
        return check_space(build(interpolation, previous), norm)
    if not matrices.sigma.changes_sign:
        return check_space(build("oswald", previous), norm)

    expected = _EXPECTED * matrices.partition.coarse_mesh.relative_mesh_size
    search = _Search(norm)
    failure = ""
    for name in OPERATORS:
        good_enough = expected * _POOR if name == "half-nodal" else expected
        if search.residual < good_enough:
            break
        try:
            search.offer(build(name, previous or search.best))
        except FactorizationError as error:
            failure = str(error)
    if search.best is None:
        raise FactorizationError(failure)
    with suppress(FactorizationError):
        repaired = repairs(search.best.basis)
        while search.residual > expected * _POOR and (basis := next(repaired, None)):
            search.offer(CoarseProblem(basis, search.best))
    if search.residual < _SURELY_SOUND:
        return CheckedSpace(search.best, norm, search.residual)
    return check_space(search.best, norm)


@dataclass
class _Search:
    """The space with the smallest residual for the trial load so far."""

    norm: ResidualNorm
    best: CoarseProblem | None = None
    residual: float = np.inf

    def offer(self, other: CoarseProblem) -> None:
        """Test another space, and keep it if it is better."""
        residual = trial_residual(other, self.norm)
        if self.best is None or is_better(residual, self.residual):
            self.best = other
            self.residual = residual
