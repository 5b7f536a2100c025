"""The penalties on F, each a quadratic behind one interface. F is held transposed, as W (k × m)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting.kernels import sweeps as kernels
from rulenmf.fitting.kernels.products import Operand, added
from rulenmf.fitting.kernels.threads import in_parts

_NO_TARGET = np.zeros((1, 1), dtype=np.bool_)


def sweep_cost(k: int, rows: int) -> int:
    """Of one sweep over a factor, in multiply-adds."""
    return rows * k * (k + 30)


def _sweep(H: Floats, B: Floats, W: Floats, weight: float, target: Mask, sweeps: int) -> None:
    work = max(sweeps, 1) * sweep_cost(*W.shape)
    in_parts(lambda *part: kernels.sweep(H, B, W, weight, target, sweeps, *part), W.shape[1], work)


def _ratios(overlap: Floats, size: Floats) -> Floats:
    return np.divide(overlap, size, out=np.ones_like(size), where=(overlap > 0) & (size > 0))


@dataclass(frozen=True, eq=False)
class Penalty:
    """No penalty, and the interface of all. Half the gradient of a penalty is `push(W)` − `pull`."""

    weight: float

    def at(self, weight: float) -> Self:
        """The same penalty at another weight."""
        return replace(self, weight=weight)

    @property
    def sizes(self) -> Floats:
        """Each factor's unweighted value at W = 0."""
        return np.zeros(1)

    @property
    def pull(self) -> Floats | float:
        """The constant, non-negative part of the gradient."""
        return 0.0

    def push(self, W: Floats) -> Floats | float:
        """The curvature, a non-negative matrix, applied to W."""
        return 0.0

    @property
    def row_sums(self) -> Floats | float:
        """Of the curvature, for each row of F. As a diagonal they bound it from above."""
        return 0.0

    def assess(self, W: Floats) -> tuple[Floats, Floats | None]:
        """Each factor's part of the value, and the multiple of that factor that would minimise it."""
        return np.zeros(1), None

    def descend(self, H: Floats, B: Floats, W: Floats, sweeps: int) -> None:
        """Coordinate descent, in place, on ⟨W, HW − 2B⟩ plus this penalty.

        `sweeps` counts sweeps of joint steps; 0 asks for a single one of HALS.
        """
        _sweep(H, B, W, 0.0, _NO_TARGET, sweeps)


NO_PENALTY = Penalty(0.0)


@dataclass(frozen=True, eq=False)
class Direct(Penalty):
    """weight · ‖F − F̃‖²."""

    target: Mask  # k × m

    @property
    def sizes(self) -> Floats:
        return np.asarray(self.target.sum(axis=1), dtype=np.float64)

    @cached_property
    def pull(self) -> Floats:
        return self.weight * self.target.astype(np.float64)

    def push(self, W: Floats) -> Floats:
        return self.weight * W

    @property
    def row_sums(self) -> float:
        return self.weight

    def assess(self, W: Floats) -> tuple[Floats, Floats]:
        sums = added(in_parts(lambda *part: kernels.compare(W, self.target, *part), W.shape[1], 16 * W.size))
        return self.weight * sums[0], _ratios(sums[1], sums[2])

    def descend(self, H: Floats, B: Floats, W: Floats, sweeps: int) -> None:
        _sweep(H + self.weight * np.eye(len(H)), B, W, self.weight, self.target, sweeps)


@dataclass(frozen=True, eq=False)
class Indirect(Penalty):
    """weight · ‖A − FᵀP‖². `comb` is this at 4λ, with the mean of A and F̃ᵀP for A."""

    P: Operand
    A: Floats

    @property
    def sizes(self) -> Floats:
        return np.asarray(np.vecdot(self.A, self.A))

    @cached_property
    def pull(self) -> Floats:
        return self.P.to_rows(self.weight * self.A)

    def push(self, W: Floats) -> Floats:
        return self.P.to_rows(self.weight * self.P.to_columns(W))

    @cached_property
    def row_sums(self) -> Floats:
        return self.push(np.ones((1, self.P.shape[0])))

    def assess(self, W: Floats) -> tuple[Floats, Floats]:
        sums = self.P.to_columns(W)
        excess = sums - self.A
        scales = _ratios(np.vecdot(sums, self.A), np.vecdot(sums, sums))
        return self.weight * np.vecdot(excess, excess), scales

    def excess(self, W: Floats) -> Floats:
        """(WP − A)ᵀ, r × k."""
        return np.ascontiguousarray((self.P.to_columns(W) - self.A).T)

    def descend(self, H: Floats, B: Floats, W: Floats, sweeps: int) -> None:
        indptr, rules, _ = self.P.rows
        # These sweeps go row by row, and cost several times as much as the others.
        kernels.coupled_sweep(H, B, W, self.weight, self.excess(W), indptr, rules, sweeps // 2 + 1)
