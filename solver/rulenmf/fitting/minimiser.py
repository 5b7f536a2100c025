"""What the fitter needs of a loss, once the matrix and the options are known."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.fitting.data import Factors, ScaledMatrix
from rulenmf.fitting.descent import OnIteration, Run, Stop
from rulenmf.fitting.penalties import Penalty
from rulenmf.fitting.terms import Terms
from rulenmf.options import SolverOptions


@dataclass(eq=False)
class Minimiser(ABC):
    """Works on a scaled X, in which factors, objectives and the weights of penalties are all given."""

    trial_iterations: ClassVar[int | None] = None  # if set, only the best restart runs for longer than this

    X: Matrix
    data: ScaledMatrix
    k: int
    options: SolverOptions  # with the defaults filled in
    target: Mask  # k × m
    terms: Terms

    def target_noise(self, restart: int) -> float:
        """The noise in a start near the target. `ind` is slow to shed what cancels out within a rule."""
        return 1.0 if restart else 0.003 if self.options.traits.reads_cost else 0.3

    @property
    @abstractmethod
    def sizes(self) -> tuple[float, float]:
        """The size of the scaled X as the loss sees it, and the user's objective for each unit of ours."""

    @abstractmethod
    def start(self, F: Floats | None, G: Floats | None, restart: int, report: OnIteration) -> Factors:
        """Where run number `restart` begins. F and G, if given, are the user's own, in the units of X."""

    @abstractmethod
    def descend(self, start: Factors, penalty: Penalty, stop: Stop, report: OnIteration) -> Run:
        """A run by the chosen optimizer, or if `stop` is `SCOUTING`, a short one by the tuned path."""

    @abstractmethod
    def finish(self, run: Run) -> tuple[Floats, Floats, float, float]:
        """F, G, the objective and ‖X − FGᵀ‖², in the units of X."""
