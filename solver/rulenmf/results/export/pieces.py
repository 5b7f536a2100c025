"""A file as a series of pieces, so that a large one is never held whole."""

from collections.abc import Iterable, Iterator
from io import BytesIO
from typing import IO, Any, TypeAlias

from numpy.lib import format as npy
from numpy.typing import NDArray
from pydantic_core import to_json

from rulenmf.core.measures import row_blocks

Pieces: TypeAlias = Iterable[bytes]

PIECE_BYTES = 2**20
PIECE_CELLS = 2**16  # Writing them holds Python's lock for a hundredth of a second.


def file_pieces(file: IO[bytes]) -> Iterator[bytes]:
    """From where it stands. The file is closed at the end."""
    with file:
        while piece := file.read(PIECE_BYTES):
            yield piece


def npy_pieces(array: NDArray[Any]) -> Iterator[bytes]:
    """What `numpy.save` writes."""
    layout = npy.header_data_from_array_1_0(array)
    npy.write_array_header_1_0(header := BytesIO(), layout)
    yield header.getvalue()
    cells = array.ravel(order="F" if layout["fortran_order"] else "C").data.cast("B")
    for at in range(0, len(cells), PIECE_BYTES):
        yield bytes(cells[at : at + PIECE_BYTES])


def json_pieces(values: NDArray[Any], fields: dict[str, Any]) -> Iterator[bytes]:
    """An object with these fields, and then `values` as a list of rows."""
    yield to_json(fields | {"values": []}).removesuffix(b"]}")
    for rows in row_blocks(values.shape, PIECE_CELLS):
        yield b"," * bool(rows.start) + to_json(values[rows].tolist())[1:-1]
    yield b"]}"
