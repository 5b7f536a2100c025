"""The one place that decodes users' text."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from tempfile import TemporaryFile
from typing import BinaryIO, NamedTuple

from rulenmf.errors import InputError, quoted

BLOCK_BYTES = 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LATIN_PAGES = ("cp1252", "cp1250", "mac-roman", "cp850")
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "cp950"]
_USUAL_SIGNS = "µ°±²³×·€£§©®–—‘’“”…«»\xa0"
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """For a UTF-8 file into which someone has pasted a legacy letter."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("rulenmf.cp1252", _as_cp1252)


class DecodedText(NamedTuple):
    """A decoded file, with the encoding that it had."""

    file: BinaryIO  # UTF-8 with no byte-order mark, at its start
    encoding: str
    warnings: list[str]


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """A file's text, whatever its encoding, with accents composed and nothing that cannot be stored."""
    with as_utf8(BytesIO(data), encoding) as text:
        return unicodedata.normalize("NFC", clean(text.file.read().decode()))


def clean(text: str) -> str:
    """Replace NUL and lone surrogates, which UTF-8 or a database would refuse."""
    return text if text.isprintable() else _UNSTORABLE.sub("\ufffd", text)


def blocks(file: BinaryIO) -> Iterator[bytes]:
    """The whole file, from its start, a megabyte at a time."""
    file.seek(0)
    while block := file.read(BLOCK_BYTES):
        yield block


@contextmanager
def as_utf8(file: BinaryIO, encoding: str | None = None) -> Iterator[DecodedText]:
    """The file itself if it is plain UTF-8, else a temporary copy that is."""
    file.seek(0)
    head = file.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = marked or (_known(encoding) if encoding else _unmarked_utf16(head))
    errors, warnings = "strict", []
    if encoding in (None, "utf-8-sig") and (sample := _sample_unless_utf8(file)):
        encoding = encoding or _guess(sample)
        errors = "rulenmf.cp1252" if encoding.startswith("utf-8") else "replace"
        word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", sample.decode(encoding, errors))
        warnings.append(
            f"The file is not all UTF-8. It was read as {encoding}, which gives "
            f"{quoted(word[0] if word else '')}; if that is wrong, set `encoding`."
        )
    if encoding is None:
        file.seek(0)
        yield DecodedText(file, "utf-8", [])
        return
    with TemporaryFile() as copy:
        for part in _decoded(file, encoding, errors):
            copy.write(part.encode(errors="replace"))
        copy.seek(0)
        yield DecodedText(copy, encoding, warnings)


def _decoded(file: BinaryIO, encoding: str, errors: str) -> Iterator[str]:
    try:
        yield from codecs.iterdecode(blocks(file), encoding, errors)
    except UnicodeError as error:
        raise InputError(f"The file is not valid {encoding} text ({error}). Check `encoding`.") from None


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)  # unlike a look-up, refuses codecs such as zlib
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = None
    if name is None or name in ("idna", "punycode") or "escape" in name:
        raise InputError(f"`encoding` {quoted(encoding)} is unknown. Try utf-8 or cp1252.", field="encoding")
    return name


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(1, len(head) / 4) and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _sample_unless_utf8(file: BinaryIO) -> bytes:
    """Whole lines from the first block that is not UTF-8, or nothing."""
    data = pending = b""
    for block in blocks(file):
        if pending or not block.isascii():
            data = pending + block
            try:
                pending = data[codecs.utf_8_decode(data)[1] :]
            except UnicodeDecodeError:
                pending = data
                break
    return b"\n".join([line for line in data.splitlines() if not line.isascii()][:1000]) if pending else b""


def _guess(sample: bytes) -> str:
    # Digits and separators, the bulk of a table, only mislead a detector.
    sample = b" ".join(word for word in re.split(rb"[,;\t\n]", sample) if not word.isascii())[:20_000]
    tried = sample.decode(errors="replace")
    broken = tried.count("\ufffd")
    if len(re.findall(r"[^\0-\x7f]", tried)) - broken >= 2 * broken:
        return "utf-8"
    # Latin scripts have accents here and there; in others, nearly every byte of a word is high.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{4,}", sample)))
    if in_runs > len(re.findall(rb"[\x80-\xff]", sample)) / 4:
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=_OTHER_PAGES).best():
            return best.encoding
    return min(_LATIN_PAGES, key=lambda page: _oddities(sample.decode(page, "replace")))


def _oddities(text: str) -> int:
    """Characters that people seldom type: rare signs, and capitals or signs inside a word."""
    count = 0
    for before, sign, after in re.findall(r"(?s)(?=(.)([^\0-\x7f])(.))", f" {text} "):
        if sign.isalpha():
            count += sign.isupper() and before.isalpha() and (before.islower() or after.islower())
        else:
            inside = before.isalpha() and after.isalpha() and sign not in "’–·\xa0"
            count += inside or sign not in _USUAL_SIGNS
    return count
