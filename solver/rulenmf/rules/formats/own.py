"""Our own files: one rule a line, or a JSON list of rules."""

import json
from typing import Any

from pydantic import ValidationError

from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import RuleSpec
from rulenmf.rules.formats.printout import Printout
from rulenmf.rules.language.parser import parse_rule
from rulenmf.rules.rule import at_place
from rulenmf.rules.ruleset import check_size, place_of, read_specs


def read_lines(printout: Printout) -> None:
    for number, line in printout.lines():
        if line.startswith("#") and not printout.scope.vocabulary.name_at(line, 0):
            continue
        with printout.at_line(number):
            printout.add(parse_rule(line, printout.scope, printout.limits), number)


def read_json(printout: Printout) -> None:
    """A list of rules as in HTTP, or a document that has one under `rules`, as results and rule sets do."""
    document = parsed_json(printout.text)
    items = document.get("rules") if isinstance(document, dict) else document
    if not isinstance(items, list):
        raise InputError("The JSON is neither a list of rules nor an object with such a list under 'rules'.")
    check_size(len(items), printout.scope, printout.limits)
    specs = []
    for number, item in enumerate(items, 1):
        with at_place(place_of(number, None)):
            specs.append(_spec(item))
    printout.rules = read_specs(specs, printout.scope, printout.limits)
    objects = [item for item in items if isinstance(item, dict)]
    if unknown := sorted({key for item in objects for key in item} - {*RuleSpec.model_fields, "support"}):
        printout.warnings.append(f"Rules have no such fields as {listed(unknown)}, so those were left out.")
    for rule, item in zip(printout.rules, items, strict=True):
        if isinstance(item, dict) and type(item.get("support")) is int and 0 <= item["support"] < 2**53:
            rule.count = item["support"]
    # A result gives no factor to a rule that covered nothing.
    if any(item.get("factor", 0) is None for item in objects) and any(item.get("factor") for item in objects):
        printout.warnings.append("Some rules have a null factor, so all the factors were left out.")
        for rule in printout.rules:
            rule.factor = None


def parsed_json(text: str) -> Any:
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
        raise InputError(f"A rule is an expression or an object, not {quoted(item)}.")
    fields = {key: value for key, value in item.items() if key in RuleSpec.model_fields and value is not None}
    if "support" in item:  # reported by us, with `expression` beside the form in which it was given
        if fields.keys() & {"queries", "rows"}:
            fields.pop("expression", None)
        elif "expression" not in fields:
            raise InputError("It was given as a list of rows, which this document does not hold.")
    try:
        return RuleSpec.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        field = f"{first['loc'][0]}: " if first["loc"] else ""
        raise InputError(f"{field}{first['msg'].removeprefix('Value error, ')}.") from None
