"""Arrays and large documents, in chunks (a Postgres value holds at most 1 GB) under a checksum."""

import hashlib
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast
from uuid import uuid4

import numpy as np
import psycopg
from numpy.lib import format as npy
from numpy.typing import NDArray
from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from rulenmf_store.disk import require_space
from rulenmf_store.errors import DamagedError, NotFoundError
from rulenmf_store.models import Blob, Chunk, Dataset, Job

CHUNK_BYTES = 4 * 2**20
_NPY_HEADER_BYTES = 4096


class Blobs:
    """The named files of one dataset or job. Writing raises DiskFullError before it would fill `disk`."""

    def __init__(self, session: Session, holder: Dataset | Job, disk: Path | None = None) -> None:
        self._session, self._holder, self._disk = session, holder, disk
        self._column = Blob.job_id if isinstance(holder, Job) else Blob.dataset_id

    def put_json(self, name: str, document: Any) -> None:
        """NaN and infinities raise ValueError."""
        self._put(f"{name}.json", memoryview(json.dumps(document, allow_nan=False).encode()))

    def get_json(self, name: str) -> Any:
        """Raises NotFoundError if there is none of that name, and DamagedError if its checksum fails."""
        return json.loads(self._get(f"{name}.json").tobytes())

    def put_array(self, name: str, array: NDArray[Any]) -> None:
        """Written straight from the array's memory, so a large one is never copied whole."""
        self._put(f"{name}.npy", *_as_npy(array))

    def get_array(self, name: str) -> NDArray[Any]:
        """With the shape, type and memory order that it was stored in. Raises as `get_json` does."""
        return _first_array(self._get(f"{name}.npy"))[0]

    def put_arrays(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Under this very name, as one .npy file after another. The first holds their keys."""
        parts = [part for array in (np.array(list(arrays), str), *arrays.values()) for part in _as_npy(array)]
        is_small = sum(map(len, parts)) <= CHUNK_BYTES
        self._put(name, *([memoryview(b"".join(parts))] if is_small else parts))

    def get_arrays(self, name: str) -> dict[str, NDArray[Any]]:
        """Each in memory of its own. Raises as `get_json` does."""
        arrays, (keys, rest) = {}, _first_array(self._get(name))
        for key in keys.tolist():
            array, rest = _first_array(rest)
            arrays[key] = array.copy("K")
        return arrays

    def _put(self, name: str, *parts: memoryview) -> None:
        blob_id, digest = uuid4(), hashlib.sha256()
        for part in parts:
            digest.update(part)
        blob = {"id": blob_id, "name": name, "size": sum(map(len, parts)), "sha256": digest.digest()}
        self._session.execute(insert(Blob).values({**blob, self._column.key: self._holder.id}))
        pieces = (part[at : at + CHUNK_BYTES] for part in parts for at in range(0, len(part), CHUNK_BYTES))
        for position, piece in enumerate(pieces):
            require_space(self._session, self._disk)  # others may be writing too
            self._session.execute(insert(Chunk).values(blob_id=blob_id, position=position, data=piece))

    def _get(self, name: str) -> NDArray[np.uint8]:
        place = f"{name} of {self._holder.noun} {self._holder.id}"
        query = select(Blob).where(self._column == self._holder.id, Blob.name == name)
        blob = self._session.scalars(query).one_or_none()
        if blob is None:
            raise NotFoundError(f"There is no {place}.")
        content, filled = np.zeros(blob.size, np.uint8), 0
        # The driver's binary cursor is several times faster than the text protocol for large values.
        driver = cast(psycopg.Connection[Any], self._session.connection().connection.driver_connection)
        with driver.cursor(binary=True) as cursor:
            chunk = "SELECT data FROM chunks WHERE blob_id = %s ORDER BY position"
            for (data,) in cursor.stream(chunk, [blob.id]):
                room = content[filled : filled + len(data)]
                room[:] = np.frombuffer(data, np.uint8)[: len(room)]
                filled += len(data)
        if filled != blob.size or hashlib.sha256(content.data).digest() != blob.sha256:
            raise DamagedError(
                f"The stored {place} is damaged (wrong checksum). Ask the admin to restore it."
            )
        return content


def _as_npy(array: NDArray[Any]) -> tuple[memoryview, memoryview]:
    header = io.BytesIO()
    layout = npy.header_data_from_array_1_0(array)
    npy.write_array_header_1_0(header, layout)
    cells = array.ravel(order="F" if layout["fortran_order"] else "C")
    return header.getbuffer(), cells.view(np.uint8).data  # the view refuses an array of objects


def _first_array(content: NDArray[np.uint8]) -> tuple[NDArray[Any], NDArray[np.uint8]]:
    """The .npy file that `content` starts with, and what follows it."""
    header = io.BytesIO(content[:_NPY_HEADER_BYTES].tobytes())
    npy.read_magic(header)
    shape, fortran_order, dtype = npy.read_array_header_1_0(header)
    cells = np.frombuffer(content, dtype, count=math.prod(shape), offset=header.tell())
    return cells.reshape(shape, order="F" if fortran_order else "C"), content[header.tell() + cells.nbytes :]
