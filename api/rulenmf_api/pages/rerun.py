"""The form for a job like an earlier one. Of a table that the user may not read, it takes no cell."""

import json
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from rulenmf.options import GUIDES, LabelRules, Mine, RuleSpec, Task
from rulenmf.results import export
from rulenmf.results.model import Result
from rulenmf.rules import Scope
from rulenmf.rules.language.printer import show_line
from rulenmf.rules.origin import marked_lines
from rulenmf.tables import Table
from rulenmf_api.pages.forms import Typed
from rulenmf_api.pages.job_tables import TableIds
from rulenmf_api.pages.options import NOT_PLAIN, SHEET_PREFIX
from rulenmf_store import access, datasets, jobs, results
from rulenmf_store.errors import ConflictError, NotFoundError
from rulenmf_store.models import Input, Job, Session, Study

_CAUTION = "# These rules were found in this table. Run on it again, they pass their test too easily.\n"


class EarlierJob(NamedTuple):
    """`values` are the form's, and `lost` is what it cannot hold.

    `reading` has the options of a table and a sheet that the user may not read, under the file's field.
    """

    id: str
    title: str
    table_name: str | None
    tables: TableIds
    values: dict[str, Any]
    reading: dict[str, dict[str, Any]]
    lost: list[str]

    def typed(self, asked_for: list[str]) -> Typed:
        """Options for reading go only with the files that the form asks for."""
        reading = {name: value for file in asked_for for name, value in self.reading.get(file, {}).items()}
        return Typed.of(self.values | reading)


def earlier_job(session: Session, user: str, job_id: str) -> EarlierJob:
    """Any job that the user may read. Rules that it found come written out, ready to edit."""
    job = access.readable(session, Job, user, job_id)
    if job.validates:
        raise ConflictError("This job is a validation. Start another from the job that it tests.")
    request = session.get_one(Input, job.input_id)
    task = Task.model_validate(request.task | job.setting)
    result = results.load_result(session, job) if job.status == "succeeded" else None
    values = {
        **task.model_dump(exclude=set(NOT_PLAIN)),
        **task.matrix.model_dump(),
        **task.solver.model_dump(),
        "name": job.name,
        "shared": job.shared and job.owner == user,
        "k": json.dumps(task.k, ensure_ascii=False) if isinstance(task.k, dict) else task.k,
    }
    if task.fixed:  # the reference settles it
        values["k"] = "auto"
    values |= _rule_fields(task, result, request.notes)
    # The first job kept these out of X for a reason that the form no longer states.
    outcomes = [task.rules.mine.target] if isinstance(task.rules, Mine) and values["source"] == "text" else []
    if job.study_id:
        outcomes += session.get_one(Study, job.study_id).options.get("predict") or []
    values["exclude"] += [name for name in outcomes if result and name in result.preparation.left_out]
    (table, *sheets), known = request.dataset_ids()
    return EarlierJob(
        id=str(job.id),
        title=jobs.titles(session, [job])[0],
        table_name=jobs.table_names(session, [job])[0],
        tables=TableIds(str(table), list(map(str, sheets)), {role: str(known[role]) for role in known}),
        values=values,
        reading={
            "file": _reading(session, user, [table], ""),
            "sample_sheet": _reading(session, user, sheets, SHEET_PREFIX),
        },
        lost=[name for name in GUIDES if name != "rules" and getattr(task, name) is not None],
    )


def _reading(session: Session, user: str, dataset_ids: list[UUID], prefix: str) -> dict[str, Any]:
    for each in dataset_ids:
        try:
            access.usable_dataset(session, user, each)
        except NotFoundError:
            return {prefix + name: value for name, value in datasets.reading_of(session, each).items()}
    return {}


def _rule_fields(task: Task, result: Result | None, notes: dict[str, Any]) -> dict[str, Any]:
    found = _found_rules(result) if result and result.rules else None
    if not task.solver.traits.takes_rules:  # its rules wait under "Write or paste"
        return {"source": "learn", "method": None, "rules_text": found}
    if isinstance(task.rules, LabelRules):
        return {"source": "labels", **task.rules.model_dump()}
    if isinstance(task.rules, list) and task.rules:
        return {
            "source": "text",
            "rules_text": marked_lines(map(_line, task.rules)),
            **notes.get("written", {}),
        }
    mining = task.rules.mine.model_dump() if isinstance(task.rules, Mine) else {}
    if found:
        return {"source": "text", "rules_text": found, **mining}
    if mining or task.solver.traits.guided:
        return {"source": "mine", **mining}
    return {"source": "none", "unguided_method": task.solver.method}


def _found_rules(result: Result) -> str:
    """Earlier releases stored no origin, so nothing keeps their rules from being tested on the same rows."""
    return ("" if any(rule.origin for rule in result.rules) else _CAUTION) + export.rules_text(result)


def _line(rule: RuleSpec | str) -> tuple[str, str | None]:
    """The rule as a line of a rules file, and its origin."""
    if isinstance(rule, str):
        return rule, None
    line = show_line(rule, Scope(Table([], np.empty((0, 0)))))
    return line if rule.name else line.partition(": ")[2], rule.origin
