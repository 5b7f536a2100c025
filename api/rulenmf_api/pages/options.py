"""The form's fields, made from the options' declarations, and messages in the form's own words."""

import re
from typing import NamedTuple, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from rulenmf.options import (
    GUIDES,
    LabelRules,
    MatrixOptions,
    MineOptions,
    ReadOptions,
    SolverOptions,
    Task,
)
from rulenmf.options.methods import GUIDED_DEFAULT
from rulenmf.options.reading import SHEET_OPTIONS
from rulenmf_api.bodies import field_types
from rulenmf_store.spec import ImportOptions

SHEET_PREFIX = f"{SHEET_OPTIONS}."  # before the name of an option for reading the sample sheet
NOT_PLAIN = ("matrix", "solver", *GUIDES)  # the fields of a Task that no single box can hold


class Option(NamedTuple):
    """How the form shows one option. `group` is its model's name, and `types` are those that it takes."""

    label: str
    hint: str = ""
    default: str = ""
    group: str = ""
    attribute: str = ""
    choices: tuple[str, ...] = ()
    types: tuple[str, ...] = ("str",)


def as_typed(value: object) -> str:
    """An option's value, as the form holds it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _declared(model: type[BaseModel], name: str, field: FieldInfo) -> Option:
    choices = [each for kind in get_args(field.annotation) for each in get_args(kind) or [kind]]
    return Option(
        label=field.title or name.replace("_", " ").capitalize(),
        hint=f"{field.description.removesuffix('.')}." if field.description else "",
        default=as_typed(field.default) if isinstance(field.default, str | int | float) else "",
        group=model.__name__,
        attribute=name,
        choices=tuple(each for each in choices if isinstance(each, str)),
        types=tuple(kind.__name__ for kind in field_types(field.annotation)),
    )


OPTIONS = {
    field.alias or name: _declared(model, name, field)
    for model in (ReadOptions, MatrixOptions, MineOptions, LabelRules, ImportOptions, SolverOptions, Task)
    for name, field in model.model_fields.items()
    if not (model is Task and name in NOT_PLAIN)
}
OPTIONS |= {
    SHEET_PREFIX + name: option._replace(group="sample_sheet")
    for name, option in OPTIONS.items()
    if option.group == "ReadOptions"
}

# Where the form says or starts with something other than the declaration, and the fields that only it has.
_OWN: dict[str, dict[str, str]] = {
    "k": {
        "label": "Number of factors (k)",
        "hint": "How many patterns to look for: a number, or auto to let the data decide. A range, such as "
        "2-6, starts a study that compares them.",
    },
    "unit_column": {
        "label": "Person or animal",
        "hint": "Optional. If one person or animal gave several samples, the column that says whose each is.",
    },
    "detect_units": {"hint": "If you name none above, use a column that plainly says whose each sample is."},
    "label_column": {"label": "Label column", "hint": "The true classes, to rank labelled rules by."},
    "labels": {
        "label": "Columns of labels",
        "hint": "Each value becomes a rule, and the columns are left out of the factors.",
    },
    "both_values": {"default": "true", "hint": "Choose no if each of several columns marks one class."},
    "left": {"label": "One side's columns", "hint": "Chosen for you if left empty."},
    "right": {"label": "The other side's columns", "hint": ""},
    "method": {"default": GUIDED_DEFAULT, "hint": f"If in doubt, keep {GUIDED_DEFAULT}."},
    "ordered": {"label": "The rules are an ordered list"},
    "source": {"label": "Where do the rules come from?", "default": "learn"},
    "rules": {"label": "Rules"},
    "name": {"label": "Name of the job", "hint": "Optional."},
    "ks": {"label": "Numbers of factors", "hint": "Such as 2, 3, 4 or 2-6."},
    "seeds": {
        "label": "Repeats",
        "hint": "Random starts of each setting, to show how much the results vary.",
        "default": "3",
    },
    "file": {"label": "Table of measurements"},
    "sample_sheet": {"label": "Sample sheet"},
    "reference": {
        "label": "Known profiles",
        "hint": "Such as mutational signatures, cell types or pure spectra. Factors are named after them.",
    },
    "gene_sets": {"label": "Gene sets", "hint": "A GMT file. Each factor is tested for each set."},
    "symbols": {
        "label": "Symbols of ids",
        "hint": "A table that gives each id its symbol, if your table has ids and those files have symbols.",
    },
    "fixed": {"hint": "If yes, each sample is attributed to them. If no, they only name the factors."},
    "new_factors": {"hint": "If the profiles are the factors: how many more to find, or auto."},
    "path": {"label": "Or a file on the server"},
}
OPTIONS |= {name: OPTIONS.get(name, Option(""))._replace(**own) for name, own in _OWN.items()}  # type: ignore[arg-type]

_FIELD = r"[a-z_.]+(?:\[\d+\])?"
_MENTION = re.compile(
    rf"(?<=\bIn )'(?P<place>{_FIELD})'(?=:)"
    rf"|^(?P<opening>{_FIELD})(?=: )"
    rf"|`(?P<marked>{_FIELD})`(?: to (?P<switch>true|false)\b)?"
    r"""|(?<!\w)'[^']*'|"[^"]*"|`[^`]*`"""  # the user's own text, which stays
    r"|\b(?P<bare>[a-z]+(?:_[a-z]+)+|lambda)\b"
)


def in_form_words(message: str) -> str:
    """The message with each option's name replaced by its label, as in: Set “Header row” to no."""

    def relabel(found: re.Match[str]) -> str:
        field = (found["place"] or found["opening"] or found["marked"] or found["bare"] or "").partition("[")[
            0
        ]
        option = OPTIONS.get("ks" if field == "grid.k" else field.rpartition(".")[2])
        if option is None:
            return found[0]
        whose = " of the sample sheet" if field.startswith(SHEET_PREFIX) else ""
        return f"“{option.label}”{whose}" + {"true": " to yes", "false": " to no", None: ""}[found["switch"]]

    return _MENTION.sub(relabel, message)
