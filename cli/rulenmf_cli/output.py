"""Results, studies and jobs in words, from the JSON that both the service and a local run give."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, TypeAlias

from rulenmf_cli.flags import with_flag_names
from rulenmf_cli.terminal import say, say_table

Document: TypeAlias = Mapping[str, Any]

# The summary's measures: each with its heading on screen, and its format.
_MEASURES = {
    "representation_error": ("error %", ".2f"),
    "description_error": ("descr. error %", ".1f"),
    "correspondence": ("corresp.", ".2f"),
    "evidence": ("evidence", ".2f"),
    "held_out_error": ("held-out %", ".2f"),
    "auprc": ("AUPRC", ".2f"),
    "stability": ("stability", ".2f"),
}


def show_result(result: Document) -> None:
    """What was found, each factor, what was chosen, and the whole fit. Warnings go to standard error."""
    from rulenmf_cli import result_output  # it loads NumPy, which listing jobs does not need

    result_output.show(result)
    show_warnings(result["warnings"])


def show_warnings(warnings: Iterable[str]) -> None:
    """On standard error, with options named as flags."""
    for warning in warnings:
        say(("Warning: ", "yellow"), with_flag_names(warning), stderr=True)


def show_summary(summary: Document) -> None:
    """A study's table, with only the measures that some setting has."""
    rows = [row | (row["prediction"] or {}) for row in summary["rows"]]
    shown = [name for name in _MEASURES if any(row.get(name) is not None for row in rows)]

    def cells(row: Document) -> list[str]:
        measures = (_mean_and_sd(row.get(name), _MEASURES[name][1]) for name in shown)
        return [("* " if row["on_front"] else "  ") + row["name"], *measures]

    say_table(["  setting", *(_MEASURES[name][0] for name in shown)], map(cells, rows))
    if summary["front"]:
        say(("* on the trade-off front: no other setting is better in both errors", "dim"))
    if summary["suggested_k"] is not None:
        say(("Suggested k: ", "bold"), _k(summary["suggested_k"]))
    show_warnings(summary["warnings"])


def _mean_and_sd(value: Any, style: str) -> str:
    if not isinstance(value, dict):
        return "-" if value is None else format(value, style)
    return format(value["mean"], style) + ("" if value["sd"] is None else f" ± {value['sd']:{style}}")


def show_jobs(jobs: Iterable[Document]) -> None:
    """A table of jobs or of studies."""
    rows = [
        [job["id"], job["status"], _when(job["created_at"]), job["owner"], _setting(job), job["name"] or ""]
        for job in jobs
    ]
    say_table(["id", "status", "submitted", "owner", "setting", "name"], rows)


def show_status(work: Document) -> None:
    """Of a job or a study."""
    noun = "Study" if "counts" in work else "Job"
    say(f"{noun} {work['id']}: ", (work["status"], "bold"))
    progress = work.get("progress") if work["status"] == "running" else None
    facts = {
        "name": work["name"],
        "owner": work["owner"],
        "setting": _setting(work),
        "submitted": _when(work["created_at"]),
        "ended": work["finished_at"] and _when(work["finished_at"]),
        "progress": progress and f"{progress['stage']}, iteration {progress['iteration']:,}",
        "error": work.get("error"),
    }
    for name, fact in facts.items():
        if fact:
            say((f"{name:<11}", "dim"), fact, indent=2)


def _setting(work: Document) -> str:
    if "counts" in work:
        return ", ".join(f"{count:,} {status}" for status, count in work["counts"].items() if count)
    return f"{work['solver']['method']} k={_k(work['k'])}"


def _k(k: int | str | dict[str, int]) -> str:
    return str(k) if not isinstance(k, dict) else ",".join(f"{label}={count}" for label, count in k.items())


def _when(timestamp: str) -> str:
    return f"{datetime.fromisoformat(timestamp).astimezone():%Y-%m-%d %H:%M}"
