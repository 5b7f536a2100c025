"""What the fitter needs of a loss, once the matrix and the options are known."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, get_args

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.fitting.data import Data, Factors
from rulenmf.fitting.descent import Report, Run, Stop
from rulenmf.fitting.penalties import Penalty
from rulenmf.options import Optimizer, SolverOptions


@dataclass(eq=False)
class Minimiser(ABC):
    """Works on a scaled X, in which factors, objectives and the weights of penalties are all given."""

    optimizers: ClassVar[tuple[str, ...]] = get_args(Optimizer)  # those that serve this loss
    trial_iterations: ClassVar[int | None] = None  # if set, only the best restart runs for longer than this

    X: Matrix
    data: Data
    k: int
    options: SolverOptions  # with the defaults filled in
    target: Mask  # k × m

    def target_noise(self, restart: int) -> float:
        """The noise in a start near the target. `ind` is slow to shed what cancels out within a rule."""
        return 1.0 if restart else 0.003 if self.options.traits.reads_cost else 0.3

    @property
    @abstractmethod
    def sizes(self) -> tuple[float, float]:
        """The size of the scaled X as the loss sees it, and the user's objective for each unit of ours."""

    @abstractmethod
    def start(self, F: Floats | None, G: Floats | None, restart: int, report: Report) -> Factors:
        """Where run number `restart` begins. F and G, if given, are the user's own, in the units of X."""

    @abstractmethod
    def descend(self, start: Factors, penalty: Penalty, stop: Stop, report: Report) -> Run:
        """A run by the chosen optimizer, or if `stop` is `SCOUTING`, a short one by the tuned path."""

    @abstractmethod
    def finish(self, run: Run) -> tuple[Floats, Floats, float, float]:
        """F, G, the objective and ‖X − FGᵀ‖², in the units of X."""
