"""Reading a request's body, as JSON or as a form, into checked models."""

import hashlib
import json
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from fastapi import Request
from pydantic import BaseModel
from pydantic_core import from_json
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException

from rulenmf.core.validation import checked
from rulenmf.errors import InputError, quoted, suggestion
from rulenmf.options import ReadOptions
from rulenmf.tables import Source, Table, read_table
from rulenmf_api.problems import TooLargeError
from rulenmf_store.settings import Settings

Model = TypeVar("Model", bound=BaseModel)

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

    def files(self, name: str) -> list[Source]:
        """The files sent under that name, in order."""
        self._known.add(name)
        # A browser sends a nameless, empty file for an input that was left alone.
        uploads = (each for each in self._form.getlist(name) if isinstance(each, UploadFile))
        return [Source(each.filename or "", each.file) for each in uploads if each.filename or each.size]

    def texts(self, name: str) -> list[str]:
        """The texts sent under that name, without the empty ones."""
        self._known.add(name)
        return [each for each in self._form.getlist(name) if isinstance(each, str) and each]

    def content(self, name: str) -> bytes | None:
        """One small file, or text sent in its place."""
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

    def table_reader(self, name: str) -> Callable[[], Table]:
        """Reading is put off, so that a mistake in another field is refused first."""
        sources, options = self._only_files(name), self.parse(ReadOptions)
        if not sources:
            raise InputError(f"The field {quoted(name)} is required.", field=name, code="missing_field")
        return lambda: read_table(sources, options, self._settings)

    def tables_reader(self, name: str) -> Callable[[], list[Table]]:
        """Likewise, for any number of files that each hold a table."""
        sources = self._only_files(name)
        return lambda: [read_table([each], ReadOptions(), self._settings) for each in sources]

    def _only_files(self, name: str) -> list[Source]:
        if self.texts(name):
            raise InputError(f"{quoted(name)} must be a file. With curl: -F {name}=@table.csv", field=name)
        return self.files(name)

    def finish(self) -> None:
        """Call after taking every field that the route knows."""
        for name in self._form:
            if name not in self._known:
                message = f"There is no field {quoted(name)}.{suggestion(name, self._known)}"
                raise InputError(message, field=name, code="unknown_field")

    def fingerprint(self) -> bytes:
        """The same whatever the multipart boundary and the order of different fields."""
        digest = hashlib.sha256()
        for name, value in sorted(self._form.multi_items(), key=lambda item: item[0]):
            if isinstance(value, UploadFile):
                content = hashlib.file_digest(value.file, "sha256").hexdigest()  # type: ignore[call-overload]
                value.file.seek(0)
                digest.update(json.dumps([name, value.filename, content]).encode())
            else:
                digest.update(json.dumps([name, value]).encode())
        return digest.digest()


@asynccontextmanager
async def read_form(request: Request, settings: Settings) -> AsyncIterator[FormBody]:
    """Files are spooled to the temporary folder, and are deleted on leaving."""
    if not _is_form(request):
        raise HTTPException(415, "Send this as a form: multipart/form-data.")
    async with request.form(max_files=100, max_part_size=settings.max_json_bytes) as form:
        yield FormBody(form, settings)


@asynccontextmanager
async def read_either(
    request: Request, settings: Settings
) -> AsyncIterator[Callable[[], JsonBody | FormBody]]:
    """Gives a function, so that a large JSON body is parsed in a thread."""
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
    """For small bodies."""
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


def _media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def _is_form(request: Request) -> bool:
    return _media_type(request) in ("multipart/form-data", "application/x-www-form-urlencoded")


async def _looks_like_json(request: Request) -> bool:
    return (await request.body())[:100].lstrip().startswith(b"{")
