"""The kinds of tile, each condensed to its rim.

The rim consists of the dofs on the faces of the box. If the field has the values z there, then in
the tile it is

    u = X z + α w.

X extends z so that a(u, v) = 0 for all interior v. The function w is the response to the load with
zero on the rim, and α is the tile's amplitude. The tile then adds S z - α g to the equations of its
rim, where S is the Schur complement and g is the condensed load.

`condense` computes X and S. If the interior is nearly singular, it keeps some interior dofs, which
then count as part of the rim. Each kind is owned by one rank, and only that rank stores X.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.csgraph import reverse_cuthill_mckee
from tqdm import tqdm

from dolfinx_signlod.base import SCALAR, SignLODError, memory, on_all_ranks, phase, significant
from dolfinx_signlod.base.errors import require_same
from dolfinx_signlod.base.petsc import own_rows
from dolfinx_signlod.base.round_off import is_symmetric
from dolfinx_signlod.condensation.schur import TRIAL, condense
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.equation.reader import read_diffusion
from dolfinx_signlod.fine.assembler import MatrixAssembler
from dolfinx_signlod.tiling.box import BETWEEN, Boundary, Box, sides_of

#: While it runs, `condense` needs the memory of this many arrays like X.
_WORK_ARRAYS = 4
#: Every rank holds S and the Gram matrix in two bases, and the factors of S.
_RIM_MATRICES = 5


class RimMatrices(NamedTuple):
    """What every rank knows of a kind."""

    points: np.ndarray  # the unit coordinates of the rim; the centre for a kept inner dof
    schur: np.ndarray  # the Schur complement S
    diagonal: np.ndarray  # of the matrix before the condensation
    gram: np.ndarray  # Xᴴ K X, with the matrix K of ∫ ∇u·∇v
    is_symmetric: bool
    parts: np.ndarray  # the connected part of the kind in which each dof of the rim lies
    leak: np.ndarray  # the estimated round-off error in each row sum of S
    has_row_sums: np.ndarray  # for each part, whether any row sum is more than round-off
    has_column_sums: np.ndarray  # and whether any column sum is


class RimLoads(NamedTuple):
    """What every rank knows of some loads of a kind. Each array has a row for each load."""

    values: np.ndarray  # the condensed load g
    products: np.ndarray  # Xᴴ K w
    gram: np.ndarray  # wᴴ K w
    sums: np.ndarray  # Σ f_i over each connected part of the kind
    sizes: np.ndarray  # Σ |f_i|
    responses: np.ndarray  # w, at this rank's dofs of the kind


class Interior:
    """What only the owner knows of a kind. Its arrays are over all dofs, by global number."""

    def __init__(
        self, A: sp.csr_array, K: sp.csr_array, rim: np.ndarray, parts: np.ndarray
    ) -> None:
        """Eliminate all dofs but those of the rim, in an order that gives a narrow band.

        `parts` has the connected part of each dof. A part that does not reach the rim keeps a dof.
        """
        self._order = order = reverse_cuthill_mckee(A, symmetric_mode=True)
        self._places = np.argsort(order)
        self._K = K[order][:, order]
        A = A[order][:, order].sorted_indices()
        self._is_symmetric = is_symmetric(A)
        self._diagonal = A.diagonal()
        self._parts = parts = parts[order]
        self._has_sums = [
            np.bincount(parts, significant(A.sum(axis), abs(A).sum(axis)) != 0) > 0
            for axis in (1, 0)
        ]

        is_kept = np.isin(order, rim)
        first_dofs = np.unique(parts, return_index=True)[1]
        is_kept[first_dofs[np.bincount(parts, is_kept) == 0]] = True
        self._csr = A.indptr, A.indices, A.data
        self._block = condense(self._csr, is_kept, self._is_symmetric)

    def matrices(self, rim: np.ndarray, points: np.ndarray) -> RimMatrices:
        """Return the condensed matrices, given the dofs of the rim and their points."""
        block = self._block
        all_points = np.full((len(self._order), points.shape[1]), 0.5)
        all_points[self._places[rim]] = points
        schur = np.asarray(block.schur)
        diagonal = self._diagonal[block.kept]
        parts = self._parts[block.kept]
        has_row_sums, has_column_sums = self._has_sums
        # A row sum that should be zero also shows the round-off of the elimination.
        leak = np.finfo(float).eps / 2 * np.abs(diagonal)
        leak += np.abs(schur.sum(axis=1)) * ~has_row_sums[parts]
        return RimMatrices(
            points=all_points[block.kept],
            schur=schur,
            diagonal=diagonal,
            gram=self._gram(),
            is_symmetric=self._is_symmetric,
            parts=parts,
            leak=leak,
            has_row_sums=has_row_sums,
            has_column_sums=has_column_sums,
        )

    def respond(self, loads: np.ndarray) -> RimLoads:
        """Condense some loads, given by (load, dof). The responses are those at all dofs."""
        block = self._block
        loads = loads[:, self._order]
        values = np.zeros((len(loads), len(block.kept)), SCALAR)
        responses = np.zeros(loads.shape, SCALAR)
        for f, g, w in zip(loads, values, responses, strict=True):
            if f.any():
                w[block.inner], g[:] = block.condense_load(self._csr, f)
        images = self._K @ responses.T
        dofs = np.arange(len(self._parts))
        in_parts = sp.csr_array((np.ones(len(dofs)), (dofs, self._parts)))
        return RimLoads(
            values=values,
            products=self._restrict(images).T,
            gram=responses.conj() @ images,
            sums=loads @ in_parts,
            sizes=np.abs(loads) @ in_parts,
            responses=responses[:, self._places],
        )

    def extend(self, traces: np.ndarray) -> np.ndarray:
        """Return X z, by (dof, column)."""
        return self._block.extend(traces, TRIAL)[self._places]

    def _gram(self) -> np.ndarray:
        """Return Xᴴ K X.

        Where σ is uniform, the columns of X are harmonic, so the rows of K X vanish. A random
        vector finds the other rows, which are few in most kinds.
        """
        block = self._block
        probe = np.random.default_rng(0).uniform(-1, 1, (len(block.kept), 1)).astype(SCALAR)
        field = block.extend(probe, TRIAL)[:, 0]
        matters = significant(self._K @ field, abs(self._K) @ np.abs(field))[block.inner] != 0
        X = block.extension[TRIAL]
        rows = self._K[np.concatenate([block.kept, block.inner[matters]])]
        images = rows[:, block.inner] @ X
        images += rows[:, block.kept].toarray()
        of_kept, of_inner = np.split(images, [len(block.kept)])
        return of_kept + X[matters].conj().T @ of_inner

    def _restrict(self, images: np.ndarray) -> np.ndarray:
        """Multiply by Xᴴ."""
        block = self._block
        return images[block.kept] + (block.extension[TRIAL].T @ images[block.inner].conj()).conj()


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of tile. All methods are collective."""

    number: int
    equation: Diffusion
    facets: np.ndarray  # the unit coordinates of the midpoints of its boundary facets
    matrices: RimMatrices
    A1: np.ndarray  # a(1, ·) at this rank's dofs; it is 0 without a reaction or a Robin term
    sees_constants: np.ndarray  # for each connected part of the kind, whether A1 ≠ 0 there
    owner: int
    interior: Interior | None  # None except on the owner

    def extend(self, traces: np.ndarray) -> np.ndarray:
        """Return X z at this rank's dofs of the kind, by (column, dof)."""
        return self.scatter(self.interior.extend(traces) if self.interior else None).T

    def scatter(self, rows: np.ndarray | None) -> np.ndarray:
        """Give each rank the rows of its own dofs, from the owner's array over all dofs."""
        fine = self.equation.fine
        ends = np.cumsum(fine.comm.allgather(fine.num_owned))
        if fine.comm.size == 1:  # scattering would make a copy
            return np.asarray(rows)
        return fine.comm.scatter(None if rows is None else np.split(rows, ends[:-1]), self.owner)


@contextmanager
def naming(kind: int) -> Iterator[None]:
    """Add the number of the kind to any `SignLODError` that a block raises."""
    try:
        yield
    except SignLODError as error:
        raise type(error)(f"For the kind {kind}: {error}") from None


def read_kinds(forms: Sequence[ufl.Form | None]) -> dict[int, Diffusion]:
    """Check and compile the forms. Collective."""
    if not isinstance(forms, list | tuple) or all(a is None for a in forms):
        raise SignLODError("forms must be a list with a bilinear UFL form for each kind of tile.")
    equations: dict[int, Diffusion] = {}
    for kind, a in enumerate(forms):
        if a is None:
            continue
        with naming(kind):
            equations[kind] = read_diffusion(a, None)
            first, equation = next(iter(equations.items()))
            if equations[kind].fine.comm is not equation.fine.comm:
                raise SignLODError(
                    f"Its mesh is on another communicator than the mesh of kind {first}. Create "
                    "all meshes on the same one."
                )
            if kind == first:
                require_same(equation.fine.comm, [a is None for a in forms], "The list of forms")
    return equations


@phase("condensation")
def condense_kinds(
    comm: MPI.Intracomm,
    equations: Mapping[int, Diffusion],
    boundaries: Mapping[int, Boundary],
    box: Box,
    bar: tqdm,
) -> dict[int, Kind]:
    """Condense each kind on its owner. Collective."""
    owners = {kind: place % comm.size for place, kind in enumerate(equations)}
    rims = {kind: _rim(boundary, box) for kind, boundary in boundaries.items()}
    _require_memory(comm, equations, {kind: len(dofs) for kind, (dofs, _) in rims.items()}, owners)
    own = {}
    of_one = {}
    for kind, equation in equations.items():
        with naming(kind):
            rows = comm.gather(_assemble(equation), owners[kind])
            load = equation.constant_loads.of_trial
            of_one[kind] = load.assemble() if load else np.zeros(equation.fine.num_owned)
        parts = comm.gather(np.array(equation.parts.of_dofs), owners[kind])
        if rows is not None and parts is not None:
            A, K = (sp.vstack(of_ranks, format="csr") for of_ranks in zip(*rows, strict=True))
            own[kind] = A, K, rims[kind][0], np.concatenate(parts)
    interiors = {}
    matrices = {}
    with on_all_ranks(comm):
        for kind, arguments in own.items():
            interiors[kind] = Interior(*arguments)
            matrices[kind] = interiors[kind].matrices(*rims[kind])
            bar.update(min(comm.size, len(equations) - bar.n))  # the ranks work side by side
    return {
        kind: Kind(
            number=kind,
            equation=equation,
            facets=box.to_unit(boundaries[kind].facets),
            matrices=comm.bcast(matrices.pop(kind, None), owners[kind]),
            A1=of_one[kind],
            sees_constants=equation.parts.sums(np.abs(of_one[kind])) > 0,
            owner=owners[kind],
            interior=interiors.get(kind),
        )
        for kind, equation in equations.items()
    }


def _rim(boundary: Boundary, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Return the dofs on the faces of the box, and their unit coordinates."""
    points = box.to_unit(boundary.x)
    on_rim = (sides_of(points) != BETWEEN).any(axis=1)
    return boundary.dofs[on_rim], points[on_rim]


def _require_memory(
    comm: MPI.Intracomm,
    equations: Mapping[int, Diffusion],
    rim_sizes: Mapping[int, int],
    owners: Mapping[int, int],
) -> None:
    own = [kind for kind in equations if owners[kind] == comm.rank]
    extensions = [equations[kind].fine.size * rim_sizes[kind] for kind in own]
    on_rims = sum(_RIM_MATRICES * size**2 for size in rim_sizes.values())
    entries = sum(extensions) + _WORK_ARRAYS * max(extensions, default=0) + on_rims
    remedy = "Use smaller tiles, coarser meshes, or fewer kinds for each rank."
    memory.require(comm, entries * SCALAR.itemsize, "the condensed kinds", remedy)


def _assemble(equation: Diffusion) -> list[sp.csr_array]:
    """Return this rank's rows of the matrices of a and of ∫ ∇u·∇v. Collective."""
    V = equation.fine.V
    gradients = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
    laplacian = fem.form(gradients * ufl.dx(degree=2 * equation.fine.degree))
    assembler = MatrixAssembler(equation.fine, laplacian)
    forms = equation.form.everywhere(V), laplacian
    return [own_rows(assembler.matrix(assembler.entries(form))) for form in forms]
