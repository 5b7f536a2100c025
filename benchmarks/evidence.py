"""Evidence for each reference case's true target, and for the same target with its rows shuffled."""

import argparse
import sys

import numpy as np

from benchmarks.cases import NAMES, REFERENCE, have_reference, reference_case
from benchmarks.pages import markdown_table, rewrite
from rulenmf.fitting import Guide, factorize
from rulenmf.inference.evidence import held_out_auc
from rulenmf.model import Mixture, Spec
from rulenmf.options import SolverOptions
from rulenmf.results.warnings import no_better_than_chance

SHUFFLES, CHANCE = 20, 0.6
HEADER = ["case", "method", "true target", "factors warned of", "shuffled", "factors warned of"]


def evidence_of(case, method, target):
    """Mean evidence, and the share of factors that draw the warning."""
    fit = factorize(case.X, case.k, SolverOptions(method=method), Guide(target))
    found = held_out_auc(Mixture(Spec(Mixture, fit.G.shape[1], fit.options), fit.G), case.X, fit.F, target)
    return np.nanmean(found.auc), no_better_than_chance(found).mean()


def compare(name, method):
    case, rng = reference_case(name), np.random.default_rng(0)
    shuffled = [evidence_of(case, method, rng.permutation(case.target)) for _ in range(SHUFFLES)]
    return evidence_of(case, method, case.target), np.mean(shuffled, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--write", action="store_true", help="rewrite the table in docs/benchmarks/evidence.md"
    )
    arguments = parser.parse_args()
    if not have_reference():
        return print(f"Skipped: no reference data in {REFERENCE}; set RULENMF_REFERENCE_DIR.")
    rows, separated = [], True
    for name in NAMES:
        for method in ("dir", "exact"):
            true, shuffled = compare(name, method)
            cells = [cell for auc, warned in (true, shuffled) for cell in (f"{auc:.2f}", f"{warned:.0%}")]
            rows.append([name, f"`{method}`", *cells])
            separated &= shuffled[0] < min(CHANCE, true[0]) and (method != "dir" or true[0] > CHANCE)
            print(*rows[-1], flush=True)
    if arguments.write:
        rewrite("benchmarks/evidence.md", "evidence", markdown_table(HEADER, rows))
    return int(not separated)


if __name__ == "__main__":
    sys.exit(main())
