"""Automatic λ: the smallest at which the factors still correspond to their rules."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.core.measures import correspondence, mean_defined, membership
from rulenmf.fitting.data import Factors
from rulenmf.fitting.descent import Run

# In units of ‖X‖² over the penalty at F = 0.
FIRST, LOWEST, HIGHEST = 4.0, 1e-9, 1e6
LONG_STRIDE, SHORT_STRIDE = 4.0, 2**0.25


class Trial(NamedTuple):
    """A run at one λ, with its correspondence on the covered rows."""

    lam: float
    run: Run
    correspondence: float


class LambdaSearch:
    """Short fits find the region. Whole fits, just as at a given λ, decide. `target` is k × m."""

    def __init__(self, target: Mask, goal: float, unit: float) -> None:
        self._target, self._goal, self._unit = target, goal, unit
        self._covered = np.asarray(target.any(axis=0))

    def reached(self, trial: Trial) -> bool:
        """Whether the trial's correspondence is at the goal or above."""
        return trial.correspondence >= self._goal

    def scout(self, fit_from: Callable[[float, Factors], Run], start: Factors, finely: bool) -> float:
        """Walk λ down from large, each fit from the last that reached the goal; then bisect."""
        passed = self._climb(lambda lam: fit_from(lam, start), FIRST * self._unit, LONG_STRIDE**2)[0]
        stride, shortest = LONG_STRIDE, SHORT_STRIDE if finely else SHORT_STRIDE**2
        while self.reached(passed) and stride > 0.99 * shortest and passed.lam > LOWEST * self._unit:
            lam = passed.lam / stride
            trial = self._judge(lam, fit_from(lam, passed.run.factors))
            if self.reached(trial):
                passed = trial
            if not self.reached(trial) or stride < LONG_STRIDE:
                stride **= 0.5
        return passed.lam

    def settle(self, fit: Callable[[float], Run], lam: float) -> Trial:
        """The fit at `lam`, or at a larger one if that falls short of the goal."""
        best, failed = self._climb(fit, lam, SHORT_STRIDE)
        while self.reached(best) and best.lam > 1.5 * failed:
            lam = float(np.sqrt(best.lam) * np.sqrt(failed))
            trial = self._judge(lam, fit(lam))
            if self.reached(trial):
                best = trial
            else:
                failed = lam
        return best

    def _climb(self, fit: Callable[[float], Run], lam: float, stride: float) -> tuple[Trial, float]:
        """The first fit to reach the goal, or else the nearest; and the λ tried before the last."""
        best, failed = self._judge(lam, fit(lam)), lam
        while not self.reached(best) and lam < HIGHEST * self._unit:
            failed, lam, stride = lam, lam * stride, min(stride**2, LONG_STRIDE**2)
            trial = self._judge(lam, fit(lam))
            # A larger λ costs accuracy, so it has to earn its place.
            if self.reached(trial) or trial.correspondence > best.correspondence + 1e-3:
                best = trial
        return best, failed

    def _judge(self, lam: float, run: Run) -> Trial:
        members = membership(run.factors.Ft.T) & self._covered[:, None]
        return Trial(lam, run, mean_defined(correspondence(members, self._target.T)) or 0.0)
