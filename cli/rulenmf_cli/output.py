"""Results, studies and jobs in words, from the JSON that both the service and a local run give."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, TypeAlias

from rich import filesize

from rulenmf_cli.flags import with_flag_names
from rulenmf_cli.terminal import first_few, say, say_table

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
    for warning in warnings:
        say(("Warning: ", "yellow"), with_flag_names(warning), stderr=True)


def show_dry_run(found: Document) -> None:
    """The matrix, what is not in it, the sheets and the given rules. Warnings go to standard error."""
    shape = f"{found['n_rows']:,} rows and {found['n_columns']:,} columns"
    gaps = f", with {found['missing_cells']:,} missing cells" * bool(found["missing_cells"])
    say((f"The matrix has {shape}{gaps}.", "bold"), " The file was transposed." * found["transposed"])
    rows = first_few(found["first_rows"], 5, found["n_rows"]) if found["first_rows"] else "they have no ids"
    facts = [
        ("rows (the samples)", rows),
        ("columns", first_few(found["first_columns"], 5, found["n_columns"])),
        *(
            (f"left out ({with_flag_names(each['meaning'])})", first_few(each["names"], 5, each["count"]))
            for each in found["left_out"]
        ),
        *(("sheet", with_flag_names(each["description"])) for each in found["sheets"]),
        ("covariates", first_few(found["covariates"], 12) or "none"),
    ]
    for name, fact in facts:
        say((f"{name}: ", "dim"), fact, indent=2)
    if rules := found["rules"]:
        say()
        lines = ([rule["name"], f"{rule['support']:,}", rule["expression"][:200]] for rule in rules)
        say_table(["rule", "rows", "expression"], lines)
        say(f"The rules cover {found['coverage']:.0%} of the rows.")
    show_warnings(found["warnings"])
    k = "and chooses k from the data" if found["k"] == "auto" else f"with k = {_k(found['k'])}"
    work = f"method {found['method']} {k}"
    work = work if found["n_jobs"] == 1 else f"{found['n_jobs']:,} jobs"
    say()
    say(f"Nothing was run. Without --dry-run, this runs {work}.")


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
    rows = [
        [job["id"], job["status"], _when(job["created_at"]), job["owner"], _setting(job), job["name"] or ""]
        for job in jobs
    ]
    say_table(["id", "status", "submitted", "owner", "setting", "name"], rows)


def show_status(work: Document) -> None:
    noun = "Study" if "counts" in work else "Job"
    say(f"{noun} {work['id']}: ", (work["status"], "bold"))
    progress = work.get("progress") if work["status"] == "running" else None
    facts = {
        "name": work.get("name"),
        "owner": work["owner"],
        "setting": _setting(work),
        "submitted": _when(work["created_at"]),
        "ended": work["finished_at"] and _when(work["finished_at"]),
        "progress": progress and f"{progress['stage']}, iteration {progress['iteration']:,}",
        "resumed": progress and progress.get("resumed") and "from a checkpoint",
        "error": work.get("error"),
    }
    for name, fact in facts.items():
        if fact:
            say((f"{name:<11}", "dim"), fact, indent=2)


def show_dataset(dataset: Document) -> None:
    say(f"Dataset {dataset['id']}: {dataset['n_rows']:,} rows and {dataset['n_columns']:,} columns")
    say(f"Read in place from {dataset['path']}")
    show_warnings(dataset["warnings"])


def show_usage(users: Iterable[Document]) -> None:
    sizes = {"stored": "stored", "quota": "max_stored", "tables": "table", "results": "result"}
    rows = (
        [
            user["user"],
            *(_size(user[f"{name}_bytes"]) for name in sizes.values()),
            user["queued_jobs"],
            user["running_jobs"],
        ]
        for user in users
    )
    say_table(["user", *sizes, "queued", "running"], rows)


def show_queue(jobs: Iterable[Document]) -> None:
    """What the admin may see of other users' jobs."""
    rows = (
        [job["id"], job["status"], _when(job["created_at"]), job["owner"], job["study_id"] or ""]
        for job in jobs
    )
    say_table(["id", "status", "submitted", "owner", "study"], rows)


def _size(n_bytes: int | None) -> str:
    return "none" if n_bytes is None else filesize.decimal(n_bytes)


def _setting(work: Document) -> str:
    if "counts" in work:
        return ", ".join(f"{count:,} {status}" for status, count in work["counts"].items() if count)
    return f"{work['solver']['method']} k={_k(work['k'])}"


def _k(k: int | str | dict[str, int]) -> str:
    return str(k) if not isinstance(k, dict) else ",".join(f"{label}={count}" for label, count in k.items())


def _when(timestamp: str) -> str:
    return f"{datetime.fromisoformat(timestamp).astimezone():%Y-%m-%d %H:%M}"
