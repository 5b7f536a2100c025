"""An analysis without the ids of its rows and of their units, for a report that will be passed on."""

import re
from dataclasses import replace
from typing import TypeVar

from pydantic import BaseModel

from rulenmf.results.model import Analysis, Result

_HIDDEN = "…"
_QUOTED = re.compile(r"""(?<!\w)'((?:\\.|[^'\\])*)'(?!\w)|"((?:\\.|[^"\\])*)\"""")
_PROSE = ("warnings", "reason")  # fields in which anything that is quoted may be an id
_RULES = ("description", "expression", "name", "label", "rules")

T = TypeVar("T")


def without_ids(analysis: Analysis) -> Analysis:
    """Messages may quote ids that the table lacks, so in them only the names of columns are kept."""
    result, sample = analysis.result, analysis.result.variable_sample
    ids, unit_column = set(analysis.row_ids or ()), result.design.unit_column if result.design else None
    values = sample.values if sample else {}
    ids |= {value for value in values.get(unit_column or "", ()) if isinstance(value, str)}
    columns = {*analysis.columns, *result.preparation.left_out, *values, unit_column or ""} - ids

    def scrubbed(value: T, field: str = "") -> T:
        new: object = value
        if field == "ids":
            new = None
        elif isinstance(value, BaseModel):
            new = value.model_copy(update={name: scrubbed(each, name) for name, each in value})
        elif isinstance(value, list):
            new = [scrubbed(each, field) for each in value]
        elif isinstance(value, str) and field in _PROSE:
            new = _QUOTED.sub(lambda found: found[0] if (found[1] or found[2]) in columns else _HIDDEN, value)
        elif isinstance(value, str) and field in _RULES:
            new = _without(ids, value, unit_column)
        return new  # type: ignore[return-value]

    fields = ("factors", "rules", "choices", "warnings", "batches")
    change = {name: scrubbed(getattr(result, name), name) for name in fields}
    change["record"] = None  # its files may be named after samples
    return replace(analysis, result=result.model_copy(update=change | _covariates(result, ids)), row_ids=None)


def _without(ids: set[str], rule: str, unit_column: str | None) -> str:
    """Not every unit is in the sample, so a rule that reads their column loses all its values."""
    if rule in ids:
        return _HIDDEN
    on_units = unit_column is not None and unit_column in rule
    return _QUOTED.sub(lambda found: _HIDDEN if on_units or (found[1] or found[2]) in ids else found[0], rule)


def _covariates(result: Result, ids: set[str]) -> dict[str, object]:
    """Without the unit column, and any other that repeats the ids."""
    if (sample := result.variable_sample) is None:
        return {}
    named = {name for name, cells in sample.values.items() if not ids.isdisjoint(cells)}
    named |= {result.design.unit_column or ""} if result.design else set()
    kept = {name: cells for name, cells in sample.values.items() if name not in named}
    return {
        "variable_sample": sample.model_copy(update={"values": kept}),
        "associations": [each for each in result.associations if each.covariate not in named],
    }
