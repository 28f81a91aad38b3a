"""An NPZ file that rank 0 reads and atomically writes, with MPI messages of a bounded size.

Beside whole arrays, the file holds "records": one array for each of some coarse cells. The records
of one kind and one rank are concatenated, and travel between the ranks and the file in batches.
"""

import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base import SignLODError, on_all_ranks, ragged
from dolfinx_signlod.base.parallel import exchange, without_size_limit

#: The largest message, in bytes. MPI fails at 2 GiB, and each message is copied on its way.
BATCH_SIZE = 2**24


class Records(NamedTuple):
    """This rank's records of one kind."""

    of_cells: Mapping[int, np.ndarray]
    dtype: np.dtype


@contextmanager
def _reporting(comm: MPI.Intracomm, problem: str, remedy: str) -> Iterator[None]:
    """Turn an error on any rank into a `SignLODError` on all, with a problem and a remedy."""
    with on_all_ranks(comm):
        try:
            yield
        except Exception as error:
            raise SignLODError(f"{problem} ({type(error).__name__}: {error}). {remedy}") from error


def write(
    comm: MPI.Intracomm,
    path: str | os.PathLike[str],
    shared: Mapping[str, np.ndarray],
    records: Mapping[str, Records],
) -> None:
    """Write the `shared` arrays of rank 0, and each rank's records under "<rank>/<kind>_..."."""
    writer = _Writer(comm, path)
    try:
        writer.open()
        for name, array in shared.items():
            writer.add(name, array)
        for rank in range(comm.size):
            for kind, own in records.items():
                writer.add_records(rank, kind, own)
        writer.finish()
    finally:
        writer.discard()


class _Writer:
    """Writes a hidden file beside the target, and renames it. All methods are collective."""

    def __init__(self, comm: MPI.Intracomm, path: str | os.PathLike[str]) -> None:
        self._comm = comm
        self._path = path
        self._is_root = comm.rank == 0
        self._open_files = ExitStack()

    def open(self) -> None:
        """Create the hidden file, with the permissions of the file that it will replace."""
        with self._reporting():
            if self._is_root:
                self._target = Path(self._path).resolve()
                name = f".{self._target.name}.{uuid.uuid4().hex[:8]}.tmp"
                self._temporary = self._target.with_name(name)
                self._archive = zipfile.ZipFile(self._temporary, "x")
                self._open_files.callback(self._temporary.unlink, missing_ok=True)
                self._open_files.enter_context(self._archive)
                if self._target.is_file():
                    self._copy_permissions()

    def _copy_permissions(self) -> None:
        with suppress(OSError, AttributeError):  # a user may not give a file to every group
            os.chown(self._temporary, -1, self._target.stat().st_gid)
        shutil.copymode(self._target, self._temporary)

    def add(self, name: str, array: np.ndarray) -> None:
        """Write one array of rank 0."""
        with self._reporting():
            if self._is_root:
                with self._archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def add_records(self, rank: int, kind: str, own: Records) -> None:
        """Write the records of one rank: their cells, their offsets, and their data in batches."""
        comm = self._comm
        cells = np.array(list(own.of_cells), dtype=np.int64)
        offsets = ragged.offsets([record.size for record in own.of_cells.values()])
        cells, offsets = without_size_limit(comm).bcast((cells, offsets), root=rank)
        self.add(f"{rank}/{kind}_cells", cells)
        self.add(f"{rank}/{kind}_offsets", offsets)

        size = int(offsets[-1])
        with self._reporting():
            if self._is_root:
                member = self._archive.open(f"{rank}/{kind}_data.npy", "w", force_zip64=True)
                self._open_files.enter_context(member)
                header = {"descr": own.dtype.str, "fortran_order": False, "shape": (size,)}
                np.lib.format.write_array_header_1_0(member, header)
        records = [record.ravel() for record in own.of_cells.values()]
        for start, end in _batches(size, own.dtype):
            outbox = [(0, _joined_range(records, offsets, start, end))] if comm.rank == rank else []
            received = exchange(comm, outbox)
            with self._reporting():
                for batch in received:
                    member.write(batch.astype(own.dtype, copy=False).data)
        with self._reporting():
            if self._is_root:
                member.close()

    def finish(self) -> None:
        """Flush the file to the disk, and only then put it in the target's place."""
        with self._reporting():
            if self._is_root:
                self._archive.close()
                with self._temporary.open("rb") as written:
                    os.fsync(written.fileno())
                self._temporary.replace(self._target)

    def discard(self) -> None:
        """Close what is open, and delete the hidden file if it is still there."""
        with suppress(OSError, ValueError):
            self._open_files.close()

    def _reporting(self) -> AbstractContextManager[None]:
        remedy = "Check that the folder exists and is writable. An earlier file there is unchanged."
        return _reporting(self._comm, f"Could not save to {self._path}", remedy)


def _batches(size: int, dtype: np.dtype) -> list[tuple[int, int]]:
    """Cut `size` entries into ranges (start, end) of at most `BATCH_SIZE` bytes."""
    step = BATCH_SIZE // dtype.itemsize
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def _overlapping(offsets: np.ndarray, start: int, end: int) -> range:
    """Return the records that may have entries from `start` to `end` of their concatenation."""
    return range(offsets.searchsorted(start, "right") - 1, offsets.searchsorted(end))


def _joined_range(
    records: list[np.ndarray], offsets: np.ndarray, start: int, end: int
) -> np.ndarray:
    """Return the entries from `start` to `end` of the concatenation of the records."""
    return np.concatenate(
        [
            records[i][max(0, start - offsets[i]) : end - offsets[i]]
            for i in _overlapping(offsets, start, end)
        ]
    )


class Reader:
    """Reads on rank 0. The checksums of the archive are verified, and all ranks learn of errors."""

    def __init__(self, comm: MPI.Intracomm, path: str | os.PathLike[str]) -> None:
        self._comm = comm
        self._is_root = comm.rank == 0
        self.path = path
        with on_all_ranks(comm):
            if self._is_root and not Path(path).is_file():
                raise SignLODError(
                    f"There is no file {path}. Give the path that was given to save."
                )
        with self.reporting_damage():
            if self._is_root:
                self._archive = zipfile.ZipFile(path)

    def reporting_damage(self) -> AbstractContextManager[None]:
        """Return a context in which any error is reported as a damaged file."""
        problem = f"{self.path} is truncated, damaged or not a saved LODSpace"
        return _reporting(self._comm, problem, "Build the space and save it again.")

    def arrays(self, *names: str) -> list[np.ndarray]:
        """Return whole arrays on all ranks."""
        arrays = []
        with self.reporting_damage():
            for name in names if self._is_root else ():
                with self._archive.open(f"{name}.npy") as member:
                    arrays.append(np.lib.format.read_array(member, allow_pickle=False))
                    member.read()  # the checksum is tested at the end
        return without_size_limit(self._comm).bcast(arrays)

    def records(self, kind: str, parts: int, owner: np.ndarray) -> dict[int, np.ndarray]:
        """Return the records of a kind by coarse cell, each flattened and on the cell's `owner`.

        `parts` is the number of ranks that wrote the file.
        """
        records = {}
        for part in range(parts):
            records.update(self._records_of_part(f"{part}/{kind}", owner))
        return records

    def _records_of_part(self, name: str, owner: np.ndarray) -> dict[int, np.ndarray]:
        """Read the records that one rank wrote, batch by batch, and send each to its owner."""
        comm = self._comm
        cells, offsets = self.arrays(f"{name}_cells", f"{name}_offsets")
        dtype = np.dtype(float)
        with self.reporting_damage():
            owners = owner[cells]
            if self._is_root:
                member = self._archive.open(f"{name}_data.npy")
                dtype = _read_header(member)
        dtype = comm.bcast(dtype)
        own = np.flatnonzero(owners == comm.rank).tolist()
        records = {i: np.empty(offsets[i + 1] - offsets[i], dtype) for i in own}

        for start, end in _batches(int(offsets[-1]), dtype):
            outbox = []
            with self.reporting_damage():
                if self._is_root:
                    size = end - start
                    batch = np.frombuffer(member.read(size * dtype.itemsize), dtype, size)
                    for i in _overlapping(offsets, start, end):
                        first = max(start, offsets[i])
                        piece = batch[first - start : offsets[i + 1] - start]
                        outbox.append((owners[i], (i, first - offsets[i], piece)))
            for i, position, piece in exchange(comm, outbox):
                records[i][position : position + len(piece)] = piece
        with self.reporting_damage():
            if self._is_root:
                with member:
                    member.read()  # the checksum is tested at the end
        return {int(cells[i]): record for i, record in records.items()}

    def close(self) -> None:
        """Close the file."""
        if self._is_root:
            self._archive.close()


def _read_header(member: IO[bytes]) -> np.dtype:
    """Move past the header of an NPY file, and return the type of its entries."""
    np.lib.format.read_magic(member)
    return np.lib.format.read_array_header_1_0(member)[2]
