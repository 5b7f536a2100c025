"""Arrays and large documents, in chunks (a Postgres value holds at most 1 GB) under a checksum."""

import hashlib
import io
import json
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast
from uuid import UUID, uuid4

import numpy as np
import psycopg
from numpy.lib import format as npy
from numpy.typing import NDArray
from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from rulenmf_store.disk import require_space
from rulenmf_store.errors import DamagedError, NotFoundError
from rulenmf_store.models import Blob, Chunk, Dataset, DatasetBlob, Job

CHUNK_BYTES = 4 * 2**20
_NPY_HEADER_BYTES = 4096


class Blobs:
    """The named files of one dataset or job. Writing raises DiskFullError before it would fill `disk`.

    A file that another dataset of the same owner holds is shared, not written again. `admit` is told the size
    of each file that is about to be written, and may raise.
    """

    def __init__(
        self,
        session: Session,
        holder: Dataset | Job,
        disk: Path | None = None,
        admit: Callable[[int], None] = lambda _: None,
    ) -> None:
        self._session, self._holder, self._disk, self._admit = session, holder, disk, admit

    def put_json(self, name: str, document: Any) -> None:
        """Store a JSON document. NaN and infinities raise ValueError."""
        self._put(f"{name}.json", memoryview(json.dumps(document, allow_nan=False).encode()))

    def get_json(self, name: str) -> Any:
        """Load a JSON document. Raises NotFoundError, or DamagedError if its checksum fails."""
        return json.loads(self._get(f"{name}.json").tobytes())

    def put_array(self, name: str, array: NDArray[Any]) -> None:
        """Store an array, without copying it whole."""
        self._put(f"{name}.npy", *_as_npy(array))

    def get_array(self, name: str) -> NDArray[Any]:
        """Load an array in its stored shape, type and memory order. Raises as `get_json` does."""
        return _first_array(self._get(f"{name}.npy"))[0]

    def get_rows(self, name: str, rows: slice) -> NDArray[Any]:
        """`get_array(name)[rows]`, without holding the other rows. `rows` has no step."""
        blob = self._find(f"{name}.npy")
        header = self._session.scalar(select(Chunk.data).where(Chunk.blob_id == blob.id, Chunk.position == 0))
        try:
            shape, fortran_order, dtype, offset = _layout(header or b"")
            start, stop, _ = rows.indices(shape[0])
        except Exception:  # the checksum will say that it is damaged
            return self.get_array(name)[rows]
        row_bytes, count = dtype.itemsize * math.prod(shape[1:]), max(stop - start, 0)
        if fortran_order or offset + shape[0] * row_bytes != blob.size:
            return self.get_array(name)[rows]
        first = offset + start * row_bytes
        return (
            _window(self._chunks(blob), first, first + count * row_bytes)
            .view(dtype)
            .reshape(count, *shape[1:])
        )

    def put_arrays(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Store several arrays in one blob, as consecutive .npy files. The first holds their keys."""
        parts = [part for array in (np.array(list(arrays), str), *arrays.values()) for part in _as_npy(array)]
        is_small = sum(map(len, parts)) <= CHUNK_BYTES
        self._put(name, *([memoryview(b"".join(parts))] if is_small else parts))

    def get_arrays(self, name: str) -> dict[str, NDArray[Any]]:
        """Load what `put_arrays` stored, as independent arrays. Raises as `get_json` does."""
        arrays, (keys, rest) = {}, _first_array(self._get(name))
        for key in keys.tolist():
            array, rest = _first_array(rest)
            arrays[key] = array.copy("K")
        return arrays

    def _put(self, name: str, *parts: memoryview) -> None:
        digest = hashlib.sha256()
        for part in parts:
            digest.update(part)
        sha256 = digest.digest()
        if isinstance(self._holder, Job):
            self._write(name, sha256, parts, self._holder.id)
        else:
            blob_id = self._owners_copy(name, sha256) or self._write(name, sha256, parts, None)
            self._session.execute(insert(DatasetBlob).values(dataset_id=self._holder.id, blob_id=blob_id))

    def _write(self, name: str, sha256: bytes, parts: Sequence[memoryview], job_id: UUID | None) -> UUID:
        blob_id, size = uuid4(), sum(map(len, parts))
        self._admit(size)
        blob = insert(Blob).values(id=blob_id, job_id=job_id, name=name, size=size, sha256=sha256)
        self._session.execute(blob)
        pieces = (part[at : at + CHUNK_BYTES] for part in parts for at in range(0, len(part), CHUNK_BYTES))
        for position, piece in enumerate(pieces):
            require_space(self._session, self._disk)  # others may be writing too
            self._session.execute(insert(Chunk).values(blob_id=blob_id, position=position, data=piece))
        return blob_id

    def _owners_copy(self, name: str, sha256: bytes) -> UUID | None:
        """Locked against deletion. It is checked first, so that uploading a file again mends damage."""
        holders = select(DatasetBlob).join(Dataset).where(Dataset.owner == self._holder.owner)
        query = select(Blob).where(Blob.job_id.is_(None), Blob.sha256 == sha256, Blob.name == name)
        query = query.where(holders.where(DatasetBlob.blob_id == Blob.id).exists())
        locked = query.with_for_update(read=True, key_share=True, skip_locked=True)
        for blob in self._session.scalars(locked).all():
            with suppress(DamagedError):
                deque(self._chunks(blob), maxlen=0)
                return blob.id
        return None

    def _get(self, name: str) -> NDArray[np.uint8]:
        blob = self._find(name)
        return _window(self._chunks(blob), 0, blob.size)

    def _find(self, name: str) -> Blob:
        query = select(Blob).where(Blob.name == name)
        if isinstance(self._holder, Job):
            query = query.where(Blob.job_id == self._holder.id)
        else:
            query = query.join(DatasetBlob).where(DatasetBlob.dataset_id == self._holder.id)
        if (blob := self._session.scalars(query).one_or_none()) is None:
            raise NotFoundError(f"There is no {self._place(name)}.")
        return blob

    def _place(self, name: str) -> str:
        return f"{name} of {self._holder.noun} {self._holder.id}"

    def _chunks(self, blob: Blob) -> Iterator[bytes]:
        """Yield a blob's chunks, then raise DamagedError if the checksum fails."""
        digest = hashlib.sha256()
        # The driver's binary cursor is several times faster than the text protocol for large values.
        driver = cast(psycopg.Connection[Any], self._session.connection().connection.driver_connection)
        with driver.cursor(binary=True) as cursor:
            chunk = "SELECT data FROM chunks WHERE blob_id = %s ORDER BY position"
            for (data,) in cursor.stream(chunk, [blob.id]):
                digest.update(data)
                yield data
        if digest.digest() != blob.sha256:
            place = self._place(blob.name)
            raise DamagedError(
                f"The stored {place} is damaged (wrong checksum). Ask the admin to restore it."
            )


def _window(chunks: Iterator[bytes], start: int, stop: int) -> NDArray[np.uint8]:
    """A byte range of the blob. All chunks are read, to verify the checksum."""
    content, at = np.zeros(stop - start, np.uint8), 0
    for chunk in chunks:
        part = np.frombuffer(chunk, np.uint8)[max(start - at, 0) : max(stop - at, 0)]
        content[max(at - start, 0) :][: len(part)] = part
        at += len(chunk)
    return content


def _as_npy(array: NDArray[Any]) -> tuple[memoryview, memoryview]:
    header = io.BytesIO()
    layout = npy.header_data_from_array_1_0(array)
    npy.write_array_header_1_0(header, layout)
    cells = array.ravel(order="F" if layout["fortran_order"] else "C")
    return header.getbuffer(), cells.view(np.uint8).data  # the view refuses an array of objects


def _first_array(content: NDArray[np.uint8]) -> tuple[NDArray[Any], NDArray[np.uint8]]:
    """The .npy file that `content` starts with, and what follows it."""
    shape, fortran_order, dtype, offset = _layout(content[:_NPY_HEADER_BYTES].tobytes())
    cells = np.frombuffer(content, dtype, count=math.prod(shape), offset=offset)
    return cells.reshape(shape, order="F" if fortran_order else "C"), content[offset + cells.nbytes :]


def _layout(start: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """Parse a .npy header: the shape, Fortran order, dtype and offset of the data."""
    npy.read_magic(header := io.BytesIO(start))
    return *npy.read_array_header_1_0(header), header.tell()
