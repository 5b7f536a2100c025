"""The optimizers' updates, each written once for F and G and for every penalty.

An update lowers ⟨W, HW − 2B⟩ + penalty(W) over W ≥ 0, in place. For F that is W = Fᵀ, H = GᵀG and
B = (XG)ᵀ; for G the two swap and there is no penalty.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats
from rulenmf.fitting.kernels.sweeps import TINY
from rulenmf.fitting.penalties import NO_PENALTY, Penalty, sweep_cost
from rulenmf.fitting.terms import Terms

Update: TypeAlias = Callable[[Floats, Floats, Floats, Penalty], None]

EPSILON = 1e-9


class Stateful(ABC):
    """An update that carries something from call to call, which a checkpoint must hold."""

    @abstractmethod
    def state(self) -> NDArray[Any]:
        """All that it carries."""

    @abstractmethod
    def restore(self, state: NDArray[Any]) -> None:
        """Go on from that state."""


def multiplicative(H: Floats, B: Floats, W: Floats, penalty: Penalty) -> None:
    """The paper's update. An entry at 0 could never leave it, hence the floor."""
    W *= (B + penalty.pull) / (H @ W + penalty.push(W) + TINY)
    np.maximum(W, EPSILON, out=W)


def _gradient(H: Floats, B: Floats, W: Floats, penalty: Penalty) -> Floats:
    return (H @ W - B) + (penalty.push(W) - penalty.pull)


def _safe_step(H: Floats, penalty: Penalty) -> float:
    return 1 / float(np.linalg.eigvalsh(H)[-1] + np.max(penalty.row_sums) + TINY)


def gradient_descent(H: Floats, B: Floats, W: Floats, penalty: Penalty) -> None:
    """Projected gradient, with the inverse of a Lipschitz bound as its step."""
    np.maximum(W - _safe_step(H, penalty) * _gradient(H, B, W, penalty), 0, out=W)


def oblique(H: Floats, B: Floats, W: Floats, penalty: Penalty) -> None:
    """Projected Landweber: each entry's step is the inverse of its row sum in the Hessian."""
    row_sums = H.sum(axis=1, keepdims=True) + penalty.row_sums
    np.maximum(W - _gradient(H, B, W, penalty) / (row_sums + TINY), 0, out=W)


class BoldDriver(Stateful):
    """Projected gradient whose step grows after a gain. A loss is not taken, and halves the step."""

    def __init__(self) -> None:
        self.boldness = 1.0  # in safe steps

    def state(self) -> NDArray[Any]:
        return np.array(self.boldness)

    def restore(self, state: NDArray[Any]) -> None:
        self.boldness = float(state)

    def __call__(self, H: Floats, B: Floats, W: Floats, penalty: Penalty) -> None:
        gradient, safe = _gradient(H, B, W, penalty), _safe_step(H, penalty)
        while True:
            move = np.maximum(-self.boldness * safe * gradient, -W)
            if self.boldness == 1 or np.vdot(move, 2 * gradient + H @ move + penalty.push(move)) < 0:
                break
            self.boldness = max(1.0, self.boldness / 2)
        W += move
        self.boldness *= 1.1


def hals(H: Floats, B: Floats, W: Floats, penalty: Penalty) -> None:
    """Each factor in turn goes to its exact minimum."""
    penalty.descend(H, B, W, 0)


def joint(sweeps: int) -> Update:
    """The update of `auto`: like HALS, but each step also finds the best scale for its row."""
    return lambda H, B, W, penalty: penalty.descend(H, B, W, sweeps)


def update_under(terms: Terms, update: Update, H: Floats, B: Floats, Gt: Floats) -> None:
    """Update the factors of G that are not pinned, against what the pinned ones leave unexplained."""
    if not (pinned := terms.pinned):
        update(H, B, Gt, NO_PENALTY)
    elif len(free := terms.free(len(H))):
        part = Gt[free]
        update(H[np.ix_(free, free)], B[free] - H[free][:, pinned] @ Gt[pinned], part, NO_PENALTY)
        Gt[free] = part
    terms.impose(Gt.T)


def affordable_sweeps(k: int, rows: int, product_cost: int) -> int:
    """Sweeps that cost a fair share of an iteration: its product, its passes over memory and its Python."""
    budget = 0.4 * product_cost * k + 40 * rows * k + 3e6
    return int(min(max(budget // sweep_cost(k, rows), 1), 5))


PAPER_UPDATES: dict[str, Callable[[], Update]] = {
    "mu": lambda: multiplicative,
    "gd": lambda: gradient_descent,
    "bold-driver": BoldDriver,
    "oblique": lambda: oblique,
    "hals": lambda: hals,
}
