"""`LODSpace`, the public class for solving one problem with many loads.

It only passes on the work: `construction` builds the space, `online` solves in it, `update` keeps
it up to date, and `storage` writes and reads it.
"""

import os
from collections.abc import Iterable
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.base import Options, SignLODError, log
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.solvers import checked_options
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.diagnosis import diagnosed
from dolfinx_signlod.equation.reader import read_diffusion
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.advice import judge_space
from dolfinx_signlod.lod.check.checked_space import CheckedSpace, check_space
from dolfinx_signlod.lod.coarse_problem import CoarseProblem
from dolfinx_signlod.lod.constraints.moments import Moments
from dolfinx_signlod.lod.constraints.operators import Interpolation
from dolfinx_signlod.lod.construction import build_space
from dolfinx_signlod.lod.online import OnlineSolver
from dolfinx_signlod.lod.partition.patches import Patch
from dolfinx_signlod.lod.projection import Projection
from dolfinx_signlod.lod.request import Request
from dolfinx_signlod.lod.solution import Solution
from dolfinx_signlod.lod.storage import loading, saving
from dolfinx_signlod.lod.symmetry.maps import PointMap
from dolfinx_signlod.lod.update import Snapshot, count_changed, update_space


class LODSpace:
    """The LOD space of a bilinear form. Creating it computes the correctors.

    The space is (1 - Q_m) V_H: each coarse basis function minus its correctors, which solve
    equation (5.2) of the paper on patches of m layers. It is built once and tested with a smooth
    load. `solve` then takes one load after the other.

    Creating it and all its methods except `patch` are collective over the fine mesh's communicator.

    Args:
        a: The bilinear UFL form, on a scalar Lagrange space V of the fine mesh.
        coarse_mesh: A coarse mesh of the same domain, on the same communicator or on
            `MPI.COMM_SELF`. Without one, the fine cells are grouped into aggregates.
        bcs: Dirichlet conditions on V. Their values are read at each solve.
        periodic: Lattice vectors, such as `[(1, 0), (0, 1)]`, if the mesh is one cell of a
            periodic medium. Its opposite faces must match. The space then has moments.
        H: The largest width of an aggregate, up to one fine cell. By default it follows the local
            mesh size, and the wavelength if there is one.
        degree: The polynomial degree of the moments: 0, 1 or 2. By default it starts at 0 in 3D or
            with many narrow aggregates, and otherwise at 1. It is raised if the test calls for it.
        layers: The number m of layers in a patch. By default, moments start with 2 layers, or 1 in
            3D, and get more if the test calls for it. For the paper's operators the default grows
            with log(1/H).
        symmetrization: `None` for the patches N^m(K). For the symmetric patches P^m(K), which need
            a coarse mesh: a `Reflection`, `PolygonalInclusion` or `SphericalInclusion`, a function
            that maps points of shape (3, n) on the side with the larger `|σ|` to the other side,
            or `"auto"`.
        interpolation: `"moments"`, or an operator I_H on a coarse mesh in which a P1 or Q1 space
            is nested: `"oswald"`, `"one-sided"`, `"half-nodal"` or a function of a `CoarseCell`.
            On such nested meshes, `"auto"` tries the three named operators. It takes moments if
            they fail the test, and on all other meshes.
        engine: `"condensed"`, or `"submesh"`, which follows the paper literally and is slow. Both
            give the same result.
        petsc_options: Options for the PETSc solves of the patches and the coarse system.
        progress: Whether rank 0 shows progress bars, now and in the methods that can take long. By
            default it does at a terminal.

    Raises:
        SignLODError: For bad input, a failed factorization, or too little memory.

    Warns:
        AccuracyWarning: If the problem looks ill-posed, the space fails its test, or the change of
            sign makes even the fine solution for the test load unreliable.
    """

    @one_thread()
    def __init__(
        self,
        a: ufl.Form,
        coarse_mesh: Mesh | None = None,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        periodic: ArrayLike | None = None,
        H: float | None = None,
        degree: int | None = None,
        layers: int | None = None,
        symmetrization: PointMap | str | None = None,
        interpolation: Interpolation = "auto",
        engine: str = "condensed",
        petsc_options: Options | None = None,
        progress: bool | None = None,
    ) -> None:
        equation = read_diffusion(a, bcs, periodic)
        request = Request(
            interpolation=interpolation,
            engine=engine,
            petsc_options=checked_options(equation.fine.comm, petsc_options),
            H=H,
            degree=degree,
            layers=layers,
            symmetrization=symmetrization,
            progress=progress,
        )
        request = request.checked(equation.fine, coarse_mesh)
        self._adopt(request, build_space(equation, request))

    def __repr__(self) -> str:
        facts = [self.interpolation]
        if self.degree is not None:
            facts.append(f"degree={self.degree}")
        facts.append(f"layers={self.layers}")
        facts.append(f"{np.count_nonzero(self._space.basis.constraints.free):,} coarse dofs")
        facts.append(f"test error {100 * self._space.error:.2g} %")
        return f"LODSpace({', '.join(facts)})"

    @property
    def layers(self) -> int:
        """The number m of layers, as given or chosen."""
        return self._space.basis.plan.layers

    @property
    def degree(self) -> int | None:
        """The degree of the moments, as given or chosen. It is None for the paper's operators."""
        constraints = self._space.basis.constraints
        return constraints.degree if isinstance(constraints, Moments) else None

    @property
    def interpolation(self) -> str:
        """`"moments"`, or the name of the operator I_H in use, which `"auto"` may have chosen.

        It is `"mixed"` if the choice differs from vertex to vertex, and `"custom"` for a function.
        """
        return self._space.basis.constraints.name

    @property
    def basis(self) -> PETSc.Mat:
        """The matrix of 1 - Q_m, built on first use.

        It has a row for each fine dof. For I_H it has a column for each free coarse dof, in the
        order of the coarse space; a coarse dof is free if its hat function is zero at all Dirichlet
        dofs. For moments it has a column for each moment, aggregate after aggregate.
        """
        return self._projection.trial

    @one_thread()
    def solve(
        self,
        L: ufl.Form | fem.Form,
        *,
        method: str = "galerkin",
        rtol: float | None = None,
        source_correctors: bool | None = None,
    ) -> Solution:
        """Solve a(u, v) = L(v) in this space, which is equation (5.3) of the paper.

        A pure Neumann or fully periodic problem gets the solution of mean zero.

        Args:
            L: The load: a linear form on V, compiled or not.
            method: `"galerkin"`, or `"petrov-galerkin"`, which tests with V_H. If `"auto"` has
                chosen moments on a coarse mesh, both give the Galerkin method.
            rtol: Continue from the LOD solution to the fine FEM solution, with the solver and the
                tolerance of `dolfinx_signlod.solve`. That solver is set up once for all loads.
                `u_coarse` is then the interpolation of the fine solution.
            source_correctors: Whether to add the fine-scale response to the load, which a rough or
                concentrated load needs. It costs one patch problem for each coarse cell. By default
                only the cells with terms on facets, edges and points get it. The cells where the
                load is rough get it too, unless you have named one of the paper's operators.

        Returns:
            The `Solution`, with the fine field `u`, its macroscopic part `u_coarse`, and the
            estimate `error`.

        Raises:
            SignLODError: For bad input, an incompatible load, a mesh that has moved, or if `rtol`
                is not reached.

        Warns:
            AccuracyWarning: If the error may exceed 10 % in the H¹ seminorm, or if the data in `a`
                has changed without an `update`.
        """
        self._snapshot.refuse_moved_mesh()
        self._snapshot.warn_of_changed_data()
        return self._solver.solve(L, method, rtol, source_correctors)

    def project(self, form: ufl.Form | fem.Form) -> PETSc.Vec | PETSc.Mat:
        """Return the vector of a linear form, or the matrix of a bilinear one, in the LOD basis.

        For a real symmetric `a` these are Bᵀ b and Bᵀ M B, where B is `basis`. Otherwise the test
        functions come from the adjoint problem, as in `solve`.

        The basis has been tested for smooth loads. A rough load gets neither source correctors nor
        a warning here, so give it to `solve`.
        """
        self._snapshot.refuse_moved_mesh()
        return self._projection.project(form)

    def reconstruct(self, vec: PETSc.Vec) -> fem.Function:
        """Return the function in V that has the coefficients `vec` in `basis`."""
        y = self._projection.coarse_values(vec)
        return self._matrices.function(self._space.basis.extend(y))

    def interpolate(self, u: fem.Function) -> fem.Function:
        """Return I_H u on the coarse mesh, for u in V. It is zero at the dofs that are not free.

        With moments, I_H averages affine fits on the aggregates, and is zero at Dirichlet dofs.
        """
        if self._request.coarse is None:
            raise SignLODError(
                "interpolate needs a coarse mesh to interpolate on. Give the space a coarse_mesh."
            )
        owned = forms.owned_values(u, self._matrices.fine)
        return self._space.basis.constraints.interpolate(self._matrices.layout.by_cell(owned))

    def patch(self, cell: int) -> Patch:
        """Return the patch of the coarse cell with the given global index. Not collective.

        Without a coarse mesh, `cell` is the number of an aggregate, counted from 0.
        """
        plan = self._space.basis.plan
        return Patch(self._matrices.partition, cell, plan.layers, plan.mirror)

    @one_thread()
    def update(self, a: ufl.Form, *, tolerance: float = 0.0) -> int:
        """Turn this into the space of a changed form, recomputing only the patches it touches.

        Args:
            a: The form with new values in its coefficients, or another form on the same space.
                If the nodes of a mesh have moved, everything is recomputed.
            tolerance: Keep an old corrector if its relative residual in the new patch problem is
                at most this. With 0, the result is the same as a newly built space.

        Returns:
            The number of coarse cells whose corrector has changed.
        """
        before = self._space
        self._adopt(*update_space(before, self._request, a, tolerance, self._snapshot.has_moved()))
        return count_changed(before, self._space)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the space to one NPZ file. An existing file is replaced only by a complete one."""
        saving.save(path, self._space.basis, self._request)

    @classmethod
    @one_thread()
    def load(
        cls,
        path: str | os.PathLike[str],
        a: ufl.Form,
        coarse_mesh: Mesh | None = None,
        bcs: Iterable[fem.DirichletBC] | None = None,
        *,
        periodic: ArrayLike | None = None,
        petsc_options: Options | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Open a saved space, on any number of ranks.

        The meshes, the form and the Dirichlet dofs must be the ones that it was saved with, in any
        numbering. The Dirichlet values may differ. The arguments are as for `LODSpace`, but
        `periodic` is stored in the file and may be left out.

        Raises:
            SignLODError: If the file is for another problem, damaged, or of a newer format.
        """
        self = cls.__new__(cls)
        if periodic is None:
            periodic = loading.saved_lattice(forms.function_space(a).mesh, path)
        equation = read_diffusion(a, bcs, periodic)
        options = checked_options(equation.fine.comm, petsc_options)
        given = Request(petsc_options=options, progress=progress)
        request, basis = loading.load(path, equation, given.checked(equation.fine, coarse_mesh))
        with diagnosed(equation):
            self._adopt(request, check_space(CoarseProblem(basis)))
        return self

    @property
    def _matrices(self) -> CellMatrices:
        return self._space.matrices

    def _adopt(self, request: Request, space: CheckedSpace) -> None:
        """Make a new, updated or loaded space the present one, and warn if it failed its test."""
        judge_space(space, is_automatic=request.interpolation == "auto")
        self._request = request
        self._space = space
        self._snapshot = Snapshot(space.matrices.equation, request.coarse)
        self._projection = Projection(space.basis)
        self._solver = OnlineSolver(space, request)
        log(space.matrices.comm, f"Built {self}.")
        PETSc.garbage_cleanup(space.matrices.comm)  # free the solvers from before an update
