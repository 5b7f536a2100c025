"""Command-line flags, generated from the models that declare the options."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from typer.core import TyperCommand

from rulenmf.errors import InputError, quoted, suggestion
from rulenmf.options import Grid, MatrixOptions, ReadOptions, SolverOptions
from rulenmf.options.reading import SHEET_OPTIONS

Command = TypeVar("Command", bound=Callable[..., None])

_MAX_RANGE = 10_000


@dataclass(frozen=True)
class FlagGroup:
    """A flag for each field of `model`. One that is not given stays unset, so the model's default holds."""

    model: type[BaseModel]
    panel: str
    only: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)

    def parameters(self) -> Iterator[inspect.Parameter]:
        """The flags, as parameters of a command that Typer reads."""
        for name, info in self._fields().items():
            flag = self.renamed.get(name) or _flag(info.alias or name)
            kind, option = self._declare(name, info, flag)
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            yield inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    def given(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The flags that were set, under their names in HTTP."""
        return {
            info.alias or name: self._parse(values[name])
            for name, info in self._fields().items()
            if values[name] is not None
        }

    def _fields(self) -> dict[str, FieldInfo]:
        fields = self.model.model_fields
        return {name: fields[name] for name in self.only or fields if name not in self.without}

    def _declare(self, name: str, info: FieldInfo, flag: str) -> tuple[Any, Any]:
        kind = _bare(info.annotation)
        notes = [" | ".join(get_args(kind))] if get_origin(kind) is Literal else []
        notes += ["repeatable"] if get_origin(kind) is list else []
        if not info.is_required() and kind is not bool and info.default not in (None, []):
            notes.append(f"default: {info.default}")
        words = f"{info.description or ''}  [{'; '.join(notes)}]" if notes else info.description
        if kind is bool and info.default is not False:  # unset, it is on or decided from the data
            flag += f"/--no-{flag[2:]}"
        metavar = "NUMBER" if kind in (int, float) else "NAME"
        return kind, typer.Option(
            flag, help=words and words.strip(), metavar=metavar, rich_help_panel=self.panel
        )

    def _parse(self, value: Any) -> Any:
        return value


@dataclass(frozen=True)
class GridFlagGroup(FlagGroup):
    """Each flag takes several values: `--method dir,ind`, `--seed 0..9`."""

    model: type[BaseModel] = Grid
    panel: str = "Grid (values separated by commas, or a range such as 2..8)"

    def _declare(self, name: str, info: FieldInfo, flag: str) -> tuple[Any, Any]:
        if name == "k":
            help_text = "Numbers of factors; auto if unset. Per label, one to a flag: -k old=2,young=3"
            return list[str], typer.Option("-k", metavar="LIST", help=help_text, rich_help_panel=self.panel)
        option = super()._declare(name, SolverOptions.model_fields[name], flag)[1]
        option.metavar = "LIST"
        return list[str], option

    def _parse(self, value: Any) -> Any:
        return [each for text in value for each in ([parse_k(text)] if "=" in text else _listed(text))]


class GroupedHelp(TyperCommand):
    """Plain help under a heading for each group. Rich's panels take twice as long to appear."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """A flag's `rich_help_panel` names its group."""
        groups: dict[str, list[tuple[str, str]]] = {}
        for each in self.get_params(ctx):
            if record := each.get_help_record(ctx):
                heading = getattr(each, "rich_help_panel", None) or f"{each.param_type_name.title()}s"
                groups.setdefault(heading, []).append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def with_flags(shared: Callable[..., None], *groups: FlagGroup) -> Callable[[Command], Command]:
    """A command gets the keyword-only parameters of `shared` and the flags of `groups`, in its `**flags`."""

    def decorate(command: Command) -> Command:
        declared = (each for one in (command, shared) for each in inspect.signature(one).parameters.values())
        own = [each for each in declared if each.kind is each.KEYWORD_ONLY]
        generated = [each for group in groups for each in group.parameters()]
        command.__signature__ = inspect.Signature([*own, *generated])  # type: ignore[attr-defined]
        return command

    return decorate


def with_flag_names(message: str) -> str:
    """Rewrite the option names in a message as flags: `id_column` becomes `--id-column`."""
    known = {*ReadOptions.model_fields, *MatrixOptions.model_fields, *SolverOptions.model_fields}
    known |= {"lambda", "unit_column", "label_column", "verify", "adjust", "ignore", "batch_column"}
    known |= {"reference", "fixed", "new_factors", "gene_sets", "symbols"}
    message = message.replace("set `detect_units` to false", "give --no-detect-units")
    message = message.replace("`transpose` to false", "--no-transpose").replace(
        "`transpose` to true", "--transpose"
    )
    message = re.sub(rf"`{SHEET_OPTIONS}\.(\w+)`", r"--samples-option \1=…", message)
    message = re.sub(r"=… to (true|false|yes|no|plain)\b", r"=\1", message).replace(
        "`rule_tables`", "--samples"
    )
    return re.sub(r"`(\w+)`", lambda word: _flag(word[1]) if word[1] in known else word[0], message)


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def parse_k(text: str) -> int | str | dict[str, int]:
    """`6`, `auto`, or a number per label: `old=2,young=3`."""
    if text.strip() == "auto":
        return "auto"
    if re.fullmatch(r"\s*-?[0-9]{1,18}\s*", text):
        return int(text)
    pairs = re.findall(r"(.+?)=\s*([0-9]{1,18})\s*(?:,|$)", text)
    per_label = {label.strip(): int(count) for label, count in pairs}
    if len(per_label) < max(1, len(pairs)) or not re.search(r"=\s*[0-9]{1,18}\s*$", text):
        raise InputError(
            f"-k takes a number, auto, or a number for each label as in old=2,young=3; not {quoted(text)}.",
            field="k",
        )
    return per_label


def parse_sheet_flags(flags: Sequence[str] | None, sheets: Sequence[Path] | None) -> dict[str, Any]:
    """The fields of SheetOptions, from flags like `missing=refused` and `clinical.xlsx:sheet=2`."""
    each: list[dict[str, Any]] = [{} for _ in sheets or ()]
    for flag in flags or ():
        key, equals, value = flag.partition("=")
        file, _, name = key.rpartition(":")
        name = name.strip("- ").replace("-", "_")
        if not equals or name not in ReadOptions.model_fields:
            near = suggestion(name, ReadOptions.model_fields) if equals else ""
            raise InputError(
                f"--samples-option takes an option for reading as NAME=VALUE, not {quoted(flag)}.{near}"
            )
        meant = [
            own
            for own, path in zip(each, sheets or (), strict=True)
            if file in ("", path.name) or Path(file) == path
        ]
        if not meant:
            raise InputError(f"--samples-option {quoted(flag)} is for a file that --samples does not give.")
        is_list = get_origin(ReadOptions.model_fields[name].annotation) is list
        for own in meant:
            own[name] = [*own.get(name, ()), value] if is_list else value
    return {SHEET_OPTIONS: each} if flags else {}


def _listed(text: str) -> Iterator[Any]:
    for word in map(str.strip, text.split(",")):
        if span := re.fullmatch(r"([0-9]{1,18})\.\.([0-9]{1,18})", word):
            values = range(int(span[1]), int(span[2]) + 1)
            if not 0 < len(values) <= _MAX_RANGE:
                raise InputError(
                    f"The range {word} must go from low to high, with at most {_MAX_RANGE:,} values."
                )
            yield from values
        else:
            yield int(word) if re.fullmatch(r"[0-9]{1,18}", word) else word


def _bare(annotation: Any) -> Any:
    """Strip None and the constraints from a type. The model checks those later."""
    if get_origin(annotation) in (Union, UnionType):
        (kind,) = (each for each in get_args(annotation) if each is not type(None))
        return _bare(kind)
    return _bare(get_args(annotation)[0]) if get_origin(annotation) is Annotated else annotation
