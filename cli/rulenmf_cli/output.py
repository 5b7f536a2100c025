"""Results, studies and jobs in words, from the JSON that both the service and a local run give."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, TypeAlias

from rulenmf.options.methods import METHODS
from rulenmf_cli.flags import with_flag_names
from rulenmf_cli.terminal import say, say_table

Document: TypeAlias = Mapping[str, Any]

_MAX_ATTRIBUTES = 5
_MAX_DESCRIPTION = 600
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
    """Each factor, then the whole fit. Warnings go to standard error."""
    metrics, rules = result["metrics"], {rule["name"]: rule for rule in result["rules"]}
    for factor in result["factors"]:
        _show_factor(factor, [rules[name] for name in factor["rules"]])
        say()
    shape = f"{result['n_rows']:,} rows × {len(result['preparation']['columns']):,} columns"
    say((f"{shape}, method {result['solver']['method']}", "bold"))
    error = f"representation error {metrics['representation_error']:.3g}%"
    if not METHODS[result["solver"]["method"]].plain and metrics["plain_representation_error"] is not None:
        error += f" ({metrics['plain_representation_error']:.3g}% without rules)"
    say(", ".join([error, *_figures(metrics, "correspondence", "evidence", "coverage")]), indent=2)
    if left_out := list(result["preparation"]["left_out"]):
        say(f"left out of the matrix: {_first_few(left_out)}", indent=2)
    _show_warnings(result["warnings"])


def _show_factor(factor: Document, rules: list[Document]) -> None:
    from rulenmf.results.model import FACTOR_MEASURES

    title = f"Factor {factor['index']}" + (f" ({factor['label']})" if factor["label"] else "")
    known = {name: each for name, each in FACTOR_MEASURES.items() if factor.get(name) is not None}
    figures = [
        f"{each.title.lower()} {factor[name]:{each.style}}" for name, each in known.items() if each.shown
    ]
    say((title, "bold cyan"), ": ", ", ".join(figures))
    if description := factor["description"]:
        cut = len(description) > _MAX_DESCRIPTION
        say((description[:_MAX_DESCRIPTION], "bold"), " … (whole in the report)" * cut, indent=2)
    if rules:
        named = [f"{rule['name']} ({rule['support']:,} rows)" for rule in rules]
        say(("rules: ", "dim"), _first_few(named), indent=2)
    if attributes := [each["name"] for each in factor["top_attributes"][:_MAX_ATTRIBUTES]]:
        say(("top attributes: ", "dim"), ", ".join(attributes), indent=2)


def _first_few(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def _figures(measures: Document, *names: str) -> list[str]:
    return [f"{name} {measures[name]:.2f}" for name in names if measures[name] is not None]


def _show_warnings(warnings: Iterable[str]) -> None:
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
    _show_warnings(summary["warnings"])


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


def _k(k: int | dict[str, int]) -> str:
    return str(k) if isinstance(k, int) else ",".join(f"{label}={count}" for label, count in k.items())


def _when(timestamp: str) -> str:
    return f"{datetime.fromisoformat(timestamp).astimezone():%Y-%m-%d %H:%M}"
