"""NMF without rules. Each peer runs at its defaults, and we time ours to its loss."""

from functools import cache
from statistics import geometric_mean

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from benchmarks.cases import plain_figures
from benchmarks.solver import rivals
from benchmarks.solver.report import Figure, OnIteration, duration, fastest, times
from benchmarks.solver.tables import tables
from rulenmf import RuleNMF

WITHIN = 1.0001  # both peers' default tolerance; without it, two fits at one minimum would differ by luck


def _loss(case, loss, F, G):
    """From the definition, by the same code for every program."""
    X, fitted = case.X.toarray() if sparse.issparse(case.X) else case.X, F @ G.T
    return float(np.sum((X - fitted) ** 2 if loss == "squared" else 2 * kl_div(X, np.maximum(fitted, 1e-12))))


@cache
def _ours(case, loss, max_iter=None):
    """Seconds for the estimator's whole `fit`, the loss that it reached, and the estimator."""
    seconds, model = fastest(
        lambda: RuleNMF(case.k, method="plain", loss=loss, max_iter=max_iter).fit(case.X)
    )
    return seconds, _loss(case, loss, model.F_, model.G_), model


def _time_to(goal, case, loss):
    """Seconds of the shortest fit that reaches the goal; None if our default fit ends above it."""
    *_, whole = _ours(case, loss)
    enough = [iteration for iteration, objective in whole.history_ if objective <= goal]
    for max_iter in [*enough[:3], None] if enough else []:
        seconds, reached, _ = _ours(case, loss, max_iter)
        if reached <= goal:
            return seconds
    return None


def _compare(loss, peer, name, mean_goal, least_goal=None):
    rows, gains, whole_gains = [], [], []
    for case in tables(loss):
        theirs, F, G = peer(case)
        goal = _loss(case, loss, F, G)
        ours, (whole, reached, _) = _time_to(WITHIN * goal, case, loss), _ours(case, loss)
        gains += [theirs / ours] if ours else []
        whole_gains.append(theirs / whole)
        sooner = [duration(ours), times(theirs / ours)] if ours else ["never", "–"]
        rows.append([case.name, duration(theirs), *sooner, duration(whole), f"{reached / goal:.4f}"])
    mean, least, count = geometric_mean(gains), min(gains), f"{len(gains)} of {len(rows)}"
    figures = [
        Figure("Tables on which ours reaches that loss", count, "all", len(gains) == len(rows)),
        Figure("Sooner on those, geometric mean", times(mean), f"{mean_goal}×", mean >= mean_goal),
        Figure("The least", times(least), least_goal and f"{least_goal}×", least >= (least_goal or 0)),
        Figure("Default against default, geometric mean", times(geometric_mean(whole_gains))),
    ]
    header = ["table", name, "ours, to its loss", "sooner", "ours, to the end", "our last loss ÷ theirs"]
    return OnIteration(header, rows, figures)


def scikit_learn():
    return _compare("squared", rivals.scikit_learn, "scikit-learn", mean_goal=8, least_goal=2)


def poisson():
    return _compare("poisson", rivals.scikit_learn_kl, "scikit-learn, KL", mean_goal=20, least_goal=3)


def rcppml():
    if rivals.rcppml_version() is None:
        return "R with the package RcppML is not installed"
    return _compare("squared", rivals.rcppml, f"RcppML {rivals.rcppml_version()}", mean_goal=8)


def paper():
    rows, below = [], 0
    for case, figure in plain_figures():
        seconds, _, model = _ours(case, "squared")
        error = model.metrics_["representation_error"]
        rows.append([case.name, case.k, figure, f"{error:.3f} in {duration(seconds)}"])
        below += error <= figure
    summary = Figure("At or below the paper's error", f"{below} of {len(rows)}", "all", below == len(rows))
    return OnIteration(["data", "k", "paper", "ours, defaults"], rows, [summary])
