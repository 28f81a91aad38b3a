"""The diffusion coefficient σ on each fine cell, read off the form.

The user gives a(u, v) = ∫ σ ∇u·∇v + ..., as in equation (2.1), and never σ itself. The method needs
its sign, which tells Ω₊ from Ω₋, and |σ|, which weights the energy and the moments. So numbers are
put into the integrand in place of u and v: the value 0 and the gradient d leave d·σd, and the value
1 with no gradient leaves the reaction coefficient.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.constantvalue import Zero
from ufl.core.expr import Expr

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, total
from dolfinx_signlod.base.form_cache import linear_form
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.piecewise import PiecewiseForm

#: σ is a scalar if d·σd is the same in all probed directions, to this relative difference.
_ISOTROPIC = 1e-9


@dataclass(frozen=True, eq=False)
class Coefficient:
    """σ on the fine cells that this rank owns. For a tensor, its diagonal is averaged.

    A "side" is Ω₊, with the number 0, or Ω₋, with the number 1.
    """

    fine: DiffusionSpace
    form: PiecewiseForm  # from which σ was read
    values: np.ndarray  # the mean of σ
    moduli: np.ndarray  # |σ|
    is_isotropic: bool  # whether σ is a scalar and no tensor, on all ranks

    @cached_property
    def negative(self) -> np.ndarray:
        """Which fine cells make up Ω₋."""
        return self.values.real < 0

    @cached_property
    def changes_sign(self) -> bool:
        """Whether neither side is empty. First use is collective."""
        return bool(self.sum_by_side(self.fine.volumes).all())

    @cached_property
    def interface_dofs(self) -> np.ndarray:
        """Which local dofs touch both sides, and so lie on Γ. First use is collective."""
        touched = np.zeros((2, len(self.fine.x)), dtype=bool)
        touched[self.negative.view(np.uint8)[:, None], self.fine.cell_dofs] = True
        in_plus, in_minus = (self.fine.sum_over_ranks(marks) > 0 for marks in touched)
        return in_plus & in_minus

    @cached_property
    def reactions(self) -> np.ndarray:
        """The mean c of a term c u v on each cell. First use is collective.

        Like `values`, it does not follow later changes of the form's data: an update reads a new
        `Coefficient`.
        """
        no_gradient = np.zeros(self.form.mesh.geometry.dim)
        terms = []
        for integral in self.form.cell_integrals:
            reaction = _inserted(integral.integrand(), self.form, 1, no_gradient)
            if not isinstance(reaction, Zero):
                terms.append((integral, ufl.as_vector([reaction])))
        if not terms:
            return np.zeros(len(self.values))
        return _integrate_by_cell(self.form, terms)[:, 0] / self.fine.volumes

    @cached_property
    def wave_numbers(self) -> np.ndarray:
        """The k of a term -k² σ u v on each cell, or 0 for no wave. First use is collective."""
        reactions = self.reactions.real
        k_squared = np.where(self.negative, reactions, -reactions) / self.moduli
        return np.sqrt(np.where(np.isfinite(k_squared), k_squared, 0).clip(min=0))

    def sum_by_side(self, values: np.ndarray) -> np.ndarray:
        """Add up values on the owned cells over each side. Collective."""
        sums = np.array([values @ ~self.negative, values @ self.negative])
        return total(self.fine.comm, sums)


def _inserted(integrand: Expr, a: PiecewiseForm, value: float, gradient: np.ndarray) -> Expr:
    """Return an integrand for trial and test functions with this value and gradient at a point."""
    replacements: dict[Expr, Expr] = {}
    for w in a.form.arguments():
        replacements[w] = ufl.as_ufl(value)
        replacements[ufl.grad(w)] = ufl.as_vector(gradient.tolist())
        replacements[ufl.grad(ufl.grad(w))] = ufl.zero(len(gradient), len(gradient))
    return ufl.replace(integrand, replacements)


def _terms_along(a: PiecewiseForm, directions: np.ndarray) -> list[tuple[ufl.Integral, Expr]]:
    """Return each cell integral that holds σ ∇u·∇v, with the vector of d·σd for each direction."""
    if (key := directions.tobytes()) in a.derived_terms:
        return a.derived_terms[key]
    padded = np.pad(directions, [(0, 0), (0, a.mesh.geometry.dim - directions.shape[1])])
    terms = []
    for integral in a.cell_integrals:
        entries = [_inserted(integral.integrand(), a, 0, direction) for direction in padded]
        if not all(isinstance(entry, Zero) for entry in entries):
            terms.append((integral, ufl.as_vector(entries)))
    a.derived_terms[key] = terms
    return terms


def diagonal_terms(a: PiecewiseForm, dim: int) -> list[tuple[ufl.Integral, Expr]]:
    """Return each cell integral that holds σ ∇u·∇v, with the vector of the entries σ_kk."""
    return _terms_along(a, np.eye(dim))


def diffusion_terms(a: PiecewiseForm, dim: int) -> list[tuple[ufl.Integral, Expr]]:
    """Do as `diagonal_terms`, and add d·σd for an oblique direction, which reveals a tensor."""
    oblique = np.sqrt([2.0, 3.0, 7.0][:dim])
    return _terms_along(a, np.vstack([np.eye(dim), oblique / np.linalg.norm(oblique)]))


def read_tensors(a: PiecewiseForm, fine: DiffusionSpace) -> np.ndarray:
    """Return the mean of the symmetric part of σ on each owned cell, by (cell, axis, axis).

    With q(d) = d·σd, the entry kl is (q(e_k + e_l) - q(e_k) - q(e_l)) / 2.
    """
    axes = np.eye(fine.dim)
    sums_of_axes = (axes[:, None] + axes).reshape(-1, fine.dim)
    q = _integrate_by_cell(a, _terms_along(a, sums_of_axes)) / fine.volumes[:, None]
    q = q.reshape(-1, fine.dim, fine.dim)
    along_axes = np.diagonal(q, axis1=1, axis2=2) / 4
    return (q - along_axes[:, :, None] - along_axes[:, None, :]) / 2


def _integrate_by_cell(a: PiecewiseForm, terms: list[tuple[ufl.Integral, Expr]]) -> np.ndarray:
    """Integrate vectors, each over the cells of its integral. Returns them by (cell, entry)."""
    size = len(terms[0][1])
    constants = fem.functionspace(a.mesh, ("DG", 0, (size,)))
    test = ufl.TestFunction(constants)
    form = a.over_domains((integral, ufl.inner(vector, test)) for integral, vector in terms)
    sums = fem.assemble_vector(linear_form(form)).array.reshape(-1, size)
    return sums.take(constants.dofmap.list[: geometry.num_cells(a.mesh), 0], axis=0)


def read_coefficient(a: PiecewiseForm, fine: DiffusionSpace) -> Coefficient:
    """Average σ over each owned fine cell. Collective.

    Raises:
        SignLODError: If σ is 0, NaN or infinite on a cell.
    """
    mesh = fine.V.mesh
    dim = fine.dim
    terms = diffusion_terms(a, dim)
    if not terms:
        raise SignLODError(
            "sigma is 0: the form has no term sigma * inner(grad(u), grad(v)) * dx. LOD is for "
            "diffusion problems; for the matrix of another form, use LODSpace.project."
        )
    sums = _integrate_by_cell(a, terms)
    with on_all_ranks(mesh.comm):
        if not np.isfinite(sums).all():
            raise not_finite(fine.describe_cell(int(np.isfinite(sums).all(axis=1).argmin())))
    along_axes = sums[:, :dim]
    along_oblique = sums[:, dim]
    noise = _ISOTROPIC * np.abs(along_oblique)
    deviates = any((np.abs(column - along_oblique) > noise).any() for column in along_axes.T)
    is_isotropic = not mesh.comm.allreduce(int(deviates))
    weights = 1 / (dim * fine.volumes)
    values = along_axes @ np.ones(dim, SCALAR) * weights
    moduli = np.abs(along_axes) @ np.ones(dim) * weights
    _refuse_zeros(fine, moduli)
    return Coefficient(fine, a, values, moduli, is_isotropic)


def _refuse_zeros(fine: DiffusionSpace, moduli: np.ndarray) -> None:
    comm = fine.V.mesh.comm
    zeros = np.flatnonzero(moduli == 0)
    count = comm.allreduce(len(zeros))
    with on_all_ranks(comm):
        if len(zeros):
            raise SignLODError(
                f"sigma is 0 on {count} fine cells, one of them at "
                f"{fine.describe_cell(zeros[0])}. If they are a hole or an insulator, leave them "
                "out of the mesh, as with dolfinx.mesh.create_submesh. Unmarked cells are another "
                "cause: give every cell a tag that the form covers, or a value. For a continuous "
                "sigma that passes through zero, use a DG0 function."
            )


def energy_form(sigma: Coefficient, dtype: np.dtype) -> PiecewiseForm:
    """Return the form ∫ |σ| ∇u·∇v, whose norm is the paper's |·|_{1,σ,Ω} of section 2.2."""
    fine = sigma.fine
    modulus = fine.cellwise_function(sigma.moduli, dtype)
    u = ufl.TrialFunction(fine.V)
    v = ufl.TestFunction(fine.V)
    energy = modulus * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2 * fine.degree)
    return PiecewiseForm(energy, fine.V.mesh, dtype)


def not_finite(where: str) -> SignLODError:
    """Return the error for a form that is not a number somewhere."""
    return SignLODError(
        f"sigma or another coefficient of a is NaN or infinite near {where}. Give it a finite "
        "value on every fine cell."
    )
