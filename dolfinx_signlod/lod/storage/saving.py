"""What a saved space holds: its coarse cells, its constraints and its element correctors.

Everything is stored by coarse cell, in an order that depends on the geometry alone. So the file can
be loaded on any number of ranks, and with any numbering of the mesh.

A few "fingerprints" of each coarse cell tell whether a file belongs to a problem. They cannot be
hashes, since the last bits change with the ranks, the numbering and the build of DOLFINx. They are
weighted sums of the assembled matrices instead, which can be compared up to round-off. Their
formulas are part of the file format: after a change, no saved file would match its problem.
"""

import json
import os

import numpy as np

from dolfinx_signlod.base import SCALAR, ragged, total
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints.moments import Moments
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.partition.partition import Partition
from dolfinx_signlod.lod.request import Request
from dolfinx_signlod.lod.storage import archive

FORMAT = "dolfinx_signlod"
VERSION = 3

#: For each column of the fingerprints, what a mismatch in it means.
MEANINGS = (*["another fine mesh"] * 2, *["another form"] * 3, "other boundary conditions")
#: A fingerprint may differ by this much times the number of dofs of its cell.
_SAME_FINGERPRINT = 1e-10


def save(path: str | os.PathLike[str], basis: CorrectedBasis, request: Request) -> None:
    """Write a basis and its request, which an update after loading needs. Collective."""
    matrices = basis.matrices
    correctors = basis.correctors
    mirror = basis.plan.mirror
    cell_of = {key: cell for cell, key in enumerate(correctors.keys)}
    shared = {
        "header": np.array(json.dumps(_header(basis, request))),
        **_coarse_cells(matrices.partition),
        "fingerprints": fingerprints(matrices),
        "mirror": np.array([[], []] if mirror is None else mirror.nonzero(), int),
        "corrector_of": np.array([cell_of[key] for key in correctors.keys]),
        "stale": correctors.stale,
    }
    solved = {cell_of[key]: corrector.values for key, corrector in correctors.kept.items()}
    records = {**_cell_records(basis), "corrector": archive.Records(solved, SCALAR)}
    archive.write(matrices.comm, path, shared, records)


def _header(basis: CorrectedBasis, request: Request) -> dict[str, object]:
    interpolation = request.interpolation
    constraints = basis.constraints
    lattice = basis.matrices.fine.lattice
    return {
        "format": FORMAT,
        "version": VERSION,
        "layers": int(basis.plan.layers),
        "interpolation": constraints.name,
        "degree": int(constraints.degree) if isinstance(constraints, Moments) else None,
        "coarse_mesh": basis.matrices.partition.coarse is not None,
        "periodic": None if lattice is None else lattice.vectors.tolist(),
        "requested_interpolation": interpolation if isinstance(interpolation, str) else None,
        "requested_layers": None if request.layers is None else int(request.layers),
        "requested_degree": None if request.degree is None else int(request.degree),
        "requested_H": None if request.H is None else float(request.H),
        "symmetric_patches": basis.plan.mirror is not None,
        "engine": basis.plan.engine,
        "parts": basis.matrices.comm.size,
    }


def _coarse_cells(partition: Partition) -> dict[str, np.ndarray]:
    """Return the mesh or the boxes that define the coarse cells, and their midpoints as a check."""
    arrays = {"midpoints": partition.midpoints}
    if partition.coarse is not None:
        arrays |= {"vertices": partition.coarse.x, "cells": partition.coarse.cells}
    if partition.boxes is not None:
        arrays |= {f"box_{name}": array for name, array in partition.boxes._asdict().items()}
    return arrays


def _cell_records(basis: CorrectedBasis) -> dict[str, archive.Records]:
    """Return C, P and the choices of the condensation, for each own cell."""
    constraints = basis.constraints
    own_cells = basis.matrices.partition.own_cells.tolist()
    blocks = basis.blocks.of_cells

    def records(arrays: list[np.ndarray], dtype: type) -> archive.Records:
        return archive.Records(dict(zip(own_cells, arrays, strict=True)), np.dtype(dtype))

    result = {
        "weights": records(constraints.weights, np.float64),
        "kept": records([block.kept for block in blocks], np.int32),
    }
    if isinstance(constraints, Moments):
        columns = [ragged.row(constraints.lift.columns, cell) for cell in own_cells]
        result["eliminated"] = records([block.moments for block in blocks], np.int32)
        result["lift"] = records(constraints.lift.blocks, np.float64)
        result["lift_columns"] = records(columns, np.int32)
    return result


def _weights(i: np.ndarray, j: np.ndarray | int) -> np.ndarray:
    """Return fixed pseudo-random weights in [-1, 1] for pairs of indices, from three primes."""
    return np.sin(1 + (i.astype(np.int64) * 7919 + np.asarray(j, np.int64) * 104729) % 1009)


def _of_cell(cell: Cell) -> list[float]:
    """Return the fingerprints of a cell for the mesh and the form, in the order of `MEANINGS`."""
    rows = cell.rows()
    dofs = np.arange(cell.size)
    columns = np.arange(cell.polynomials.shape[1])
    relative_masses = cell.masses[:, None] / cell.masses.max()
    shape = np.sum(_weights(dofs[:, None], columns) * (cell.polynomials + relative_masses))

    # Rows are scaled to the size 1, so that a high contrast hides none of them.
    row_sizes = cell.row_sizes()
    entries = _weights(rows, cell.indices) @ (cell.values / row_sizes[rows])
    scales = (2 + _weights(dofs, 0)) @ np.log(row_sizes)
    return [cell.size, shape, entries.real, entries.imag, scales]


def fingerprints(matrices: CellMatrices) -> np.ndarray:
    """Return the fingerprints by (coarse cell, column), on all ranks."""
    layout = matrices.layout
    own = matrices.partition.own_cells
    result = np.zeros((matrices.partition.num_cells, len(MEANINGS)))
    result[own, :-1] = np.reshape(matrices.per_cell(_of_cell), (-1, len(MEANINGS) - 1))
    fixed = layout.split(layout.fixed)
    result[own, -1] = [(2 + _weights(np.flatnonzero(mask), 0)).sum() for mask in fixed]
    return total(matrices.comm, result)


def difference(matrices: CellMatrices, saved: np.ndarray) -> tuple[str, int] | None:
    """Return what differs from the saved fingerprints by more than round-off, and in which cell."""
    differs = ~(np.abs(fingerprints(matrices) - saved) <= _SAME_FINGERPRINT * saved[:, :1])
    for column, meaning in enumerate(MEANINGS):
        if differs[:, column].any():
            return meaning, int(differs[:, column].argmax())
    return None
