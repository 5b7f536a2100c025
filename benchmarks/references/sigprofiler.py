"""SigProfilerAssignment as its users run it, in the Python that `SIGPROFILER_PYTHON` names."""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

# Its defaults, with the plots off.
_SCRIPT = """
from SigProfilerAssignment import Analyzer
Analyzer.cosmic_fit("counts.txt", "out", input_type="matrix", signature_database="catalogue.txt",
                    make_plots=False, export_probabilities=False, cpu=1)
"""


def available():
    return "SIGPROFILER_PYTHON" in os.environ


def run(counts, catalogue):
    """Tumours × signatures, from counts (tumours × types) and a catalogue (types × signatures)."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": ""}
    types = sorted(catalogue.index)  # the order of its own files
    with TemporaryDirectory() as name:
        folder = Path(name)
        counts.T.loc[types].to_csv(folder / "counts.txt", sep="\t", index_label="MutationType")
        catalogue.loc[types].to_csv(folder / "catalogue.txt", sep="\t", index_label="MutationType")
        command = [os.environ["SIGPROFILER_PYTHON"], "-c", _SCRIPT]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"SigProfilerAssignment failed:\n{done.stderr}")
        return pd.read_csv(next(folder.glob("out/**/*_Activities.txt")), sep="\t", index_col=0)
