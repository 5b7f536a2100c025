"""Making the record of a run."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf import __version__
from rulenmf.core.arrays import Floats
from rulenmf.core.progress import pulse
from rulenmf.core.stored import StoredMatrix, in_pieces
from rulenmf.options import Options
from rulenmf.pipeline.problem import Problem
from rulenmf.references.knowledge import NO_KNOWLEDGE, ROLES, Knowledge
from rulenmf.results.record import Record, RecordedFile, RecordedInput, RecordedRequest
from rulenmf.tables import Table

_OWN_ARRAYS = ("target", "cost", "F_init", "G_init")


def recorded_table(role: str, table: Table, *, read_in_place: bool = True) -> RecordedInput:
    """Without `read_in_place`, a matrix that is still in its file gets no hash."""
    source = table.read_as.get("source", {})
    hashes = source.get("sha256") or [None] * len(table.file_names)
    skipped = source or (isinstance(table.numbers, StoredMatrix) and not read_in_place)
    return RecordedInput(
        role=role,
        name=table.name,
        files=[
            RecordedFile(name=name, sha256=own) for name, own in zip(table.file_names, hashes, strict=True)
        ],
        content_sha256=None if skipped else content_sha256(table),
        options=source.get("options", table.read_as.get("options", {})),
    )


def recorded_tables(
    table: Table, sheets: Sequence[Table], knowledge: Knowledge = NO_KNOWLEDGE, *, read_in_place: bool = True
) -> list[RecordedInput]:
    """The table of X, its sample sheets, and any reference, gene sets and symbols."""
    tables = [("matrix", table), *(("rule_tables", sheet) for sheet in sheets)]
    tables += [(role, known) for role in ROLES if (known := getattr(knowledge, role)) is not None]
    return [recorded_table(role, each, read_in_place=read_in_place) for role, each in tables]


def recorded_rules(name: str, content: bytes, how: Options) -> RecordedInput:
    """A rules file, and `how` it is read."""
    file = RecordedFile(name=name, sha256=hashlib.sha256(content).hexdigest())
    return RecordedInput(role="rules", name=name, files=[file], options=how.model_dump(exclude_defaults=True))


def recorded_request(options: Options, inputs: list[RecordedInput]) -> RecordedRequest:
    """What grows with the rows is only hashed. Rules that came from a file are left to that file."""
    kept = options.model_dump(mode="json")
    if any(each.role == "rules" for each in inputs):
        kept["rules"] = None
    long = [name for name in _OWN_ARRAYS if kept.get(name) is not None]
    if isinstance(rules := kept.get("rules"), list) and any(
        isinstance(one, dict) and one["rows"] is not None for one in rules
    ):
        long.append("rules")
    hashed = {name: hashlib.sha256(json.dumps(kept.pop(name)).encode()).hexdigest() for name in long}
    return RecordedRequest(inputs=inputs, options=kept, not_kept=hashed)


def record_of(request: RecordedRequest, arrays: Mapping[str, NDArray[Any]]) -> Record:
    """For a run that has just given these arrays."""
    return Record(
        **dict(request),
        created_at=datetime.now(UTC).replace(microsecond=0),
        versions=versions(),
        numbers_sha256=sha256_of(arrays[name] for name in ("F", "G") if name in arrays),
    )


def record_in_memory(problem: Problem, F: Floats, G: Floats) -> Record:
    """For the estimator, which holds some options as arrays and not in its task."""
    given = {name: getattr(problem, name) for name in _OWN_ARRAYS}
    given["rules"] = problem.rules.cover if problem.rules and problem.task.rules is None else None
    given["reference"] = problem.known.profiles and problem.known.profiles.values
    request = recorded_request(problem.task, recorded_tables(problem.table, problem.scope.tables[1:]))
    hashes = {name: sha256_of([array]) for name, array in given.items() if array is not None}
    return record_of(request.model_copy(update={"not_kept": hashes}), {"F": F, "G": G})


def sha256_of(arrays: Iterable[NDArray[Any]]) -> str:
    """Of the arrays' bytes, in order."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def content_sha256(table: Table) -> str:
    """Of the names, ids, text and numbers. It does not depend on the pieces in which a file is read."""
    digests = [hashlib.sha256() for _ in range(3)]
    for piece in in_pieces(table.numbers, 2**21):
        pulse()
        parts = [piece] if isinstance(piece, np.ndarray) else [piece.data]
        if not isinstance(piece, np.ndarray):
            parts += [piece.indices.astype(np.int32, copy=False), np.diff(piece.indptr).astype(np.int32)]
        for digest, part in zip(digests, parts, strict=False):
            digest.update(np.ascontiguousarray(part).data)
    whole = hashlib.sha256(
        json.dumps([table.columns, table.row_ids, [one.hexdigest() for one in digests]]).encode()
    )
    for name, cells in table.text.items():
        whole.update(json.dumps([name, cells.tolist()]).encode())
    return whole.hexdigest()


@cache
def versions() -> dict[str, str]:
    """Of rulenmf and the libraries that do the arithmetic."""
    libraries = ("numpy", "scipy", "numba", "scikit-learn")
    return {"rulenmf": __version__} | {name: version(name) for name in libraries}
