"""What the fitter needs of a loss, once the matrix and the options are known."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.fitting.data import Data, Factors
from rulenmf.fitting.descent import Report, Run, Stop
from rulenmf.fitting.penalties import Penalty
from rulenmf.options import SolverOptions


@dataclass(eq=False)
class Minimiser(ABC):
    """Works on a scaled X, in which factors, objectives and the weights of penalties are all given."""

    data: Data
    k: int
    options: SolverOptions  # with the defaults filled in
    target: Mask  # k × m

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
    def finish(self, X: Matrix, run: Run) -> tuple[Floats, Floats, float, float]:
        """F, G and the objective in the units of X, and the representation error."""
