"""A request's multipart form. Every file in it can be rewound, so a repeat sends the same bytes."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, TypeGuard

from rulenmf_client.errors import InputError

_CLUTTER = re.compile(r"(?i)\.|readme|licen[cs]e|thumbs\.db|desktop\.ini")
_MAX_FILES = 20


class Form(ExitStack):
    """Leaving it closes its files."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[tuple[str, tuple[str | None, IO[bytes] | bytes]]] = []

    def add_values(self, values: Mapping[str, Any]) -> None:
        """Text goes as it is and the rest as JSON. None leaves an option at its default."""
        for field, value in values.items():
            if value is not None:
                text = value if isinstance(value, str) else to_json(field, value)
                self.add_bytes(field, text.encode(errors="replace"))

    def add_bytes(self, field: str, content: bytes, name: str | None = None) -> None:
        self.parts.append((field, (name, content)))

    @contextmanager
    def new_file(self, field: str, name: str) -> Iterator[IO[bytes]]:
        """A file to write into. It lies on disk, so that a large table is not held twice."""
        file = self.enter_context(TemporaryFile())  # noqa: SIM115
        yield file
        file.flush()  # httpx takes its length from the disk
        self.parts.append((field, (name, file)))

    def add_path(self, field: str, path: Path, name: str | None = None) -> None:
        self.parts.append((field, (name or printable_name(path), open_rewindable(path, self))))


def is_path(value: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(value, str | os.PathLike)


def files_of(path: Path) -> list[Path]:
    """The file itself, or those in a folder such as 10x's."""
    if not path.is_dir():
        return [path]
    files = sorted(each for each in path.glob("*") if each.is_file() and not _CLUTTER.match(each.name))
    if not 0 < len(files) <= _MAX_FILES:
        raise InputError(
            f"The folder {str(path)!r} holds {len(files):,} files to read. Give a table's file, or a folder "
            "with one matrix and its name files."
        )
    return files


def open_rewindable(path: Path, opened: ExitStack) -> IO[bytes]:
    """A pipe, as from the shell's `<(…)`, is copied to a temporary file."""
    try:
        file = opened.enter_context(path.open("rb"))
    except OSError as error:
        raise InputError(f"Cannot read the file {str(path)[:200]!r}: {error.strerror}.") from None
    if file.seekable():
        return file
    copy = opened.enter_context(TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def printable_name(path: Path) -> str:
    return "".join(each if each.isprintable() else "_" for each in path.name)


def to_json(field: str, value: Any) -> str:
    try:
        return json.dumps(_plain(value))
    except TypeError as error:
        raise InputError(f"In {field!r}: {error}.") from None


def _plain(value: Any) -> Any:
    """NumPy's, pandas' and pydantic's values as Python's."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=str)
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json", exclude_unset=True)
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    return value.tolist() if hasattr(value, "tolist") else value
