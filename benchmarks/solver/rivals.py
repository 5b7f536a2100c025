"""What the solver is measured against."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.decomposition import NMF

from benchmarks.solver.report import Clock, fastest, thread_count
from rulenmf.fitting import random_start

RCPPML = """
suppressMessages({library(Matrix); library(RcppML)})
args <- commandArgs(TRUE); size <- as.integer(args[2:5]); m <- size[1]; n <- size[2]; k <- size[3]
A <- matrix(readBin(args[1], "double", m * n), m, n, byrow = TRUE)
if (mean(A != 0) < 0.125) A <- as(A, "CsparseMatrix")
setRcppMLthreads(size[4])
times <- c()
while (length(times) < 5 && sum(times) < 1)
  times <- c(times, system.time(fit <- nmf(A, k, seed = 1, verbose = FALSE))[[args[6]]])
writeBin(c(min(times), t(fit$w), fit$d * fit$h), args[1])
"""


def paper_updates(case, method, lam):
    """The paper's multiplicative updates in plain NumPy. Yields F and G after each."""
    X, P, target = case.X, case.cover.astype(float), case.target.astype(float)
    pull = lam * (target if method == "dir" else P @ (P.T @ target))
    F, G = random_start(*X.shape, case.k, 0)
    while True:
        push = lam * (F if method == "dir" else P @ (P.T @ F))
        F = np.maximum(1e-9, F * (X @ G + pull) / (F @ (G.T @ G) + push))
        G = np.maximum(1e-9, G * (X.T @ F) / (G @ (F.T @ F)))
        yield F, G


def objective(case, method, lam, F, G):
    misfit = F - case.target if method == "dir" else (F - case.target).T @ case.cover
    return float(np.sum((case.X - F @ G.T) ** 2) + lam * np.sum(misfit**2))


def scikit_learn(case, **options):
    """Seconds, F and G of `NMF` at its defaults."""
    model = NMF(case.k, random_state=0, **options)
    seconds, F = fastest(lambda: model.fit_transform(case.X))
    return seconds, F, model.components_.T


def scikit_learn_kl(case):
    """The same under the Kullback-Leibler loss, which only the solver `mu` serves."""
    return scikit_learn(case, beta_loss="kullback-leibler", solver="mu")


@cache
def rcppml_version():
    """None if R or the package is absent."""
    if shutil.which("Rscript") is None:
        return None
    ask = ["Rscript", "-e", 'cat(format(packageVersion("RcppML")))']
    return subprocess.run(ask, capture_output=True, text=True).stdout or None


def rcppml(case):
    """Seconds, as timed inside R, and F and G of `nmf` at its defaults."""
    m, n = case.X.shape
    with tempfile.TemporaryDirectory() as folder:
        script, numbers = Path(folder, "fit.R"), Path(folder, "numbers")
        script.write_text(RCPPML)
        (case.X.toarray() if sparse.issparse(case.X) else case.X).tofile(numbers)
        settings = (m, n, case.k, thread_count(), "elapsed" if Clock.is_wall() else "user.self")
        # RcppML's own setting does not reach all of its threads, and idle ones would count as its time.
        env = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(thread_count()))
        subprocess.run(["Rscript", script, numbers, *map(str, settings)], check=True, env=env)
        (seconds,), F, G = np.split(np.fromfile(numbers), [1, 1 + m * case.k])
    return seconds, F.reshape(m, -1), G.reshape(n, -1)


def floor(case):
    """Seconds for the two products with X that any iteration needs."""
    F, G = random_start(*case.X.shape, case.k, 0)
    times = []
    for _ in range(15):
        started = Clock.now()
        _ = case.X @ G, case.X.T @ F
        times.append(Clock.now() - started)
    return float(np.median(times))
