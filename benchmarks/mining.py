"""Rule mining: time, coverage and quality for each kind, on real tables and on large synthetic ones.

Run as `python -m benchmarks.mining [NAME ...]`. Times are CPU seconds; set OMP_NUM_THREADS=1 to compare.
"""

import json
import sys
import time
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from benchmarks.cases import REFERENCE
from rulenmf.options import MatrixOptions, MineOptions, MiningKind, RuleSpec, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.rules import Scope, mine_rules
from rulenmf.tables import Source, Table, as_table, read_path, read_table

TARGETS = {
    "wine": "class",
    "abalone": "rings",
    "sports": "Label",
    "news4": "group_label",
    "golub": "label",
    "pbmc": "bulk_labels",
}


class Case(NamedTuple):
    name: str
    scope: Scope
    exclude: list[str]
    target: str
    k: int
    forest_rules: list[RuleSpec] | None = None


def real_case(name):
    case = json.loads((REFERENCE / "cases" / f"{name}.json").read_text())
    table = read_path(REFERENCE / case["data"])
    rules = [RuleSpec(expression=rule["expression"], factor=rule["factor"]) for rule in case["rules"]]
    exclude = [column for column in case["exclude"] if column in table]
    return Case(name, Scope(table), exclude, TARGETS[name], case["k"], rules)


def newsgroups(k):
    folder = REFERENCE / "data" / "20news"
    with (folder / "matrix.mtx").open("rb") as matrix:
        counts = read_table([Source("matrix.mtx", matrix)]).numbers
    terms = pd.read_csv(folder / "terms.csv", keep_default_na=False).iloc[:, -1]
    groups = pd.read_csv(folder / "labels.csv").iloc[:, -1].astype(str).to_numpy(object)
    table = Table([*terms, "newsgroup"], counts, {"newsgroup": groups})
    return Case("20news", Scope(table), ["newsgroup"], "newsgroup", k)


def synthetic(name, m, n, k, missing=0.0):
    """Rows drawn around 10 profiles, with a text column and, if asked, missing cells."""
    rng = np.random.default_rng(0)
    groups = rng.integers(10, size=m)
    values = rng.gamma(2, size=(10, n))[groups] * rng.gamma(4, 0.25, size=(m, n))
    values[rng.random((m, n)) < missing] = np.nan
    text = {"site": rng.choice(list("ABCDE"), m).astype(object), "group": groups.astype(str).astype(object)}
    table = Table([*as_table(values[:1]).columns, *text], values, text)
    return Case(name, Scope(table), ["group"], "group", k)


def cases():
    if (REFERENCE / "cases").is_dir():
        yield from (real_case(name) for name in TARGETS)
        yield from (newsgroups(k) for k in (2, 20, 60))
    else:
        print(f"No reference data in {REFERENCE}; set RULENMF_REFERENCE_DIR. Only synthetic cases run.")
    yield from (synthetic("tall", 34_465, 89, k) for k in (2, 60))
    yield synthetic("gaps", 34_465, 89, 40, missing=0.1)
    yield from (synthetic("wide", 130, 54_676, k) for k in (2, 40))


def mined(case, kind):
    options = MineOptions(kind=kind, target=case.target if kind in ("supervised", "subgroups") else None)
    columns = [name for name in case.scope.main.columns if name not in case.exclude]
    started = time.process_time()
    rules = mine_rules(options, case.scope, columns=columns, k=case.k, seed=0)
    seconds = time.process_time() - started
    qualities = [spec.quality for spec in rules.specs if spec.quality is not None]
    quality = f", {np.median(qualities):.{2 * (kind != 'subgroups')}f}" if qualities else ""
    return f"{len(rules)}, {rules.coverage:.0%}, {seconds:.1f} s{quality}"


def factors(case, rules):
    """How well the rules serve as factors under `exact`."""
    task = Task(matrix=MatrixOptions(exclude=case.exclude), rules=rules, k=case.k, solver="exact")
    analysis = analyse(build_problem(task, case.scope.main))
    alone = (analysis.arrays["target"].sum(axis=1) == 1).mean()
    metrics = analysis.result.metrics
    return f"{alone:.0%}, {metrics.representation_error:.1f}, {metrics.evidence:.2f}"


def main(names):
    kinds = get_args(MiningKind)
    chosen = (case for case in cases() if not names or case.name in names)
    compared = []
    print("Each cell: rules, coverage, time, median quality\n")
    print("| table | shape | k | " + " | ".join(kinds) + " |\n" + "| --- " * 7 + "|")
    for number, case in enumerate(chosen):
        if number == 0:
            mined(case, "descriptive")  # loads scikit-learn
        shape = "{:,} × {:,}".format(*case.scope.main.numbers.shape)
        print(
            f"| {case.name} | {shape} | {case.k} | " + " | ".join(mined(case, kind) for kind in kinds) + " |"
        )
        compared += [case] if case.forest_rules else []
    print("\nEach cell: rows in exactly one factor, representation error, evidence\n")
    print("| table | mined descriptive rules | forest leaves, grouped by k-means |\n" + "| --- " * 3 + "|")
    for case in compared:
        print(f"| {case.name} | {factors(case, None)} | {factors(case, case.forest_rules)} |")


if __name__ == "__main__":
    main(sys.argv[1:])
