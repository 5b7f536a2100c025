"""The loop of the squared loss: update F, update G, decide whether to stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats
from rulenmf.core.checkpoints import State
from rulenmf.fitting.data import Factors, ScaledMatrix, gram
from rulenmf.fitting.kernels import sweeps as kernels
from rulenmf.fitting.kernels.threads import in_parts
from rulenmf.fitting.optimizers import Stateful, Update, update_under
from rulenmf.fitting.penalties import Penalty
from rulenmf.fitting.terms import NO_TERMS, Terms

IMBALANCE = 1e6  # the best scale can be 0 or infinite, so rescaling keeps G's factors within this of 1

# Takes the iteration, and the objective if there is one yet. May raise, which cancels the fit.
OnIteration: TypeAlias = Callable[[int, float | None], None]


class Scheme(NamedTuple):
    """How to iterate. `accelerated` adds extrapolation, and the best scale for each factor."""

    update_F: Update
    update_G: Update
    accelerated: bool
    terms: Terms = NO_TERMS


class Stop(NamedTuple):
    """When a run ends: at `max_iter`, or when its relative gain per iteration is at most `tol`."""

    max_iter: int
    tol: float
    window: int = 10  # iterations over which the gain is averaged
    floor: float = 0.0  # an objective under this ends the run, though it has not converged

    def levelled_off(self, objectives: list[float], rounding: float) -> bool:
        """`rounding` is the error in an objective; a gain within it does not count."""
        if self.tol == 0 or len(objectives) <= self.window:
            return False
        gain = objectives[-1 - self.window] - objectives[-1]
        return gain <= self.window * self.tol * objectives[-1] + rounding


SCOUTING = Stop(max_iter=25, tol=1e-3, window=4)


@dataclass(frozen=True, eq=False)
class Run:
    """Where a descent ended, in the units of the scaled X."""

    factors: Factors
    penalty: Penalty
    objectives: list[float]  # after each iteration
    converged: bool
    rounding: float  # about the error in an objective

    @property
    def objective(self) -> float:
        return self.objectives[-1]

    def continued(
        self, descend_from: Callable[[Factors, Stop, OnIteration], "Run"], stop: Stop, report: OnIteration
    ) -> "Run":
        """This run and then another from its end, as one run within `stop`."""
        done = len(self.objectives)
        if done >= stop.max_iter:
            return self
        left = stop._replace(max_iter=stop.max_iter - done)
        rest = descend_from(self.factors, left, lambda step, objective: report(done + step, objective))
        return replace(
            rest, objectives=[max(each, rest.objectives[0]) for each in self.objectives] + rest.objectives
        )


class _Momentum:
    """Grows while extrapolation pays, and stays under a value that lately failed (Ang and Gillis 2019)."""

    def __init__(self, value: float = 0.5, last_good: float = 0.5, ceiling: float = 1.0) -> None:
        self.value, self._last_good, self._ceiling = value, last_good, ceiling

    def state(self) -> Floats:
        return np.array([self.value, self._last_good, self._ceiling])

    def succeeded(self) -> None:
        self._last_good = self.value
        self.value = min(self._ceiling, self.value * 1.1)
        self._ceiling = min(1.0, self._ceiling * 1.05)

    def failed(self) -> None:
        self._ceiling = self._last_good
        self.value = max(self.value / 1.2, 0.1)

    def ahead(self, now: Floats, before: Floats) -> Floats:
        out = np.empty_like(now)
        in_parts(partial(kernels.extrapolate, now, before, self.value, out), out.shape[1], 24 * out.size)
        return out


def iterate(
    data: ScaledMatrix, scheme: Scheme, penalty: Penalty, factors: Factors, GtG: Floats
) -> tuple[float, Floats]:
    """Update both factors in place. Returns the objective and the new GᵀG."""
    Ft, Gt = factors
    scheme.update_F(GtG, data.to_rows(Gt, Ft), Ft, penalty)
    penalties, scales = penalty.assess(Ft)
    if scheme.accelerated and scales is not None and np.abs(scales - 1).max() > 1e-3:
        # Scale moved between F and G leaves FGᵀ as it is, and is a direction that the updates are slow in.
        lengths = np.sqrt(GtG.diagonal()) + kernels.TINY
        scales = np.clip(scales, np.minimum(lengths / IMBALANCE, 1), np.maximum(lengths * IMBALANCE, 1))
        Ft *= scales[:, None]
        Gt /= scales[:, None]
        penalties, _ = penalty.assess(Ft)
    FtF, FtX = gram(Ft), data.to_columns(Ft)
    update_under(scheme.terms, scheme.update_G, FtF, data.with_imputed(FtX, Ft, Gt), Gt)
    GtG = gram(Gt)
    return data.error(factors, np.vdot(FtX, Gt), FtF, GtG) + float(penalties.sum()), GtG


class _LoopState(NamedTuple):
    """All that the loop carries, but for the state of its updates."""

    now: Factors
    before: Factors  # `now` itself, if there is nothing to extrapolate from
    momentum: _Momentum
    objectives: list[float]

    def state(self, scheme: Scheme) -> State:
        state = {**self.now._asdict(), "momentum": self.momentum.state()}
        if self.before is not self.now:
            state |= {f"before {key}": factor for key, factor in self.before._asdict().items()}
        state |= {key: update.state() for key, update in _stateful(scheme)}
        return state | {"objectives": np.array(self.objectives)}

    @classmethod
    def restored(cls, scheme: Scheme, start: Factors, state: State) -> "_LoopState":
        def factors(prefix: str) -> Factors:
            return Factors(
                *(checkpoints.shaped(state, prefix + key, W) for key, W in start._asdict().items())
            )

        now, momentum = factors(""), _Momentum(*state["momentum"].tolist())
        place = cls(
            now,
            factors("before ") if "before Ft" in state else now,
            momentum,
            list(state["objectives"].tolist()),
        )
        for update, saved in [(update, state[key]) for key, update in _stateful(scheme)]:
            update.restore(saved)
        return place


def _stateful(scheme: Scheme) -> list[tuple[str, Stateful]]:
    return [(key, update) for key, update in scheme._asdict().items() if isinstance(update, Stateful)]


def descend(
    data: ScaledMatrix, scheme: Scheme, penalty: Penalty, start: Factors, stop: Stop, report: OnIteration
) -> Run:
    """Iterate from `start`, which is left as it is. An accelerated step that loses is taken back."""
    with checkpoints.step("descent", start, stop, penalty.weight, data.norm) as step:
        saved = step.restore(partial(_LoopState.restored, scheme, start))
        now, before, momentum, objectives = saved or _first(start)
        GtG, converged = gram(now.Gt), stop.levelled_off(objectives, data.rounding)

        def state() -> State:
            return _LoopState(now, before, momentum, objectives).state(scheme)

        while not converged and len(objectives) < stop.max_iter:
            if objectives and objectives[-1] < stop.floor:
                break
            if scheme.accelerated and objectives:
                trial = Factors(*map(momentum.ahead, now, before))
                objective, _ = iterate(data, scheme, penalty, trial, gram(trial.Gt))
                if objective <= objectives[-1]:
                    if before is not now:
                        momentum.succeeded()
                    before, now = now, trial
                else:
                    before, objective = now, objectives[-1]
                    momentum.failed()
            else:
                objective, GtG = iterate(data, scheme, penalty, now, GtG)
            objectives.append(objective)
            step.offer(state)
            report(len(objectives), objective)
            converged = stop.levelled_off(objectives, data.rounding)
        before = now
        step.finish(state)
    return Run(now, penalty, objectives, converged, data.rounding)


def _first(start: Factors) -> _LoopState:
    now = Factors(start.Ft.copy(), start.Gt.copy())
    return _LoopState(now, now, _Momentum(), [])
