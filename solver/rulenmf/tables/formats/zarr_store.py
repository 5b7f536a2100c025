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
from rulenmf.tables.checks import damaged_as
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.archives import check_zip, is_zarr_group

# A store names the codecs that decode it, and one of them, `pickle`, would run code from the file.
_CODECS = {
    *("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "crc32c", "shuffle", "delta"),
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8", "vlen-bytes"),
}


def load(path: Path, options: ReadOptions, limits: Limits) -> Table:
    """The zip file may hold the store at its top, or inside a folder."""
    from rulenmf.tables.formats.annotated_data import read_group  # anndata is slow to import

    with damaged_as("Zarr"):
        with ZipFile(path) as archive:
            check_zip(archive, limits)
            for member in archive.infolist():
                if is_metadata(member.filename):
                    check_codecs(member.filename, json.loads(archive.read(member)))
            top = top_group(archive)
        with zarr.storage.ZipStore(path, mode="r") as store:
            # Consolidated metadata would stand in for the files that were checked.
            root = zarr.open_group(store, path=top, mode="r", use_consolidated=False)
            return read_group(root, options, limits)


def top_group(archive: ZipFile) -> str:
    """The folder in a zip file that holds the store."""
    return min(filter(is_zarr_group, archive.namelist()), key=lambda name: name.count("/")).rpartition("/")[0]


def is_metadata(name: str) -> bool:
    """Whether a file of this name can name codecs."""
    return name.rpartition("/")[2] in (".zarray", "zarr.json")


def check_codecs(name: str, metadata: Any) -> None:
    """Refuse a codec that is not known to be harmless."""
    for codec in set(_codecs(metadata)) - _CODECS:
        raise InputError(
            f"{quoted(name)} is stored with {quoted(codec)}, which is not read. Save the data again with "
            "anndata's default settings."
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
