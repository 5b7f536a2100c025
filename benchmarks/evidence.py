"""Evidence for each reference case's true target, and for the same target with its rows shuffled."""

import argparse
import json
import sys

import numpy as np

from benchmarks.pages import markdown_table, rewrite
from benchmarks.paper import REFERENCE
from rulenmf.account import no_better_than_chance
from rulenmf.evidence import weigh
from rulenmf.options import Task
from rulenmf.problem import pose
from rulenmf.solution import solve
from rulenmf.tables import read_path

CASES = ["wine", "abalone", "sports", "news4", "golub", "pbmc"]
SHUFFLES, CHANCE = 20, 0.6
HEADER = ["case", "method", "true target", "factors warned of", "shuffled", "factors warned of"]


def weighed(task, table, target):
    """Mean evidence, and the share of factors that draw the warning."""
    problem = pose(task, table, given={"target": target})
    found = weigh(problem.X, solve(problem).fit.F, target, task.solver.seed)
    return np.nanmean(found.auc), no_better_than_chance(found).mean()


def compare(name, method):
    case = json.loads((REFERENCE / "cases" / f"{name}.json").read_text())
    table = read_path(REFERENCE / case["data"])
    task = {"k": case["k"], "matrix": {"exclude": case["exclude"]}}
    rules = [{"expression": rule["expression"], "factor": rule["factor"]} for rule in case["rules"]]
    target = solve(pose(Task(**task, rules=rules, solver={"method": "plain", "max_iter": 1}), table)).target
    task, rng = Task(**task, solver=method), np.random.default_rng(0)
    shuffled = [weighed(task, table, rng.permutation(target)) for _ in range(SHUFFLES)]
    return weighed(task, table, target), np.mean(shuffled, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the table in docs/results.md")
    arguments = parser.parse_args()
    if not (REFERENCE / "cases").is_dir():
        return print(f"Skipped: no reference data in {REFERENCE}; set RULENMF_REFERENCE_DIR.")
    rows, separated = [], True
    for name in CASES:
        for method in ("dir", "exact"):
            true, shuffled = compare(name, method)
            cells = [cell for auc, warned in (true, shuffled) for cell in (f"{auc:.2f}", f"{warned:.0%}")]
            rows.append([name, f"`{method}`", *cells])
            separated &= shuffled[0] < CHANCE < true[0]
            print(*rows[-1], flush=True)
    if arguments.write:
        rewrite("results.md", "evidence", markdown_table(HEADER, rows))
    return int(not separated)


if __name__ == "__main__":
    sys.exit(main())
