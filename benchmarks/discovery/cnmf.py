"""cNMF as its users run it, in the Python that `CNMF_PYTHON` names: it needs an environment of its own."""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

STARTS = 20
# Its imports and the writing of its input are not timed. Each core gets one worker with one thread.
_SCRIPT = """
import multiprocessing, os, sys, time
import anndata, numpy, scipy.sparse
from cnmf import cNMF

k, starts, workers = map(int, sys.argv[1:])
anndata.AnnData(scipy.sparse.csr_matrix(scipy.sparse.load_npz("X.npz"))).write_h5ad("X.h5ad")
started = time.perf_counter()
run = cNMF(output_dir=".", name="run")
run.prepare(counts_fn="X.h5ad", components=[k], n_iter=starts, seed=14, num_highvar_genes=2000)
fork = multiprocessing.get_context("fork")
jobs = [fork.Process(target=run.factorize, args=(at, workers)) for at in range(workers)]
[job.start() for job in jobs], [job.join() for job in jobs]
run.combine()
run.consensus(k=k, density_threshold=0.5, show_clustering=False)
usage = run.load_results(K=k, density_threshold=0.5)[0]
numpy.savez("out.npz", usage=usage.to_numpy(), seconds=time.perf_counter() - started)
"""


def available():
    return "CNMF_PYTHON" in os.environ


def run(X, k):
    """Each row's shares, and the seconds that cNMF took."""
    workers = len(os.sched_getaffinity(0))
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": ""}
    with TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder) / "X.npz", sparse.csr_array(X, dtype=np.float64), compressed=False)
        command = [os.environ["CNMF_PYTHON"], "-c", _SCRIPT, str(k), str(STARTS), str(workers)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"cNMF failed:\n{done.stderr}")
        out = np.load(Path(folder) / "out.npz")
        return out["usage"], float(out["seconds"])
