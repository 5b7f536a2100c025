"""A Zarr store that can reach only the files of one reference: a folder's, or a zip file's members."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import IO, Any
from zipfile import ZipFile

import zarr
from zarr.abc.store import Store

from rulenmf.tables.formats.zarr_store import check_codecs, is_metadata, top_group
from rulenmf.tables.storage.reference import Reference
from rulenmf.tables.unpacking.archives import check_compression


@contextmanager
def opened_group(reference: Reference) -> Iterator[Any]:
    """The store's top group. Consolidated metadata would stand in for the files that are checked."""
    if reference.is_folder:
        store = _Files(reference.members(), reference.open)
        yield zarr.open_group(store, mode="r", use_consolidated=False)
        return
    with reference.open() as file, ZipFile(file) as archive:
        check_compression(archive)
        store = _Files({name for name in archive.namelist() if not name.endswith("/")}, archive.open)
        yield zarr.open_group(store, path=top_group(archive), mode="r", use_consolidated=False)


class _Files(Store):  # type: ignore[misc]
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, names: Collection[str], opener: Callable[[str], AbstractContextManager[IO[bytes]]]):
        super().__init__(read_only=True)
        self.names, self.opener = names, opener

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key not in self.names:
            return None
        return prototype.buffer.from_bytes(await asyncio.to_thread(self._read, key, byte_range))

    def _read(self, key: str, wanted: Any) -> bytes:
        with self.opener(key) as file:
            if hasattr(wanted, "suffix"):
                file.seek(max(0, file.seek(0, 2) - wanted.suffix))
            else:
                file.seek(getattr(wanted, "start", getattr(wanted, "offset", 0)))
            content = file.read(wanted.end - wanted.start if hasattr(wanted, "end") else -1)
        if is_metadata(key):
            check_codecs(key, json.loads(content))
        return content

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, wanted) for key, wanted in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self.names

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in self.names:
            if name.startswith(prefix):
                yield name

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        inside = {name[len(folder) :].partition("/")[0] async for name in self.list_prefix(folder)}
        for name in sorted(inside):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
