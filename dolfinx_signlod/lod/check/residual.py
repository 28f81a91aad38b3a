"""The relative residual ‖b - A u‖ / ‖b‖, in the dual of the |σ|-energy norm.

With the matrix E of ∫ |σ| ∇u·∇v, the dual norm of a load r is

    ‖r‖ = √(rᴴ E⁻¹ r).

For a T-coercive form, as in (2.4), this norm of the residual is equivalent to the energy norm of
the error. `measure` solves with E by multigrid. `estimate` solves only roughly, which is enough to
compare spaces.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dolfinx_signlod.base import total, warn
from dolfinx_signlod.base.petsc import replace_by_identity
from dolfinx_signlod.base.solvers import GAMG, Solver
from dolfinx_signlod.fine.system import PENALTY
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.coarse_matrix import CoarseSolver
from dolfinx_signlod.lod.constraints.constraints import Lift
from dolfinx_signlod.lod.kernels.products import SparseBlocks, projected
from dolfinx_signlod.lod.kernels.summation import add_cell_matrices

#: The largest number of steps of the multigrid solve in `measure`.
_MAX_STEPS = 2000
#: Jacobi-CG stops when the last third of its steps has added less than this fraction of ‖f‖².
_SMALL_GAIN = 0.1
#: The fewest steps that have a last third.
_FEWEST_STEPS = 3
#: Round-off gives a constant u an energy norm of this fraction of √(uᴴ diag(E) u). It is about √ε.
_ENERGY_ROUND_OFF = 1e-7


class ResidualNorm:
    """Measures the residuals of one problem. Functions and loads are stored by cell.

    E gets two more terms where diffusion alone would be a poor measure. Without Dirichlet dofs, a
    small fraction of its diagonal is added, which stands for ∫ |σ| u² / diameter². And where a
    Robin or reaction term dwarfs the diffusion, as a penalty does, the diagonal of A is used.
    """

    def __init__(self, lift: Lift) -> None:
        """`lift` spans the coarse space that is used for the smooth part of a load."""
        self._lift = lift
        matrices = lift.matrices
        self._matrices = matrices
        self._shift = 0.0
        if matrices.equation.null_space.floating.any():
            fine = matrices.fine
            self._shift = 1 / (2 * fine.dim * fine.size ** (2 / fine.dim))

    def _cell_energy(self, cell: Cell) -> np.ndarray:
        """Return the entries of E on a cell, with the two added terms."""
        diagonal = np.flatnonzero(cell.rows() == cell.indices)
        of_form = np.abs(cell.values[diagonal])
        is_penalty = of_form > PENALTY * cell.energy[diagonal]
        if not (self._shift or is_penalty.any()):
            return cell.energy  # without a copy
        energy = cell.energy.copy()
        energy[diagonal] *= 1 + self._shift
        energy[diagonal[is_penalty]] = of_form[is_penalty]
        return energy

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the assembled matrix E, stored by cell. First use is collective."""
        return self._matrices.layout.sum(self._energy.diagonal()).real

    @cached_property
    def _energy(self) -> SparseBlocks:
        matrices = self._matrices

        def with_entries(entries: list[np.ndarray]) -> SparseBlocks:
            cells = zip(matrices.cells, entries, strict=True)
            return SparseBlocks([(cell.indptr, cell.indices, own) for cell, own in cells], float)

        plain = with_entries([cell.energy for cell in matrices.cells])
        if self._shift or (np.abs(matrices.A.diagonal()) > PENALTY * plain.diagonal()).any():
            return with_entries(matrices.per_cell(self._cell_energy))
        return plain

    @cached_property
    def _coarse_solver(self) -> CoarseSolver:
        """The solver for Pᵀ E P, where E is the energy matrix."""
        matrices = self._matrices
        lift = self._lift
        columns = lift.columns[matrices.partition.own_cells]
        part = add_cell_matrices(columns, columns, self._lifted_energies())
        # The mean of a trace may have no lift.
        lifted = total(matrices.comm, part.diagonal().real) > 0
        return CoarseSolver(matrices.comm, part, lift.free & lifted, symmetric=True, options={})

    def _lifted_energies(self) -> Iterator[np.ndarray]:
        """Yield Pᵀ E P on each own cell. A result is stored only if an identical cell needs it."""
        cells = self._matrices.cells
        keys = [(cell.label, key) for cell, key in zip(cells, self._lift.keys, strict=True)]
        counts = Counter(keys)
        known: dict[tuple[int, bytes], np.ndarray] = {}
        for key, csr, P in zip(keys, self._energy.blocks, self._lift.blocks, strict=True):
            product = known[key] if key in known else projected(csr, P)
            if counts[key] > 1:
                known[key] = product
            yield product

    @cached_property
    def _multigrid(self) -> Solver:
        options = {
            "ksp_type": "cg",
            **GAMG,
            "ksp_norm_type": "natural",
            "ksp_rtol": "1e-5",
            "ksp_atol": "0",
            "ksp_max_it": str(_MAX_STEPS),
        }
        E = self._matrices.assemble(self._cell_energy)
        replace_by_identity(E, self._matrices.layout.owned_fixed)
        return Solver(E, options)

    def _dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return self._matrices.comm.allreduce(float(np.vdot(x, y).real))

    def _dual_norm(self, f: np.ndarray) -> float:
        """Return √(f* E⁻¹ f), by multigrid."""
        layout = self._matrices.layout
        b = layout.on_fine(f) * ~layout.owned_fixed
        x = self._multigrid.solve(b)
        if self._multigrid.ksp.getConvergedReason() < 0:
            steps = self._multigrid.ksp.getIterationNumber()
            warn(
                f"The multigrid solve behind the residual stopped after {steps} steps, so the "
                "value may be too small. To be sure of the solution, use solve(L, rtol=1e-8)."
            )
        return abs(self._dot(b, x)) ** 0.5

    def _coarse_part(self, f: np.ndarray) -> tuple[np.ndarray, float]:
        """Return y = (Pᵀ E P)⁻¹ Pᵀ f, and the squared energy norm of P y, which is at most ‖f‖²."""
        load = self._lift.restrict(f)
        v_H = self._coarse_solver.solve(load)
        return v_H, abs(np.vdot(v_H, load))

    def approximate_solve(self, f: np.ndarray) -> tuple[np.ndarray, float]:
        """Return z ≈ E⁻¹ f, and a lower bound of the dual norm of f. Collective.

        A coarse solve finds the smooth part of z, and a few steps of Jacobi-preconditioned CG find
        the rest. Each step adds a known gain to the squared bound. The iteration stops when those
        gains have become small.
        """
        # PETSc's CG would need an assembled E, which would pay only after eight of these solves.
        layout = self._matrices.layout
        y, squared_norm = self._coarse_part(f)
        z = self._lift.extend(y)
        # The entries of a shared dof may cancel. Unless they are replaced by their mean, their
        # round-off can make ρ positive for a direction that is zero.
        r = layout.sum(f - self._energy.apply(z)) / layout.multiplicity
        jacobi = ~layout.fixed / self.diagonal
        direction = np.zeros_like(r)
        rho = 1.0
        gains: list[float] = []
        while len(gains) < _FEWEST_STEPS or _last_third(gains) > _SMALL_GAIN * squared_norm:
            smoothed = layout.sum(r)
            smoothed *= jacobi
            last_rho = rho
            rho = self._dot(smoothed, r)
            if not rho > np.finfo(float).eps * squared_norm:
                break
            direction *= rho / last_rho
            direction += smoothed
            product = self._energy.apply(direction)
            step = rho / self._dot(direction, product)
            r -= np.multiply(product, step, out=product)  # `out` reuses a vector that is done with
            z += np.multiply(direction, step, out=smoothed)
            gains.append(step * rho)
            squared_norm += gains[-1]
        return z, squared_norm**0.5

    def _relative(
        self, f: np.ndarray, u: np.ndarray, size: float, norm: Callable[[np.ndarray], float]
    ) -> float:
        """Return the norm of the residual relative to the load, whose norm is at least `size`."""
        matrices = self._matrices
        residual = norm(f - matrices.A.apply(u))
        energy = abs(self._dot(u, self._energy.apply(u))) ** 0.5
        if self._dot(u, u * matrices.layout.fixed):
            # Dirichlet data is a load too, of about the solution's energy. A constant has none.
            energy += _ENERGY_ROUND_OFF * self._dot(u, self.diagonal * u) ** 0.5
            size += energy
        elif energy:  # ‖f‖ ≥ |f(u)| / ‖u‖ is another lower bound
            size = max(size, abs(matrices.comm.allreduce(np.vdot(u, f))) / energy)
        # A reaction term can absorb most of the load. The solution is then the smaller reference.
        size = min(size, energy + residual)
        return residual / size if size else float(residual > 0)

    def estimate(self, f: np.ndarray, u: np.ndarray) -> float:
        """Estimate the relative residual of the paper's method, with a few products by E."""
        size = self._coarse_part(f)[1] ** 0.5
        return self._relative(f, u, size, lambda r: self.approximate_solve(r)[1])

    def measure(self, f: np.ndarray, u: np.ndarray) -> float:
        """Return the relative residual, with algebraic multigrid."""
        return self._relative(f, u, self._dual_norm(f), self._dual_norm)


def _last_third(gains: list[float]) -> float:
    return sum(gains[len(gains) * 2 // 3 :])
