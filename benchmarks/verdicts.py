"""How often a rule is supported where nothing holds, and how often a planted rule is found.

Run as `python -m benchmarks.verdicts [TABLES]`, with 20 tables of each kind by default. It makes its own
tables, which are harder than independent columns: rows differ in depth, sum to 1, or repeat one person.
"""

import sys

import numpy as np
import pandas as pd

from rulenmf.options import Task
from rulenmf.pipeline.problem import build_problem
from rulenmf.pipeline.solution import solve
from rulenmf.pipeline.verdicts import judge
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table

RULES = ['ward in {"a", "d", "e"}', 'age > 55 and sex == "F"', "dose > 2.5 or ferritin is missing"]


def sheet(m, rng):
    return pd.DataFrame(
        {
            "age": rng.integers(18, 90, m),
            "sex": rng.choice(["F", "M"], m),
            "ward": rng.choice(list("abcdefgh"), m),
            "dose": rng.lognormal(0, 0.8, m),
            "ferritin": np.where(rng.random(m) < 0.15, np.nan, rng.normal(100, 30, m)),
            **{f"lab_{at}": rng.normal(size=m) for at in range(10)},
        }
    )


def cover(rules, people):
    return resolve_rules(rules, Scope(as_table(people))).cover


def amounts(rng, m=400, n=15):
    return rng.gamma(3, rng.lognormal(0, 1, n), (m, n))


def depth(rng, m=400):
    return rng.lognormal(0, 0.8, (m, 1))


def closed(X):
    return X / X.sum(axis=1, keepdims=True)


NOISE = {
    "measurements": amounts,
    "counts at unequal depths": lambda rng: rng.poisson(depth(rng) * rng.lognormal(1.5, 1, 15)),
    "overdispersed counts": lambda rng: rng.poisson(10 * depth(rng) * amounts(rng)),
    "proportions": lambda rng: closed(amounts(rng)),
    "counts, 60 × 1,000": lambda rng: rng.poisson(depth(rng, 60) * amounts(rng, 60, 1_000)),
    "present or absent": lambda rng: 1.0 * (rng.random((400, 40)) < rng.uniform(0.05, 0.4, 40)),
}


def cohort(rng, n_people, samples=1):
    """Counts of 100 features: a baseline, and a programme for each of RULES. A person's samples are alike."""
    people, person = sheet(n_people, rng), np.repeat(np.arange(n_people), samples)
    levels = np.column_stack([cover(RULES, people), np.ones(n_people)]) * rng.gamma(4, 0.25, (n_people, 4))
    G = np.vstack([rng.dirichlet(np.full(100, 0.2), 3), rng.dirichlet(np.full(100, 2))])
    return rng.poisson(200 * depth(rng, len(person)) * (closed(levels)[person] @ G)), people, person


def judged(X, people, seed, method="auto", **task):
    """The job's verdicts, and its rules."""
    task = Task.model_validate({"solver": {"method": method, "seed": seed}} | task)
    problem = build_problem(task, as_table(X), [] if people is None else [as_table(people)])
    solution = solve(problem)
    return judge(problem, solution)[0], solution.rules


def passes(verdicts, kinds=("covariates", "matrix")):
    return any(one.verdict == "supported" and one.described_by in kinds for one in verdicts)


def on_noise(seeds):
    print("| noise | `auto`, k = 3 | `dir`, mined rules | `dir`, given rules |\n" + "| --- " * 4 + "|")
    for name, make in NOISE.items():
        passed = np.zeros(3, int)
        for seed in seeds:
            X = make(rng := np.random.default_rng([seed, len(name)]))
            people, given = (
                sheet(len(X), rng),
                [RULES[0], *(f"x{at} > {np.median(X[:, at])}" for at in (0, 1))],
            )
            jobs = [(people, "auto", None), (None, "dir", None), (people, "dir", given)]
            passed += [passes(judged(X, one, seed, how, k=3, rules=rules)[0]) for one, how, rules in jobs]
        print(f"| {name} | {' | '.join(map(str, passed))} |", flush=True)


def on_planted_rules(seeds):
    print("\n| rows | rules found and supported |\n" + "| --- " * 2 + "|")
    fresh = sheet(10_000, np.random.default_rng(10**6))
    truth = cover(RULES, fresh)
    for n_people, samples in [(50, 1), (100, 1), (200, 1), (1_000, 1), (100, 10)]:
        found = 0
        for seed in seeds:
            X, people, person = cohort(np.random.default_rng(seed), n_people, samples)
            people = people.iloc[person].reset_index(drop=True).assign(person=person)
            verdicts, _ = judged(X, people, seed, k=4, unit_column="person")
            rows = cover([one.expression for one in verdicts if passes([one], ["covariates"])], fresh)
            both = truth.T.astype(float) @ rows
            jaccard = both / (truth.sum(axis=0)[:, None] + rows.sum(axis=0) - both)
            found += np.count_nonzero(jaccard.max(axis=1, initial=0) >= 0.9)
        print(f"| {n_people:,} people × {samples} | {found / len(seeds) / 3:.0%} |", flush=True)


if __name__ == "__main__":
    n_tables = int(sys.argv[1]) if sys.argv[1:] else 20
    print(f"Of {n_tables} tables of each kind, the number with a supported factor:\n")
    for part in (on_noise, on_planted_rules):
        part(range(n_tables))
