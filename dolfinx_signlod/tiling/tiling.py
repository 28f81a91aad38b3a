"""`Tiling`: a medium that consists of many copies of a few kinds of tile."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.base import require_same, warn
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.reporting import progress_bar
from dolfinx_signlod.equation.diagnosis import diagnose
from dolfinx_signlod.equation.mesh_check import misleads
from dolfinx_signlod.equation.reader import check_rtol
from dolfinx_signlod.tiling import layout as layouts
from dolfinx_signlod.tiling.box import common_box, read_boundary
from dolfinx_signlod.tiling.data import check_islands, read_data
from dolfinx_signlod.tiling.enrichment import solve_to_tolerance
from dolfinx_signlod.tiling.fields import Fields, create_fields, strongest
from dolfinx_signlod.tiling.functionals import Functionals
from dolfinx_signlod.tiling.kinds import condense_kinds, naming, read_kinds
from dolfinx_signlod.tiling.loads import Loads, check_one_for_each
from dolfinx_signlod.tiling.ports import Rims
from dolfinx_signlod.tiling.reduced import Terms
from dolfinx_signlod.tiling.rim_system import RimSystem
from dolfinx_signlod.tiling.size import require_memory
from dolfinx_signlod.tiling.slab import create_slab
from dolfinx_signlod.tiling.solution import TiledSolution
from dolfinx_signlod.tiling.walls import OfPoints


class Tiling:
    """A medium made of tiles, which is solved without a mesh of the whole.

    Each kind of tile has its own mesh, and all these meshes fill the same box. The tile (i, j) is
    the mesh of its kind, shifted by i widths and j heights of the box. Together the tiles make up
    the "glued mesh", and the problem is the sum of their forms. Creating a tiling and all its
    methods are collective.

    Args:
        forms: The bilinear UFL form of each kind, on a scalar Lagrange space. All meshes must be on
            one communicator, and their faces must match where they meet in the layout. The data in
            the forms is read once, by this call. A kind that is never used may be None.
        layout: The kind of each tile, as an integer array indexed (x, y) or (x, y, z).
        walls: A function of x that marks the Dirichlet dofs on the outer boundary, as for
            `locate_dofs_geometrical`. The rest of that boundary has the natural condition. By
            default the whole outer boundary is a Dirichlet boundary.
        progress: Whether rank 0 shows a progress bar. By default it does at a terminal.

    Raises:
        SignLODError: For bad input.
        OutOfMemory: If the kinds or the layout would not fit in memory.

    Warns:
        AccuracyWarning: If the problem of a kind looks ill-posed.
    """

    @one_thread()
    def __init__(
        self,
        forms: Sequence[ufl.Form | None],
        layout: ArrayLike,
        *,
        walls: OfPoints | None = None,
        progress: bool | None = None,
    ) -> None:
        equations = read_kinds(forms)
        self._comm = comm = next(iter(equations.values())).fine.comm
        self._num_kinds = len(forms)
        self._walls = walls
        boundaries = {k: read_boundary(equation.fine) for k, equation in equations.items()}
        self._box = box = common_box(boundaries)
        layout = layouts.as_layout(comm, layout, box.dim)
        require_memory(comm, layout.shape, [])  # refuse a bad layout before the costly steps
        layouts.checked_layout(comm, layout, equations)

        self._ill_posed = set()
        for k, equation in equations.items():
            with naming(k):
                if trouble := diagnose(equation):
                    self._ill_posed.add(k)
                    warn(f"For the kind {k}: {trouble}")
        with progress_bar(comm, progress, "condensing", "kind", len(equations)) as bar:
            self._kinds = condense_kinds(comm, equations, boundaries, box, bar)
        self._rims = Rims(self._kinds, box)
        self._faces = layouts.face_numbers(self._rims.whole, box)
        self._loads = Loads(comm, self._kinds)
        self._functionals = Functionals(len(forms))
        self.update(layout)

    def __repr__(self) -> str:
        tiles = " × ".join(map(str, self.layout.shape))
        return f"Tiling({tiles} tiles of {len(self._kinds)} kinds, {self.num_dofs:,} fine dofs)"

    @property
    def layout(self) -> np.ndarray:
        """The kind of each tile. It is read-only: call `update` to change it."""
        return self._system.slab.layout

    @property
    def num_dofs(self) -> int:
        """The number of dofs that the glued mesh would have."""
        return self._system.slab.num_dofs

    @one_thread()
    def update(self, layout: ArrayLike) -> None:
        """Switch to another layout, of any shape. The kinds and the modes found so far are kept.

        Raises:
            SignLODError: For a bad layout. The tiling then keeps its old one.
        """
        comm = self._comm
        whole = self._rims.whole
        layout = layouts.as_layout(comm, layout, self._box.dim)
        require_memory(comm, layout.shape, whole.values())
        layout = layouts.checked_layout(comm, layout, self._kinds)
        layouts.check_faces(layout, self._faces, whole, self._box)
        self._system = RimSystem(create_slab(comm, self._box, layout, self._walls, self._rims))

    @one_thread()
    def solve(
        self,
        loads: Sequence[ufl.Form | fem.Form | None],
        *,
        amplitude: ArrayLike = 1,
        boundary_values: OfPoints | None = None,
        rtol: float = 1e-2,
        progress: bool | None = None,
    ) -> TiledSolution:
        """Solve for the present layout. Modes are added until the estimated error is below `rtol`.

        Args:
            loads: For each kind, a linear form, compiled or not, or None.
            amplitude: A factor for the load of each tile, as an array like the layout. For a plane
                wave it is the phase of the tile.
            boundary_values: A function of x that gives the Dirichlet data. By default the data is
                0.
            rtol: The relative error in the H¹ seminorm, against the finite element solution on the
                glued mesh.
            progress: Whether rank 0 shows a progress bar. By default it does at a terminal.

        Raises:
            SignLODError: For bad input or a singular problem, such as a net source on a part of the
                medium that touches no wall.

        Warns:
            AccuracyWarning: If `rtol` is missed, or if the mesh of a kind may mislead.
        """
        comm = self._comm
        slab = self._system.slab
        check_rtol(comm, rtol)
        check_one_for_each(comm, loads, self._num_kinds, "loads")
        amplitudes = layouts.checked_amplitudes(comm, amplitude, slab.layout.shape)
        require_same(comm, boundary_values is None, "boundary_values")
        data, offsets = read_data(
            slab, self._rims.whole, self._loads, loads, amplitudes, boundary_values
        )
        check_islands(slab, data, rtol)

        with progress_bar(comm, progress, "tiling", "solve") as bar:
            reduced = solve_to_tolerance(self._system, self._rims.ports, data, rtol, bar)
        fields = create_fields(slab, data, reduced, offsets, amplitudes)
        for k in slab.kinds:
            if k not in self._ill_posed:
                self._check_mesh(k, fields, reduced.terms)
        return TiledSolution(
            self._box, slab.layout.shape, fields, self._functionals, reduced.estimate.error
        )

    def _check_mesh(self, k: int, fields: Sequence[Fields], terms: Sequence[Terms]) -> None:
        """Warn if the mesh of a kind may mislead, judging by the tile with the strongest field."""
        sigma = self._kinds[k].equation.sigma
        if not sigma.changes_sign:
            return
        groups = [g for g, of_group in enumerate(fields) if of_group.kind.number == k]
        u = strongest([fields[g] for g in groups], [terms[g].gram for g in groups])
        if u is not None and (trouble := misleads(sigma, u)):
            warn(f"{trouble} This concerns the kind {k}, in its own coordinates.")
