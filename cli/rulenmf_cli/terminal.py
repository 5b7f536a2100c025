"""Writing for people. Text never passes through Rich's markup, and control characters are spelled out."""

import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

# Controls, which a terminal would obey; marks that reorder or break a line; and halves of characters.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_under_a_bar: list[Console] = []  # only the bar's own console can print above it


def _escaped(text: object) -> str:
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def say(*parts: str | tuple[str, str], indent: int = 0, stderr: bool = False) -> None:
    """Print a line of texts and (text, style) pairs. It is wrapped only on a terminal, so that grep works."""
    console = _under_a_bar[-1] if stderr and _under_a_bar else Console(stderr=stderr)
    styled = ((part, "") if isinstance(part, str) else part for part in parts)
    line = Text.assemble(*((_escaped(text), style) for text, style in styled))
    if console.is_terminal and indent and line.cell_len + indent > console.width:
        console.print(Padding.indent(line, indent))
    else:
        console.print(Text(" " * indent) + line, soft_wrap=True)


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table without wrapping its rows, so that ids can be copied."""
    lines = [list(header), *([_escaped(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for at, line in enumerate(lines):
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        say(("  ".join(cells).rstrip(), "" if at else "bold"))


def first_few(names: Sequence[str], most: int = 8, total: int | None = None) -> str:
    """`a, b and 3 more`. `total` is for `names` that are only the start of a longer list."""
    rest = (total or len(names)) - len(names[:most])
    return ", ".join(names[:most]) + (f" and {rest:,} more" if rest else "")


def say_json(document: Any) -> None:
    print(json.dumps(document), flush=True)


class ProgressBar:
    def __init__(self, progress: Progress, stage: str) -> None:
        self._progress, self._task = progress, progress.add_task(stage, total=None, detail="")

    def show(self, stage: str, iteration: int = 0, objective: float | None = None) -> None:
        """Show a fit's stage. The number of iterations is not known ahead, so the bar pulses."""
        detail = [f"iteration {iteration:,}"] if iteration else []
        detail += [] if objective is None else [f"objective {objective:.6g}"]
        self._progress.update(self._task, description=_escaped(stage), detail=", ".join(detail))

    def count(self, done: int, total: int) -> None:
        """Show how many of a study's jobs have ended."""
        detail = f"{done:,} of {total:,} jobs"
        self._progress.update(self._task, description="running", completed=done, total=total, detail=detail)


@contextmanager
def progress_bar(stage: str) -> Iterator[ProgressBar]:
    """A transient progress bar on standard error, shown only on a terminal."""
    with Progress(
        SpinnerColumn("dots" if "utf" in sys.stderr.encoding.lower() else "line"),
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False, style="dim"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as progress:
        _under_a_bar.append(progress.console)
        try:
            yield ProgressBar(progress, stage)
        finally:
            _under_a_bar.pop()
