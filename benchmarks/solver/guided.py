"""The methods with rules, on the reference cases."""

from functools import cache
from itertools import islice
from statistics import geometric_mean

import numpy as np
from matplotlib import figure as plots

from benchmarks.cases import NAMES, reference_case
from benchmarks.pages import DOCS
from benchmarks.solver import rivals
from benchmarks.solver.report import Clock, Figure, OnIteration, duration, fastest, times
from rulenmf import RuleNMF

UPDATES = 10_000


def fit(case, **options):
    """The whole of the estimator's `fit`."""
    return RuleNMF(case.k, **options).fit(case.X, rules=case.cover, groups=case.groups)


@cache
def paper_curve(name, method):
    """Seconds and objective along the paper's updates. Computing the objective is not timed."""
    case = reference_case(name)
    lam = case.reference[method]["lambda"]
    updates, seconds, curve = rivals.paper_updates(case, method, lam), 0.0, []
    for count in np.diff(np.unique(np.geomspace(1, UPDATES, 50).round().astype(int)), prepend=0):
        started = Clock.now()
        F, G = next(islice(updates, count - 1, None))
        seconds += Clock.now() - started
        curve.append((seconds, rivals.objective(case, method, lam, F, G)))
    return np.array(curve)


def _against_paper(name, method):
    case = reference_case(name)
    reference = case.reference[method]
    seconds, model = fastest(lambda: fit(case, method=method, lam=reference["lambda"]))
    ratio = rivals.objective(case, method, reference["lambda"], model.F_, model.G_) / reference["objective"]
    theirs = paper_curve(name, method)[-1, 0]
    agreement = f"{model.metrics_['correspondence']:.2f} / {reference['correspondence']:.2f}"
    row = [name, f"`{method}`", duration(theirs), duration(seconds), model.n_iter_, times(theirs / seconds)]
    return [*row, f"{ratio:.3f}", agreement], theirs / seconds, ratio


def speed():
    measured = [_against_paper(name, method) for method in ("dir", "ind") for name in NAMES]
    rows, gains, ratios = zip(*measured, strict=True)
    mean, close = geometric_mean(gains), sum(ratio <= 1.02 for ratio in ratios)
    header = ["case", "method", "10,000 updates", "ours", "iterations", "faster", "objective, ours ÷ theirs"]
    goals = [
        Figure("Faster, geometric mean", times(mean), "50×", mean >= 50),
        Figure("The least", times(min(gains)), "5×", min(gains) >= 5),
        Figure("Objective within 1.02× theirs", f"{close} of 12", "10", close >= 10),
        Figure("The highest ratio of objectives", f"{max(ratios):.3f}", "1.07", max(ratios) <= 1.07),
    ]
    return OnIteration([*header, "correspondence, ours / theirs"], rows, goals)


def _automatic(case, method):
    seconds, model = fastest(lambda: fit(case, method=method))
    scores = model.metrics_
    cell = f"{scores['representation_error']:.2f} / {scores['correspondence']:.2f} / {duration(seconds)}"
    return cell, model


def automatic():
    rows, ratios, misassigned = [], [], 0
    for case in map(reference_case, NAMES):
        cells, models = zip(*(_automatic(case, method) for method in ("dir", "ind", "exact")), strict=True)
        exact = models[-1]
        ratios.append(
            exact.metrics_["representation_error"] / case.reference["exact"]["representation_error"]
        )
        misassigned += np.count_nonzero((exact.membership_ != case.target)[case.target.any(axis=1)])
        rows.append([case.name, *cells, f"{ratios[-1]:.3f}"])
    goals = [
        Figure("Wrong memberships under `exact`", str(misassigned), "0", not misassigned),
        Figure("Its highest ratio to ADMM's error", f"{max(ratios):.3f}", "1.02", max(ratios) <= 1.02),
    ]
    return OnIteration(["case", "`dir`", "`ind`", "`exact`", "`exact` error ÷ ADMM's"], rows, goals)


def plot():
    """The objective of `dir` against time. Each of our points is a whole fit, cut short by `max_iter`."""
    figure = plots.Figure(figsize=(10, 5.6), layout="constrained")
    for axes, case in zip(figure.subplots(2, 3).flat, map(reference_case, NAMES), strict=True):
        lam, goal = case.reference["dir"]["lambda"], case.reference["dir"]["objective"]
        curves = {"the paper's updates in NumPy": paper_curve(case.name, "dir")}
        for optimizer, most in (("hals", 500), ("auto", fit(case, method="dir", lam=lam).n_iter_)):
            counts = np.unique(np.geomspace(1, most, 10).round().astype(int)).tolist()
            curves[optimizer] = np.array([_point(case, lam, optimizer, count) for count in counts])
        for (label, curve), colour in zip(curves.items(), ("#777777", "#e69f00", "#0072b2"), strict=True):
            axes.plot(curve[:, 0], curve[:, 1] / goal, label=label, color=colour, marker="o", markevery=[-1])
        axes.axhline(1, color="black", linewidth=0.5, zorder=0)
        axes.set(xscale="log", ylim=(0.9, 1.6), title=case.name)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("seconds")
    figure.supylabel("objective ÷ that of 10,000 updates")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / "convergence.png", dpi=100)


def _point(case, lam, optimizer, count):
    seconds, model = fastest(
        lambda: fit(case, method="dir", lam=lam, optimizer=optimizer, max_iter=count), patience=0.2
    )
    return seconds, model.history_[-1][1]
