"""The formats that are kept in HDF5. Only opening the file tells them apart."""

from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import h5py

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import damaged_as
from rulenmf.tables.formats.hdf5_parts import naming_filters, refuse_outside_data
from rulenmf.tables.formats.ten_x import matrix_groups
from rulenmf.tables.table import Table

# A format's name, a test of the file's top group, and its reader, which is imported only when needed.
LAYOUTS: tuple[tuple[str, Callable[[Any], object], str], ...] = (
    ("h5ad", lambda root: "obs" in root, "annotated_data:read_group"),
    ("loom", lambda root: isinstance(root.get("matrix"), h5py.Dataset), "loom:read_group"),
    ("biom", lambda root: "observation" in root and "sample" in root, "biom_hdf5:read_group"),
    ("10x", matrix_groups, "ten_x:read_group"),
)


def load(path: Path, options: ReadOptions, limits: Limits) -> Table:
    """The table, with `read_as["format"]` naming the layout that the file has."""
    with damaged_as("HDF5"), h5py.File(path, "r") as root:
        refuse_outside_data(root)
        for name, fits, reader in LAYOUTS:
            if fits(root):
                with naming_filters(root):
                    table: Table = resolve_name(f"{__package__}.{reader}")(root, options, limits)
                return table.noting(format=name)
    known = ", ".join(name for name, _, _ in LAYOUTS)
    raise InputError(f"The file is HDF5, but in none of these formats: {known}.", code="unknown_format")
