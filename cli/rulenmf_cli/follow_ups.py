"""Placing new rows, validating, comparing and naming. A job is a result's folder (a Path), or an id."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import rulenmf_client
from rulenmf.options.validation import ValidationOptions
from rulenmf.results.comparison import Comparison
from rulenmf.results.export import array_frame, csv_pieces
from rulenmf.results.export.follow_ups import comparison_frame, rows_frame, validation_frame
from rulenmf.results.validation import Validation
from rulenmf_api.report.follow_ups import render_comparison, render_validation
from rulenmf_cli import folders, remote
from rulenmf_cli.request import NewTables
from rulenmf_cli.running import Saved, collect
from rulenmf_cli.saving import COMPARISON, PLACED, REPORT, VALIDATION, Destination, Files
from rulenmf_cli.terminal import ProgressBar, progress_bar, say

if TYPE_CHECKING:
    from rulenmf.pipeline.new_rows import NewRows

_BY_ROW = ("F", "membership", "shares", "row_fit", "unusual")


def transform(job: Path | str, tables: NewTables, destination: Destination, verify: str | None) -> Saved:
    """Place the rows, and save them."""
    placed: Any
    with progress_bar("reading") as bar:
        if isinstance(job, Path):
            from rulenmf.pipeline.transform import guide_for, place

            rows = _new_rows(job, tables, bar)
            placed = place(rows, *guide_for(rows))
            ids = placed.row_ids
        else:
            with remote.connect(verify) as client:
                placed = client.job(job).transform(tables.data, **tables.fields())
            ids = list(placed.F.index) if placed.F.index.name == "id" else None
        arrays = {name: np.asarray(getattr(placed, name)) for name in _BY_ROW}
        document = {
            "n_rows": len(placed.F),
            "median_row_fit": float(np.median(placed.row_fit)),
            "n_unusual": int(placed.unusual.sum()),
            "weight_lost": placed.weight_lost.tolist(),
            "warnings": placed.warnings,
        }
        files = [
            (f"{name}.csv", csv_pieces(array_frame(name, arrays[name], ids, []))) for name in _BY_ROW[:2]
        ]
        files += [("rows.csv", csv_pieces(rows_frame(arrays, ids))), (PLACED, iter([_as_json(document)]))]
        return Saved(destination.save(files, tables.name))


def validate(
    job: Path | str,
    tables: NewTables,
    destination: Destination,
    options: ValidationOptions,
    verify: str | None,
    timeout: float | None,
) -> Saved:
    """Validate the job, and save what was found."""
    with progress_bar("reading") as bar:
        if isinstance(job, Path):
            from rulenmf.pipeline.validating import validate

            found = validate(_new_rows(job, tables, bar), options, lambda progress: bar.show(*progress))
            rows = csv_pieces(rows_frame(found.arrays, found.row_ids))
            files = [*_validation_files(found.validation, tables.name or ""), ("rows.csv", rows)]
            return Saved(destination.save(files, tables.name))
        with remote.connect(verify) as client:
            fields = tables.fields() | options.model_dump(exclude_unset=True) | {"name": tables.name}
            work = client.job(job).submit_validation(tables.data, **fields)
            say((f"Submitted validation {work.id}", "dim"), stderr=True)
            return collect(work, destination, bar, timeout)


def fetched_files(work: rulenmf_client.Validation) -> Files:
    """Those of a validation on the service."""
    found = Validation.model_validate(work.result())
    return [*_validation_files(found, work.info["name"] or ""), ("rows.csv", [work.rows_csv()])]


def _validation_files(validation: Validation, title: str) -> Files:
    """All but `rows.csv`."""
    return [
        ("factors.csv", csv_pieces(validation_frame(validation))),
        (REPORT, [render_validation(validation, title).encode(errors="replace")]),
        (VALIDATION, [_as_json(validation.model_dump(mode="json"))]),
    ]


def compare(earlier: Path | str, later: Path | str, verify: str | None) -> tuple[Comparison, Files]:
    """The comparison, and its files."""
    if isinstance(earlier, Path) and isinstance(later, Path):
        from rulenmf.pipeline import comparing

        models = map(folders.load_model, (earlier, later))
        found = comparing.compare(
            *(comparing.ComparedFit.of(each.result, each.arrays["G"]) for each in models)
        )
        titles = [folder.absolute().name for folder in (earlier, later)]
    else:
        with remote.connect(verify) as client:
            jobs = [client.job(str(each)) for each in (earlier, later)]
            found = Comparison.model_validate(jobs[1].compare(jobs[0]))
        titles = [job.info["name"] or job.id for job in jobs]
    return found, [
        ("comparison.csv", csv_pieces(comparison_frame(found))),
        (REPORT, [render_comparison(found, *titles).encode(errors="replace")]),
        (COMPARISON, [_as_json(found.model_dump(mode="json"))]),
    ]


def name_factors(job: Path | str, names: Mapping[int, str | None], verify: str | None) -> list[str | None]:
    """Every factor's name, once these are set."""
    if isinstance(job, Path):
        return folders.name_factors(job, names)
    with remote.connect(verify) as client:
        return client.job(job).name_factors(names)


def _new_rows(folder: Path, tables: NewTables, bar: ProgressBar) -> "NewRows":
    from rulenmf.pipeline.frozen import FrozenFit
    from rulenmf.pipeline.new_rows import NewRows
    from rulenmf_cli.local import load_new_rows
    from rulenmf_store.settings import load_settings

    model, limits = folders.load_model(folder), load_settings()
    table, sheets = load_new_rows(tables, model.result.preparation, limits)
    fit = FrozenFit.of(model.result, model.arrays)
    return NewRows(fit, table, sheets, limits, lambda progress: bar.show(*progress))


def _as_json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=2).encode()
