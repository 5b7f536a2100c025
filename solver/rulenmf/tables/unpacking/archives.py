"""Compressed files and archives, unpacked to temporary files within the limits."""

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from pathlib import PurePosixPath
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO, NamedTuple
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.tables.checks import damaged_as

MAX_FILES = 5000  # one for each sample
MAX_DEPTH = 3  # a gzipped file in a gzipped tar
_CLUTTER = r"(?i)(^|/)(\.[^./]|__MACOSX/|(readme|licen[cs]e|thumbs|desktop)(\.(txt|md|db|ini))?$)"
# Salmon and kallisto write a folder for each sample, with logs and more beside its table.
SAMPLE_TABLES = ("quant.sf", "quant.sf.gz", "abundance.tsv", "abundance.tsv.gz")
_UNPACKED = "the size after decompression"
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[BinaryIO], Any]]] = {
    rb"\x1f\x8b": ("gzip", lambda file: gzip.GzipFile(fileobj=file, mode="rb")),
    rb"BZh\d1AY": ("bzip2", bz2.BZ2File),
    rb"\xfd7zXZ": ("xz", lzma.LZMAFile),
}


class Source(NamedTuple):
    """A seekable file. Its name may be absent or misleading."""

    name: str
    file: BinaryIO


def is_clutter(name: str) -> bool:
    """Whether the file is no data: a hidden file, a README or a licence."""
    return bool(re.search(_CLUTTER, name))


def data_files(paths: Iterable[str]) -> set[str]:
    """Of the paths in an archive or a folder, those that hold data."""
    paths = {path for path in paths if not is_clutter(path)}
    return {path for path in paths if PurePosixPath(path).name in SAMPLE_TABLES} or paths


def is_zarr_group(name: str) -> bool:
    """Whether a file of this name makes its folder a Zarr store, or a group within one."""
    return PurePosixPath(name).name in (".zgroup", "zarr.json")


def is_zarr(names: Iterable[str]) -> bool:
    """Whether an archive or a folder with these files holds a Zarr store."""
    return any(map(is_zarr_group, names))


def zip_into(file: BinaryIO, members: Iterable[tuple[str, AbstractContextManager[IO[bytes]]]]) -> None:
    """Pack a store's many files as the one zip file that its reader takes. Closes each member."""
    with ZipFile(file, "w") as archive:
        for name, member in members:
            with member as source, archive.open(str(PurePosixPath(name)), "w", force_zip64=True) as copy:
                shutil.copyfileobj(source, copy)


def check_zip(archive: ZipFile, limits: Limits) -> None:
    """Refuse a zip bomb. zipfile stops at a member's declared size, so those sizes are a true bound."""
    limits.check("max_unpacked_bytes", sum(member.file_size for member in archive.infolist()), _UNPACKED)
    check_compression(archive)


def check_compression(archive: ZipFile) -> None:
    """Refuse all compressions but deflate, the only one that zipfile unpacks in bounded memory."""
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in archive.infolist()):
        raise InputError("The zip file uses an unusual compression. Zip it again with the default, deflate.")


def _check_count(n_files: int, depth: int = 0) -> None:
    if n_files > MAX_FILES or depth > MAX_DEPTH:
        raise InputError("There are too many files, or archives inside archives. Send one table only.")


class Unpacker:
    """Opens nested archives. The files that it yields last as long as `stack`."""

    def __init__(self, stack: ExitStack, limits: Limits, is_table: Callable[[BinaryIO], object]) -> None:
        self.stack, self.limits, self.is_table = stack, limits, is_table
        self.n_bytes = self.n_files = 0

    def unpack(self, source: Source, depth: int = 0) -> Iterator[Source]:
        """The files inside `source`, or `source` itself if it is not packed."""
        self.n_files += 1
        _check_count(self.n_files // 2, depth)  # each may be compressed
        inner = self._opened(source)
        if inner is None:
            yield source
            return
        for member in inner:
            yield from self.unpack(member, depth + 1)
        if depth:
            source.file.close()  # our own copy, and there may be thousands

    def _opened(self, source: Source) -> Iterator[Source] | None:
        source.file.seek(0)
        head = source.file.read(512)
        source.file.seek(0)
        for start, (kind, opener) in _COMPRESSIONS.items():
            if re.match(start, head):
                name = re.sub(r"(?i)\.(t?gz|bz2|xz)$", "", source.name)
                return iter([self._copied(name, opener(source.file), kind, source.file)])
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and not self.is_table(source.file):
            return self._unzipped(source.file)
        return self._untarred(source.file) if head[257:263] in (b"ustar\0", b"ustar ") else None

    def _unzipped(self, file: BinaryIO) -> Iterator[Source]:
        with damaged_as("zip"), ZipFile(file) as archive:
            check_zip(archive, self.limits)
            wanted = data_files(member.filename for member in archive.infolist() if not member.is_dir())
            _check_count(len(wanted))
            for member in archive.infolist():
                if member.filename in wanted:
                    yield self._copied(member.filename, archive.open(member), "zip")

    def _untarred(self, file: BinaryIO) -> Iterator[Source]:
        with damaged_as("tar"), tarfile.open(fileobj=file, mode="r:") as archive:
            if is_zarr(archive.getnames()):
                yield self._rezipped(archive)
                return
            wanted = data_files(member.name for member in archive if member.isfile())
            _check_count(len(wanted))
            for member in archive:
                if member.isfile() and member.name in wanted and (part := archive.extractfile(member)):
                    self.limits.check("max_unpacked_bytes", member.size, _UNPACKED)
                    yield self._copied(member.name, part, "tar")

    def _rezipped(self, archive: tarfile.TarFile) -> Source:
        files = [member for member in archive if member.isfile()]
        self.limits.check("max_unpacked_bytes", sum(member.size for member in files), _UNPACKED)
        copy = self.stack.enter_context(TemporaryFile())  # noqa: SIM115
        zip_into(copy, ((one.name, part) for one in files if (part := archive.extractfile(one))))
        return Source(PurePosixPath(files[0].name).parts[0], copy)

    def _copied(self, name: str, stream: IO[bytes], kind: str, packed: BinaryIO | None = None) -> Source:
        copy = self.stack.enter_context(TemporaryFile())  # noqa: SIM115
        packed_size = 0 if packed is None else packed.seek(0, 2)
        if packed is not None:
            packed.seek(0)
        while True:
            with damaged_as(kind):
                block = stream.read(2**20)
            if not block:
                return Source(name, copy)
            self.n_bytes += len(block)
            self.limits.check("max_unpacked_bytes", self.n_bytes, _UNPACKED)
            copy.write(block)
            # These formats declare no size. At such a ratio, do not fill the disk to find it out.
            if packed is not None and copy.tell() > max(2**26, 100 * packed.tell()):
                expected = copy.tell() * packed_size // packed.tell()
                self.limits.check("max_unpacked_bytes", expected, "the expected size after decompression")
