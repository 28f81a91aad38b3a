"""The residual ‖b - A u‖ / ‖b‖ in the dual of the |σ|-energy norm, estimated or measured."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.constraints.lift import Lift
from dolfinx_signlod.kernels.entries import sparse_times_dense, with_penalties
from dolfinx_signlod.kernels.products import SparseBlocks
from dolfinx_signlod.kernels.summation import add_cell_matrices
from dolfinx_signlod.solving.coarse_solver import CoarseSolver
from dolfinx_signlod.support import petsc
from dolfinx_signlod.support.errors import warn
from dolfinx_signlod.support.parallel import total

_MAX_STEPS = 2000


class ResidualNorm:
    """Measures residuals of one problem. Functions and loads are by cell.

    The energy gains two terms where diffusion alone would misjudge. Without Dirichlet dofs: the
    squared L² norm, times the mean of |σ| over the squared diameter. And the diagonal of a Robin
    or reaction term that dwarfs the diffusion, as a penalty does.
    """

    def __init__(self, lift: Lift) -> None:
        """`lift` gives the coarse space, which holds the smooth part of a load."""
        self._lift = lift
        self._matrices = matrices = lift.matrices
        self._shift = 0.0
        if matrices.floating.any():
            mean = matrices.sigma.side_weights.sum() / matrices.sigma.side_volumes.sum()
            self._shift = mean / matrices.fine.diameter**2

    def _cell_energy(self, cell: Cell) -> np.ndarray:
        energy = with_penalties(cell.indptr, cell.indices, cell.values, cell.energy)
        if not self._shift:
            return cell.energy if energy is None else energy
        rows = cell.rows()
        masses = (rows == cell.indices) * cell.masses[rows]
        return (cell.energy if energy is None else energy) + self._shift * masses

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the assembled energy matrix E, by cell. First use is collective."""
        return self._matrices.layout.sum(self._energy.diagonal()).real

    @cached_property
    def _cell_energies(self) -> list[np.ndarray]:
        return self._matrices.per_cell(self._cell_energy)

    @cached_property
    def _energy(self) -> SparseBlocks:
        cells = zip(self._matrices.cells, self._cell_energies, strict=True)
        return SparseBlocks([(cell.indptr, cell.indices, energy) for cell, energy in cells], float)

    @cached_property
    def _coarse_solver(self) -> CoarseSolver:
        """The solver for Pᵀ E P, where E is the energy matrix."""
        matrices = self._matrices
        lift = self._lift
        known: dict[tuple[int, bytes], np.ndarray] = {}
        products = []
        cells = zip(matrices.cells, self._cell_energies, lift.blocks, lift.keys, strict=True)
        for cell, energy, P, key in cells:
            if (cell.label, key) not in known:
                EP = sparse_times_dense(cell.indptr, cell.indices, energy, P)
                known[cell.label, key] = P.T @ EP
            products.append(known[cell.label, key])
        columns = lift.columns[matrices.partition.own_cells]
        part = add_cell_matrices(columns, columns, products)
        lifted = total(matrices.comm, part.diagonal().real) > 0  # the mean of a trace may not be
        return CoarseSolver(matrices.comm, part, lift.free & lifted, symmetric=True, options={})

    @cached_property
    def _multigrid(self) -> PETSc.KSP:
        options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_norm_type": "natural"}
        options |= {"ksp_rtol": "1e-5", "ksp_atol": "0", "ksp_max_it": str(_MAX_STEPS)}
        return petsc.create_solver(self._matrices.assemble(self._cell_energy), options)

    def _dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return self._matrices.comm.allreduce(float(np.vdot(x, y).real))

    def _dual_norm(self, f: np.ndarray) -> float:
        layout = self._matrices.layout
        x, b = self._multigrid.getOperators()[0].createVecs()
        b.array[:] = layout.on_fine(f) * ~layout.owned_fixed
        self._multigrid.solve(b, x)
        if self._multigrid.getConvergedReason() < 0:
            steps = self._multigrid.getIterationNumber()
            warn(
                f"The multigrid solve behind the residual stopped after {steps} steps, so the "
                "value may be too small. To be sure of the solution, use solve(L, rtol=1e-8)."
            )
        return abs(b.dot(x)) ** 0.5

    def _coarse_part(self, f: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the representer of a load in V_H, and its squared norm."""
        load = self._lift.restrict(f)
        v_H = self._coarse_solver.solve(load)
        return v_H, abs(np.vdot(v_H, load))

    def approximate_solve(self, f: np.ndarray) -> tuple[np.ndarray, float]:
        """Return z ≈ E⁻¹ f, and a lower bound of the dual norm of f.

        A coarse solve is followed by a few steps of Jacobi-CG. These go on while the last third of
        them still adds a tenth to the squared norm.
        """
        layout = self._matrices.layout
        v_H, found = self._coarse_part(f)
        z = self._lift.extend(v_H)
        r = f - self._energy.apply(z)
        jacobi = ~layout.fixed / self.diagonal
        direction = np.zeros_like(r)
        rho = 1.0
        gains: list[float] = []
        while len(gains) < 3 or sum(gains[len(gains) * 2 // 3 :]) > 0.1 * found:
            smoothed = layout.sum(r)
            smoothed *= jacobi
            last_rho = rho
            rho = self._dot(smoothed, r)
            if not rho > 1e-20 * found:
                break
            direction *= rho / last_rho
            direction += smoothed
            product = self._energy.apply(direction)
            step = rho / self._dot(direction, product)
            r -= np.multiply(product, step, out=product)
            z += np.multiply(direction, step, out=smoothed)
            gains.append(step * rho)
            found += gains[-1]
        return z, found**0.5

    def _relative(
        self, f: np.ndarray, u: np.ndarray, size: float, norm: Callable[[np.ndarray], float]
    ) -> float:
        """Return the norm of the residual over `size`, a lower bound of that of the load."""
        matrices = self._matrices
        residual = norm(f - matrices.A.apply(u))
        energy = abs(self._dot(u, self._energy.apply(u))) ** 0.5
        if self._dot(u, u * matrices.layout.fixed):
            # Dirichlet data is a load too, of about the solution's energy. A constant has none.
            energy += 1e-7 * self._dot(u, self.diagonal * u) ** 0.5
            size += energy
        elif energy:
            size = max(size, abs(matrices.comm.allreduce(np.vdot(u, f))) / energy)
        # For diffusion alone the load is the smaller one. A reaction term can take up most of it.
        size = min(size, energy + residual)
        return residual / size if size else float(residual > 0)

    def estimate(self, f: np.ndarray, u: np.ndarray) -> float:
        """Estimate the relative residual of the paper's method, with a few fine products."""
        size = self._coarse_part(f)[1] ** 0.5
        return self._relative(f, u, size, lambda r: self.approximate_solve(r)[1])

    def measure(self, f: np.ndarray, u: np.ndarray) -> float:
        """Return the relative residual, with algebraic multigrid."""
        return self._relative(f, u, self._dual_norm(f), self._dual_norm)
