"""A file, or a Zarr folder, as it was when it was first opened. No link is ever followed on the way to it."""

import errno
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import PurePosixPath
from typing import BinaryIO, NamedTuple

from rulenmf.errors import InputError, quoted
from rulenmf.tables.unpacking.archives import is_zarr

MAX_MEMBERS = 2_000_000
MAX_DEPTH = 30
_SAMPLE_BYTES = 2**14
_NOT_PLAIN = "it is, or lies behind, a link or a special file"

Stamp = tuple[int, int]  # size and time of change, on which all machines of a shared file system agree


class Reference(NamedTuple):
    """`path` is absolute and has no links. Every read checks that the content still has the `fingerprint`."""

    path: str
    fingerprint: str
    is_folder: bool
    size: int

    @classmethod
    def to(cls, path: str) -> "Reference":
        """What is at this resolved path now."""
        try:
            with _descriptor(path) as found:
                if stat.S_ISDIR(os.fstat(found).st_mode):
                    members = _listing(found)
                    size = sum(size for size, _ in members.values())
                    return cls(path, _digest(sorted(members.items())), True, size)
                return cls(path, _file_fingerprint(found), False, os.fstat(found).st_size)
        except OSError as error:
            message = f"Cannot open {quoted(path, 300)}: {error.strerror}."
            raise InputError(message, field="path", code="unreadable_file") from None

    def check(self) -> None:
        """Refuse a file that is no longer what it was."""
        with self._unchanged(), _descriptor(self.path) as found:
            if self.is_folder:
                self._expect(_digest(sorted(_listing(found).items())) == self.fingerprint)
            else:
                self._expect(_file_fingerprint(found) == self.fingerprint)

    def members(self) -> dict[str, Stamp]:
        """A folder's files, by their paths within it."""
        return _members(self)

    @contextmanager
    def open(self, member: str = "") -> Iterator[BinaryIO]:
        """The file, or one of the folder's. A change during the read outranks any error that it caused."""
        with self._unchanged():
            file = open(f"{self.path}/{member}", "rb", opener=lambda path, _: _open(path))  # noqa: SIM115
        with file:
            before = _stamp(os.fstat(file.fileno()))
            if self.is_folder:
                self._expect(before == self.members()[member])
            else:
                self._expect(_file_fingerprint(file.fileno()) == self.fingerprint)
            try:
                yield file
            finally:
                with self._unchanged():
                    self._expect(_stamp(os.fstat(file.fileno())) == before)

    def _expect(self, is_same: bool) -> None:
        if not is_same:
            raise self._changed("has changed since it was registered")

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise self._changed("has been moved or deleted since it was registered") from None
        except OSError as error:
            raise self._changed(f"can no longer be read: {error.strerror}") from None

    def _changed(self, how: str) -> InputError:
        advice = "Put it back as it was, or register it again and use the new dataset."
        return InputError(f"The file {quoted(self.path, 300)} {how}. {advice}", code="file_changed")


@lru_cache(maxsize=4)
def _members(reference: Reference) -> dict[str, Stamp]:
    """Listed once in each process. After that, each file is compared with the list as it is read."""
    with reference._unchanged(), _descriptor(reference.path) as folder:
        members = _listing(folder)
    reference._expect(_digest(sorted(members.items())) == reference.fingerprint)
    return members


def _open(path: str) -> int:
    """One name at a time, so that a link put in the way at any moment is refused, not followed."""
    _, *folders, name = PurePosixPath(path).parts if path != "/" else ("/", ".")
    passing = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY
    at = os.open("/", passing)
    try:
        for folder in folders:
            above, at = at, _open_in(at, folder, passing)
            os.close(above)
        return _open_in(at, name, os.O_RDONLY)
    finally:
        os.close(at)


def _open_in(folder: int, name: str, flags: int) -> int:
    _refuse_special(os.stat(name, dir_fd=folder, follow_symlinks=False))  # opening a device may act on it
    found = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
    try:
        _refuse_special(os.fstat(found))
    except OSError:
        os.close(found)
        raise
    return found


def _refuse_special(status: os.stat_result, fault: str = _NOT_PLAIN) -> None:
    if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        raise OSError(errno.EINVAL, fault)


@contextmanager
def _descriptor(path: str) -> Iterator[int]:
    found = _open(path)
    try:
        yield found
    finally:
        os.close(found)


def _listing(folder: int) -> dict[str, Stamp]:
    if not is_zarr(os.listdir(folder)):
        raise OSError(errno.EISDIR, "it is a folder, but not a Zarr store")
    members: dict[str, Stamp] = {}
    _list_into(members, folder, "")
    return members


def _list_into(members: dict[str, Stamp], folder: int, prefix: str) -> None:
    with os.scandir(folder) as entries:
        for entry in entries:
            if len(members) >= MAX_MEMBERS or prefix.count("/") > MAX_DEPTH:
                raise OSError(errno.E2BIG, "it holds too many files or folders")
            status, name = entry.stat(follow_symlinks=False), prefix + entry.name
            _refuse_special(status, f"{quoted(name)} in it is a link or a special file")
            if stat.S_ISDIR(status.st_mode):
                inner = _open_in(folder, entry.name, os.O_RDONLY | os.O_DIRECTORY)
                try:
                    _list_into(members, inner, f"{name}/")
                finally:
                    os.close(inner)
            elif entry.name != ".DS_Store":  # looking at a folder on a Mac changes no data
                members[name] = _stamp(status)


def _stamp(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns


def _file_fingerprint(file: int) -> str:
    """With bytes from its start, middle and end, for a replacement that kept the size and the time."""
    size, changed = _stamp(os.fstat(file))
    places = (0, size // 2, max(0, size - _SAMPLE_BYTES))
    sample = b"".join(os.pread(file, _SAMPLE_BYTES, at) for at in places)
    return _digest((size, changed, hashlib.sha256(sample).hexdigest()))


def _digest(facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]
