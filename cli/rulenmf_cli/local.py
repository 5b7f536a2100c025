"""Jobs and studies in this process, with no service. Each gives the files that a service would."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path

from rulenmf.errors import InputError, LimitError
from rulenmf.options import ReadOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.dry_run import DryRun, dry_run
from rulenmf.pipeline.entry import JobInput
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.recording import recorded_rules
from rulenmf.preprocessing import Preparation
from rulenmf.references.knowledge import Knowledge, read_known
from rulenmf.results import export
from rulenmf.results.model import Analysis
from rulenmf.rules import import_rules
from rulenmf.studies import Member, Summary, assess, plan, summarize
from rulenmf.tables import (
    Reference,
    Source,
    Table,
    for_rules,
    open_reference,
    oriented,
    read_like,
    read_sheet,
    read_table,
)
from rulenmf.tables.table import NeedsWholeTable
from rulenmf_api.report import render_report
from rulenmf_cli.request import NewTables, Request
from rulenmf_cli.saving import REPORT, Files
from rulenmf_client import open_files
from rulenmf_store.settings import Settings, load_settings

SMALL_FILE_BYTES = 2**25
_CHOICES_OF_MATRIX = ("layer", "feature_type", "keep", "missing")


def load(request: Request) -> JobInput:
    """Read the files. The limits are the service's, from the same variables."""
    limits, task = load_settings(), request.task
    if request.study:
        limits.check("max_study_jobs", request.study.grid.size, "the number of jobs in the grid")
    table = _table(
        request.data, request.reading, limits, lambda: _read(request.data, request.reading, limits)
    )
    others, rules_file = _sheets(request, limits), None
    try:
        table = oriented(table, others)
    except NeedsWholeTable:
        table = oriented(table.loaded(limits), others)
    warnings: list[str] = []
    if request.rules_file:
        with open_files([request.rules_file]) as files:
            content = b"\n".join(file.read() for _, file in files)
        how, tables = request.importing, for_rules([table, *others], limits)
        rules_file = recorded_rules(files[0][0], content, how)
        rules = import_rules(content, tables, format=how.format, ordered=how.ordered, limits=limits)
        # Validated anew, since rules change the default method.
        task, warnings = Task(**dict(task) | {"rules": rules.specs}), rules.warnings
    return JobInput(
        task,
        table,
        others,
        limits,
        request.study,
        warnings,
        knowledge=_knowledge(request, limits),
        rules_file=rules_file,
    )


def load_new_rows(tables: NewTables, fitted: Preparation, limits: Settings) -> tuple[Table, list[Table]]:
    """The table, read as the job's was, and its sheets. A large file stays where it is."""

    def read(sources: list[Source], given: ReadOptions, limits: Settings) -> Table:
        return read_like(sources, given, fitted.reading, fitted.columns, limits)

    # A file that is read in place has its samples in rows, however the job's own lay.
    inherited = {name: value for name, value in fitted.reading.items() if name in _CHOICES_OF_MATRIX}
    in_place = ReadOptions(**inherited | tables.reading.model_dump(exclude_unset=True))
    table = _table(tables.data, in_place, limits, lambda: _read(tables.data, tables.reading, limits, read))
    return table, _sheets(tables, limits)


def _sheets(request: Request | NewTables, limits: Settings) -> list[Table]:
    each = request.sheet_reading.for_each(len(request.rule_tables), request.reading)
    return [
        _read([path], own, limits, read_sheet) for path, own in zip(request.rule_tables, each, strict=True)
    ]


def _knowledge(request: Request, limits: Settings) -> Knowledge:
    tables = {
        role: _read([path], ReadOptions(), limits, partial(read_known, role))
        for role, path in request.known.items()
    }
    return Knowledge(**tables)


def check(request: Request) -> DryRun:
    """Read and check all, as for a run, and solve nothing."""
    problem = load(request).problem
    settings = plan(problem, request.study) if request.study else []
    for setting in {str(each.k): each for each in settings}.values():
        problem.with_setting(setting.k, setting.solver)
    return dry_run(problem, len(settings) or 1)


def job_files(analysis: Analysis, title: str, report_ids: bool = True) -> Files:
    """The result's files, with a report under this title."""
    report = render_report(analysis, title, ids=report_ids)
    return chain(export.result_files(analysis), [(REPORT, [report.encode()])])


def run_study(problem: Problem, on_count: Callable[[int, int], None]) -> Summary:
    """One job after another. As on a service, the study fails only if all of its jobs do."""
    study = problem.study
    assert study is not None
    settings, members, refusals = plan(problem, study), [], []
    for at, setting in enumerate(settings):
        on_count(at, len(settings))
        try:
            own = problem.with_setting(setting.k, setting.solver)
            analysis = analyse(own)
            found = {"result": analysis.result, "assessment": assess(own, study, analysis)}
            ending = {"status": "succeeded", "G": analysis.arrays["G"], **found}
        except InputError as refusal:
            ending = {"status": "failed"}
            refusals.append(refusal)
        members.append(Member.model_validate({"job_id": str(at), "setting": setting, **ending}))
    if len(refusals) == len(members):
        raise refusals[0]
    summary = summarize(study, members)
    return summary.model_copy(update={"warnings": [*summary.warnings, *dict.fromkeys(map(str, refusals))]})


def _table(
    paths: list[Path], options: ReadOptions, limits: Settings, read_whole: Callable[[], Table]
) -> Table:
    """An h5ad, Zarr or Parquet file is read in place, unless it is small and the limits let it be loaded."""
    try:
        (path,) = paths
        reference = Reference.to(os.path.realpath(path))
    except ValueError:  # several files, a 10x folder, a pipe, or a store with links in it
        return read_whole()
    if reference.size <= SMALL_FILE_BYTES:
        with suppress(LimitError):
            return read_whole()
    # Nothing is uploaded here, so a file that must be transposed may be as large as it could ever be.
    own = limits.model_copy(update={"max_upload_bytes": limits.max_unpacked_bytes})
    try:
        return open_reference(reference, path.absolute().name, options, own)
    except InputError as error:
        if error.code != "unknown_format":
            raise
    return read_whole()


def _read(
    paths: list[Path], options: ReadOptions, limits: Settings, read: Callable[..., Table] = read_table
) -> Table:
    """Files are found and named as the client does it, so that both ways read the same."""
    with open_files(paths) as files:
        return read([Source(*each) for each in files], options, limits)
