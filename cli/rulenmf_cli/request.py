"""What `run` and `study` were asked for, checked before any file is read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rulenmf.core.validation import checked
from rulenmf.errors import InputError
from rulenmf.options import (
    Grid,
    LabelRules,
    MatrixOptions,
    MineOptions,
    ReadOptions,
    SolverOptions,
    StudyOptions,
    Task,
)
from rulenmf.options.reading import SheetOptions
from rulenmf_cli.flags import FlagGroup, GridFlagGroup, parse_k, parse_sheet_flags
from rulenmf_store.spec import ImportOptions, Naming

_IMPORT = FlagGroup(ImportOptions, "Rules", renamed={"format": "--rules-format"})
_LABELS = FlagGroup(LabelRules, "Rules")
_COLUMNS = FlagGroup(
    Task,
    "Study design",
    only=("label_column", "unit_column", "batch_column", "detect_units", "adjust", "ignore"),
)
KNOWN_PANEL = "Known profiles and gene sets"
_FIXED = FlagGroup(Task, KNOWN_PANEL, only=("fixed",))
_MINE = FlagGroup(MineOptions, "Mining, when no rules are given", renamed={"kind": "--mine"})
_MATRIX = FlagGroup(MatrixOptions, "Matrix")
_SOLVER = FlagGroup(SolverOptions, "Solver")
_READ = FlagGroup(ReadOptions, "Reading the table")
_NAMING = FlagGroup(Naming, "On the service")
_GRID = GridFlagGroup()
_STUDY = FlagGroup(StudyOptions, "Prediction", without=("grid",))
_FIXED_SOLVER = replace(_SOLVER, without=tuple(Grid.model_fields))

JOB_FLAGS = (_FIXED, _IMPORT, _LABELS, _COLUMNS, _MINE, _MATRIX, _SOLVER, _READ, _NAMING)
DATASET_FLAGS = (_READ, _NAMING)
STUDY_FLAGS = (_GRID, _STUDY, _IMPORT, _LABELS, _COLUMNS, _MINE, _MATRIX, _FIXED_SOLVER, _READ, _NAMING)


@dataclass(frozen=True)
class Request:
    """A job, or a study if `study` is set. Its files have not been opened yet."""

    data: list[Path]
    rules_file: Path | None
    rule_tables: list[Path]
    task: Task
    reading: ReadOptions
    sheet_reading: SheetOptions
    importing: ImportOptions
    naming: Naming
    study: StudyOptions | None
    in_place: bool
    known: dict[str, Path]  # by role, such as `reference`; on a service, each may be an id

    @property
    def files(self) -> list[Path]:
        """All of its inputs, which saving a result must never replace."""
        return [*self.data, *self.rule_tables, *self.known.values(), *filter(None, [self.rules_file])]

    def fields(self) -> dict[str, Any]:
        """As the client's `submit` and `submit_study` take them."""
        fields: dict[str, Any] = {"rule_tables": self.rule_tables, "in_place": self.in_place}
        reading = self.reading, self.sheet_reading, self.importing
        for options in (self.task, self.task.matrix, *reading, self.naming, self.study):
            if options:
                fields |= options.model_dump(mode="json", exclude_unset=True, exclude={"matrix"})
        fields |= {role: str(path) for role, path in self.known.items()}
        return fields | ({"rules": self.rules_file} if self.rules_file else {})


@dataclass(frozen=True)
class NewTables:
    """New rows for a job, with their sample sheets. The files have not been opened yet."""

    data: list[Path]
    rule_tables: list[Path]
    reading: ReadOptions
    sheet_reading: SheetOptions
    in_place: bool

    @property
    def name(self) -> str | None:
        return name_of(self.data)

    def fields(self) -> dict[str, Any]:
        """As the client's `transform` takes them."""
        given = (
            each.model_dump(mode="json", exclude_unset=True) for each in (self.reading, self.sheet_reading)
        )
        return {"rule_tables": self.rule_tables, "in_place": self.in_place, **next(given), **next(given)}


def name_of(data: list[Path]) -> str | None:
    """What work on these files is called."""
    return "".join(filter(str.isprintable, data[0].absolute().name))[:200] or None


def dataset_fields(flags: Mapping[str, Any]) -> dict[str, Any]:
    """As the client's `register` takes them."""
    return _READ.given(flags) | _NAMING.given(flags)


def job_request(flags: Mapping[str, Any]) -> Request:
    """From the values of `run`'s parameters, by name. Raises `InputError` for a bad one."""
    return _request(flags, parse_k(flags["k"]))


def study_request(flags: Mapping[str, Any]) -> Request:
    """From the values of `study`'s parameters, by name. Raises `InputError` for a bad one."""
    grid = _GRID.given(flags)
    if "lambda" in grid:
        grid["lambda"] = [None if each == "auto" else each for each in grid["lambda"]]
    study = checked(StudyOptions, {"grid": grid, **_STUDY.given(flags)})
    return _request({**flags, **dict.fromkeys(Grid.model_fields)}, grid.get("k", ["auto"])[0], study)


def _request(flags: Mapping[str, Any], k: Any, study: StudyOptions | None = None) -> Request:
    data, rules = flags["data"], flags["rules"]
    task = {"k": k, "matrix": _MATRIX.given(flags), "solver": _SOLVER.given(flags), **_COLUMNS.given(flags)}
    if not study:
        task |= _FIXED.given(flags)
        if (new := flags["new_factors"]) is not None:
            task["new_factors"] = int(new) if new.isdecimal() else new
    return Request(
        data=data,
        rules_file=rules,
        rule_tables=flags["rule_tables"] or [],
        task=checked(Task, task | _rules_without_a_file(rules, flags)),
        reading=checked(ReadOptions, _READ.given(flags)),
        sheet_reading=checked(SheetOptions, parse_sheet_flags(flags["sheet_flags"], flags["rule_tables"])),
        importing=checked(ImportOptions, _IMPORT.given(flags)),
        naming=checked(Naming, {"name": name_of(data), **_NAMING.given(flags)}),
        study=study,
        in_place=flags["in_place"],
        known={role: path for role, path in flags["known"].items() if path},
    )


def _rules_without_a_file(file: Path | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    labels, mining = _LABELS.given(flags), _MINE.given(flags)
    if sum(map(bool, (file, labels, mining))) > 1:
        raise InputError("Give only one of --rules, --labels and the options for mining.")
    if _IMPORT.given(flags) and not file:
        raise InputError("--rules-format and --ordered describe a rules file. Give that file with --rules.")
    return {"rules": labels or {"mine": mining}} if labels or mining else {}
