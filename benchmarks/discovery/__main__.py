"""`python -m benchmarks.discovery [PART…]`: the default job on tables whose answer is known, and on noise.

It needs the reference folder. Every job has the default options, but for k and `unit_column` where stated.
"""

import argparse
import sys
import time

import numpy as np
import pandas as pd

from benchmarks.discovery import cnmf, studies
from benchmarks.discovery.tables import COHORTS, TABLES, cell_lines, planted, planted_cells, rnamix
from benchmarks.pages import markdown_table, rewrite
from benchmarks.solver.report import machine
from rulenmf.model import Observations
from rulenmf.options import SolverOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.rules import Scope, resolve_rules
from rulenmf.selection import choose_k
from rulenmf.tables import as_table

SEEDS = range(3)


def job(X, covariates=None, **task):
    others = [] if covariates is None else [as_table(covariates)]
    return analyse(build_problem(Task.model_validate(task), as_table(X), others))


def row(*cells):
    return [f"{cell:.3f}" if isinstance(cell, float) else cell for cell in cells]


def factors():
    yield row("table", "k", "treated as", "mean score", "lowest")
    for name, make in TABLES.items():
        scores = []
        for seed in SEEDS:
            known = make(seed)
            found = job(known.X, k=known.k, solver={"seed": seed})
            scores.append(known.score(found.arrays["F"], found.arrays["G"]))
        solver = found.result.solver
        yield row(name, known.k, f"{solver.structure}, {solver.loss}", float(np.mean(scores)), min(scores))


def rules():
    yield row("table", "planted rules found and supported", "lowest Jaccard index")
    for name, how in COHORTS.items():
        scores = []
        for seed in SEEDS:
            truth = planted().cohort(seed, **how)
            found = job(truth.X, truth.covariates, k=7).result.factors
            texts = [one.description for one in found if _supported_by_covariates(one)]
            scores += planted().rule_scores(
                truth, lambda people, texts=texts: resolve_rules(texts, Scope(as_table(people))).cover.T
            )
        yield row(name, f"{sum(score >= 0.9 for score in scores)} of {len(scores)}", min(scores))


def _supported_by_covariates(factor):
    return factor.verdict == "supported" and factor.described_by == "covariates"


def _repeated_samples(seed):
    """Ten samples a person. Its programmes are the person's own, and its covariates are somebody else's."""
    rng, makers = np.random.default_rng(seed), planted()
    truth, person = makers.cohort(seed, m=150, related=False), np.repeat(np.arange(150), 10)
    F = truth.F[person] * rng.gamma(20, 1 / 20, (1500, 7))
    sheet = truth.covariates.iloc[person].reset_index(drop=True).assign(person=[f"P{at}" for at in person])
    return rng.poisson(F @ truth.G.T), sheet


def noise():
    yield row("tables", "jobs", "with a false finding", "with k = 1")
    for k in ("auto", 3):
        tables = (planted().noise(seed, counts=seed % 2 == 0) for seed in range(200))
        results = [job(truth.X, truth.covariates, k=k).result for truth in tables]
        false = sum(any(one.verdict == "supported" for one in result.factors) for result in results)
        yield row(f"noise, k = {k}", 200, false, sum(result.k == 1 for result in results))


def unrelated():
    yield row("tables", "jobs", "with a supported rule on covariates")
    cohorts = (planted().cohort(seed, related=False) for seed in range(100))
    batches = {
        "unrelated covariates": (job(truth.X, truth.covariates, k=7) for truth in cohorts),
        "the same, ten samples a person": (
            job(*_repeated_samples(seed), k=7, unit_column="person") for seed in range(100)
        ),
    }
    for name, jobs in batches.items():
        yield row(name, 100, sum(any(map(_supported_by_covariates, one.result.factors)) for one in jobs))


def chosen_k(known):
    return choose_k(Observations(known.X.to_numpy(float), known.units), SolverOptions())[0]


def k():
    yield row("table", "true k", "chosen k, on five draws of the table")
    for name, make in (TABLES | studies.DESIGNS).items():
        yield row(name, make(0).k, " ".join(str(chosen_k(make(seed))) for seed in range(5)))


def _real(tables):
    yield row("table", "k should be", "chosen k", "on 4/5 of the rows", "given k", "mean score", "lowest")
    for name, (make, allowed) in tables.items():
        known, scored = make(), ["", "", ""]
        on_parts = " ".join(str(chosen_k(studies.on_rows(known, seed))) for seed in range(3))
        if known.score:
            fits = (job(known.X, k=known.k, solver={"seed": seed}).arrays for seed in SEEDS)
            scores = [known.score(each["F"], each["G"]) for each in fits]
            scored = [known.k, float(np.mean(scores)), float(min(scores))]
        yield row(name, allowed, chosen_k(known), on_parts, *scored)


def developed():
    return _real(studies.DEVELOPED_ON)


def aside():
    return _real(studies.SET_ASIDE)


def markers():
    yield row("table", "k", "known genes", "their ranks among one factor's markers")
    cases = {"dexamethasone": studies.DEXAMETHASONE_GENES, "interferon": ["ISG15", "IFIT1", "IFIT2", "MX1"]}
    for name, genes in cases.items():
        found = job(studies.study(name))
        ranks = pd.DataFrame(found.arrays["marker_scores"], found.columns).rank(ascending=False)
        ranks = ranks.loc[[next(each for each in found.columns if each.startswith(gene)) for gene in genes]]
        yield row(
            name,
            found.result.k,
            ", ".join(genes),
            ", ".join(f"{rank:.0f}" for rank in ranks[ranks.median().idxmin()]),
        )


def speed():
    if not cnmf.available():
        sys.exit("Set CNMF_PYTHON to a Python with cnmf installed, to compare with it.")
    yield row("table", "seconds", "score", "cNMF's seconds", "cNMF's score", "ratio")
    job(TABLES["mixtures"](0).X, k=6)  # loads the kernels, as a worker has
    for name, make in {
        "rnamix": rnamix,
        "cell_lines": cell_lines,
        "50,000 planted cells": planted_cells,
    }.items():
        known = make()
        X = known.X.to_numpy() if hasattr(known.X, "columns") else known.X
        runs = [(*_timed(known), *cnmf.run(X, known.k)) for _ in range(3 if X.shape[0] < 1_000 else 1)]
        (arrays, _, usage, _), ours, theirs = (
            runs[0],
            *(np.median([run[at] for run in runs]) for at in (1, 3)),
        )
        scores = known.score(arrays["F"], arrays["G"]), known.score(usage, np.ones((1, known.k)))
        yield row(name, f"{ours:.1f}", scores[0], f"{theirs:.1f}", scores[1], f"{theirs / ours:.1f}×")


def _timed(known):
    started = time.perf_counter()
    return job(known.X, k=known.k).arrays, time.perf_counter() - started


PARTS = {
    part.__name__: part for part in (factors, rules, noise, unrelated, k, developed, aside, markers, speed)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS), help="all of them by default")
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        header, *rows = PARTS[name]()
        text = markdown_table(header, rows) + (f"\n\n{machine()}" if PARTS[name] is speed else "")
        print(text, end="\n\n", flush=True)
        if arguments.write:
            rewrite("benchmarks/discovery.md", name, text)
