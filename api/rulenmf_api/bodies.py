"""Reading a request's body, as JSON or as a form, into checked models."""

import hashlib
import json
import re
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from fastapi import Request
from pydantic import BaseModel
from pydantic_core import from_json
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException

from rulenmf import __version__
from rulenmf.core.validation import checked
from rulenmf.errors import InputError, quoted, suggestion
from rulenmf.options import ReadOptions
from rulenmf.options.reading import SheetOptions
from rulenmf.references.knowledge import read_known
from rulenmf.tables import Source, Table, read_sheet, read_table
from rulenmf_api.problems import TooLargeError
from rulenmf_store.idempotency import NO_KEY, Idempotency
from rulenmf_store.settings import Settings
from rulenmf_store.spec import FilePath
from rulenmf_store.uploads import TableUpload

Model = TypeVar("Model", bound=BaseModel)
TableReader = Callable[[list[Source], ReadOptions, Settings], Table]

DIGEST_TYPE = "application/vnd.rulenmf.sha256"  # a part of this type holds a file's digest, in its place
_SMALL_BYTES = 2**16


class JsonBody:
    """A parsed JSON body. Raises TooLargeError if parsing would take over eight times `max_bytes`."""

    def __init__(self, content: bytes, max_bytes: int) -> None:
        # Parsed, a short row or number takes many times its text, and parsing holds up every other request.
        memory = 32 * content.count(b",") + 100 * (content.count(b"[") + content.count(b"{"))
        if memory > 8 * max_bytes:
            raise TooLargeError(
                f"The request holds too many values: they would take {memory:,} bytes, over eight times "
                "RULENMF_MAX_JSON_BYTES. Upload a large table as a file, to /v1/datasets."
            )
        try:
            self.document = from_json(content.removeprefix(b"\xef\xbb\xbf"))
        except ValueError as error:
            raise InputError(f"The body is not valid JSON: {error}.", code="invalid_json") from None

    def parse(self, model: type[Model]) -> Model:
        """Raises an InputError that names the field at fault."""
        return checked(model, self.document)

    def fingerprint(self) -> bytes:
        """The same whatever the order of keys and the spacing."""
        return hashlib.sha256(json.dumps(self.document, sort_keys=True).encode()).digest()


class FormBody:
    """Fields are taken one by one; `finish` refuses those that nothing took."""

    def __init__(self, form: FormData, settings: Settings) -> None:
        self._form, self._settings = form, settings
        self._known: set[str] = set()
        self._digests: dict[UploadFile, str] = {}
        self._main_options = ReadOptions()

    def files(self, name: str) -> list[UploadFile]:
        self._known.add(name)
        # A browser sends a nameless, empty file for an input that was left alone.
        uploads = (each for each in self._form.getlist(name) if isinstance(each, UploadFile))
        return [each for each in uploads if each.filename or each.size]

    def texts(self, name: str) -> list[str]:
        """The texts sent under that name, without the empty ones."""
        self._known.add(name)
        return [each for each in self._form.getlist(name) if isinstance(each, str) and each]

    def content(self, name: str) -> bytes | None:
        """One small file, or text sent in its place."""
        if any(map(_is_digest, self.files(name))):
            raise InputError(
                f"Only a table can be sent as its digest. Send {quoted(name)} itself.", field=name
            )
        limit = self._settings.max_json_bytes
        found = [each.file.read(limit + 1) for each in self.files(name)]
        found += [each.encode(errors="replace") for each in self.texts(name)]
        if len(found) > 1:
            raise InputError(f"Give the field {quoted(name)} only once.", field=name)
        if found:
            self._settings.check("max_json_bytes", len(found[0]), f"the size of {quoted(name)}, in bytes,")
        return found[0] if found else None

    def values(self, model: type[BaseModel], *, without: tuple[str, ...] = ()) -> dict[str, Any]:
        """The model's fields. Lists are repeated fields or JSON; numbers and objects are JSON."""
        found: dict[str, Any] = {}
        for attribute, field in model.model_fields.items():
            name, kinds = field.alias or attribute, set(field_types(field.annotation))
            if name in without:
                continue
            if kinds == {list} and len(self.texts(name)) > 1 and not self.files(name):
                found[name] = self.texts(name)
            elif content := self.content(name):
                text = content.decode("utf-8-sig", errors="replace")
                value = text if kinds <= {str, Literal} else json_or_text(text)
                found[name] = [text] if kinds == {list} and not isinstance(value, list) else value
        return found

    def parse(self, model: type[Model]) -> Model:
        """The model from the form's fields of the same names, or an InputError."""
        return checked(model, self.values(model))

    def table(self, name: str, read: TableReader = read_table) -> TableUpload:
        """The files of one table, with the form's read options. They are hashed now, and read later."""
        files, options = self._only_files(name), self.parse(ReadOptions)
        self._main_options = options
        if not files:
            raise InputError(f"The field {quoted(name)} is required.", field=name, code="missing_field")
        return self._upload(name, files, options, read)

    def table_or_path(self, name: str) -> TableUpload | FilePath:
        """The table in the uploaded files, or the file that the field `path` names."""
        if not self.texts("path"):
            if self.files("path"):
                raise InputError(f"'path' is text. Send a file as {quoted(name)}.", field="path")
            is_gmt = any(re.search(r"(?i)\.gmt(\.gz)?$", each.filename or "") for each in self.files(name))
            return self.table(name, partial(read_known, "gene_sets") if is_gmt else read_table)
        if self._only_files(name):
            raise InputError(f"Give {quoted(name)} or 'path', not both.", field="path")
        return self.parse(FilePath)

    def tables(self, name: str, options: SheetOptions | None = None) -> list[TableUpload]:
        """One table for each file of this field, such as the sample sheets."""
        files = self._only_files(name)
        each = (options or self.parse(SheetOptions)).for_each(len(files), self._main_options)
        return [self._upload(name, [file], own, read_sheet) for file, own in zip(files, each, strict=True)]

    def optional_table(self, name: str, read: TableReader) -> TableUpload | None:
        """The files of one table that takes no options. None if there are none, though there may be text."""
        if (files := self.files(name)) and self.texts(name):
            raise InputError(f"Give the field {quoted(name)} only once.", field=name)
        return self._upload(name, files, ReadOptions(), read) if files else None

    def _upload(
        self, name: str, files: list[UploadFile], options: ReadOptions, read: TableReader
    ) -> TableUpload:
        # Another release, or another reader, may make another table of the same files.
        how = [__version__, read in (read_table, read_sheet) or name, options.model_dump(mode="json")]
        named = [[each.filename, self._digest(name, each)] for each in files]
        sha256 = hashlib.sha256(json.dumps([how, named]).encode()).digest()
        if any(map(_is_digest, files)):
            return TableUpload(name, sha256, None)
        sources = [Source(each.filename or "", each.file) for each in files]
        return TableUpload(name, sha256, partial(read, sources, options, self._settings))

    def _digest(self, name: str, upload: UploadFile) -> str:
        if upload not in self._digests:
            if _is_digest(upload):
                digest = upload.file.read(100).decode(errors="replace").strip().lower()
            else:
                digest = hashlib.file_digest(upload.file, "sha256").hexdigest()  # type: ignore[call-overload]
            if not re.fullmatch("[0-9a-f]{64}", digest):
                raise InputError(f"The digest in {quoted(name)} must be 64 hexadecimal digits.", field=name)
            upload.file.seek(0)
            self._digests[upload] = digest
        return self._digests[upload]

    def _only_files(self, name: str) -> list[UploadFile]:
        if self.texts(name):
            raise InputError(f"{quoted(name)} must be a file. With curl: -F {name}=@table.csv", field=name)
        return self.files(name)

    def finish(self) -> None:
        """Refuse any field that was not taken. Call it last."""
        for name in self._form:
            if name not in self._known:
                message = f"There is no field {quoted(name)}.{suggestion(name, self._known)}"
                raise InputError(message, field=name, code="unknown_field")

    def fingerprint(self) -> bytes:
        """The same whatever the boundary and the order of fields, and for a file as for its digest."""
        digest = hashlib.sha256()
        for name, value in sorted(self._form.multi_items(), key=lambda item: item[0]):
            if isinstance(value, UploadFile):
                digest.update(json.dumps([name, value.filename, self._digest(name, value)]).encode())
            else:
                digest.update(json.dumps([name, value]).encode())
        return digest.digest()


def idempotency(key: str | None, body: JsonBody | FormBody, route: str = "") -> Idempotency:
    """The request's key and digest for this `route`. It hashes every file, so call it in a thread."""
    return Idempotency(key, route.encode() + body.fingerprint()) if key else NO_KEY


@asynccontextmanager
async def read_form(request: Request, settings: Settings) -> AsyncIterator[FormBody]:
    """Parse a form. Its files are spooled to the temporary folder, and deleted on leaving."""
    if not _is_form(request):
        raise HTTPException(415, "Send this as a form: multipart/form-data.")
    async with request.form(max_files=500, max_part_size=settings.max_json_bytes) as form:
        yield FormBody(form, settings)


@asynccontextmanager
async def read_either(
    request: Request, settings: Settings
) -> AsyncIterator[Callable[[], JsonBody | FormBody]]:
    """Read a form or JSON. Parsing is left to the function yielded, so that it can run in a thread."""
    # `curl -d` calls whatever it sends a form, JSON too.
    if _is_form(request) and (
        _media_type(request).startswith("multi") or not await _looks_like_json(request)
    ):
        async with read_form(request, settings) as form:
            yield lambda: form
    else:
        content = await request.body()
        yield lambda: JsonBody(content, settings.max_json_bytes)


async def read_json(request: Request, model: type[Model]) -> Model:
    """Read and parse a small JSON body on the event loop."""
    content = await request.body()
    if len(content) > _SMALL_BYTES:
        raise TooLargeError(f"This route takes a body of at most {_SMALL_BYTES:,} bytes.")
    return JsonBody(content, _SMALL_BYTES).parse(model)


def json_or_text(text: str) -> Any:
    """The value that the text spells in JSON, or else the text itself."""
    with suppress(ValueError):
        return from_json(text.encode(errors="replace"))
    return text


def field_types(annotation: Any) -> Iterator[Any]:
    """The outermost types that a field accepts, None aside."""
    origin = get_origin(annotation)
    if origin in (Union, UnionType):
        for each in get_args(annotation):
            yield from field_types(each)
    elif hasattr(annotation, "__metadata__"):
        yield from field_types(annotation.__origin__)
    elif annotation is not type(None):
        yield origin or annotation


def _is_digest(upload: UploadFile) -> bool:
    return (upload.content_type or "").partition(";")[0].strip().lower() == DIGEST_TYPE


def _media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def _is_form(request: Request) -> bool:
    return _media_type(request) in ("multipart/form-data", "application/x-www-form-urlencoded")


async def _looks_like_json(request: Request) -> bool:
    return (await request.body())[:100].lstrip().startswith(b"{")
