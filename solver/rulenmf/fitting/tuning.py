"""Automatic λ: the smallest weight at which the factors still correspond to their rules."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rulenmf.fitting.data import Factors
from rulenmf.fitting.descent import Run
from rulenmf.measures import Flags, correspondence, mean_defined, membership

# In units of ‖X‖² over the penalty at F = 0.
FIRST, LOWEST, HIGHEST = 4.0, 1e-9, 1e6
STRIDE = 4.0
RESOLUTION = 1.2

# Fits at a weight, from a start.
Fitter: TypeAlias = Callable[[float, Factors], Run]


@dataclass(frozen=True, eq=False)
class Trial:
    run: Run
    correspondence: float

    @property
    def weight(self) -> float:
        return self.run.penalty.weight


class Search:
    def __init__(self, target: Flags, goal: float, unit: float) -> None:
        self._target, self._goal, self._unit = target, goal, unit
        self._covered = target.any(axis=0)

    def reached(self, trial: Trial) -> bool:
        return trial.correspondence >= self._goal

    def scout(self, fit: Fitter, start: Factors) -> Trial:
        """Walk down from a large weight by short fits, each from the last one that reached the goal."""
        passed = self.settle(fit, start, FIRST * self._unit, STRIDE**2, STRIDE**2)
        stride = STRIDE
        falling = True
        while self.reached(passed) and stride > RESOLUTION / 1.1 and passed.weight > LOWEST * self._unit:
            trial = self._judge(fit(passed.weight / stride, passed.run.factors))
            if self.reached(trial):
                passed = trial
            else:
                falling = False
            if not falling:
                stride = np.sqrt(stride)
        return passed

    def settle(
        self, fit: Fitter, start: Factors, weight: float, stride: float = RESOLUTION, within: float = 2.0
    ) -> Trial:
        """The fit at `weight` if it reaches the goal; else at the least larger one that does, to a factor
        `within`; else the one that came nearest."""
        best = self._judge(fit(weight, start))
        failed = weight
        while not self.reached(best) and weight < HIGHEST * self._unit:
            failed, weight, stride = weight, weight * stride, min(stride**2, STRIDE**2)
            trial = self._judge(fit(weight, start))
            # A larger weight costs accuracy, so it has to earn its place.
            if self.reached(trial) or trial.correspondence > best.correspondence + 1e-3:
                best = trial
        while self.reached(best) and best.weight > 1.01 * within * failed:
            trial = self._judge(fit(float(np.sqrt(best.weight * failed)), start))
            if self.reached(trial):
                best = trial
            else:
                failed = trial.weight
        return best

    def _judge(self, run: Run) -> Trial:
        members = membership(run.factors.Ft.T) & self._covered[:, None]
        return Trial(run, mean_defined(correspondence(members, self._target.T)) or 0.0)
