"""What a saved space holds: its coarse cells, its constraints and its element correctors.

Everything is stored by coarse cell and in sweep order, which depend on the geometry alone. So the
file can be opened on any number of ranks, and with any numbering of the mesh.
"""

import json
import os

import numpy as np

from dolfinx_signlod.correctors.basis import CorrectedBasis
from dolfinx_signlod.meshes.partition import Partition
from dolfinx_signlod.request import Request
from dolfinx_signlod.storage import archive
from dolfinx_signlod.storage.fingerprints import fingerprints
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.petsc import SCALAR

FORMAT = "dolfinx_signlod"
VERSION = 3


def save(path: str | os.PathLike[str], basis: CorrectedBasis, request: Request) -> None:
    """Write a basis, and the request that an update after loading must follow. Collective."""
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
    lattice = basis.matrices.fine.lattice
    return {
        "format": FORMAT,
        "version": VERSION,
        "layers": int(basis.plan.layers),
        "interpolation": basis.constraints.name,
        "degree": None if basis.constraints.degree is None else int(basis.constraints.degree),
        "coarse_mesh": basis.matrices.partition.coarse is not None,
        "periodic": None if lattice is None else lattice.vectors.tolist(),
        "requested_interpolation": interpolation if isinstance(interpolation, str) else None,
        "requested_layers": None if request.layers is None else int(request.layers),
        "requested_degree": None if request.degree is None else int(request.degree),
        "requested_H": None if request.H is None else float(request.H),
        "symmetric_patches": basis.plan.mirror is not None,
        "engine": basis.plan.engine_name,
        "parts": basis.matrices.comm.size,
    }


def _coarse_cells(partition: Partition) -> dict[str, np.ndarray]:
    """Return what cuts the fine mesh into the coarse cells, and their midpoints as a check."""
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
    if constraints.are_moments:
        columns = [ragged.row(constraints.lift.columns, cell) for cell in own_cells]
        result["eliminated"] = records([block.moments for block in blocks], np.int32)
        result["lift"] = records(constraints.lift.blocks, np.float64)
        result["lift_columns"] = records(columns, np.int32)
    return result
