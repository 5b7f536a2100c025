"""Between what is typed on the page for a new job and the request that it stands for."""

import json
import re
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel
from starlette.datastructures import FormData, UploadFile

from rulenmf.core.validation import checked
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import LabelRules, MatrixOptions, Mine, MineOptions, ReadOptions, SolverOptions
from rulenmf.results import export
from rulenmf.results.model import Result
from rulenmf.rules import Scope, resolve_rules
from rulenmf_api.bodies import FormBody, json_or_text
from rulenmf_store.inputs import StoredJob, Uploads
from rulenmf_store.settings import Settings
from rulenmf_store.spec import ImportOptions, JobRequest, Naming, StudyRequest

# Fields of these are named as the options are, and take their choices and defaults from there.
_MODELS: tuple[type[BaseModel], ...] = (ReadOptions, MatrixOptions, MineOptions, ImportOptions, SolverOptions)
_FIELDS = {field.alias or name: field for model in _MODELS for name, field in model.model_fields.items()}
_OWN_DEFAULTS = {"source": "mine", "k": "3", "seeds": "3"}
_LINES = "_lines"  # a list typed into one box, an item a line
_MAX_SEEDS = 1_000


class RulesError(InputError):
    """Shown beside the rules."""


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
        return FormBody(self._form, settings)

    def all(self, name: str) -> list[str]:
        return [value for value in self._form.getlist(name) if isinstance(value, str)]

    def one(self, name: str) -> str:
        default = _FIELDS[name].default if name in _FIELDS else _OWN_DEFAULTS.get(name)
        return next(iter(self.all(name)), "" if default is None else str(default))

    @staticmethod
    def choices(name: str) -> list[str]:
        kinds = get_args(_FIELDS[name].annotation)
        return [value for kind in kinds for value in get_args(kind) or [kind] if isinstance(value, str)]

    @staticmethod
    def help(name: str) -> str:
        return _FIELDS[name].description or ""


class Submission(NamedTuple):
    fields: JobRequest | StudyRequest
    uploads: Uploads


def read_submission(form: FormBody, table: str, *, as_study: bool) -> Submission:
    source = _first(form, "source")
    values: dict[str, Any] = form.values(Naming) | {
        "matrix": {"dataset": table, **_options(form, MatrixOptions, "exclude")},
        "rule_datasets": form.texts("rule_datasets"),
        "k": json_or_text(_first(form, "k")),
        "solver": form.values(SolverOptions),
        "label_column": _first(form, "label_column") or None,
    }
    if source == "none":
        values["solver"]["method"] = _first(form, "unguided_method") or "plain"
    try:
        values["rules"], uploads = _rules(form, source)
    except InputError as error:
        raise RulesError(error) from None
    if as_study:
        values["grid"] = _grid(form, with_methods=source != "none")
    return Submission(checked(StudyRequest, values) if as_study else checked(JobRequest, values), uploads)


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
    if source == "none":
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
    seeds, first = json_or_text(_first(form, "seeds") or "1"), form.parse(SolverOptions).seed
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
        raise InputError(f"This job was given {listed(arrays)}, which only the API and the client take.")
    values = {**task.matrix.model_dump(), **task.solver.model_dump(), "rule_datasets": job.dataset_ids[1:]}
    values |= {"k": json.dumps(task.k, ensure_ascii=False), "label_column": task.label_column}
    if isinstance(task.rules, LabelRules):
        values |= {"source": "labels", "labels": task.rules.labels}
    elif isinstance(task.rules, list) and task.rules:
        rules = resolve_rules(task.rules, Scope(job.tables[0], job.tables[1:]), limits)
        values |= {"source": "text", "rules_text": rules.to_text()}
    elif result and result.rules:
        values |= {"source": "text", "rules_text": export.rules_text(result)}
        values["exclude"].append(task.rules.mine.target if isinstance(task.rules, Mine) else None)
    elif isinstance(task.rules, Mine):
        values |= task.rules.mine.model_dump()
    elif result:
        values |= {"source": "none", "unguided_method": task.solver.method}
    lists = {name: value if isinstance(value, list) else [value] for name, value in values.items()}
    return Typed(
        FormData([(name, str(one)) for name, some in lists.items() for one in some if one is not None])
    )
