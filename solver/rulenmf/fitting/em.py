"""The loops of the Poisson loss: expectation-maximisation (EM), with Nesterov's momentum.

One pass over the entries gives the deviance and the expected counts of both factors, so it serves a whole
iteration. Only the step from a row's expected counts to its loadings depends on the method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.core.checkpoints import State
from rulenmf.fitting.counts import Counts
from rulenmf.fitting.data import Factors, transposed
from rulenmf.fitting.descent import OnIteration, Run, Stop
from rulenmf.fitting.kernels import steps
from rulenmf.fitting.kernels.compiling import WIDTH, Singles
from rulenmf.fitting.kernels.entries import padded
from rulenmf.fitting.penalties import NO_PENALTY, Indirect, Penalty
from rulenmf.fitting.terms import Terms

ROUNDING = 1e-9  # of a deviance in float32, as a share of the total of X
MAX_PROJECTION_STEPS = 2_000


@dataclass(frozen=True, eq=False)
class RowStep:
    """How rules act on the rows of F: by a penalty on their loadings, or by the `margin` of `exact`."""

    target: Mask  # m × k, contiguous
    penalty: Penalty = NO_PENALTY
    margin: float | None = None

    def step(self, counts: Singles, F: Singles, rates: Floats, rows: Indices | slice = slice(None)) -> None:
        """Turn the expected counts at F, which has the given rows of X, into the next F."""
        target, penalty = self.target[rows], self.penalty
        if self.margin is not None:  # a little wider, so that the bounds outlast rounding
            return steps.keep_in_bounds(counts, rates, target, min(self.margin + 1e-6, 0.5))
        U = steps.loadings(F, target)
        if isinstance(penalty, Indirect):
            indptr, rules, _ = penalty.P.rows
            return steps.pull_to_sums(
                counts, U, rates, target, penalty.weight, penalty.excess(U), indptr, rules
            )
        return steps.pull_to_target(counts, U, rates, target, penalty.weight)

    def admit(self, F: Singles, rates: Floats) -> float:
        """Bring an extrapolated F within the bounds, if there are any. Returns its penalty."""
        if self.margin is None:
            return float(self.penalty.assess(steps.loadings(F, self.target))[0].sum())
        F *= _lanes(rates)
        self.step(F, F, rates)
        return 0.0


def _lanes(values: Floats) -> Singles:
    """A value for each factor, and 0 for the padding."""
    lanes = np.zeros(len(values) + -len(values) % WIDTH, np.float32)
    lanes[: len(values)] = values
    return lanes


def _rates(totals: Floats) -> Floats:
    """G's totals with the largest at 1, so that scale cannot drift between F and G."""
    return np.asarray(np.maximum(totals / totals.max(), 1e-12))


class Point(NamedTuple):
    """Factors and their objective, with the factors that a step of EM leads to."""

    F: Singles
    G: Singles
    objective: float
    next_F: Singles
    next_G: Singles


Visit: TypeAlias = Callable[[Singles, Singles], Point]  # of F and G


def visit(counts: Counts, k: int, guidance: RowStep | None, terms: Terms, F: Singles, G: Singles) -> Point:
    """One pass over the entries."""
    ones = _lanes(np.ones(k))
    terms.impose(G[:, :k])  # the step of EM that led here, and any extrapolation, left them out
    totals = steps.column_sums(G)
    penalty = guidance.admit(F, _rates(totals[:k])) if guidance else 0.0
    next_F, next_G, logs = counts.to_both(F, G)
    deviance = max(2 * (logs + float(steps.column_sums(F) @ totals)), 0.0)
    steps.expect(F, next_F, counts.row_floors, ones)
    if guidance:
        guidance.step(next_F, F, _rates(totals[:k]))
    steps.expect(
        G, next_G, counts.column_floors, (ones / (steps.column_sums(next_F) + 1e-20)).astype(np.float32)
    )
    return Point(F, G, deviance + penalty, next_F, next_G)


class _EmState(NamedTuple):
    """All that the loop carries. `before` counts only if `age`, that of the momentum, is above 0."""

    now: Point
    before: Point
    age: int
    objectives: list[float]

    def state(self, *, ended: bool) -> State:
        now, before = self.now, self.before
        state = {"F": now.F, "G": now.G, "objectives": np.array(self.objectives)}
        if ended:
            return state
        state |= {"next F": now.next_F, "next G": now.next_G, "objective": np.array(now.objective)}
        return state | {"last F": before.next_F, "last G": before.next_G, "age": np.array(self.age)}

    @classmethod
    def restored(cls, start: Factors, state: State) -> "_EmState":
        like_F, like_G = padded(start.Ft.T), padded(start.Gt.T)

        def pair(prefix: str) -> tuple[Singles, Singles]:
            F, G = (
                checkpoints.shaped(state, f"{prefix}F", like_F),
                checkpoints.shaped(state, f"{prefix}G", like_G),
            )
            return padded(F), padded(G)

        (F, G), objectives = pair(""), list(state["objectives"].tolist())
        if "age" not in state:  # it had ended
            return cls(end := Point(F, G, objectives[-1], F, G), end, 0, objectives)
        now = Point(F, G, float(state["objective"]), *pair("next "))
        return cls(now, Point(F, G, np.inf, *pair("last ")), int(state["age"]), objectives)


def descend(
    counts: Counts,
    start: Factors,
    visit: Visit,
    penalty: Penalty,
    stop: Stop,
    report: OnIteration,
    *,
    accelerated: bool,
) -> Run:
    """Iterate from `start`, which is left as it is. An extrapolation that loses is taken back."""
    k, rounding = len(start.Ft), ROUNDING * counts.total

    def first() -> _EmState:
        point = visit(padded(start.Ft.T), padded(start.Gt.T))
        return _EmState(point, point, 0, [])

    def state(*, ended: bool = False) -> State:
        return _EmState(now, before, age, objectives).state(ended=ended)

    with checkpoints.step("em", start, stop, penalty.weight, counts.total) as step:
        now, before, age, objectives = step.restore(partial(_EmState.restored, start)) or first()
        while not (converged := stop.levelled_off(objectives, rounding)) and len(objectives) < stop.max_iter:
            F, G = now.next_F, now.next_G
            if age:
                steps.extrapolate(F, before.next_F, (age + 2) / (age + 5))
                steps.extrapolate(G, before.next_G, (age + 2) / (age + 5))
                F, G = before.next_F, before.next_G
            else:  # the new point owns its factors, while the next extrapolation overwrites these
                F, G = padded(F), padded(G)
            trial = visit(F, G)
            # A step of EM itself can lose only by rounding.
            if not age or trial.objective <= now.objective:
                before, now, age = now, trial, age + accelerated
            else:
                age = 0
            objectives.append(min([now.objective, *objectives[-1:]]))
            step.offer(state)
            report(len(objectives), objectives[-1])
        step.finish(partial(state, ended=True))
    factors = Factors(transposed(now.F[:, :k]), transposed(now.G[:, :k]))
    return Run(factors, penalty, objectives, converged, rounding)


def project(counts: Counts, G: Floats, guidance: RowStep | None, settled: float) -> Floats:
    """The best F with G fixed, in the units of the scaled X. No row's result depends on the other rows."""
    k, totals = G.shape[1], G.sum(axis=0)
    lengths = np.where(totals > 0, totals.max() if guidance else totals, np.inf)
    rates, ones = _rates(totals) if guidance else np.ones(k), _lanes(np.ones(k))
    start = guidance.target + 0.3 if guidance else np.ones((1, k))
    F = start * (counts.row_totals / (start @ rates))[:, None]
    rows, ages, fixed = counts.all_rows, np.zeros(len(F)), padded(G / lengths)
    before, trial = padded(F), padded(F)
    for _ in range(MAX_PROJECTION_STEPS if len(F) else 0):
        now = counts.to_rows(trial, fixed, rows)
        steps.expect(trial, now, counts.row_floors[rows], ones)
        if guidance:
            guidance.step(now, trial, rates, rows)
        moving, before = steps.advance_rows(now, before, trial, rates, ages, settled), now
        if not moving.all():
            F[rows[~moving]] = now[~moving, :k]
            rows, ages, before, trial = rows[moving], ages[moving], now[moving], trial[moving]
            if not len(rows):
                break
    F[rows] = before[:, :k]
    return np.asarray(F / lengths)
