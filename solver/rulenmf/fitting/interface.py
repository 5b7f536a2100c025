"""What goes into a fit besides X, and what comes out."""

from dataclasses import dataclass
from typing import Literal

from rulenmf.core.arrays import Floats, Mask
from rulenmf.options import SolverOptions


@dataclass(frozen=True, eq=False)
class Guide:
    """What the rules say about the factors."""

    target: Mask  # F̃, m × k
    cover: Mask | None = None  # P, m × r; the target itself if None
    cost: Floats | None = None  # A, k × r; F̃ᵀP if None


@dataclass(frozen=True, eq=False)
class Fit:
    """X ≈ F Gᵀ. Everything is in the units of X."""

    F: Floats
    G: Floats
    objective: float
    representation_error: float
    missing_cells: int
    iterations: int
    converged: bool
    stop_reason: Literal["tol", "max_iter"]
    history: list[tuple[int, float]]  # (iteration, objective), thinned
    options: SolverOptions  # as used, with every default resolved
    restart_objectives: list[float]
    warnings: list[str]
