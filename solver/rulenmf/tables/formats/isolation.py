"""Reading in a child process, for formats whose libraries a damaged file can crash, hang or exhaust."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import numpy as np

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.storage.packing import packed, unpacked
from rulenmf.tables.table import Table

BASE_SECONDS = 45
BYTES_PER_SECOND = 10**6

FormatReader = Callable[[BinaryIO, ReadOptions, Limits], Table]


def isolated(loader: str, kind: str) -> FormatReader:
    """A reader that runs `loader(path, options, limits)` in a child, under a time and a memory limit.

    `loader` is `module:function` in this package, and only the child imports it. `kind` words the errors.
    """

    def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
        with TemporaryDirectory() as name:
            folder = Path(name)
            file.seek(0)
            with (folder / "input").open("wb") as copy:
                shutil.copyfileobj(file, copy)
            work = partial(_load, loader, folder / "input", options, Limits.of(limits))
            return in_child(work, limits, file.tell(), kind)

    return read


def _load(loader: str, path: Path, options: ReadOptions, limits: Limits) -> Table:
    table: Table = resolve_name(f"{__package__}.{loader}")(path, options, limits)
    return table


def in_child(work: Callable[[], Table], limits: Limits, size: int, kind: str) -> Table:
    """Run `work`, which must pickle, on a file of `size` bytes. What comes back is never unpickled."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "request").write_bytes(pickle.dumps((work, limits.max_memory_bytes)))
        _run_child(folder, BASE_SECONDS + size / BYTES_PER_SECOND, kind)
        return _answered(folder)


def _answered(folder: Path) -> Table:
    answer = json.loads((folder / "answer").read_text())
    if "errno" in answer:
        raise OSError(answer["errno"], os.strerror(answer["errno"]))
    if "error" in answer:
        refusal = LimitError if answer["code"] == LimitError.code else InputError
        raise refusal(answer["error"], field=answer["field"], code=answer["code"])
    return unpacked(answer, lambda name: np.load(folder / f"{name}.npy"))


def _run_child(folder: Path, seconds: float, kind: str) -> None:
    # Imports make no garbage, and are a quarter quicker while the collector is off.
    code = f"import gc; gc.disable(); from {__name__} import answer; gc.freeze(); gc.enable(); answer()"
    command = [sys.executable, "-P", "-c", code, str(folder)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        child = subprocess.run(command, env=environment, capture_output=True, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:
        raise LimitError(
            f"Reading the {kind} file took over {seconds:.0f} s, so it was stopped. If the file is large, "
            "save the table as CSV, Parquet or Matrix Market, which are read faster and have no time limit."
        ) from None
    if child.returncode == 1:  # an exception, so no fault of the file's
        raise RuntimeError(f"The {kind} reader failed: {child.stderr.decode(errors='replace')[-2000:]}")
    if child.returncode:
        message = f"The {kind} file is damaged, or too large for memory: its reader crashed."
        raise InputError(message, code="damaged_file")


def answer() -> None:
    """The child's side: the table, or the refusal, as files in the folder that it was given."""
    folder = Path(sys.argv[1])
    work, memory = pickle.loads((folder / "request").read_bytes())
    _cap_memory(memory)
    try:
        result = _saved(work(), folder)
    except InputError as error:
        result = {"error": str(error), "field": error.field, "code": error.code}
    except MemoryError:
        result = {"error": "The file is too large for memory.", "field": None, "code": LimitError.code}
    except OSError as error:
        if error.errno is None:
            raise
        for part in folder.glob("*.npy"):  # makes room for the answer on a full disk
            part.unlink()
        result = {"errno": error.errno}
    (folder / "answer").write_text(json.dumps(result))


def _saved(table: Table, folder: Path) -> dict[str, Any]:
    document, arrays = packed(table)
    for name, array in arrays.items():
        np.save(folder / name, array)
    return document


def _cap_memory(size: int) -> None:
    """Limit this process's memory: some sizes, such as those of HDF5's strings, cannot be checked ahead."""
    if sys.platform == "linux":
        import resource

        import psutil

        cap = psutil.Process().memory_info().data + size
        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or cap < soft:
            resource.setrlimit(resource.RLIMIT_DATA, (cap, hard))
