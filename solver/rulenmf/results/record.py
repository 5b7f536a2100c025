"""The record of a run: what went in, under which options and versions, and when."""

import json
from collections.abc import Iterator
from typing import Any

from pydantic import AwareDatetime, Field

from rulenmf.options import Task
from rulenmf.results.base import Report

ROLE_NAMES = {
    "matrix": "Table",
    "rule_tables": "Sample sheet",
    "rules": "Rules",
    "reference": "Reference",
    "gene_sets": "Gene sets",
    "symbols": "Symbols",
}


class RecordedFile(Report):
    """One file, as it was sent."""

    name: str
    sha256: str | None = Field(description="As `sha256sum` gives it; null for a file that was read in place")


class RecordedInput(Report):
    """A table or a rules file."""

    role: str = Field(description="The request's field that it came in, such as matrix or rule_tables")
    name: str
    files: list[RecordedFile] = Field(description="Empty for data that came from memory")
    content_sha256: str | None = Field(None, description="Of its names and values, if no file was hashed")
    options: dict[str, Any] = Field(description="How it was to be read; defaults are left out")


class RecordedRequest(Report):
    """What a job was asked to do."""

    inputs: list[RecordedInput]
    options: dict[str, Any] = Field(description="Every option, as a request gives it")
    not_kept: dict[str, str] = Field(
        {}, description="What a rerun would also need, such as `F_init`, which is long; each with its SHA-256"
    )


class Record(RecordedRequest):
    """All that is needed to repeat a result, and to tell whether the repeat is the same."""

    created_at: AwareDatetime
    versions: dict[str, str] = Field(description="Of rulenmf and the libraries that did the arithmetic")
    numbers_sha256: str = Field(description="Of F and G")


def facts(record: RecordedRequest) -> list[tuple[str, str]]:
    """Labels and texts for people. Options are shown only where they are not the default."""
    found = [(ROLE_NAMES.get(each.role, each.role), _input_in_words(each)) for each in record.inputs]
    found.append(("Options", _options_in_words(set_options(record)) or "all at their defaults"))
    if isinstance(record, Record):
        found.append(("Date", f"{record.created_at:%Y-%m-%d %H:%M} UTC"))
        found.append(("Software", ", ".join(" ".join(pair) for pair in record.versions.items())))
    return found


def set_options(record: RecordedRequest) -> dict[str, Any]:
    """Those that are not at their default, by names such as `solver.loss`. Listed rules are only counted."""
    defaults = dict(_flat(Task().model_dump(mode="json")))
    found = {name: value for name, value in _flat(record.options) if value != defaults.get(name)}
    if isinstance(rules := found.get("rules"), list):
        found["rules"] = f"{len(rules):,} given"
    return found | dict.fromkeys(record.not_kept, "given")


def differences(earlier: Record, later: Record) -> Iterator[str]:
    """What could make two runs of one record give other numbers, as sentences."""
    for before, after in zip(earlier.inputs, later.inputs, strict=False):
        pairs = [(before.content_sha256, after.content_sha256)]
        pairs += [(one.sha256, other.sha256) for one, other in zip(before.files, after.files, strict=False)]
        if any(one and other and one != other for one, other in pairs):
            name = before.files[0].name if len(before.files) == 1 else before.name
            yield f"{name} differs from the one in the record."
    for name, version in earlier.versions.items():
        if (now := later.versions.get(name)) != version:
            yield f"The record was made with {name} {version}, and this is {now}."


def _flat(options: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if isinstance(value, dict) and name != "k":
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _options_in_words(options: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} = {value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
        for name, value in options.items()
    )


def _input_in_words(given: RecordedInput) -> str:
    files = [each.name + (f" (SHA-256 {each.sha256})" if each.sha256 else "") for each in given.files]
    text = ", ".join(files) or given.name
    if given.content_sha256:
        text += f" (SHA-256 of its values {given.content_sha256})"
    return f"{text}; read with {_options_in_words(given.options)}" if given.options else text
