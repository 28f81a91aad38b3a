"""The fine space V_h, as far as this rank holds it.

It is the user's Lagrange space, in which the correctors are computed (section 5.2 of the paper).
`FineSpace` gives its geometry as NumPy arrays, moves values between ranks, and hides whether
opposite faces are glued together.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace, locate_dofs_topological
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike

from dolfinx_signlod.base.form_cache import linear_form
from dolfinx_signlod.base.parallel import lasting_comm
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.geometry import bounding_boxes
from dolfinx_signlod.equation.lattice import Lattice, read_lattice
from dolfinx_signlod.equation.periodic import Periodicity, glue
from dolfinx_signlod.equation.subspace import Subspace

#: A dof's sweep key moves this share of the way to its cells: enough to part two dofs at one point.
_TOWARDS_CELLS = 1e-5


@dataclass(frozen=True, eq=False)
class FineSpace:
    """V with the geometry of its dofs and cells. "Local" dofs are the owned ones and the ghosts.

    V is the space that the package computes in. For a periodic problem that is not the user's
    space: loads come in through `fold`, and results go out through `function`.
    """

    V: FunctionSpace
    periodicity: Periodicity | None = None
    subspace: Subspace | None = None  # in which all solutions lie

    #: Whether this is the scalar Lagrange space of a diffusion problem, which has a σ.
    is_scalar: ClassVar[bool] = True

    @property
    def user_space(self) -> FunctionSpace:
        """The space of the user's forms, conditions and results."""
        return self.V if self.periodicity is None else self.periodicity.user_space

    @property
    def lattice(self) -> Lattice | None:
        """The lattice of a periodic problem."""
        return None if self.periodicity is None else self.periodicity.lattice

    @cached_property
    def comm(self) -> MPI.Intracomm:
        """A communicator of the ranks of the fine mesh. First use is collective."""
        return lasting_comm(self.V.mesh.comm)

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.V.mesh.topology.dim

    @property
    def num_owned(self) -> int:
        """The number of dofs that this rank owns."""
        return geometry.num_owned_dofs(self.V)

    @property
    def size(self) -> int:
        """The number of dofs on all ranks together."""
        return self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs

    @property
    def cell_dofs(self) -> np.ndarray:
        """The local dofs of each owned cell."""
        return geometry.cell_dofs(self.V)

    @property
    def cell_corners(self) -> np.ndarray:
        """The local dofs at the vertices of each owned cell."""
        return self.cell_dofs.take(geometry.corner_dofs(self.V), axis=1)

    @property
    def degree(self) -> int:
        """The polynomial degree of the element."""
        return self.V.ufl_element().degree

    @property
    def cells_per_dof(self) -> float:
        """How many cells there are to each dof, in a regular mesh of this kind."""
        per_cube = math.factorial(self.dim) if self.V.mesh.ufl_cell().is_simplex else 1
        return per_cube / self.degree**self.dim

    @cached_property
    def x(self) -> np.ndarray:
        """The point of each local dof, by (dof, 3). On a periodic seam it is one of several."""
        return geometry.dof_coordinates(self.V) if self.periodicity is None else self.periodicity.x

    def rays(self, origins: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """Return the vector from a point to each of some local dofs, or to its nearest image."""
        rays = self.x.take(dofs, axis=0) - origins
        if self.periodicity is not None:
            on_seam = self.periodicity.on_seam[dofs]
            rays[on_seam] = self.periodicity.lattice.shortest(rays[on_seam])
        return rays

    @property
    def cell_nodes(self) -> np.ndarray:
        """The nodes of the mesh's geometry at the vertices of each owned cell."""
        mesh = self.V.mesh
        nodes = mesh.geometry.dofmaps[0][: geometry.num_cells(mesh), : geometry.num_corners(mesh)]
        return np.array(nodes)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The measure of each owned cell."""
        return geometry.cell_volumes(self._dg0)

    @cached_property
    def _dg0(self) -> FunctionSpace:
        return dolfinx.fem.functionspace(self.V.mesh, ("DG", 0))

    def cellwise_function(self, values: np.ndarray, dtype: np.dtype | None = None) -> Function:
        """Return the DG0 function that has the given values on the owned cells."""
        function = Function(self._dg0, dtype=dtype)
        function.x.array[geometry.cell_dofs(self._dg0)[:, 0]] = values
        return function

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper corner of the mesh's bounding box. First use is collective."""
        nodes = self.V.mesh.geometry.x.T.copy()  # with the nodes last, NumPy's loops are long
        own = np.array([nodes.min(axis=1, initial=np.inf), nodes.max(axis=1, initial=-np.inf)])
        boxes = np.array(self.comm.allgather(own))
        return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])

    @property
    def diameter(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.bounds, axis=0).max())

    @cached_property
    def nodal_volumes(self) -> np.ndarray:
        """The measure around each owned dof: an equal share of each of its cells. Collective."""
        return self.sum_at_dofs(self.volumes)[: self.num_owned] / self.cell_dofs.shape[1]

    @cached_property
    def masses(self) -> np.ndarray:
        """∫ φ for the basis function φ of each owned dof. First use is collective."""
        integral = linear_form(ufl.conj(ufl.TestFunction(self.V)) * ufl.dx)
        own_cells = dolfinx.fem.assemble_vector(integral).array.real
        return self.restrict(self.sum_over_ranks(own_cells)[: self.num_owned]).real

    def restrict(self, f: np.ndarray) -> np.ndarray:
        """Return a load at the owned dofs as the solvers take it, if there is a `subspace`."""
        return f if self.subspace is None else self.subspace.restrict(f)

    def sum_at_dofs(self, values: np.ndarray) -> np.ndarray:
        """Give each local dof the sum of a real value over its cells. Collective."""
        sums = np.zeros(len(self.x))
        values = values.astype(float, copy=False)  # `add.at` is slow for mixed types
        for dofs in self.cell_dofs.T:
            np.add.at(sums, dofs, values)
        return self.sum_over_ranks(sums)

    def local_sizes(self, owned: np.ndarray) -> np.ndarray:
        """Return about the size of some values in the cells around each owned dof. Collective."""
        by_cell = self.with_ghosts(np.abs(owned))[self.cell_dofs].mean(axis=1)
        return self.sum_at_dofs(by_cell)[: self.num_owned] / self.cells_per_dof

    def measured(self, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return the quantity whose norm in L² measures errors: the gradient."""
        return ufl.grad(u)

    def h1_seminorm(self, owned: np.ndarray) -> float:
        """Return ‖∇v‖ for the function with the given values at the owned dofs. Collective."""
        self.fill(self._template, owned)
        return abs(self.comm.allreduce(self.squared_gradients(self._template).sum())) ** 0.5

    def squared_gradients(self, u: Function) -> np.ndarray:
        """Return ∫ |∇u|² over each owned cell, for a function in the user's space."""
        self._template.x.array[:] = u.x.array
        by_cell = dolfinx.fem.assemble_vector(self._squares_by_cell).array.real
        return by_cell[geometry.cell_dofs(self._dg0)[:, 0]]

    def gradients_at_corners(self, u: Function, cells: np.ndarray) -> np.ndarray:
        """Return ∇u at the corners of some cells. The first call is collective."""
        self._template.x.array[:] = u.x.array
        return self._gradient_at_corners.eval(self.V.mesh, cells)

    def midpoints(self) -> np.ndarray:
        """Return the mean of the vertices of each owned cell."""
        mesh = self.V.mesh
        if geometry.is_curved(mesh):  # DOLFINx would count all nodes, and saved files rely on this
            return mesh.geometry.x[self.cell_nodes].mean(axis=1)
        cells = np.arange(geometry.num_cells(mesh), dtype=np.int32)
        return dolfinx.mesh.compute_midpoints(mesh, self.dim, cells)

    @cached_property
    def cell_boxes(self) -> np.ndarray:
        """The bounding box of the vertices of each owned cell, by (cell, lower or upper, 3)."""
        return bounding_boxes(self.V.mesh.geometry.x, self.cell_nodes)

    def forget_cell_boxes(self) -> None:
        """Free `cell_boxes`, which is larger than the mesh's geometry, until its next use."""
        vars(self).pop("cell_boxes", None)

    def sweep_keys(self, tell_twins_apart: bool) -> np.ndarray:
        """Return a number for each local dof whose order depends on the geometry alone. Collective.

        The two dofs at one point of a slit can be told apart by the cells around them.
        """
        keys = self.x @ geometry.SWEEP
        if not tell_twins_apart:
            return keys
        sums = self.sum_at_dofs(self.midpoints() @ geometry.SWEEP)
        counts = self.sum_at_dofs(np.ones(len(self.volumes)))
        return keys + _TOWARDS_CELLS * (sums / counts - keys)

    def describe_cell(self, cell: int) -> str:
        """Say where an owned cell is."""
        vertices = self.V.mesh.geometry.x[self.cell_nodes[cell]]
        return geometry.describe_point(vertices.mean(axis=0), self.dim)

    def marked(self, dofs: np.ndarray) -> np.ndarray:
        """Return the mask of the local dofs that any rank lists. Collective."""
        return self.sum_over_ranks(np.bincount(dofs, minlength=len(self.x))) > 0

    def on_boundary(self) -> np.ndarray:
        """Return the mask of the local dofs on the boundary of the mesh. Collective."""
        topology = self.V.mesh.topology
        topology.create_connectivity(self.dim - 1, self.dim)
        walls = exterior_facet_indices(topology)
        blocks = locate_dofs_topological(self.V, self.dim - 1, walls)
        return self.marked(geometry.unrolled(blocks, self.V.dofmap.index_map_bs))

    def sum_over_ranks(self, values: np.ndarray) -> np.ndarray:
        """Add up each rank's values at its local dofs. Ghosts get the sum too. Collective."""
        dtype = np.result_type(values, float)
        if self.comm.size == 1:
            return values.astype(dtype)
        sums = dolfinx.la.vector(self.V.dofmap.index_map, self.V.dofmap.index_map_bs, dtype)
        sums.array[:] = values
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.copy()

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Extend values at the owned dofs to all local ones. Collective."""
        return self.sum_over_ranks(np.pad(owned, (0, len(self.x) - len(owned))))

    def fold(self, owned: np.ndarray) -> np.ndarray:
        """Add up values at the owned dofs of the user's space at those of V. Collective."""
        if self.periodicity is None:
            return owned
        sums = np.zeros(len(self.x), np.result_type(owned, float))
        np.add.at(sums, self.periodicity.glued_dofs[: len(owned)], owned)
        return self.sum_over_ranks(sums)[: self.num_owned]

    def unfold(self, owned: np.ndarray) -> np.ndarray:
        """Copy values at the owned dofs of V to those of the user's space. Collective."""
        if self.periodicity is None:
            return owned
        glued_dofs = self.periodicity.glued_dofs[: self.user_space.dofmap.index_map.size_local]
        return self.with_ghosts(owned)[glued_dofs]

    def function(self, owned: np.ndarray) -> Function:
        """Return values at the owned dofs as a function in the user's space. Collective."""
        result = self._template.copy()
        self.fill(result, owned)
        return result

    def fill(self, function: Function, owned: np.ndarray) -> None:
        """Write values at the owned dofs into a function of the user's space. Collective."""
        values = self.unfold(owned)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()

    @cached_property
    def _template(self) -> Function:
        """A function whose copies share its communicators, of which MPI has few."""
        return Function(self.user_space, name="u")

    @cached_property
    def _gradient_at_corners(self) -> dolfinx.fem.Expression:
        corners = basix.geometry(self.V.mesh.basix_cell())
        return dolfinx.fem.Expression(ufl.grad(self._template), corners)

    @cached_property
    def _squares_by_cell(self) -> dolfinx.fem.Form:
        gradient = ufl.grad(self._template)
        square = ufl.inner(ufl.inner(gradient, gradient), ufl.TestFunction(self._dg0))
        return linear_form(square * ufl.dx(degree=2 * self.degree - 1))


def fine_space(V: FunctionSpace, periodic: ArrayLike | None) -> FineSpace:
    """Return the fine space for the user's V and lattice vectors. Collective."""
    lattice = read_lattice(V.mesh.comm, periodic, V.mesh.topology.dim)
    if lattice is None:
        return FineSpace(V)
    periodicity = glue(V, lattice)
    return FineSpace(periodicity.space, periodicity)
