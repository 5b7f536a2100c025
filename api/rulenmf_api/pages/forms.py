"""Between what is typed on the page for a new job and the request that it stands for."""

import json
import re
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from starlette.datastructures import FormData, UploadFile

from rulenmf.core.validation import checked
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import LabelRules, MatrixOptions, Mine, MineOptions, ReadOptions, SolverOptions
from rulenmf.options.methods import GUIDED_DEFAULT, METHODS
from rulenmf.results import export
from rulenmf.results.model import Result
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import for_rules
from rulenmf_api.bodies import FormBody, field_types, json_or_text
from rulenmf_store.inputs import StoredJob, Uploads
from rulenmf_store.settings import Settings
from rulenmf_store.spec import ImportOptions, JobRequest, Naming, StudyRequest

# The form has a field for each option of these, with the label, hint, choices and default declared there.
_MODELS: tuple[type[BaseModel], ...] = (ReadOptions, MatrixOptions, MineOptions, ImportOptions, SolverOptions)
_OWN_DEFAULTS = {"source": "learn", "k": "auto", "seeds": "3"}
_LINES = "_lines"  # a list typed into one box, an item a line
_MAX_SEEDS = 1_000
_LEARNING = next(name for name, traits in METHODS.items() if traits.discovers)


class Option(NamedTuple):
    """How the form shows one option. `group` is its model's name, and `types` are those that it takes."""

    group: str
    label: str
    hint: str
    default: str
    choices: list[str]
    types: list[str]
    attribute: str


def _option(model: type[BaseModel], name: str, field: FieldInfo) -> Option:
    choices = [each for kind in get_args(field.annotation) for each in get_args(kind) or [kind]]
    return Option(
        attribute=name,
        group=model.__name__,
        label=field.title or name.replace("_", " ").capitalize(),
        hint=f"{field.description.removesuffix('.')}." if field.description else "",
        default="" if field.default is None else str(field.default),
        choices=[each for each in choices if isinstance(each, str)],
        types=[kind.__name__ for kind in field_types(field.annotation)],
    )


OPTIONS = {f.alias or name: _option(m, name, f) for m in _MODELS for name, f in m.model_fields.items()}
OPTIONS["method"] = OPTIONS["method"]._replace(default=GUIDED_DEFAULT)  # that field goes with given rules


class Typed:
    """What a form holds, to show it again."""

    def __init__(self, form: FormData | None = None) -> None:
        items: list[tuple[str, str | UploadFile]] = []
        for name, value in form.multi_items() if form else ():
            if name.endswith(_LINES) and isinstance(value, str):
                items += [(name.removesuffix(_LINES), line.strip()) for line in value.splitlines()]
            else:
                items.append((name, value))
        self._form = FormData([item for item in items if item[1] != ""])

    def body(self, settings: Settings) -> FormBody:
        """The fields as the API's forms have them: lists as repeated fields, and no empty ones."""
        return FormBody(self._form, settings)

    def all(self, name: str) -> list[str]:
        """Every text typed or ticked under that name."""
        return [value for value in self._form.getlist(name) if isinstance(value, str)]

    def one(self, name: str) -> str:
        """What was typed, or else the field's default."""
        return [*self.all(name), OPTIONS[name].default if name in OPTIONS else _OWN_DEFAULTS.get(name, "")][0]


class Submission(NamedTuple):
    """The request that a form stands for, and its rules file."""

    fields: JobRequest | StudyRequest
    uploads: Uploads


def read_submission(form: FormBody, table: str, *, as_study: bool) -> Submission:
    """`table` is the dataset's id. A browser also sends the fields that are hidden, so those are ignored."""
    source = _first(form, "source") or _OWN_DEFAULTS["source"]
    rules, uploads = _rules(form, source)
    values: dict[str, Any] = form.values(Naming) | {
        "matrix": {"dataset": table, **_options(form, MatrixOptions, "exclude")},
        "rule_datasets": form.texts("rule_datasets"),
        "rules": rules,
        "k": json_or_text(_first(form, "k").strip() or _OWN_DEFAULTS["k"]),
        "solver": _solver(form, source),
        **{name: _first(form, name) or None for name in ("label_column", "unit_column")},
    }
    if as_study:
        values["grid"] = _grid(form, with_methods=source != "none")
    return Submission(checked(StudyRequest, values) if as_study else checked(JobRequest, values), uploads)


def _solver(form: FormBody, source: str) -> dict[str, Any]:
    """Where the rules come from decides which methods are offered, and the method which options."""
    method = _first(form, "method") or GUIDED_DEFAULT
    method = {"learn": _LEARNING, "none": _first(form, "unguided_method") or "plain"}.get(source, method)
    foreign = checked(SolverOptions, method).traits.foreign_options
    given = form.values(SolverOptions) | {"method": method}
    return {name: value for name, value in given.items() if OPTIONS[name].attribute not in foreign}


def _rules(form: FormBody, source: str) -> tuple[Mine | LabelRules | None, Uploads]:
    if source in ("text", "file"):
        content = form.content(f"rules_{source}")
        if not (content and content.strip()):
            raise InputError("Write at least one rule." if source == "text" else "Choose a file of rules.")
        return None, Uploads(rules=content, import_options=form.parse(ImportOptions))
    if source == "labels":
        if not form.texts("labels"):
            raise InputError("Choose at least one column of labels.")
        return LabelRules(labels=form.texts("labels")), Uploads()
    if source in ("learn", "none"):
        return None, Uploads()
    # A browser also sends the fields that the chosen kind hides.
    mining = _options(form, MineOptions, "left", "right")
    if mining.get("kind") not in ("supervised", "subgroups"):
        mining.pop("target", None)
    elif "target" not in mining:
        raise InputError("Choose the column that the rules should tell apart.")
    if mining.get("kind") != "redescriptions":
        mining |= {"left": None, "right": None}
    return Mine(mine=checked(MineOptions, mining)), Uploads()


def _grid(form: FormBody, *, with_methods: bool) -> dict[str, Any]:
    seeds, first = (
        json_or_text(_first(form, "seeds") or "1"),
        checked(SolverOptions, {"seed": json_or_text(_first(form, "seed") or "0")}).seed,
    )
    if not isinstance(seeds, int) or not 1 <= seeds <= _MAX_SEEDS:
        raise InputError(f"Repeats must be a whole number from 1 to {_MAX_SEEDS:,}, not {quoted(seeds)}.")
    return {
        "k": [json_or_text(each) for each in re.findall(r"[^\s,;]+", _first(form, "ks"))] or None,
        "method": (with_methods and form.texts("methods")) or None,
        "seed": list(range(first, first + seeds)),
    }


def _options(form: FormBody, model: type[BaseModel], *names: str) -> dict[str, Any]:
    """`names` are lists of columns, which are never read as JSON."""
    return form.values(model, without=names) | {name: form.texts(name) for name in names if form.texts(name)}


def _first(form: FormBody, name: str) -> str:
    return next(iter(form.texts(name)), "")


def typed_like(job: StoredJob, result: Result | None, limits: Limits) -> Typed:
    """The form for a job like an earlier one. Rules that were mined come written out, ready to edit."""
    task = job.task
    if arrays := [name for name in ("target", "cost", "F_init", "G_init") if getattr(task, name) is not None]:
        raise InputError(f"This job used {listed(arrays)}, which the form lacks. Use the client or the API.")
    values = {**task.matrix.model_dump(), **task.solver.model_dump(), "rule_datasets": job.dataset_ids[1:]}
    values |= {"label_column": task.label_column, "unit_column": task.unit_column, "source": "mine"}
    values["k"] = json.dumps(task.k, ensure_ascii=False) if isinstance(task.k, dict) else task.k
    if task.solver.traits.discovers:  # its rules wait under "Write or paste"
        values |= {"source": "learn", "method": None, "rules_text": result and _found_rules(result)}
    elif isinstance(task.rules, LabelRules):
        values |= {"source": "labels", "labels": task.rules.labels}
    elif isinstance(task.rules, list) and task.rules:
        main, *sheets = for_rules(job.tables, limits)
        rules = resolve_rules(task.rules, Scope(main, sheets), limits)
        values |= {"source": "text", "rules_text": rules.to_text()}
    elif result and result.rules:
        values |= {"source": "text", "rules_text": _found_rules(result)}
        values["exclude"].append(task.rules.mine.target if isinstance(task.rules, Mine) else None)
    elif isinstance(task.rules, Mine):
        values |= task.rules.mine.model_dump()
    elif result:
        values |= {"source": "none", "unguided_method": task.solver.method}
    lists = {name: value if isinstance(value, list) else [value] for name, value in values.items()}
    return Typed(
        FormData([(name, str(one)) for name, some in lists.items() for one in some if one is not None])
    )


def _found_rules(result: Result) -> str:
    """Sent again, they count as given rules, whose test assumes that they never saw the table."""
    caution = "# These rules were found in this table. Run on it again, they pass their test too easily.\n"
    return caution + export.rules_text(result) if result.rules else ""
