"""AnnData's h5ad, read in a child process: a damaged file can crash or hang the HDF5 library."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

import numpy as np
from scipy import sparse

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.table import Table

BASE_SECONDS = 45
BYTES_PER_SECOND = 10**6


def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    if find_spec("anndata") is None:
        raise InputError("Reading h5ad needs an extra: pip install 'rulenmf[h5ad]'.")
    with TemporaryDirectory() as name:
        folder = Path(name)
        file.seek(0)
        with (folder / "input").open("wb") as copy:
            shutil.copyfileobj(file, copy)
        request = {
            "options": options.model_dump(),
            "limits": limits.model_dump(include=set(Limits.model_fields)),
        }
        (folder / "request").write_text(json.dumps(request))
        _run_child(folder, BASE_SECONDS + file.tell() / BYTES_PER_SECOND)
        answer = json.loads((folder / "answer").read_text())
        if "error" in answer:
            raise (LimitError if answer["is_limit"] else InputError)(answer["error"])
        dense = folder / "numbers.npy"
        numbers = np.load(dense) if dense.exists() else sparse.load_npz(folder / "numbers.npz")
    text = {name: np.array(cells, dtype=object) for name, cells in answer.pop("text").items()}
    return Table(numbers=numbers, text=text, **answer)


def _run_child(folder: Path, seconds: float) -> None:
    command = [sys.executable, "-P", "-c", f"from {__name__} import answer; answer()", str(folder)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        child = subprocess.run(command, env=environment, capture_output=True, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:
        raise InputError(f"The h5ad file seems damaged: reading it took over {seconds:.0f} s.") from None
    if child.returncode == 1:  # an exception, so no fault of the file's
        raise RuntimeError(f"The h5ad reader failed: {child.stderr.decode(errors='replace')[-2000:]}")
    if child.returncode:
        raise InputError("The h5ad file is damaged, or too large for memory: its reader crashed.")


def answer() -> None:
    """The child's side: the table, or the refusal, as files in the folder that it was given."""
    from rulenmf.tables.formats.h5ad_content import load

    folder = Path(sys.argv[1])
    request = json.loads((folder / "request").read_text())
    limits = Limits(**request["limits"])
    _cap_memory(limits.max_memory_bytes)
    try:
        table = load(folder / "input", ReadOptions(**request["options"]), limits)
    except (InputError, MemoryError) as error:
        message = str(error) if isinstance(error, InputError) else "The h5ad file is too large for memory."
        result = {"error": message, "is_limit": isinstance(error, LimitError | MemoryError)}
    else:
        if isinstance(table.numbers, np.ndarray):
            np.save(folder / "numbers", table.numbers)
        else:
            sparse.save_npz(folder / "numbers", table.numbers, compressed=False)
        result = {one.name: getattr(table, one.name) for one in fields(table) if one.name != "numbers"}
    (folder / "answer").write_text(json.dumps(result, default=np.ndarray.tolist))


def _cap_memory(size: int) -> None:
    """The lengths of HDF5's strings are declared nowhere, so no check could come first."""
    if sys.platform == "linux":
        import resource

        import psutil

        cap = psutil.Process().memory_info().data + size
        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or cap < soft:
            resource.setrlimit(resource.RLIMIT_DATA, (cap, hard))
