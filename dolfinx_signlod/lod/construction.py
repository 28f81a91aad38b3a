"""Building and testing a space, and choosing its coarse cells, constraints and patches.

Every space is built in the same order:

1. the `Partition` of the fine cells into coarse cells K;
2. the `Plan`, with the patch of each K (Section 5.1);
3. the `CellMatrices` of a_K;
4. the `Constraints`, whose kernel is the fine-scale space W: `Vertices` or `Moments`;
5. the `CorrectedBasis`, from the corrector problems (5.2);
6. the `CoarseProblem` (5.3), which is then tested with a smooth load.

Where the user has left a choice open, this module tries one space after another, until one does
well in that test or the `Budget` is spent.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SignLODError, log, phase
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.equation.diagnosis import diagnosed
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.lod.budget import Budget
from dolfinx_signlod.lod.cells.matrices import CellMatrices, Sides, assemble_cells, reassemble_cells
from dolfinx_signlod.lod.check.checked_space import (
    CheckedSpace,
    check_space,
    is_better,
    residual_of_test,
)
from dolfinx_signlod.lod.check.residual import ResidualNorm
from dolfinx_signlod.lod.coarse_problem import CoarseProblem
from dolfinx_signlod.lod.constraints.constraints import Constraints, Lift
from dolfinx_signlod.lod.constraints.moments import MOMENTS, moment_constraints
from dolfinx_signlod.lod.constraints.operators import OPERATORS
from dolfinx_signlod.lod.constraints.vertices import hat_lift, interpolation_constraints
from dolfinx_signlod.lod.correctors import cost
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.correctors.engines import Plan
from dolfinx_signlod.lod.correctors.offline import build_basis
from dolfinx_signlod.lod.partition.aggregates import aggregate
from dolfinx_signlod.lod.partition.boxes import cut_boxes
from dolfinx_signlod.lod.partition.partition import Partition, nested_partition
from dolfinx_signlod.lod.partition.patches import corrector_patches, default_layers
from dolfinx_signlod.lod.repair import repairs
from dolfinx_signlod.lod.request import Request
from dolfinx_signlod.lod.steps import moment_steps
from dolfinx_signlod.lod.symmetry.mirror import mirror_matrix
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh
from dolfinx_signlod.meshes.nesting import NotNested

#: Unless the method breaks down, the test residual is below this multiple of H / diameter.
_EXPECTED = 1.1
#: From this multiple of the expected residual on, the more expensive remedies are worth trying.
_POOR = 1.5


def build_space(
    equation: Diffusion,
    request: Request,
    previous: CheckedSpace | None = None,
    tolerance: float = 0.0,
) -> CheckedSpace:
    """Build the space that a request asks for, and warn if the problem looks ill-posed. Collective.

    For an update, `previous` is the space so far. Every part of it that is still valid is reused,
    and so is each corrector whose relative residual is at most `tolerance`.
    """
    builder = _Builder(equation, request, previous, tolerance)
    is_periodic = equation.fine.lattice is not None
    with diagnosed(equation):
        if request.coarse is None or is_periodic or request.interpolation == MOMENTS:
            return builder.with_moments()
        if request.interpolation == "auto":
            return builder.with_either(request.coarse)
        return builder.with_vertices(request.coarse)


def make_plan(
    partition: Partition, request: Request, layers: int, mirror: sp.csr_array | None
) -> Plan:
    """Return the plan with the patches of some number of layers."""
    patches = corrector_patches(partition, layers, mirror)
    return Plan(layers, mirror, patches, request.engine, request.petsc_options, request.progress)


@phase("assembly")
def assemble(equation: Diffusion, partition: Partition, plan: Plan) -> CellMatrices:
    """Distribute the coarse cells among the ranks, and assemble their matrices."""
    partition = replace(partition, owner=cost.choose_owners(partition, plan.patches))
    return assemble_cells(equation, partition, plan.progress)


def first_constraints(equation: Diffusion, request: Request) -> Constraints:
    """Return the constraints that a space would start with, without any corrector. Collective."""
    if request.coarse is not None and request.interpolation != MOMENTS:
        partition = nested_partition(equation.fine, request.coarse)
    else:
        partition = aggregate(equation.fine, request.coarse or cut_boxes(equation.sigma, request.H))
    matrices = assemble(equation, partition, make_plan(partition, request, layers=1, mirror=None))
    if partition.nested:
        return interpolation_constraints(hat_lift(matrices), request.interpolation)
    return moment_constraints(matrices, moment_steps(request, equation.sigma, partition)[0].degree)


@dataclass(frozen=True)
class _Builder:
    """Builds a space with the paper's coarse dofs or with moments.

    `previous` is the space before an update. The methods call it `earlier` once it is known to have
    the same coarse cells, and only then reuse its cell matrices and correctors.
    """

    equation: Diffusion
    request: Request
    previous: CheckedSpace | None
    tolerance: float
    budget: Budget = field(default_factory=Budget)

    def with_either(self, coarse: CoarseMesh) -> CheckedSpace:
        """Build the paper's space, unless it fails its test and moments do clearly better.

        If σ has one sign, a space that fails only because its coarse cells are large is kept. That
        is the error (5.4) of the paper, which the user has accepted by choosing the coarse mesh.
        """
        try:
            space = self.with_vertices(coarse)
        except (NotNested, FactorizationError):
            return self.with_moments()
        is_as_expected = space.error < _POOR * _EXPECTED * coarse.relative_mesh_size
        if not space.passes and (self.equation.sigma.changes_sign or not is_as_expected):
            with suppress(SignLODError):  # if moments fail or need too much memory
                other = self.with_moments()
                if other.passes or other.error < space.error / 2:
                    return other
        return space

    def with_vertices(self, coarse: CoarseMesh) -> CheckedSpace:
        """Build the paper's space, whose coarse dofs are the vertices of a nested mesh."""
        earlier = self.previous
        if earlier is not None and earlier.matrices.partition.nested:
            partition = earlier.matrices.partition
        else:
            earlier = None
            partition = nested_partition(self.equation.fine, coarse)
        plan = self._plan(partition, self.request.layers or default_layers(coarse), earlier)
        hats = hat_lift(self._matrices(partition, plan, earlier))
        norm = ResidualNorm(hats)
        before = earlier.basis if earlier else None
        operator = self.request.interpolation
        if operator == "auto" and self.equation.sigma.changes_sign:
            return check_space(self._best_operator(hats, plan, norm, before), norm)
        constraints = interpolation_constraints(hats, "oswald" if operator == "auto" else operator)
        return check_space(self._coarse_problem(constraints, plan, before), norm)

    def _best_operator(
        self, hats: Lift, plan: Plan, norm: ResidualNorm, before: CorrectedBasis | None
    ) -> CoarseProblem:
        """Try the operators I_H in turn, since Section 3.2 allows any of them.

        The form has critical contrasts of its own on the kernel of each I_H, and the method breaks
        down near them. Oswald's operator comes first, since it is the most accurate away from its
        critical contrasts. The others reuse the patches on which they agree with it. If none is
        good, they are mixed vertex by vertex.
        """
        expected = _EXPECTED * hats.matrices.partition.coarse_mesh.relative_mesh_size
        search = _Search(norm)
        failure = ""
        for name in OPERATORS:
            if search.residual < (expected * _POOR if name == "half-nodal" else expected):
                break
            try:
                constraints = interpolation_constraints(hats, name)
                known = before or (search.best.basis if search.best else None)
                search.offer(self._coarse_problem(constraints, plan, known))
            except FactorizationError as error:
                failure = str(error)
        if search.best is None:
            raise FactorizationError(failure)
        with suppress(FactorizationError):
            repaired = repairs(search.best.basis, self.budget)
            while search.residual > expected * _POOR and (basis := next(repaired, None)):
                search.offer(CoarseProblem(basis))
        return search.best

    def with_moments(self) -> CheckedSpace:
        """Build the space whose coarse dofs are moments on aggregates.

        The degree and the number of layers are raised as `steps` says, unless the user gave them.
        """
        partition, earlier = self._aggregates()
        before = earlier.basis if earlier else None
        matrices = None
        best = None
        failure = ""
        steps = moment_steps(self.request, self.equation.sigma, partition)
        moments: dict[int, Constraints] = {}  # by degree
        built: list[tuple[int, int]] = []
        for degree, layers, good_enough in steps:
            if any(degree == other[0] and layers <= other[1] for other in built):
                continue
            tried = f"Moments of degree {degree} with {layers} layers"
            try:
                plan = self._plan(partition, layers, earlier, degree)
                matrices = matrices or self._matrices(partition, plan, earlier)
                if degree not in moments:
                    moments[degree] = moment_constraints(matrices, degree)
                constraints = moments[degree]
                if best is not None and not self.budget.allows(constraints, plan):
                    log(partition.comm, f"{tried} would take too long.")
                    continue
                space = check_space(self._coarse_problem(constraints, plan, before))
            except FactorizationError as error:
                failure = str(error)
                continue
            except SignLODError:
                if best is None:
                    raise
                break  # a larger space does not fit in memory, so keep the smaller one
            built.append((degree, layers))
            log(partition.comm, f"{tried} leave a test error of {space.error:.2g}.")
            if best is None or is_better(space.error, best.error):
                best = space
            if best.error < good_enough:
                break
        if best is None:
            raise FactorizationError(failure)
        return best

    def _coarse_problem(
        self, constraints: Constraints, plan: Plan, before: CorrectedBasis | None
    ) -> CoarseProblem:
        basis = build_basis(constraints, plan, before, self.tolerance)
        self.budget.charge(basis)
        return CoarseProblem(basis)

    def _aggregates(self) -> tuple[Partition, CheckedSpace | None]:
        """Return the aggregates, and the previous space if it has the same aggregates."""
        fine = self.equation.fine
        old = self.previous.matrices.partition if self.previous else None
        if self.request.coarse is not None:
            if old is not None and not old.nested:
                return old, self.previous
            return aggregate(fine, self.request.coarse), None
        boxes = cut_boxes(self.equation.sigma, self.request.H)
        if old is not None and old.boxes is not None and boxes.equals(old.boxes):
            return old, self.previous
        return aggregate(fine, boxes), None

    def _plan(
        self, partition: Partition, layers: int, earlier: CheckedSpace | None, degree: int = 0
    ) -> Plan:
        """Return the plan. The earlier space's plan is reused if the patches have not changed."""
        mirror = self._mirror(partition, earlier)
        if earlier and earlier.basis.plan.layers == layers and earlier.basis.plan.mirror is mirror:
            return earlier.basis.plan
        cost.require_basis(partition, layers, degree)
        return make_plan(partition, self.request, layers, mirror)

    def _mirror(self, partition: Partition, earlier: CheckedSpace | None) -> sp.csr_array | None:
        """Return which coarse cells mirror each other, for the patches P^m(K); None for N^m(K)."""
        if self.request.symmetrization is None:  # a loaded space has a mirror without its map
            return self.previous.basis.plan.mirror if self.previous else None
        sides = Sides(self.equation.sigma, partition)
        if earlier is not None and sides.equals(earlier.matrices.sides):
            return earlier.basis.plan.mirror
        return mirror_matrix(sides, self.request.symmetrization)

    def _matrices(
        self, partition: Partition, plan: Plan, earlier: CheckedSpace | None
    ) -> CellMatrices:
        if earlier is None:
            return assemble(self.equation, partition, plan)
        return reassemble_cells(self.equation, earlier.matrices, plan.progress)


@dataclass
class _Search:
    """The space with the smallest test residual so far."""

    norm: ResidualNorm
    best: CoarseProblem | None = None
    residual: float = np.inf

    def offer(self, other: CoarseProblem) -> None:
        """Test another space, and keep it if it is better."""
        residual = residual_of_test(other, self.norm)
        tried = f"The operator {other.basis.constraints.name!r}"
        log(other.basis.matrices.comm, f"{tried} leaves a test residual of {residual:.2g}.")
        if self.best is None or is_better(residual, self.residual):
            self.best = other
            self.residual = residual
