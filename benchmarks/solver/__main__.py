"""Measure the solver beside its rivals. Exits with 1 if a goal is missed."""

import argparse
import sys
import warnings

from sklearn.exceptions import ConvergenceWarning

from benchmarks.cases import REFERENCE, have_reference
from benchmarks.pages import rewrite
from benchmarks.solver import guided, plain, size
from benchmarks.solver.report import Report, machine
from rulenmf.fitting import warm_up

ON_REFERENCE_DATA = {
    "speed": guided.speed,
    "automatic": guided.automatic,
    "paper": plain.paper,
    "scikit-learn": plain.scikit_learn,
    "rcppml": plain.rcppml,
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
    parser.add_argument("--write", action="store_true", help="rewrite docs/performance.md and its plot")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", ConvergenceWarning)
    warm_up()
    print(setting := machine())
    missed = False
    for name in arguments.sections or SECTIONS:
        report = run(name)
        if not isinstance(report, Report):
            print(f"\n## {name}\n\nSkipped: {report}.", flush=True)
            continue
        print(f"\n## {name}\n\n{report}", flush=True)
        missed |= not all(goal.met for goal in report.goals)
        if arguments.write:
            rewrite("performance.md", name, report)
            rewrite("performance.md", "machine", setting)
            if name == "speed":
                guided.plot()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
