"""The fine space V_h, as far as this rank holds it.

Its element may be any that DOLFINx has: a Lagrange or an edge element, a vector or a mixed one. A
"dof" is one number here, and not a block of them. `FineSpace` gives the geometry as NumPy arrays,
and moves values between ranks. `diffusion_space` adds what only scalar diffusion needs.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace, locate_dofs_topological
from dolfinx.mesh import exterior_facet_indices

from dolfinx_signlod.base.form_cache import linear_form
from dolfinx_signlod.base.parallel import lasting_comm
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.lattice import Lattice
from dolfinx_signlod.equation.periodic import Periodicity
from dolfinx_signlod.equation.subspace import Subspace


@dataclass(frozen=True, eq=False)
class FineSpace:
    """V with the geometry of its dofs and cells. "Local" dofs are the owned ones and the ghosts.

    Attributes:
        V: The space that the package computes in.
        lattice: The lattice of a periodic problem.
        periodicity: How opposite faces are glued together, if they are. V is then not the user's
            space: loads come in through `fold`, and results go out through `function`.
        subspace: A subspace of V in which all solutions lie, if there is one.
    """

    V: FunctionSpace
    lattice: Lattice | None = None
    periodicity: Periodicity | None = None
    subspace: Subspace | None = None

    #: Whether this is a `DiffusionSpace`.
    is_diffusion: ClassVar[bool] = False

    @property
    def user_space(self) -> FunctionSpace:
        """The space of the user's forms, conditions and results."""
        return self.V if self.periodicity is None else self.periodicity.user_space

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
    def degree(self) -> int:
        """The highest polynomial degree of the element."""
        return self.V.ufl_element().embedded_superdegree

    @cached_property
    def x(self) -> np.ndarray:
        """A point near each local dof, for messages: the first vertex of one of its cells."""
        dofmap = self.V.dofmap
        mesh_geometry = self.V.mesh.geometry
        nodes = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, np.int32)
        nodes[dofmap.list] = mesh_geometry.dofmaps[0][:, :1]
        return mesh_geometry.x[nodes.repeat(dofmap.index_map_bs)]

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
    def bounds(self) -> np.ndarray:
        """The lower and the upper corner of the mesh's bounding box. First use is collective."""
        nodes = self.V.mesh.geometry.x.T.copy()  # NumPy is faster with the long axis last
        own = np.array([nodes.min(axis=1, initial=np.inf), nodes.max(axis=1, initial=-np.inf)])
        boxes = np.array(self.comm.allgather(own))
        return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])

    @property
    def diameter(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.bounds, axis=0).max())

    def describe_cell(self, cell: int) -> str:
        """Say where an owned cell is."""
        vertices = self.V.mesh.geometry.x[self.cell_nodes[cell]]
        return geometry.describe_point(vertices.mean(axis=0), self.dim)

    def on_boundary(self) -> np.ndarray:
        """Return the mask of the local dofs on the boundary of the mesh. Collective."""
        topology = self.V.mesh.topology
        topology.create_connectivity(self.dim - 1, self.dim)
        walls = exterior_facet_indices(topology)
        blocks = locate_dofs_topological(self.V, self.dim - 1, walls)
        return self.marked(geometry.unrolled(blocks, self.V.dofmap.index_map_bs))

    @cached_property
    def masses(self) -> np.ndarray:
        """∫ φ for the basis function φ of each owned dof of a scalar element. Collective."""
        integral = linear_form(ufl.conj(ufl.TestFunction(self.V)) * ufl.dx)
        own_cells = dolfinx.fem.assemble_vector(integral).array.real
        return self.restrict(self.sum_over_ranks(own_cells)[: self.num_owned]).real

    def measured(self, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return the quantity whose L² norm measures errors.

        It is the gradient for a Lagrange element, and the field itself for any other.
        """
        element = self.V.ufl_element()
        has_gradient = element.sobolev_space == ufl.H1 and not element.is_mixed
        return ufl.grad(u) if has_gradient else u

    def norm(self, owned: np.ndarray) -> float:
        """Return the L² norm of the `measured` quantity, given the owned values. Collective."""
        self.fill(self._template, owned)
        return abs(self.comm.allreduce(self.squared_norms(self._template).sum())) ** 0.5

    def squared_norms(self, u: Function, roughly: bool = False) -> np.ndarray:
        """Return the square of the `norm` on each owned cell, for a function of the user.

        With `roughly`, the quadrature rule has fewer points. On a quadrilateral or a hexahedron it
        then misses some rough modes, so it must not measure an error.
        """
        self._template.x.array[:] = u.x.array
        is_exact_anyway = self.is_diffusion and self.V.mesh.ufl_cell().is_simplex
        degree = 2 * self.degree - 1 if roughly or is_exact_anyway else 2 * self.degree
        if degree not in self._forms_of_squares:
            measured = self.measured(self._template)
            square = ufl.inner(ufl.inner(measured, measured), ufl.TestFunction(self._dg0))
            self._forms_of_squares[degree] = linear_form(square * ufl.dx(degree=degree))
        by_cell = dolfinx.fem.assemble_vector(self._forms_of_squares[degree]).array.real
        return by_cell[geometry.cell_dofs(self._dg0)[:, 0]]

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

    @property
    def cells_per_dof(self) -> float:
        """How many cells there are to each dof, in a regular mesh of this kind."""
        per_cube = math.factorial(self.dim) if self.V.mesh.ufl_cell().is_simplex else 1
        return per_cube / self.degree**self.dim

    def marked(self, dofs: np.ndarray) -> np.ndarray:
        """Return the mask of the local dofs that any rank lists. Collective."""
        return self.sum_over_ranks(np.bincount(dofs, minlength=len(self.x))) > 0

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
        """Add up values at the owned dofs of the user's space at the dofs of V. Collective."""
        if self.periodicity is None:
            return owned
        sums = np.zeros(len(self.x), np.result_type(owned, float))
        np.add.at(sums, self.periodicity.glued_dofs[: len(owned)], owned)
        return self.sum_over_ranks(sums)[: self.num_owned]

    def unfold(self, owned: np.ndarray) -> np.ndarray:
        """Copy values at the owned dofs of V to the dofs of the user's space. Collective."""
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

    def cellwise_function(self, values: np.ndarray, dtype: np.dtype | None = None) -> Function:
        """Return the DG0 function that has the given values on the owned cells."""
        function = Function(self._dg0, dtype=dtype)
        function.x.array[geometry.cell_dofs(self._dg0)[:, 0]] = values
        return function

    @cached_property
    def _dg0(self) -> FunctionSpace:
        return dolfinx.fem.functionspace(self.V.mesh, ("DG", 0))

    @cached_property
    def _template(self) -> Function:
        """A function whose copies share its communicators, of which MPI has few."""
        return Function(self.user_space, name="u")

    @cached_property
    def _forms_of_squares(self) -> dict[int, dolfinx.fem.Form]:
        """The forms of `squared_norms` so far, by the degree of their rule."""
        return {}
