"""AnnData in Zarr, version 2 or 3. The store arrives as a zip file, and is read without unpacking it."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import zarr

from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.archives import check_zip, is_zarr_group
from rulenmf.tables.checks import damaged_as
from rulenmf.tables.formats.annotated_data import read_group
from rulenmf.tables.table import Table

# A store names the codecs that decode it, and one of them, `pickle`, would run code from the file.
_CODECS = {
    *("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "crc32c", "shuffle", "delta"),
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8", "vlen-bytes"),
}


def load(path: Path, options: ReadOptions, limits: Limits) -> Table:
    """The zip file may hold the store at its top, or inside a folder."""
    with damaged_as("Zarr"):
        with ZipFile(path) as archive:
            check_zip(archive, limits)
            _check_codecs(archive)
            top = min(filter(is_zarr_group, archive.namelist()), key=lambda name: name.count("/"))
        with zarr.storage.ZipStore(path, mode="r") as store:
            # Consolidated metadata would stand in for the files that were checked.
            root = zarr.open_group(store, path=top.rpartition("/")[0], mode="r", use_consolidated=False)
            return read_group(root, options, limits)


def _check_codecs(archive: ZipFile) -> None:
    for member in archive.infolist():
        if member.filename.rpartition("/")[2] in (".zarray", "zarr.json"):
            for codec in set(_codecs(json.loads(archive.read(member)))) - _CODECS:
                raise InputError(
                    f"{quoted(member.filename)} is stored with {quoted(codec)}, which is not read. Save the "
                    "data again with anndata's default settings."
                )


def _codecs(node: Any) -> Iterator[str]:
    """The codecs that an array's metadata name, at any depth."""
    if not isinstance(node, dict):
        return
    for key in ("compressor", "filters", "codecs", "index_codecs"):
        for codec in filter(None, node[key] if isinstance(node.get(key), list) else [node.get(key)]):
            if not isinstance(codec, dict):
                yield str(codec)
                continue
            for part in (codec, codec.get("configuration") or {}):
                yield from (
                    str(part[name]).removeprefix("numcodecs.") for name in ("id", "name") if name in part
                )
                yield from _codecs(part)
    if isinstance(node.get("consolidated_metadata"), dict):
        for child in node["consolidated_metadata"].get("metadata", {}).values():
            yield from _codecs(child)
