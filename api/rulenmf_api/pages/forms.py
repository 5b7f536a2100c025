"""From what is typed on the page for a new job to the request that it stands for."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from pydantic import BaseModel
from starlette.datastructures import FormData, UploadFile

from rulenmf.core.validation import checked
from rulenmf.errors import InputError, quoted
from rulenmf.options import LabelRules, MatrixOptions, Mine, MineOptions, ReadOptions, SolverOptions, Task
from rulenmf.options.methods import METHODS
from rulenmf.options.reading import SHEET_OPTIONS, SheetOptions
from rulenmf.references.knowledge import ROLES
from rulenmf_api.bodies import FormBody, json_or_text
from rulenmf_api.pages.options import NOT_PLAIN, OPTIONS, SHEET_PREFIX, as_typed
from rulenmf_store.inputs import Uploads
from rulenmf_store.settings import Settings
from rulenmf_store.spec import ImportOptions, JobRequest, Naming, StudyRequest

_LINES = "_lines"  # a list typed into one box, an item a line
_MAX_VALUES = 1_000  # of k or of the seed, in a study
_LEARNING = next(name for name, traits in METHODS.items() if not traits.takes_rules)
_RANGE = re.compile(r"(\d{1,9})(?:\s*(?:-|–|—|\.\.+|:|to)\s*(\d{1,9}))?")

Item = tuple[str, str | UploadFile]


class Typed:
    """What a form holds, without its empty fields, and with lists as repeated fields."""

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self._form = FormData([each for item in items for each in _tidied(*item) if each[1] != ""])

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Typed":
        """From options' values. None stands for an empty field."""
        lists = {name: value if isinstance(value, list) else [value] for name, value in values.items()}
        return cls((name, as_typed(one)) for name, some in lists.items() for one in some if one is not None)

    def body(self, settings: Settings) -> FormBody:
        """The fields as the API's forms have them."""
        return FormBody(self._form, settings)

    def sheet_options(self, settings: Settings) -> SheetOptions:
        """How to read the sample sheets."""
        own = (
            (name.removeprefix(SHEET_PREFIX), value)
            for name, value in self._form.multi_items()
            if name.startswith(SHEET_PREFIX)
        )
        given = FormBody(FormData(list(own)), settings).values(ReadOptions)
        return checked(
            SheetOptions,
            {SHEET_OPTIONS: given} if given and self.body(settings).files("sample_sheet") else {},
        )

    def all(self, name: str) -> list[str]:
        """Every text typed or ticked under that name."""
        return [value for value in self._form.getlist(name) if isinstance(value, str)]

    def one(self, name: str) -> str:
        """What was typed, or else the field's default."""
        return [*self.all(name), OPTIONS[name].default if name in OPTIONS else ""][0]

    def changed(self, *names: str) -> bool:
        """Whether any of these fields differs from its default."""
        return any(self.one(name) != OPTIONS[name].default for name in names)


def _tidied(name: str, value: str | UploadFile) -> Iterator[Item]:
    if isinstance(value, UploadFile):
        yield name, value
    elif name.endswith(_LINES):
        yield from ((name.removesuffix(_LINES), line.strip()) for line in value.splitlines())
    elif name in OPTIONS and "str" not in OPTIONS[name].types and "list" not in OPTIONS[name].types:
        is_auto = value.strip().lower() in ("auto", "automatic")
        yield name, ("auto" if "auto" in OPTIONS[name].choices else "") if is_auto else value.strip()
    else:
        yield name, value


class Submission(NamedTuple):
    """The request that a form stands for, and its files."""

    fields: JobRequest | StudyRequest
    uploads: Uploads


def read_submission(typed: Typed, settings: Settings, table: str, *, as_study: bool) -> Submission:
    """`table` is the dataset's id. A browser also sends the fields that are hidden, so those are ignored."""
    form, source, ks = typed.body(settings), typed.one("source"), _factor_counts(typed, "k")
    rules, rules_file = _rules(typed, form, source)
    values: dict[str, Any] = {
        **form.values(Naming),
        **_options(form, Task, without=(*NOT_PLAIN, "k")),
        "matrix": {"dataset": table, **_options(form, MatrixOptions)},
        "rule_datasets": typed.all("rule_datasets"),
        **{role: typed.one(role) or None for role in ROLES},
        "rules": rules,
        "k": ks[0],
        "solver": _solver(typed, form, source),
    }
    if as_study:
        values["grid"] = _grid(typed, ks, checked(SolverOptions, values["solver"]).seed)
    elif len(ks) > 1:
        values["grid"] = {"k": ks}
    importing = form.parse(ImportOptions) if rules_file else ImportOptions()
    return Submission(
        checked(StudyRequest, values) if "grid" in values else checked(JobRequest, values),
        Uploads(rules=rules_file, import_options=importing, allow_unlisted=True),
    )


def check_factor_counts(fields: JobRequest | StudyRequest, n_rows: int, measured: Iterable[str]) -> None:
    """Refuse a k that is surely a slip. Only rules and groups can tell apart more factors than columns."""
    n_columns, solver = len({*measured} - {*fields.matrix.exclude}), fields.solver
    grid = fields.grid.k if isinstance(fields, StudyRequest) else None
    largest = max((k for k in grid or [fields.k] if isinstance(k, int)), default=0)
    limits = [(n_rows, "rows")]
    if not solver.traits.guided and solver.structure != "groups":
        limits.append((n_columns, "columns of numbers"))
    most, what = min(limits)
    if largest > most > 0 and not fields.fixed:
        fault = f"{largest:,} factors are more than the table's {most:,} {what}. Choose fewer, or auto."
        raise InputError(fault, field="k", code="k_too_large")


def _factor_counts(typed: Typed, name: str) -> list[Any]:
    """The values of k in a text such as `auto`, `4`, `2, 3`, `2-6` or `2 to 6`. JSON gives a k by label."""
    text = typed.one(name)
    if isinstance(by_label := json_or_text(text), dict):
        return [by_label]
    counts: list[Any] = []
    joined = _RANGE.sub(lambda found: "-".join(filter(None, found.groups())), text.lower())
    for word in re.findall(r"[^\s,;]+", joined) or [joined]:
        found = _RANGE.fullmatch(word)
        low, high = sorted(map(int, found.groups(found[1]))) if found else (0, 0)
        if word != "auto" and not (low >= 1 and high - low < _MAX_VALUES):
            fault = f"give a whole number from 1 up, a range such as 2-6, or auto, not {quoted(text)}."
            raise InputError.at(name, fault)
        counts += range(low, high + 1) if found else ["auto"]
    return list(dict.fromkeys(counts))


def _solver(typed: Typed, form: FormBody, source: str) -> dict[str, Any]:
    """Where the rules come from decides which methods are offered, and the method which options."""
    by_source = {"learn": _LEARNING, "none": typed.one("unguided_method") or "plain"}
    method = by_source.get(source, typed.one("method"))
    foreign = checked(SolverOptions, method).traits.foreign_options
    given = _options(form, SolverOptions) | {"method": method}
    return {name: value for name, value in given.items() if OPTIONS[name].attribute not in foreign}


def _rules(typed: Typed, form: FormBody, source: str) -> tuple[Mine | LabelRules | None, bytes | None]:
    if source in ("learn", "none"):
        return None, None
    if source in ("text", "file"):
        content = form.content(f"rules_{source}")
        if not (content and content.strip()):
            raise InputError("Write at least one rule." if source == "text" else "Choose a file of rules.")
        return None, content
    if source == "labels":
        if not typed.all("labels"):
            raise InputError("Choose at least one column of labels.")
        return checked(
            LabelRules, {"labels": typed.all("labels"), "both_values": typed.one("both_values")}
        ), None
    mining = _options(form, MineOptions)
    if mining.get("kind") not in ("supervised", "subgroups"):
        mining.pop("target", None)
    elif "target" not in mining:
        raise InputError("Choose the column that the rules should tell apart.")
    if mining.get("kind") != "redescriptions":
        mining |= {"left": None, "right": None}
    return Mine(mine=checked(MineOptions, mining)), None


def _grid(typed: Typed, ks: list[Any], first_seed: int) -> dict[str, Any]:
    seeds = json_or_text(typed.one("seeds"))
    if not isinstance(seeds, int) or not 1 <= seeds <= _MAX_VALUES:
        raise InputError(f"Repeats must be a whole number from 1 to {_MAX_VALUES:,}, not {quoted(seeds)}.")
    return {
        "k": _factor_counts(typed, "ks") if typed.one("ks").strip() else ks,
        "method": (typed.one("source") != "none" and typed.all("methods")) or None,
        "seed": list(range(first_seed, first_seed + seeds)),
    }


def _options(form: FormBody, model: type[BaseModel], without: tuple[str, ...] = ()) -> dict[str, Any]:
    """Lists hold names of columns, which are never read as JSON."""
    own = {name: option for name, option in OPTIONS.items() if option.group == model.__name__}
    lists = {name: form.texts(name) for name, option in own.items() if "list" in option.types}
    return form.values(model, without=(*without, *lists)) | {
        name: some for name, some in lists.items() if some
    }
