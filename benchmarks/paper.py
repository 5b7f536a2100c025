"""The paper's comparison of methods, on abalone and sports articles, beside the paper's own figures.

As in the paper, each kind of rule is mined once, and the seeds vary the start and the grouping.
"""

import argparse
import re
import time
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.cases import REFERENCE
from benchmarks.pages import DOCS, markdown_table, rewrite
from rulenmf.options import SolverOptions, Task
from rulenmf.pipeline import analysis
from rulenmf.pipeline.problem import build_problem
from rulenmf.pipeline.solution import solve
from rulenmf.tables import as_table

# The paper's k. Its k-means runs on supervised rules have a k per class; its RFA runs have their sum.
FACTORS = {
    "abalone": {"supervised": {"old": 2, "young": 3}, "descriptive": 5, "subgroups": 5, "redescriptions": 5},
    "sports articles": {
        "supervised": {"objective": 9, "subjective": 11},
        "descriptive": 20,
        "subgroups": 20,
        "redescriptions": 10,
    },
}
PAPER_CODES = {"abalone": "AB", "sports articles": "SA"}
PAPER_TABLES = {"supervised": "res", "descriptive": "res1", "subgroups": "res2", "redescriptions": "res3"}
# Method, grouping, and the paper's name for the pair. The first is the baseline of ADC.
SETTINGS = [
    ("ind", "kmeans", "ind"),
    ("ind", "rfa", "indA"),
    ("dir", "kmeans", "dir"),
    ("dir", "rfa", "dirA"),
    ("comb", "kmeans", "comb"),
    ("exact", "kmeans", None),
    ("exact", "rfa", None),
    ("plain", "kmeans", "MU"),
    ("sparse", "kmeans", "sp"),
    ("binary", "kmeans", "bf"),
]
CASE = ["table", "kind", "k", "rules", "coverage"]
HEADER = [*CASE, "method", "grouping", "seeds", "iterations", "RE", "DE", "correspondence", "ADC"]
HEADER += ["paper's RE", "paper's DE", "paper's ADC"]


@cache
def load(data):
    """X's columns, and the class."""
    if data == "abalone":
        frame = pd.read_csv(REFERENCE / "data" / "abalone.csv").drop(columns="sex")
        frame["class"] = np.where(frame.pop("rings") >= 10, "old", "young")
        return as_table(frame)
    return as_table(
        pd.read_csv(REFERENCE / "data" / "sports_articles.csv").rename(columns={"Label": "class"})
    )


def paper_figures(data, kind):
    """RE, DE and ADC by the paper's name for each method, read from its source."""
    source = (REFERENCE / "paper.tex").read_text()
    table = source.split(f"\\label{{tab:{PAPER_TABLES[kind]}}}")[1].split("\\bottomrule")[0]
    figures, code = {}, None
    for line in table.replace("\\bfseries", "").splitlines():
        cells = [cell.strip() for cell in line.split("&")]
        if len(cells) == 7 and (name := re.search(r"NMF\{(\w+)\}", cells[6])):
            code = cells[0] or code
            if code == PAPER_CODES[data]:
                figures[name[1]] = cells[3:6]
    return figures


def with_mined_rules(data, kind):
    k, labelled = FACTORS[data][kind], kind in ("supervised", "subgroups")
    mine = {"mine": {"kind": kind, "target": "class" if labelled else None}}
    task = Task(k=k, rules=mine, label_column="class", solver={"method": "plain", "max_iter": 1})
    rules = solve(build_problem(task, load(data))).rules
    return build_problem(Task(k=k, rules=rules.specs, label_column="class"), load(data))


def run(problem, method, grouping, seeds):
    k, runs = problem.task.k if grouping == "kmeans" else problem.k, []
    for seed in range(seeds):
        own = problem.with_setting(k, SolverOptions(method=method, grouping=grouping, seed=seed))
        runs.append(analysis.run(own, evaluate=False).metrics.model_dump())
    return pd.DataFrame(runs)


def spread(values, digits):
    return f"{values.mean():.{digits}f} ± {values.std(ddof=int(len(values) > 1)):.{digits}f}"


def compare(data, kind, seeds):
    problem, theirs, rows, baseline = with_mined_rules(data, kind), paper_figures(data, kind), [], None
    case = [data, kind, problem.k, len(problem.rules), f"{problem.rules.coverage:.0%}"]
    for method, grouping, name in SETTINGS:
        runs = run(problem, method, grouping, seeds)
        baseline = runs if baseline is None else baseline
        ours = [
            f"{runs.iterations.mean():.0f}",
            spread(runs.representation_error, 2),
            spread(runs.description_error, 1),
            f"{runs.correspondence.mean():.2f}",
            f"{(baseline.correspondence - runs.correspondence).mean():z.2f}",
        ]
        rows.append([*case, method, grouping, seeds, *ours, *theirs.get(name, ["–"] * 3)])
    return pd.DataFrame(rows, columns=HEADER)


def summary(figures):
    """A row for each table and kind of rule, with mean RE / DE under the grouping `rfa`."""

    def errors(row, whose=""):
        return " / ".join(row[whose + error].split()[0] for error in ("RE", "DE"))

    rows = []
    for case, runs in figures[figures.grouping == "rfa"].groupby(CASE[:3], sort=False):
        ind, direct, exact = (runs.set_index("method").loc[method] for method in ("ind", "dir", "exact"))
        rows.append(
            [*case, *map(errors, (exact, direct, ind)), errors(direct, "paper's "), errors(ind, "paper's ")]
        )
    return markdown_table([*CASE[:3], "`exact`", "`dir`", "`ind`", "paper's `dir`", "paper's `ind`"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--write", action="store_true", help="rewrite docs/benchmarks/paper.md and paper.csv")
    arguments = parser.parse_args()
    if not (REFERENCE / "paper.tex").exists():
        return print(f"Skipped: no reference data in {REFERENCE}; set RULENMF_REFERENCE_DIR.")
    figures = pd.concat(compare(data, kind, arguments.seeds) for data in FACTORS for kind in FACTORS[data])
    print(figures.to_string(index=False), f"{time.process_time():.0f} s of CPU", sep="\n")
    if arguments.write:
        figures.to_csv(DOCS / "benchmarks" / "paper.csv", index=False)
        rewrite("benchmarks/paper.md", "paper", summary(figures))
    return None


if __name__ == "__main__":
    main()
