"""A result that was saved in a folder, by any release."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import ValidationError

from rulenmf.core import measures
from rulenmf.errors import InputError, quoted
from rulenmf.results.comparison import with_names
from rulenmf.results.export.frames import factor_name
from rulenmf.results.model import COLUMN_ARRAYS, Analysis, Result
from rulenmf_cli.saving import ARRAYS, REPORT, RESULT, exporters, replace_files

_MASKS = ("membership", "target")


def load_result(folder: Path) -> Result:
    """Raises an InputError if the file is not a result's."""
    try:
        return Result.model_validate_json((folder / RESULT).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {quoted(folder / RESULT, 200)}: {error.strerror}.") from None
    except ValidationError as error:
        first = error.errors()[0]
        fault = f"{'.'.join(map(str, first['loc']))}: {first['msg']}".removeprefix(": ")
        raise InputError(f"{quoted(folder / RESULT, 200)} is not a result of rulenmf. {fault}.") from None


def load_model(folder: Path) -> Analysis:
    """The result with the arrays that make its model, and nothing of its rows."""
    result = load_result(folder)
    return Analysis(
        result,
        {name: _read_array(folder, name, result)[0] for name in result.model_arrays},
        None,
        result.preparation.columns,
    )


def name_factors(folder: Path, names: Mapping[int, str | None]) -> list[str | None]:
    """Rewrites the files that show names. Gives every factor's name."""
    result = with_names(before := load_result(folder), names)
    if result != before:
        from rulenmf_cli.local import job_files

        analysis = replace(_load_whole(folder), result=result)
        files = [
            (name, pieces)
            for name, pieces in job_files(analysis, *_report_choices(folder))
            if name[:-4] not in ARRAYS
        ]
        exports = [each for each in exporters().values() if (folder / each.file_name).exists()]
        replace_files(folder, [*files, *((each.file_name, each.write(analysis)) for each in exports)])
    return [factor.name for factor in result.factors]


def _load_whole(folder: Path) -> Analysis:
    result, arrays, ids = load_result(folder), {}, {}
    for name in (name for name in ARRAYS if name in ("F", "G") or (folder / f"{name}.csv").exists()):
        arrays[name], ids[name] = _read_array(folder, name, result)
    arrays.setdefault("shares", measures.shares(arrays["F"], arrays["G"]))
    return Analysis(result, arrays, ids["F"], result.preparation.columns)


def _read_array(folder: Path, name: str, result: Result) -> tuple[NDArray[Any], list[str] | None]:
    """The numbers exactly as they were saved, and the ids of the rows."""
    path = folder / f"{name}.csv"
    edited = InputError(f"{quoted(path, 200)} does not fit the {RESULT} beside it. Was it sorted or edited?")
    try:
        frame = pd.read_csv(path, converters={0: str}, float_precision="round_trip")
        labels, values = frame.iloc[:, 0], np.ascontiguousarray(frame.iloc[:, 1:], dtype=np.float64)
    except OSError as error:
        raise InputError(f"Cannot read {quoted(path, 200)}: {error.strerror}.") from None
    except ValueError:
        raise edited from None
    if name in COLUMN_ARRAYS:
        fits = _unescaped(labels) == _unescaped(result.preparation.columns)
    else:
        fits = len(values) == result.n_rows
    if name == "G":
        in_order = list(frame.columns[1:]) == list(map(factor_name, range(result.k)))
        fits = fits and in_order and bool((np.isfinite(values) & (values >= 0)).all())
    if not fits:
        raise edited
    ids = list(labels) if labels.name == "id" else None
    return values.astype(np.bool_) if name in _MASKS else values, ids


def _unescaped(names: Iterable[object]) -> list[str]:
    """Saving puts `'` before text that a spreadsheet would run."""
    return [str(name).replace("'", "") for name in names]


def _report_choices(folder: Path) -> tuple[str, bool]:
    """The saved report's title, and whether it names rows. The result itself holds neither."""
    page = (folder / REPORT).read_text("utf-8", "replace") if (folder / REPORT).is_file() else ""
    title = re.search("<title>([^<]*) · rulenmf</title>", page)
    return unescape(title[1]) if title else folder.name, '<meta name="ids" content="none">' not in page
