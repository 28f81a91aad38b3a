"""`Tiling`: a few kinds of tile, many times over."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.base import SCALAR, SignLODError, require_same, warn
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.equation.diagnosis import diagnose
from dolfinx_signlod.equation.mesh_check import misleads
from dolfinx_signlod.equation.reader import check_rtol
from dolfinx_signlod.tiling import layout as layouts
from dolfinx_signlod.tiling.box import common_box, read_boundary
from dolfinx_signlod.tiling.enrichment import solve_to_tolerance
from dolfinx_signlod.tiling.estimate import squared_norms
from dolfinx_signlod.tiling.fields import Fields, Functionals, strongest
from dolfinx_signlod.tiling.kinds import RimLoad, condense_kinds, naming, read_kinds
from dolfinx_signlod.tiling.loads import Loads, check_one_for_each
from dolfinx_signlod.tiling.ports import Rims
from dolfinx_signlod.tiling.reduced import Data
from dolfinx_signlod.tiling.size import require_memory
from dolfinx_signlod.tiling.slab import Group, create_slab
from dolfinx_signlod.tiling.solution import TiledSolution
from dolfinx_signlod.tiling.walls import OfPoints, lifts


class Tiling:
    """A medium made of tiles, which is solved without a mesh of the whole.

    Each kind of tile has its own mesh of one box. The tile with the index (i, j) is the mesh of its
    kind, shifted by i widths and j heights of the box. The problem is the sum of the forms of all
    tiles, on the "glued mesh" that these make up. Creating a tiling and all its methods are
    collective.

    Args:
        forms: The bilinear UFL form of each kind, on a scalar Lagrange space. All meshes are on one
            communicator, and their faces must match where they meet in the layout. The data in the
            forms is read now. A kind that is never used may be None.
        layout: The kind of each tile, as an integer array indexed (x, y) or (x, y, z).
        walls: A function of x that marks the Dirichlet dofs on the outer boundary, as for
            `locate_dofs_geometrical`. By default all are. The rest has the natural condition.

    Raises:
        SignLODError: For bad input, or a layout that is too large for the memory.

    Warns:
        AccuracyWarning: If the problem of a kind looks ill-posed.
    """

    @one_thread()
    def __init__(
        self, forms: Sequence[ufl.Form | None], layout: ArrayLike, *, walls: OfPoints | None = None
    ) -> None:
        equations = read_kinds(forms)
        self._comm = comm = next(iter(equations.values())).fine.comm
        self._num_kinds = len(forms)
        self._walls = walls
        boundaries = {k: read_boundary(equation.fine) for k, equation in equations.items()}
        self._box = box = common_box(boundaries)
        layout = layouts.as_layout(comm, layout, box.dim)
        require_memory(comm, layout.shape, [])  # these two need not wait for the condensation
        layouts.checked_layout(comm, layout, equations)

        self._ill_posed = set()
        for k, equation in equations.items():
            with naming(k):
                if trouble := diagnose(equation):
                    self._ill_posed.add(k)
                    warn(f"For the kind {k}: {trouble}")
        self._kinds = condense_kinds(comm, equations, boundaries, box)
        self._rims = Rims(self._kinds, box)
        self._faces = layouts.face_numbers(self._rims.whole, box)
        self._loads = Loads(comm, self._kinds)
        self._functionals = Functionals(len(forms))
        self._verdicts: dict[int, tuple[RimLoad, str | None]] = {}
        self.update(layout)

    def __repr__(self) -> str:
        tiles = " × ".join(map(str, self.layout.shape))
        return f"Tiling({tiles} tiles of {len(self._kinds)} kinds, {self.num_dofs:,} fine dofs)"

    @property
    def layout(self) -> np.ndarray:
        """The kind of each tile. It is read-only: call `update` to change it."""
        return self._slab.layout

    @property
    def num_dofs(self) -> int:
        """The number of dofs that the glued mesh would have."""
        return self._slab.num_dofs

    @one_thread()
    def update(self, layout: ArrayLike) -> None:
        """Take another layout, of any shape. The kinds and the modes learned so far are kept.

        Raises:
            SignLODError: For a bad layout. The tiling then keeps its old one.
        """
        comm = self._comm
        whole = self._rims.whole
        layout = layouts.as_layout(comm, layout, self._box.dim)
        require_memory(comm, layout.shape, whole.values())
        layout = layouts.checked_layout(comm, layout, self._kinds)
        layouts.check_faces(layout, self._faces, whole, self._box)
        slab = create_slab(comm, self._box, layout, self._walls, self._rims)
        is_held = any(group.walls.fixed.any() for group in slab.groups)
        is_held |= any(group.rim.kind.matrices.holds_constants for group in slab.groups)
        if not comm.allreduce(int(is_held)):
            raise SignLODError(
                "The problem is singular: walls marks no dof of the outer boundary, and no kind "
                "has a reaction or a Robin term. Let it mark at least one corner of the layout."
            )
        self._slab = slab

    @one_thread()
    def solve(
        self,
        loads: Sequence[ufl.Form | fem.Form | None],
        *,
        amplitude: ArrayLike = 1,
        boundary_values: OfPoints | None = None,
        rtol: float = 1e-2,
    ) -> TiledSolution:
        """Solve for the present layout. Modes are added until the estimated error is below `rtol`.

        Args:
            loads: The linear form of each kind, or None.
            amplitude: A factor for the load of each tile, as an array like the layout. For a plane
                wave it is the phase of the tile.
            boundary_values: A function of x that gives the Dirichlet data. By default that is 0.
            rtol: The relative error in the H¹ seminorm, against the finite element solution on the
                glued mesh.

        Raises:
            SignLODError: For bad input, or a singular problem.

        Warns:
            AccuracyWarning: If `rtol` is missed, or if the mesh of a kind may mislead.
        """
        comm = self._comm
        slab = self._slab
        check_rtol(comm, rtol)
        check_one_for_each(comm, loads, self._num_kinds, "loads")
        amplitudes = layouts.checked_amplitudes(comm, amplitude, slab.layout.shape)
        require_same(comm, boundary_values is None, "boundary_values")
        used = sorted({group.rim.kind.number for group in slab.groups})
        rim_loads = self._loads.condense(loads, used)
        data = [self._data(g, rim_loads, amplitudes, boundary_values) for g in slab.groups]

        reduced = solve_to_tolerance(slab, self._rims.ports, data, rtol)
        fields = []
        energies = []
        for group, given, terms, states in zip(slab.groups, data, *reduced[:2], strict=True):
            tiles = np.ravel_multi_index(tuple(group.tiles[group.is_owned].T), slab.layout.shape)
            states = states[group.is_owned][tiles.argsort()]
            kind = group.rim.kind
            fields.append(Fields(kind, np.sort(tiles), states, terms.traces, given.load.response))
            energies.append(squared_norms(states, terms.gram))
        for k in used:
            self._check_mesh(k, rim_loads[k], fields, energies)
        return TiledSolution(self._box, slab.layout.shape, fields, self._functionals, reduced.error)

    def _data(
        self,
        group: Group,
        loads: Mapping[int, RimLoad],
        amplitudes: np.ndarray,
        boundary_values: OfPoints | None,
    ) -> Data:
        """Return what is given for the tiles of a group."""
        rim = self._rims.whole[group.rim.kind.number]
        coefficients = np.empty((0, 0), SCALAR)
        terms = np.empty((0, len(rim.points)), SCALAR)
        if boundary_values is not None:
            coefficients, terms = lifts(self._comm, boundary_values, group.walls, rim, self._box)
        known = np.zeros((len(group.tiles), len(terms) + 1), SCALAR)
        known[: len(coefficients), :-1] = coefficients
        known[:, -1] = amplitudes[tuple(group.tiles.T)]
        return Data(loads[rim.kind.number], terms.T, known)

    def _check_mesh(
        self, k: int, load: RimLoad, fields: Sequence[Fields], energies: Sequence[np.ndarray]
    ) -> None:
        """Warn if the mesh of a kind misleads. That is tested once for each load of the kind."""
        if k in self._ill_posed:
            return
        if k not in self._verdicts or self._verdicts[k][0] is not load:
            own = [g for g, of_group in enumerate(fields) if of_group.kind.number == k]
            u = strongest([fields[g] for g in own], [energies[g] for g in own])
            if u is None:
                return
            self._verdicts[k] = load, misleads(self._kinds[k].equation.sigma, u)
        if trouble := self._verdicts[k][1]:
            warn(f"{trouble} This concerns the kind {k}, in its own coordinates.")
