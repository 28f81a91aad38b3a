"""Loading a saved space of any format version, after checking that it belongs to this problem.

The cell matrices are not in the file. They are assembled again from the user's form and compared
with the saved fingerprints. The saved correctors then take the place of the patch solves.
"""

import json
import os
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import SCALAR, SignLODError, ragged
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.equation.lattice import Lattice
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.constraints.moments import MOMENTS, Moments, moment_lift, number_moments
from dolfinx_signlod.lod.constraints.vertices import Vertices, hat_lift
from dolfinx_signlod.lod.construction import assemble, make_plan
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis, Correctors, sum_correctors
from dolfinx_signlod.lod.correctors.engines import Plan
from dolfinx_signlod.lod.correctors.halo import Halo
from dolfinx_signlod.lod.correctors.offline import make_blocks
from dolfinx_signlod.lod.correctors.problem import Corrector
from dolfinx_signlod.lod.partition.aggregates import aggregate
from dolfinx_signlod.lod.partition.boxes import Boxes
from dolfinx_signlod.lod.partition.partition import Partition, nested_partition
from dolfinx_signlod.lod.request import Request
from dolfinx_signlod.lod.storage import archive
from dolfinx_signlod.lod.storage.saving import FORMAT, VERSION, difference
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh

#: A saved and a given point are the same up to this fraction of the domain's diameter.
_SAME_POINT = 1e-10

#: In a request, this replaces the user's own interpolation operator, which a file cannot hold.
LOST_FUNCTION = "custom"


def load(
    path: str | os.PathLike[str], equation: Diffusion, given: Request
) -> tuple[Request, CorrectedBasis]:
    """Return the request that a space was built for, and its basis. Collective.

    `given` supplies what is not in the file: the coarse mesh, `petsc_options` and `progress`.
    """
    with closing(archive.Reader(equation.fine.comm, path)) as file:
        header = _read_header(file)
        with file.reporting_damage():
            request = replace(
                given,
                interpolation=header["requested_interpolation"] or LOST_FUNCTION,
                engine=header["engine"],
                H=header["requested_H"],
                degree=header["requested_degree"],
                layers=header["requested_layers"],
            )
        _check_lattice(file, header["periodic"], equation.fine)
        partition = _read_partition(file, header, equation.fine, request.coarse)
        mirror = _read_mirror(file, partition) if header["symmetric_patches"] else None
        plan = make_plan(partition, request, header["layers"], mirror)
        matrices = assemble(equation, partition, plan)
        _check_fingerprints(file, header, matrices)
        constraints = _read_constraints(file, header, matrices)
        return request, _read_basis(file, header, constraints, plan)


def saved_lattice(mesh: Mesh, path: str | os.PathLike[str]) -> list[list[float]] | None:
    """Return the lattice vectors of a saved space, or None if it is not periodic. Collective."""
    with closing(archive.Reader(mesh.comm, path)) as file:
        return _read_header(file)["periodic"]


def _check_lattice(
    file: archive.Reader, saved: list[list[float]] | None, fine: DiffusionSpace
) -> None:
    if saved is None:
        if fine.lattice is not None:
            raise _mismatch(file, "a space that is not periodic")
    elif fine.lattice is None or not fine.lattice.equals(Lattice(np.array(saved))):
        raise _mismatch(file, f"the lattice periodic={[t[: fine.dim] for t in saved]}")


def _check_fingerprints(
    file: archive.Reader, header: dict[str, Any], matrices: CellMatrices
) -> None:
    (saved,) = file.arrays("fingerprints")
    if found := difference(matrices, saved):
        what, cell = found
        if header["version"] == 1 and what == "another fine mesh":
            what += ", which dolfinx.mesh.refine gives if signlod.refine made it"
        raise _mismatch(file, f"{what} (it differs near {matrices.partition.describe_cell(cell)})")


def _mismatch(file: archive.Reader, what: str) -> SignLODError:
    return SignLODError(
        f"{file.path} was saved for {what}. Load it with the meshes, form and Dirichlet dofs "
        "that it was built with (then update(a) can change the form), or build a new LODSpace."
    )


def _read_header(file: archive.Reader) -> dict[str, Any]:
    """Return the header, as the present version would have written it."""
    (text,) = file.arrays("header")
    with file.reporting_damage():
        header = json.loads(str(text))
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        version = int(header["version"])
        if version == 1:
            header |= {"coarse_mesh": True, "degree": None, "requested_layers": header["layers"]}
            header |= {"requested_H": None, "requested_degree": None}
        if version < 3:
            header["periodic"] = None
    if version > VERSION:
        raise SignLODError(
            f"{file.path} has the newer format version {version}; this dolfinx_signlod reads "
            f"up to version {VERSION}. Upgrade the package."
        )
    return header


def _read_partition(
    file: archive.Reader, header: dict[str, Any], fine: DiffusionSpace, coarse: CoarseMesh | None
) -> Partition:
    """Cut the fine mesh as the saved space did, and check that the same coarse cells result."""
    if header["coarse_mesh"] != (coarse is not None):
        having = "with" if header["coarse_mesh"] else "without"
        raise _mismatch(file, f"a space {having} a coarse mesh")
    if coarse is None:
        boxes = Boxes(*file.arrays(*(f"box_{name}" for name in Boxes._fields)))
        if boxes.cuts.shape[1] != fine.dim:
            raise _mismatch(file, "another fine mesh")
        partition = aggregate(fine, boxes)
    else:
        _check_coarse_mesh(file, coarse)
        if header["interpolation"] != MOMENTS:
            return nested_partition(fine, coarse)
        partition = aggregate(fine, coarse)
    (midpoints,) = file.arrays("midpoints")
    if not _same_points(midpoints, partition.midpoints, fine.diameter):
        raise _mismatch(file, "another fine mesh")
    return partition


def _check_coarse_mesh(file: archive.Reader, coarse: CoarseMesh) -> None:
    x, cells = file.arrays("vertices", "cells")
    if not (_same_points(x, coarse.x, coarse.diameter) and np.array_equal(cells, coarse.cells)):
        raise _mismatch(file, "another coarse mesh")


def _same_points(saved: np.ndarray, given: np.ndarray, diameter: float) -> bool:
    return saved.shape == given.shape and np.abs(saved - given).max() <= _SAME_POINT * diameter


def _read_mirror(file: archive.Reader, partition: Partition) -> sp.csr_array:
    (pairs,) = file.arrays("mirror")
    with file.reporting_damage():
        entries = np.ones(pairs.shape[1], dtype=bool), tuple(pairs)
        return ragged.added_up(entries, (partition.num_cells,) * 2)


def _cell_records(
    file: archive.Reader, header: dict[str, Any], kind: str, partition: Partition
) -> list[np.ndarray]:
    """Return the record of each own cell."""
    records = file.records(kind, header["parts"], partition.owner)
    with file.reporting_damage():
        return [records[cell] for cell in partition.own_cells.tolist()]


def _read_constraints(
    file: archive.Reader, header: dict[str, Any], matrices: CellMatrices
) -> Constraints:
    """Return the saved C and P. For I_H, P is the hat functions, which are not in the file."""

    def read(kind: str) -> list[np.ndarray]:
        return _cell_records(file, header, kind, matrices.partition)

    def by_dof(records: list[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(records, matrices.cells, strict=True)
        return [record.reshape(cell.size, -1) for record, cell in pairs]

    weights = by_dof(read("weights"))
    if header["interpolation"] != MOMENTS:
        hats = hat_lift(matrices)
        return Vertices(header["interpolation"], weights, hats.columns, hats)
    counts = [own.shape[1] for own in weights]
    rows = number_moments(matrices, counts)
    lift = moment_lift(matrices, rows, by_dof(read("lift")), read("lift_columns"))
    inner = list(map(_mask, counts, read("eliminated")))
    return Moments(MOMENTS, weights, rows, lift, inner, header["degree"])


def _mask(size: int, marked: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(size), marked)


def _read_basis(
    file: archive.Reader, header: dict[str, Any], constraints: Constraints, plan: Plan
) -> CorrectedBasis:
    """Condense the cells as they were, and add up the saved correctors."""
    matrices = constraints.matrices
    partition = matrices.partition
    sizes = [cell.size for cell in matrices.cells]
    keep = list(map(_mask, sizes, _cell_records(file, header, "kept", partition)))
    blocks = make_blocks(constraints, plan, keep=keep)

    # Equal patches share a corrector. It is saved under one of their cells, `solved_for`.
    solved_for, stale = file.arrays("corrector_of", "stale")
    values = file.records("corrector", header["parts"], partition.owner)
    halo = Halo(constraints, plan.patches, blocks, np.array(list(values), dtype=int))
    keys = [b"saved %d" % cell for cell in solved_for]
    solved = {}
    with file.reporting_damage():
        for cell, record in values.items():
            _, unknowns = halo.number(halo.members(halo.cells(cell)))
            record = (record if SCALAR.kind == "c" else record.real).astype(SCALAR)
            shape = matrices.roles, unknowns.size, len(ragged.row(constraints.lift.columns, cell))
            solved[keys[cell]] = Corrector(unknowns, record.reshape(shape))
    homes = dict(zip(keys, partition.owner[solved_for].tolist(), strict=True))
    return sum_correctors(constraints, plan, blocks, Correctors(keys, homes, solved, stale))
