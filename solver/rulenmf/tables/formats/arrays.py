"""NumPy's npy and npz, and SciPy's sparse npz. Nothing is unpickled."""

import re
from math import prod
from typing import IO, Any, BinaryIO
from zipfile import ZipFile

import numpy as np
import pandas as pd
from numpy.lib import format as npy
from scipy import sparse

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import as_matrix, check_dimensions, check_shape, damaged_as
from rulenmf.tables.layout.frames import table_from_frame
from rulenmf.tables.parsing.names import default_names
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.archives import check_zip

_MAX_HEADER_BYTES = 2**22  # NumPy's own limit allows only some 400 named fields


def bare_table(data: Any, limits: Limits) -> Table:
    """A matrix as a table whose columns are x0, x1, …."""
    numbers = as_matrix(data, limits)
    return Table(default_names(numbers.shape[1]), numbers)


def read_npy(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """A matrix, or an array of records with a column for each field."""
    with damaged_as("npy"):
        array = _load(file, file.seek(0, 2), limits)
    return _table(array, options, limits)


def is_npz(names: list[str]) -> bool:
    """Whether a zip file with these members holds only NumPy arrays."""
    return bool(names) and all(name.endswith(".npy") for name in names)


def read_npz(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """SciPy's sparse matrix, the only 2-D array, or the array that `layer` names."""
    with damaged_as("npz"), ZipFile(file) as archive:
        check_zip(archive, limits)
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        shapes = {name: _header(archive.open(one), one.file_size)[0] for name, one in members.items()}
        if {"format", "shape", "data"} <= set(members):
            if shapes["shape"] != (2,):
                raise InputError("The sparse array does not have 2 dimensions.")
            n_rows, n_columns = npy.read_array(archive.open(members["shape"])).tolist()
            check_shape(limits, n_rows, n_columns, prod(shapes["data"]))
            file.seek(0)
            return bare_table(sparse.load_npz(file), limits)
        matrices = [name for name, shape in shapes.items() if len(shape) == 2] or list(shapes)
        name = options.layer or (matrices[0] if len(matrices) == 1 else None)
        if name is None or name not in members:
            asked = f"has no array {quoted(name)}" if name else "holds several arrays"
            raise InputError(f"The file {asked}. Set `layer` to one of {listed(matrices)}.", field="layer")
        array = _load(archive.open(members[name]), members[name].file_size, limits)
    return _table(array, options, limits).noting(layer=name)


def _header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    file.seek(0)
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file, max_header_size=_MAX_HEADER_BYTES)
    if dtype.hasobject:
        raise InputError("The array holds pickled Python objects, which are never loaded. Save it as floats.")
    if prod(shape) * max(1, dtype.itemsize) > size - file.tell():
        raise InputError(f"The array declares the shape {shape}, but the file is too short to hold it.")
    return shape, dtype


def _load(file: IO[bytes], size: int, limits: Limits) -> Any:
    shape, dtype = _header(file, size)
    shape = (*shape, len(dtype.names)) if dtype.names else shape
    check_dimensions(shape)
    check_shape(limits, shape[0], shape[1])
    file.seek(0)
    return npy.read_array(file, allow_pickle=False, max_header_size=_MAX_HEADER_BYTES)


def _table(array: Any, options: ReadOptions, limits: Limits) -> Table:
    if not array.dtype.names:
        return bare_table(array, limits)
    with damaged_as("a table of records"):
        frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    # The client sends a DataFrame's index as the fields `__index_0__NAME`, `__index_1__NAME`, ….
    if levels := [name for name in frame if re.match(r"__index_\d+__", name)]:
        frame = frame.set_index(levels).rename_axis([name.split("__", 2)[2] or None for name in levels])
    return table_from_frame(frame, options, limits)
