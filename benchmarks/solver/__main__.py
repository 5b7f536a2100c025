"""Measure the solver beside its peers. Exits with 1 if a goal is missed."""

import argparse
import sys
import time
import warnings

from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from benchmarks.cases import REFERENCE, have_reference
from benchmarks.pages import rewrite
from benchmarks.solver import guided, peers, size
from benchmarks.solver.report import Clock, OnIteration, machine
from rulenmf.fitting import warm_up

ON_REFERENCE_DATA = {
    "scikit-learn": peers.scikit_learn,
    "poisson": peers.poisson,
    "rcppml": peers.rcppml,
    "paper": peers.paper,
    "speed": guided.speed,
    "automatic": guided.automatic,
}
SECTIONS = {**ON_REFERENCE_DATA, "large": size.large, "growth": size.growth}


def run(name):
    """A section's report, or why it was skipped."""
    if name in ON_REFERENCE_DATA and not have_reference():
        return f"there is no reference data in {REFERENCE}; set RULENMF_REFERENCE_DIR"
    return SECTIONS[name]()


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solver", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--write", action="store_true", help="rewrite docs/benchmarks/solver.md and its plot")
    parser.add_argument(
        "--cpu-time", action="store_true", help="processor time on one thread, for a busy machine"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", ConvergenceWarning)
    warm_up()
    if arguments.cpu_time:
        Clock.now = time.process_time
        threadpool_limits(1)
    missed = False
    for name in arguments.sections or SECTIONS:
        setting, report = machine(), run(name)
        if not isinstance(report, OnIteration):
            print(f"\n## {name}\n\nSkipped: {report}.", flush=True)
            continue
        print(f"\n## {name}\n\n{report}\n\n{setting}", flush=True)
        for figure in (figure for figure in report.figures if not figure.reached):
            print(f"Short of the goal of {figure.goal}. {figure.name}: {figure.seen}.")
            missed = True
        if arguments.write:
            rewrite("benchmarks/solver.md", name, f"{report}\n\n{setting}")
            if name == "speed":
                guided.plot()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
