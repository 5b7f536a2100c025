"""How often a study's suggested k is within 1 of the rank of synthetic data.

Each trial is one study of one seed, over every k from 4 below the rank to 4 above it.
"""

import argparse
import sys

import numpy as np

from benchmarks.pages import markdown_table, rewrite
from rulenmf.options import StudyOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.studies import assess
from rulenmf.tables import as_table

SEEDS, WANTED = 10, 8
SHAPES = {2: (60, 15), 4: (120, 30), 7: (200, 40), 10: (300, 60)}  # by rank
NOISES = ["none", "5%", "20%", "50%", "counts of 50", "counts of 5"]
# Here the weakest factors are smaller than the noise, so the suggestion is shown and not held to the goal.
BURIED = "counts of 5"


def synthetic(rank, noise, seed):
    """Exponential factors. Noise is Gaussian, as a share of the cells' sd, or Poisson at a given mean."""
    rng, (n_rows, n_columns) = np.random.default_rng([rank, seed]), SHAPES[rank]
    X = rng.exponential(size=(n_rows, rank)) @ rng.exponential(size=(rank, n_columns))
    if noise.startswith("counts"):
        return rng.poisson(int(noise.split()[-1]) * X / X.mean())
    share = 0 if noise == "none" else float(noise.rstrip("%")) / 100
    return np.maximum(0, X + share * X.std() * rng.standard_normal(X.shape))


def suggested_k(X, rank, seed):
    """Every member of a study makes the same choice at one seed, so one member is enough."""
    study = StudyOptions(grid={"k": list(range(max(1, rank - 4), rank + 5))})
    problem = build_problem(Task(k=1, solver={"method": "plain", "seed": seed}), as_table(X), study=study)
    return assess(problem, study, analyse(problem)).chosen_k


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the table in docs/benchmarks/rank.md")
    arguments = parser.parse_args()
    rows, fewest = [], SEEDS
    for rank, shape in SHAPES.items():
        rows.append([rank, "{} × {}".format(*shape)])
        for noise in NOISES:
            found = np.array([suggested_k(synthetic(rank, noise, seed), rank, seed) for seed in range(SEEDS)])
            print(f"rank {rank}, noise {noise}: {found}", flush=True)
            near = np.count_nonzero(abs(found - rank) <= 1)
            rows[-1].append(f"{near} ({np.count_nonzero(found == rank)})")
            fewest = fewest if noise == BURIED else min(fewest, near)
    print(table := markdown_table(["rank", "shape", *NOISES], rows))
    if arguments.write:
        rewrite("benchmarks/rank.md", "rank", table)
    return int(fewest < WANTED)


if __name__ == "__main__":
    sys.exit(main())
