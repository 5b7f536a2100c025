"""Reading the parts of an HDF5 file within the limits."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from math import prod
from typing import Any

import h5py
import numpy as np

from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.tables.parsing.names import label

_FILTERS = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "zstd",
    32026: "Blosc2",
}


def refuse_outside_data(root: Any) -> None:
    """Refuse whatever would make HDF5 open another file."""
    links: list[tuple[bytes, int]] = []
    root.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
    _refuse_links(root, links)


def refuse_outside(root: Any, paths: Sequence[str]) -> None:
    """As `refuse_outside_data`, but only on the way to these arrays, which is quicker."""
    names = (name.encode() for path in paths for name in accumulate(path.split("/"), "{}/{}".format))
    _refuse_links(root, ((name, root.id.links.get_info(name).type) for name in dict.fromkeys(names)))


def _refuse_links(root: Any, links: Iterable[tuple[bytes, int]]) -> None:
    """A group must come before what it holds."""
    for name, kind in links:
        if kind != h5py.h5l.TYPE_HARD:
            raise InputError(f"{quoted(label(name))} is a link, which is not followed. Save it in one file.")
        if isinstance(item := root[name], h5py.Dataset) and (item.external or item.is_virtual):
            raise InputError(f"{quoted(label(name))} is stored in another file. Save it in one file.")


@contextmanager
def naming_filters(root: Any) -> Iterator[None]:
    """Where reading fails because HDF5 lacks the plugin for a compression, say so."""
    try:
        yield
    except OSError:
        root.visititems(_refuse_absent_filter)
        raise


def _refuse_absent_filter(name: str, item: Any) -> None:
    settings = item.id.get_create_plist() if isinstance(item, h5py.Dataset) else None
    for code in (settings.get_filter(at)[0] for at in range(settings.get_nfilters())) if settings else ():
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{quoted(name)} is compressed with {_FILTERS.get(code, 'a plugin')} (HDF5 filter {code}), "
                "which is not read. Save the file again with gzip: write_h5ad(path, compression='gzip').",
                code="unknown_format",
            )


def check_stored(limits: Limits, *parts: Any) -> None:
    """Check the size that these arrays or groups declare, in HDF5 or in Zarr, before they are read."""
    pending, size, seen = list(parts), 0, set()
    while pending:
        part = pending.pop()
        if hasattr(part, "dtype"):
            size += prod(part.shape or ()) * max(part.dtype.itemsize, 4) + prod(part.chunks or ())
        elif (identity := getattr(part, "id", part.name)) not in seen:  # hard links can form a cycle
            seen.add(identity)
            pending += [part[name] for name in part]
    limits.check("max_unpacked_bytes", size, "the size after decompression")


def texts(dataset: Any) -> list[str]:
    """A vector as text, with "" for NaN. Each row of a matrix, such as a lineage, is joined by `; `."""
    values = dataset[()]
    if values.ndim == 2:
        return ["; ".join(filter(None, map(label, row))) for row in values]
    if values.dtype == np.float32:
        values = values.astype(str).astype(np.float64)  # 0.1, not 0.10000000149
    return ["" if value != value else label(value) for value in values.tolist()]


def vectors(group: Any) -> dict[str, list[str]]:
    """Each plain vector in the group, as text. Embeddings and records are skipped."""
    datasets = ((label(name), part) for name, part in group.items() if isinstance(part, h5py.Dataset))
    return {name: texts(part) for name, part in datasets if part.ndim == 1 and not part.dtype.names}
