"""Check options, and word pydantic's complaints so that each names one cause and its place."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from rulenmf.errors import InputError, quoted

Model = TypeVar("Model", bound=BaseModel)
_CODES = {"missing": "missing_field", "extra_forbidden": "unknown_field"}


class _Complaint(NamedTuple):
    place: tuple[str | int, ...]
    branch: tuple[str | int, ...]  # which alternative of a union complained
    error: Mapping[str, Any]

    @property
    def field(self) -> str:
        return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.place).lstrip(
            "."
        )


def checked(model: type[Model], data: Any) -> Model:
    """`data` as a `model`, or an InputError."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise _refusal(error, data) from None


def _refusal(error: ValidationError, data: Any) -> InputError:
    """One sentence a field. Of a union's alternatives, the one that came nearest speaks."""
    complaints = [_locate(each, data) for each in error.errors(include_url=False)]
    per_branch = Counter(complaint.branch for complaint in complaints)
    complaints.sort(key=lambda c: (-len(c.place), per_branch[c.branch], _is_wrong_kind(c.error)))
    per_field: dict[tuple[str | int, ...], str] = {}
    for complaint in complaints:
        if complaint.place[:1] not in per_field and len(per_field) < 5:
            per_field[complaint.place[:1]] = _sentence(complaint)
    first = complaints[0]
    code = _CODES.get(first.error["type"], "invalid_value")
    return InputError(" ".join(per_field.values()), field=first.field or None, code=code)


def _is_wrong_kind(error: Mapping[str, Any]) -> bool:
    return bool(error["type"].endswith("_type") or error["type"] == "literal_error")


def _locate(error: Mapping[str, Any], data: Any) -> _Complaint:
    """Follow the error's path through the data; steps that are not in it name a union's alternatives."""
    path, place, branch = error["loc"], [], ()
    for depth, step in enumerate(path, start=1):
        in_dict = isinstance(data, dict) and step in data
        if in_dict or (isinstance(data, list | tuple) and isinstance(step, int)):
            data = data[step]
            place.append(step)
        elif depth == len(path) and error["type"] == "missing":
            place.append(step)
        else:
            branch = path[:depth]
    return _Complaint(tuple(place), branch, error)


def _sentence(complaint: _Complaint) -> str:
    place, error = quoted(complaint.field, width=100), complaint.error
    if error["type"] == "missing":
        return f"The field {place} is required."
    if error["type"] == "extra_forbidden":
        return f"There is no field {place}."
    cause = "Input should be an object" if error["type"] == "model_type" else error["msg"]
    cause = cause.removeprefix("Value error, ").rstrip(".")
    given = f" (given: {quoted(error['input'])})" if isinstance(error["input"], str | int | float) else ""
    return f"In {place}: {cause[:1].lower()}{cause[1:]}{given}." if complaint.place else f"{cause}{given}."
