"""Studies with batches. Each part yields a header, then rows."""

from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks.discovery.tables import planted
from benchmarks.studies.jobs import designs, job, real_study

SEEDS = range(100, 103)
REAL = {"cell_lines_platforms": ("cell_line", 0.98), "stem_cell_batches": ("culture", 0.90)}
PLANTED = {"": {}, "balance=0.7": {"balance": 0.7}, "bias=0, balance=0.7": {"bias": 0, "balance": 0.7}}


def rand_index(sheet, label, shares):
    """Of the largest share, over the rows whose label is certain."""
    certain = (sheet.demuxlet_cls == "SNG").to_numpy() if "demuxlet_cls" in sheet else slice(None)
    return adjusted_rand_score(sheet[label].to_numpy()[certain], shares.argmax(axis=1)[certain])


def _real(X, sheet, label, seed, column):
    found = job(X, sheet[["batch"]], k=3, batch_column=column, solver={"seed": seed})
    return rand_index(sheet.loc[X.index], label, found.arrays["shares"])


def _planted(design, seed, column):
    study = designs().batches(seed, **design)
    arrays = job(study.X, study.covariates, k=study.F.shape[1], batch_column=column).arrays
    return planted().score(study, arrays["F"], arrays["G"])[0]


def batches():
    yield "table", "without `batch_column`", "with it: the least of 3 seeds", "goal"
    scorers = {name: (partial(_real, *real_study(name), label), goal) for name, (label, goal) in REAL.items()}
    scorers |= {f"batches({name})": (partial(_planted, design), 0.98) for name, design in PLANTED.items()}
    for name, (score, goal) in scorers.items():
        least = np.min([score(seed, "batch") for seed in SEEDS])
        yield f"`{name}`", f"{score(SEEDS[0], None):.3f}", f"{least:.3f}", goal


def batches_k():
    yield "design", "planted k", "chosen k, by seed"
    studies = [designs().batches(seed) for seed in range(100, 110)]
    chosen = (job(study.X, study.covariates, batch_column="batch").result.k for study in studies)
    yield "`batches()`", studies[0].F.shape[1], " ".join(map(str, chosen))


PARTS = (batches, batches_k)
