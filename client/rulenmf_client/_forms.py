"""A request's multipart form. Every file in it can be rewound, so a repeat sends the same bytes."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO, TypeGuard
from zipfile import ZipFile, ZipInfo

from rulenmf_client.errors import InputError

_CLUTTER = re.compile(r"(?i)\.|readme|licen[cs]e|thumbs\.db|desktop\.ini")
_MAX_FILES = 5000
_MAX_PARTS = 50  # more files than this go as one zip file
_SAMPLE_TABLES = ("quant.sf", "quant.sf.gz", "abundance.tsv", "abundance.tsv.gz")  # Salmon's and kallisto's
_DIGEST_TYPE = "application/vnd.rulenmf.sha256"


class Form(ExitStack):
    """The parts of a form, as httpx takes them. Leaving the `with` block closes their files."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[tuple[str, tuple[str | None, IO[bytes] | bytes]]] = []
        self.table_fields: set[str] = set()  # whose files the service may hold already
        self._digests: dict[int, bytes] = {}

    def with_digests(self, fields: Collection[str]) -> list[tuple[str, Any]]:
        """The parts, with the SHA-256 of each file of these fields in place of its content."""
        parts: list[tuple[str, Any]] = list(self.parts)
        for at, (field, (name, content)) in enumerate(self.parts):
            if name is not None and field in fields:
                if at not in self._digests:
                    self._digests[at] = _sha256(content)
                parts[at] = field, (name, self._digests[at], _DIGEST_TYPE)
        return parts

    def add_values(self, values: Mapping[str, Any]) -> None:
        """Text goes as it is and the rest as JSON. None leaves an option at its default."""
        for field, value in values.items():
            if value is not None:
                text = value if isinstance(value, str) else to_json(field, value)
                self.add_bytes(field, text.encode(errors="replace"))

    def add_bytes(self, field: str, content: bytes, name: str | None = None) -> None:
        """With a `name` the part is a file; without one it is a plain value."""
        self.parts.append((field, (name, content)))

    @contextmanager
    def new_file(self, field: str, name: str) -> Iterator[IO[bytes]]:
        """A file to write into. It lies on disk, so that a large table is not held twice."""
        file = self.enter_context(TemporaryFile())  # noqa: SIM115
        yield file
        file.flush()  # httpx takes its length from the disk
        self.parts.append((field, (name, file)))

    def add_paths(self, field: str, paths: Iterable[Path], name: str | None = None) -> None:
        """Files from disk, under their own names unless `name` is given."""
        self.parts += [(field, (name or own, file)) for own, file in self.enter_context(open_files(paths))]


def _sha256(content: Any) -> bytes:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest().encode()
    content.seek(0)
    return hashlib.file_digest(content, "sha256").hexdigest().encode()


def is_path(value: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(value, str | os.PathLike)


@contextmanager
def open_files(paths: Iterable[str | os.PathLike[str]]) -> Iterator[list[tuple[str, BinaryIO]]]:
    """The name and the open file of all that the client would send for these paths.

    A folder, such as 10x's, stands for the files in it, and a Zarr store becomes one zip file. Every file can
    be rewound, even a pipe. Files of one name, such as each sample's quant.sf, are named with their folders.
    Raises `InputError` for a path that cannot be read.
    """
    with ExitStack() as opened:
        files = [file for path in paths for file in _files_of(Path(path))]
        named = list(zip(map(_printable, _names(files)), files, strict=True))
        if len(files) > _MAX_PARTS:
            with _readable():
                archive = _zipped(named, opened)
            yield [("samples.zip", archive)]
        else:
            yield [(name, _open_rewindable(file, opened)) for name, file in named]


def _names(files: list[Path]) -> list[str]:
    paths = [Path(os.path.normpath(file.absolute())) for file in files]
    names = [path.name for path in paths]
    if len(set(names)) == len(set(paths)) and set(names).isdisjoint(_SAMPLE_TABLES):
        return names
    top = os.path.commonpath([path.parent.parent for path in paths])
    return [path.relative_to(top).as_posix() for path in paths]


def _files_of(path: Path) -> list[Path]:
    if not path.is_dir() or any((path / name).exists() for name in (".zgroup", "zarr.json")):
        return [path]
    files = sorted(each for each in path.glob("*") if each.is_file() and not _CLUTTER.match(each.name))
    tables = (each for name in _SAMPLE_TABLES for place in ("", "*/") for each in path.glob(place + name))
    files = sorted(tables) or files
    if not 0 < len(files) <= _MAX_FILES:
        raise InputError(
            f"The folder {str(path)!r} contains {len(files):,} files. Give the table's own file, or a folder "
            "with one matrix and the files that name its rows and columns, or with a file for each sample."
        )
    return files


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"Cannot read the file {str(error.filename)[:200]!r}: {error.strerror}."
        raise InputError(message, code="unreadable_file") from None


def _open_rewindable(path: Path, opened: ExitStack) -> BinaryIO:
    """A pipe, as from the shell's `<(…)`, is copied to a temporary file."""
    with _readable():
        if path.is_dir():
            members = sorted(filter(Path.is_file, path.rglob("*")))
            return _zipped([(each.relative_to(path).as_posix(), each) for each in members], opened)
        file = opened.enter_context(path.open("rb"))
    if file.seekable():
        return file
    copy = opened.enter_context(TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def _zipped(members: Iterable[tuple[str, Path]], opened: ExitStack) -> BinaryIO:
    """Zip a folder without timestamps, so that the same content gives the same digest."""
    file = opened.enter_context(TemporaryFile())  # noqa: SIM115
    with ZipFile(file, "w") as archive:
        for name, path in members:
            entry = ZipInfo(name)
            entry.file_size = path.stat().st_size
            with path.open("rb") as source, archive.open(entry, "w") as target:
                shutil.copyfileobj(source, target)
    file.seek(0)
    return file


def _printable(name: str) -> str:
    return "".join(each if each.isprintable() else "_" for each in name)


def to_json(field: str, value: Any) -> str:
    """Raises `InputError`, naming `field`, for a value that JSON cannot hold."""
    try:
        return json.dumps(_plain(value))
    except TypeError as error:
        raise InputError(f"In {field!r}: {error}.", field=field) from None


def _plain(value: Any) -> Any:
    """Convert a NumPy, pandas or pydantic value for JSON."""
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
