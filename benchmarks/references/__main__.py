"""Runs the parts that are named, or all, and writes their tables into docs/benchmarks/references.md."""

import argparse
import importlib
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from benchmarks.pages import markdown_table, rewrite
from benchmarks.references import sigprofiler, simulations
from rulenmf import RuleNMF
from rulenmf.core.measures import cosines
from rulenmf.limits import DEFAULT_LIMITS
from rulenmf.options import Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.references.gene_sets import enrichment, read_gmt, sets_on
from rulenmf.references.knowledge import Knowledge
from rulenmf.references.naming import closest_blends
from rulenmf.tables import as_table

SHARED = Path(os.environ.get("RULENMF_REFERENCE_DIR", "../shared"))
STUDIES = SHARED / "studies"
PUBLISHED = {"SBS": (2.47, 2.62, 2.64), "ID": (2.46, 2.68, 2.81)}  # SigProfilerAssignment, MuSiCal, PASA


def published():
    """The loader and the score of Jiang, Wu and Rozen's benchmark, which lie with its data."""
    sys.path.append(str(SHARED))
    return importlib.import_module("attribution")


def cohorts(part):
    return published().cohorts(STUDIES / "attribution" / part)


def fit(X, reference, **options):
    return RuleNMF(reference=reference, fixed=True, **options).fit(X)


def score(truth, amounts, names):
    return published().score(truth, pd.DataFrame(np.asarray(amounts), truth.index, names))


def covered(truth, model, names):
    """For each true amount that is not 0, whether its interval holds it."""
    true = truth.reindex(columns=names).fillna(0).to_numpy()
    return ((model.amounts_low_ <= true + 1e-6) & (true - 1e-6 <= model.amounts_high_))[true > 0]


def least_squares(X, reference):
    """F by plain non-negative least squares."""
    G = reference.loc[X.columns].to_numpy()
    return np.array([nnls(G, row)[0] for row in X.to_numpy(np.float64)])


def cohort_table(_):
    rows = []
    for part, others in PUBLISHED.items():
        scores, plain, inside, seconds = [], [], [], 0.0
        for counts, candidates, truth in cohorts(part):
            started = time.process_time()
            model = fit(counts, candidates)
            seconds += time.process_time() - started
            scores.append(score(truth, model.amounts_, candidates.columns))
            plain.append(score(truth, least_squares(counts, candidates), candidates.columns))
            inside.append(covered(truth, model, candidates.columns))
        figures = f"**{np.mean(scores):.3f}**", f"{np.concatenate(inside).mean():.1%}", f"{seconds:.0f} s"
        rows.append([part, f"{np.mean(plain):.2f}", *others, *figures])
    header = (
        "part",
        "NNLS",
        "SigProfilerAssignment",
        "MuSiCal",
        "PASA",
        "rulenmf",
        "coverage",
        "processor time",
    )
    return markdown_table(header, rows)


def single_table(options):
    alone, later = [], []
    for counts, candidates, truth in cohorts("SBS"):
        chosen = np.arange(len(counts)) % options.every == 0
        amounts = [fit(counts.iloc[[at]], candidates).amounts_[0] for at in np.flatnonzero(chosen)]
        alone.append(score(truth[chosen], amounts, candidates.columns))
        placed = fit(counts[~chosen], candidates).transform(counts[chosen]) * candidates.sum().to_numpy()
        later.append(score(truth[chosen], placed, candidates.columns))
    header = "tumours", "each as a job of its own", "placed on a job of the other tumours"
    return markdown_table(header, [[np.size(alone), f"{np.mean(alone):.2f}", f"{np.mean(later):.2f}"]])


def catalogue_table(options):
    catalogue, rows = pd.read_csv(STUDIES / "attribution/SBS/catalogue.csv", index_col=0), {}
    for counts, _, truth in cohorts("SBS"):
        cancer = counts.index[0].partition(":")[0]
        ours = score(truth, fit(counts, catalogue).amounts_, catalogue.columns).mean()
        theirs = peer(counts, catalogue, options.keep and options.keep / f"{cancer}.csv")
        rows[cancer] = np.nan if theirs is None else published().score(truth, theirs).mean(), ours
    rows["**mean**"] = np.mean(list(rows.values()), axis=0)
    cells = [[name, *(f"{each:.2f}" for each in scores)] for name, scores in rows.items()]
    return markdown_table(["cohort", "SigProfilerAssignment", "rulenmf"], cells)


def breast():
    """Real counts, and the benchmark's whole catalogue."""
    counts = pd.read_csv(SHARED / "known/breast/counts.csv", index_col=0).T
    return counts, pd.read_csv(STUDIES / "attribution/SBS/catalogue.csv", index_col=0)


def breast_table(_):
    model = fit(*breast())
    common = [each for each in model.factors_ if 4 * each["present_in"] > len(model.F_)]
    listed = ", ".join(f"{each['name']} {each['mean_share']:.0%}" for each in common)
    header = (
        "signatures a tumour",
        "those in over a quarter of the tumours, with mean shares",
        "warns of a misfit",
    )
    return markdown_table(
        header, [[f"{(model.amounts_ > 0).sum(axis=1).mean():.1f}", listed, "yes" if misfit(model) else "no"]]
    )


def peer(counts, catalogue, kept):
    if kept and kept.exists():
        return pd.read_csv(kept, index_col=0)
    found = sigprofiler.run(counts, catalogue) if sigprofiler.available() else None
    if kept and found is not None:
        found.to_csv(kept)
    return found


def mixture_table(_):
    def proportions(F):
        return np.asarray(F) / np.asarray(F).sum(axis=1, keepdims=True)

    rows = []
    for name in ("rat_tissues", "blood", "samson"):
        files = "X.csv.gz", "reference.csv", "truth_F.csv"
        X, reference, truth = (pd.read_csv(STUDIES / name / each, index_col=0) for each in files)
        truth, model, cells = proportions(truth.loc[X.index, reference.columns]), fit(X, reference), []
        for F in map(proportions, (least_squares(X, reference), model.F_)):
            cells.append(f"{np.abs(F - truth).mean():.3f}, {np.corrcoef(F.ravel(), truth.ravel())[0, 1]:.3f}")
        true_amounts = truth * model.F_.sum(axis=1, keepdims=True) * model.G_.sum(axis=0)
        inside = covered(pd.DataFrame(true_amounts), model, range(truth.shape[1]))
        rows.append([f"`{name}`", *cells, f"{inside.mean():.0%}", "yes" if misfit(model) else "no"])
    return markdown_table(["table", "NNLS", "rulenmf", "coverage", "warns of a common misfit"], rows)


def misfit(model):
    return any("in a common way" in warning for warning in model.warnings_)


def simulation_table(options):
    def measures(truth, amounts):
        true, found = truth.to_numpy(), np.asarray(amounts)
        claimed = found > 0.01 * found.sum(axis=1, keepdims=True)
        f1 = 2 * (claimed & (true > 0)).sum() / (claimed.sum() + (true > 0).sum())
        return (np.abs(true - found).sum(axis=1) / true.sum(axis=1)).mean(), f1

    rows = []
    for kind in simulations.KINDS:
        for error in (0, 0.15):
            found = []
            for seed in range(100, 100 + options.seeds):
                X, reference, truth = simulations.simulate(kind, seed, error)
                model, plain = fit(X, reference), measures(truth, least_squares(X, reference))
                found.append(
                    [*plain, *measures(truth, model.amounts_), covered(truth, model, truth.columns).mean()]
                )
            means = np.mean(found, axis=0)
            pairs = (f"{means[at]:.3f}, {means[at + 1]:.2f}" for at in (0, 2))
            rows.append([kind, "15% off" if error else "right", *pairs, f"{means[4]:.0%}"])
    return markdown_table(["noise", "profiles", "NNLS", "rulenmf", "coverage"], rows)


def new_factor_table(_):
    rows = []
    for counts, candidates, truth in cohorts("SBS"):
        major = truth.div(truth.sum(axis=1), axis=0).mean().idxmax()
        given = candidates.drop(columns=major)
        new = fit(counts, given, new_factors="auto").G_[:, given.shape[1] :]
        best = cosines(new, candidates[[major]].to_numpy()).max(initial=0)
        needless = fit(counts, candidates, new_factors="auto").n_components_ - candidates.shape[1]
        rows.append([counts.index[0].partition(":")[0], major, new.shape[1], f"{best:.3f}", needless])
    return markdown_table(["cohort", "withheld", "added", "cosine", "added when none is withheld"], rows)


def gene_set_table(_):
    X, sheet = (
        pd.read_csv(STUDIES / "interferon" / name, index_col=0) for name in ("X.csv.gz", "samples.csv")
    )
    sets = read_gmt((STUDIES / "hallmark.gmt").read_bytes(), "hallmark.gmt", DEFAULT_LIMITS)
    found = JobInput(Task(), as_table(X), knowledge=Knowledge(gene_sets=sets)).analysis()
    response = np.corrcoef(found.arrays["shares"].T, sheet.loc[X.index, "condition"] == "stim")[
        -1, :-1
    ].argmax()
    best = found.result.factors[response].gene_sets[0]
    # The fit does not read the names, so one fit serves every shuffle.
    rng, clean = np.random.default_rng(0), 0
    for _ in range(runs := 100):
        shuffled = sets_on(sets, rng.permutation(found.columns).tolist(), {})
        hits = enrichment(shuffled, found.arrays["marker_scores"], found.arrays["G"].any(axis=1), 1)
        clean += all(hit.q_value > 0.05 for own in hits for hit in own)
    header = "k", "best set of the response factor", "q", "leading genes", "shuffles with no q ≤ 0.05"
    row = (
        found.result.k,
        best.name,
        f"{best.q_value:.0e}",
        ", ".join(best.leading_genes[:4]),
        f"{clean} of {runs}",
    )
    return markdown_table(header, [row])


def naming_table(_):
    counts, catalogue = breast()
    model = RuleNMF("auto", reference=catalogue).fit(counts)
    profiles, rng = catalogue.loc[model.columns_].to_numpy(), np.random.default_rng(0)
    blends = [one for seed in range(20) for one in closest_blends(model.G_, rng.permutation(profiles), seed)]
    rows = [
        [each["index"], " + ".join(one["name"] for one in match["profiles"]), f"{match['similarity']:.2f}",
         f"{match['chance']:.2f}", each["name"] or "no match"]
        for each in model.factors_ if (match := each["match"])
    ]  # fmt: skip
    named = sum(one.similarity > one.chance for one in blends)
    table = markdown_table(["factor", "closest", "similarity", "chance", "name"], rows)
    return f"{table}\n\nWith the catalogue's types shuffled, {named} of {len(blends)} factors got a name."


PARTS = {
    "cohorts": cohort_table,
    "single": single_table,
    "catalogue": catalogue_table,
    "breast": breast_table,
    "mixtures": mixture_table,
    "simulations": simulation_table,
    "new-factors": new_factor_table,
    "gene-sets": gene_set_table,
    "naming": naming_table,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--every", type=int, default=5, help="single: take one tumour in so many, 2 or more")
    parser.add_argument("--seeds", type=int, default=3, help="simulations: cohorts of each kind")
    parser.add_argument(
        "--keep", type=Path, help="catalogue: a folder to keep the peer's answers in, and reuse"
    )
    options = parser.parse_args()
    if not STUDIES.is_dir():
        sys.exit(f"Skipped: no reference data in {SHARED}. Set RULENMF_REFERENCE_DIR.")
    fit(*simulations.simulate("counts, Poisson", 0)[:2])  # compiles the kernels
    for name in options.parts or PARTS:
        started = time.process_time()
        text = PARTS[name](options)
        print(f"{name} ({time.process_time() - started:.0f} s)\n\n{text}\n", flush=True)
        rewrite("benchmarks/references.md", name, text)


if __name__ == "__main__":
    main()
