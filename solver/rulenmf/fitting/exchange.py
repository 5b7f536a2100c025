"""A way out of local minima: exchange the least useful factor for what the fit has missed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.fitting.data import Factors, ScaledMatrix, gram
from rulenmf.fitting.descent import OnIteration, Run, Scheme, Stop, descend
from rulenmf.fitting.kernels.sweeps import TINY
from rulenmf.fitting.terms import Terms

CANDIDATES = 3  # the least useful factors, tried in turn
# A move is tried if its gain, before the other factors adapt, is this share of its loss.
PROMISING = 0.25
PROMISING_WITH_RULES = 0.8  # higher, since the factor gives up its rules
TRIAL_ITERATIONS = 15
MIN_GAIN = 5e-4
POWER_STEPS = 8


def exchange(data: ScaledMatrix, scheme: Scheme, run: Run, stop: Stop, seed: int, report: OnIteration) -> Run:
    """Improve a converged run. Trials count as its iterations, at the best objective so far."""
    rng = np.random.default_rng(seed)

    def report_trial(iteration: int, objective: float | None) -> None:
        report(len(run.objectives) + iteration, min(objective or 0.0, run.objective))

    moves = _moves(data, run, scheme.terms, rng)
    while len(run.objectives) + TRIAL_ITERATIONS < stop.max_iter and (start := next(moves, None)):
        trial = descend(data, scheme, run.penalty, start, Stop(TRIAL_ITERATIONS, stop.tol), report_trial)
        better = trial.objective < (1 - MIN_GAIN) * run.objective - data.rounding
        objectives = [min(value, run.objective) if better else run.objective for value in trial.objectives]
        run = replace(trial if better else run, objectives=run.objectives + objectives)
        moves = _moves(data, run, scheme.terms, rng) if better else moves
    return run if run.converged else run.continued(partial(descend, data, scheme, run.penalty), stop, report)


def _moves(data: ScaledMatrix, run: Run, terms: Terms, rng: np.random.Generator) -> Iterator[Factors]:
    """Starts that differ from the run in a factor or two, and may lead lower."""
    if run.objective < 100 * data.rounding:
        return
    Ft, Gt = run.factors
    penalties, _ = run.penalty.assess(Ft)
    rules_kept = run.penalty.weight * run.penalty.sizes - penalties
    losses = _own_share(gram(Ft), gram(Gt)) + rules_kept
    losses[terms.pinned] = np.inf

    def replaced(j: np.intp, f: Floats, g: Floats) -> Factors:
        start = Factors(Ft.copy(), Gt.copy())
        size = (0.01 if run.penalty.weight else 1.0) / (f.max() or 1.0)  # so the penalty hardly sees it
        start.Ft[j], start.Gt[j] = f * size, g / size
        return start

    # At a low λ a factor may leave its rules to serve the data alone. One with fewer rows does that for less.
    for strayed in np.flatnonzero(penalties > np.maximum(rules_kept, 0)):
        cheapest = np.argmin(np.where(penalties < rules_kept, rules_kept, np.inf))
        if (
            not terms
            and penalties[cheapest] < rules_kept[cheapest] < penalties[strayed] + rules_kept[strayed]
        ):
            start = replaced(cheapest, Ft[strayed], Gt[strayed])
            start.Ft[strayed], start.Gt[strayed] = 0, 0
            yield start
            break
    for j in np.argsort(losses, kind="stable")[:CANDIDATES]:
        f, g = _missed(data, run.factors, rng)
        if np.vdot(g, g) <= (PROMISING_WITH_RULES if run.penalty.weight else PROMISING) * max(losses[j], 0):
            return
        yield replaced(j, f, g)


def _own_share(FtF: Floats, GtG: Floats) -> Floats:
    """About what the error would rise by without each factor, once the others had stood in for it."""
    sizes = FtF.diagonal() * GtG.diagonal()
    for H in (FtF, GtG):
        lengths = np.sqrt(H.diagonal()) + TINY
        cosines = H / lengths / lengths[:, None] + 1e-9 * np.eye(len(H))
        sizes = sizes / np.sqrt(np.linalg.inv(cosines).diagonal())
    return np.asarray(sizes)


def _missed(data: ScaledMatrix, factors: Factors, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A non-negative rank-one fit to X − FGᵀ, by power iteration. f has length 1."""
    Ft, Gt = factors
    g = rng.random((1, data.shape[1]))
    for _ in range(POWER_STEPS):
        f = np.maximum(data.to_rows(g) - (g @ Gt.T) @ Ft, 0)
        f /= np.linalg.norm(f) + TINY
        g = np.maximum(data.to_columns(f) - (f @ Ft.T) @ Gt, 0)
    return f[0], g[0]
