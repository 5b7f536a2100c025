"""Our own files: one rule a line, or a JSON list of rules."""

import json
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import RuleSpec
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language.parser import parse_rule
from rulenmf.rules.origin import ORIGIN_LINE
from rulenmf.rules.rule import at_place
from rulenmf.rules.ruleset import check_size, place_of, read_specs


def read_lines(file: RuleFile) -> None:
    """Add a rule for each line that is not blank or a comment."""
    origin = None
    for number, line in file.lines():
        if mark := ORIGIN_LINE.fullmatch(line):
            origin = mark["origin"]
            continue
        if line.startswith("#") and not file.scope.vocabulary.name_at(line, 0):
            continue
        with file.at_line(number):
            file.add(replace(parse_rule(line, file.scope, file.limits), origin=origin), number)


def read_json(file: RuleFile) -> None:
    """A list of rules as in HTTP, or a document that has one under `rules`, as results and rule sets do."""
    document = parsed_json(file.text)
    items = document.get("rules") if isinstance(document, dict) else document
    if not isinstance(items, list):
        raise InputError("The JSON must be a list of rules, or an object with such a list under 'rules'.")
    check_size(len(items), file.scope, file.limits)
    specs = []
    for number, item in enumerate(items, 1):
        with at_place(place_of(number, None)):
            specs.append(_spec(item))
    file.rules = read_specs(specs, file.scope, file.limits)
    objects = [item for item in items if isinstance(item, dict)]
    if unknown := sorted({key for item in objects for key in item} - {*RuleSpec.model_fields, "support"}):
        file.warnings.append(f"The fields {listed(unknown)} are not fields of a rule, and were ignored.")
    for rule, item in zip(file.rules, items, strict=True):
        if isinstance(item, dict) and type(item.get("support")) is int and 0 <= item["support"] < 2**53:
            rule.count = item["support"]
    # A result gives no factor to a rule that covered nothing.
    if any(item.get("factor", 0) is None for item in objects) and any(item.get("factor") for item in objects):
        file.warnings.append("Some rules have no `factor`, so it was ignored on all the rules.")
        for rule in file.rules:
            rule.factor = None


def parsed_json(text: str) -> Any:
    """The document, or an InputError that gives the line and column of the fault."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"The JSON is broken at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except (ValueError, RecursionError):
        raise InputError("The JSON is nested too deeply, or holds a number that is too long.") from None


def _spec(item: Any) -> RuleSpec | str:
    if isinstance(item, str):
        return item
    if not isinstance(item, dict):
        raise InputError(f"A rule must be text or a JSON object, not {quoted(item)}.")
    fields = {key: value for key, value in item.items() if key in RuleSpec.model_fields and value is not None}
    if "support" in item:  # reported by us, with `expression` beside the form in which it was given
        if fields.keys() & {"queries", "rows"}:
            fields.pop("expression", None)
        elif "expression" not in fields:
            raise InputError("This rule was a list of rows, which a result does not keep. List them again.")
    try:
        return RuleSpec.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        field = f"{first['loc'][0]}: " if first["loc"] else ""
        raise InputError(f"{field}{first['msg'].removeprefix('Value error, ')}.") from None
