"""What goes into a fit besides X, and what comes out."""

import json
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.core.checkpoints import State
from rulenmf.options import SolverOptions


@dataclass(frozen=True, eq=False)
class Guide:
    """What the rules say about the factors."""

    target: Mask  # F̃, m × k
    cover: Mask | None = None  # P, m × r; the target itself if None
    cost: Floats | None = None  # A, k × r; F̃ᵀP if None
    known: Mask | None = None  # the rows whose target is certain; all if None

    def take(self, rows: Indices) -> "Guide":
        cover, known = (None if each is None else each[rows] for each in (self.cover, self.known))
        return Guide(self.target[rows], cover, self.cost, known)


class BlockSums(NamedTuple):
    """All that an update of G needs from some rows. Those of several blocks add up."""

    objective: float  # the loss plus the penalty
    by_column: Floats  # n × k
    by_factor: Floats  # k, or k × k

    def plus(self, other: "BlockSums") -> "BlockSums":
        return BlockSums(*map(add, self, other))


@dataclass(frozen=True, eq=False)
class Fit:
    """X ≈ F Gᵀ. Everything is in the units of X."""

    F: Floats
    G: Floats
    objective: float  # the loss plus the penalty
    representation_error: float  # 100 · ‖X − FGᵀ‖ / ‖X‖, whatever the loss
    missing_cells: int
    iterations: int
    converged: bool
    history: list[tuple[int, float]]  # (iteration, objective), thinned
    options: SolverOptions  # as used, with every default resolved
    restart_objectives: list[float]
    warnings: list[str]

    @property
    def stop_reason(self) -> str:
        """The option that ended the fit."""
        return "tol" if self.converged else "max_iter"

    def state(self) -> State:
        """For a checkpoint."""
        rest = {name: value for name, value in vars(self).items() if name not in ("F", "G")}
        rest["options"] = self.options.model_dump(mode="json", by_alias=False, exclude_unset=True)
        return {"F": self.F, "G": self.G, "rest": np.array(json.dumps(rest).encode())}

    @classmethod
    def restored(cls, state: State) -> "Fit":
        """From its `state`."""
        rest = json.loads(state["rest"].item())
        rest["options"] = SolverOptions().model_copy(update=rest["options"])
        rest["history"] = list(map(tuple, rest["history"]))
        return cls(state["F"], state["G"], **rest)
