"""NMF without rules, beside scikit-learn, RcppML and the paper's figures."""

from functools import cache
from statistics import geometric_mean

from benchmarks.cases import NAMES, newsgroups, plain_figures, reference_case
from benchmarks.solver import rivals
from benchmarks.solver.report import Goal, Report, duration, fastest, times
from rulenmf import RuleNMF

ITERATIONS = 1_000
WITHIN = 1.001


@cache
def _cases():
    return [*map(reference_case, NAMES), newsgroups()]


@cache
def _cd(case):
    return rivals.scikit_learn(case, "cd", ITERATIONS)


def _ours(case, max_iter=None):
    seconds, model = fastest(lambda: RuleNMF(case.k, method="plain", max_iter=max_iter).fit(case.X))
    return seconds, model.metrics_["representation_error"]


def _time_to(error, run, most):
    """Seconds of the shortest of a ladder of fits that comes within 0.1% of `error`; None if none does."""
    for count in (count for count in (5, 10, 20, 50, 100, 200, 500, 1_000) if count <= most):
        seconds, reached = run(count)
        if reached <= WITHIN * error:
            return seconds
    return None


@cache
def _our_time(case):
    return _time_to(_cd(case)[1], lambda count: _ours(case, count), ITERATIONS)


def _cell(seconds, error):
    return f"{error:.3f} in {duration(seconds)}"


def scikit_learn():
    rows, gains = [], []
    for case in _cases():
        cd, mu, sooner = _cd(case), rivals.scikit_learn(case, "mu", ITERATIONS), _our_time(case)
        gains.append(cd[0] / sooner if sooner else 0)
        reach = [duration(sooner), times(gains[-1])] if sooner else ["never", "–"]
        rows.append([case.name, case.k, _cell(*cd), _cell(*mu), _cell(*_ours(case)), *reach])
    mean = geometric_mean(gains) if all(gains) else 0
    goals = [
        Goal("Geometric mean at least 3× sooner than `cd`", times(mean), mean >= 3),
        Goal("On no case slower", f"the least is {times(min(gains))}", min(gains) >= 1),
    ]
    header = ["case", "k", "`cd`, 1,000", "`mu`, 1,000", "ours, defaults", "ours to `cd`'s error", "sooner"]
    return Report(header, rows, goals)


def rcppml():
    if rivals.rcppml_version() is None:
        return "R with the package RcppML is not installed"
    rows = []
    for case in _cases():
        seconds, error = rivals.rcppml(case, ITERATIONS // 5)
        ours = _time_to(error, lambda count, case=case: _ours(case, count), ITERATIONS)
        theirs = _time_to(error, lambda count, case=case: rivals.rcppml(case, count), ITERATIONS // 10)
        theirs = min(theirs or seconds, seconds)
        reach = [duration(ours), times(seconds / ours), times(theirs / ours)] if ours else ["never", "–", "–"]
        rows.append([case.name, _cell(seconds, error), duration(theirs), *reach])
    header = ["case", f"RcppML {rivals.rcppml_version()}, 200", "it is within 0.1% after", "ours after"]
    return Report([*header, "sooner than its 200", "sooner than it is within 0.1%"], rows, [])


def paper():
    measured = [(case, figure, *_ours(case)) for case, figure in plain_figures()]
    rows = [[case.name, case.k, figure, _cell(seconds, error)] for case, figure, seconds, error in measured]
    below = sum(error <= figure for _, figure, _, error in measured)
    goal = Goal("At or below each of the paper's errors", f"{below} of {len(rows)}", below == len(rows))
    return Report(["data", "k", "paper", "ours, defaults"], rows, [goal])
