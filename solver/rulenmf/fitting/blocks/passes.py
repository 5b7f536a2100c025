"""G from passes over blocks of rows, for any loss.

Each pass fits every row's F afresh, and only sums leave a block. So G is the whole state of the fit: a block
can be read again, or moved to another machine, and a checkpoint is small.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.fitting.descent import Stop
from rulenmf.fitting.interface import BlockSums
from rulenmf.fitting.losses import loss_of
from rulenmf.fitting.terms import Terms
from rulenmf.options import SolverOptions

WINDOW = 2  # passes over which the gain is averaged
STEEPEST_FALL = 0.2  # Extrapolation leaves an entry at least this part of its value, since EM cannot leave 0.


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of X, and of the target if the method has one."""

    X: Matrix
    target: Mask | None = None

    @property
    def nbytes(self) -> int:
        X = self.X
        return int(X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes)

    def __sizeof__(self) -> int:  # so that Dask knows what moving it would cost
        return self.nbytes


class Passes(NamedTuple):
    """Where the passes ended."""

    G: Floats
    objectives: list[float]  # the lowest so far, after each pass
    converged: bool


# Gives a function's value for each block. It is also told the objectives so far, to report them.
Pass = Callable[[Callable[[Block], BlockSums], list[float]], Iterable[BlockSums]]


def descend_in_blocks(one_pass: Pass, start: Floats, options: SolverOptions, terms: Terms) -> Passes:
    """Improve `start`, a G from a sample of the rows. `options` are that fit's, with λ resolved."""
    stop, loss = Stop(options.max_iter or 1, options.tol or 0.0, WINDOW), loss_of(options)

    def restored(state: checkpoints.State) -> tuple[Floats, Floats, int, list[float]]:
        G, trial = (checkpoints.shaped(state, key, start) for key in ("G", "trial"))
        return G, trial, int(state["age"]), state["objectives"].tolist()

    def state() -> checkpoints.State:
        arrays = {"G": G, "trial": trial, "age": age, "objectives": objectives}
        return {key: np.array(value, order="C") for key, value in arrays.items()}

    with checkpoints.step("passes", start, stop) as step:
        G, trial, age, objectives = step.restore(restored) or (start, start, 0, [])
        while len(objectives) < stop.max_iter and not stop.levelled_off(objectives, 0.0):
            sums = reduce(BlockSums.plus, one_pass(partial(_sums, trial, options), objectives))
            if age > 1 and sums.objective > objectives[-1]:  # the extrapolation lost, and is taken back
                trial, age = G, 0
            else:
                before, G = G, loss.next_G(trial, sums, terms)
                trial, age = np.maximum(G + age / (age + 2) * (G - before), STEEPEST_FALL * G), age + 1
            objectives.append(float(min([sums.objective, *objectives[-1:]])))
            step.offer(state)
        step.finish(state)
    return Passes(G, objectives, stop.levelled_off(objectives, 0.0))


def _sums(G: Floats, options: SolverOptions, block: Block) -> BlockSums:
    loss = loss_of(options)
    F = loss.project(block.X, G, options, block.target, rough=True)
    return loss.block_sums(block.X, F, G, options, block.target)
