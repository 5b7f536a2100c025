"""Each batch's effect on each column: estimated together with k factors, and then divided out of X."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.batches import Batches
from rulenmf.core.measures import shares
from rulenmf.core.progress import Check, pulse
from rulenmf.fitting import factorize
from rulenmf.fitting.batches import BatchedCells, BatchNoise, BatchSums
from rulenmf.fitting.data import split_missing
from rulenmf.fitting.descent import Stop
from rulenmf.fitting.losses import poisson
from rulenmf.model.sampling import draw, weighted, with_rows_weighted
from rulenmf.options import SolverOptions

MAX_COLUMNS, MAX_ROWS, ROWS_OF_A_BATCH = 2_000, 5_000, 30
MAX_RANK = 50
COMPARABLE = 0.1  # of the usual harmonic mean of B; a column under it is all but absent from some batch
FLOOR = 0.1  # the quantile of a factor's shares that counts as its lowest level in a batch
ROUNDS = 3  # of fitting, and of estimating the noise again
JOINTLY, OTHER_COLUMNS = Stop(100, 1e-5, 5), Stop(10, 1e-4, 3)
LEAST_DISPERSION = 0.05  # of that without factors, lest a column that a factor follows get all the weight


@dataclass(frozen=True, eq=False)
class BatchEffects:
    """X ≈ B[batch] ∘ F Gᵀ. `multipliers` is B, batches × columns.

    Over the fitted rows each column's harmonic mean of B is 1, so that dividing by B leaves counts as noisy
    as counts are. No multiplier brings back what a batch did not measure, so such a column is `left_out`.
    """

    names: list[str]
    multipliers: Floats
    noise: BatchNoise
    sizes_removed: bool  # whether B also holds how large a batch's values are overall
    left_out: list[int]

    def corrected(self, X: Matrix, batches: Batches) -> Matrix:
        """`batches` must have these names."""
        divisors = self.multipliers.copy()
        divisors[:, self.left_out] = np.inf
        return batches.scaled(X, 1 / divisors)

    def on_columns(self, kept: Mask) -> "BatchEffects":
        """The effects on an X that has only these columns."""
        left_out = np.flatnonzero(np.isin(np.flatnonzero(kept), self.left_out)).tolist()
        multipliers, noise = self.multipliers[:, kept], self.noise.on_columns(kept)
        return replace(self, multipliers=multipliers, noise=noise, left_out=left_out)

    def for_rows(self, X: Matrix, batches: Batches, G: Floats, *, all_new: bool = False) -> "BatchEffects":
        """The effects of these batches. Those that it has not seen are estimated from their rows, on G."""
        known = {} if all_new else dict(zip(self.names, self.multipliers, strict=True))
        B = np.array([known.get(name, np.ones(len(G))) for name in batches.names])
        new = np.array([name not in known for name in batches.names]) & (batches.sizes > 0)
        rows = _sample(batches, 0)
        rows = rows[new[batches.codes[rows]]]
        if len(rows) and (X[rows] > 0).sum():
            own, ones = batches.take(rows), replace(self, multipliers=np.ones_like(B))
            cells = BatchedCells(_damped(ones.corrected(X[rows], own)), own)
            weights = 1 / (self.noise.dispersions + self.noise.variances * G.mean(axis=1))
            F = poisson.project(weighted(cells.X, weights), G * weights[:, None], rough=True)
            F, _ = cells.descend(F, G, self.noise, JOINTLY, pulse, hold="G")
            B[new] = cells.sums(F, G).multipliers(self.noise.strength)[new]
            if self.sizes_removed:
                B[new] *= _sizes(own, X[rows], B, G.mean(axis=1))[new, None]
        return replace(self, names=batches.names, multipliers=B)

    def state(self) -> dict[str, Any]:
        """As JSON, all but the multipliers."""
        noise = [[float(f"{value:.4g}") for value in each] for each in self.noise]
        return {
            "names": self.names,
            "noise": noise,
            "sizes_removed": self.sizes_removed,
            "left_out": self.left_out,
        }

    @classmethod
    def restored(cls, state: Mapping[str, Any], multipliers: Floats) -> "BatchEffects":
        noise = BatchNoise(*np.array(state["noise"]))
        return cls(state["names"], multipliers, noise, state["sizes_removed"], state["left_out"])


class JointFit(NamedTuple):
    """B with the G that it was fitted with, on a sample of the rows. More rows can refine B."""

    B: Floats
    G: Floats
    used: Mask  # the columns that decide F
    dispersions: Floats
    variances: Floats

    def sums(self, X: Matrix, batches: Batches) -> BatchSums:
        """Of any rows, placed on G."""
        cells, weights = BatchedCells(_damped(X), batches), self.used / self.dispersions
        corrected = weighted(batches.scaled(cells.X, 1 / self.B), weights)
        return cells.sums(
            poisson.project(corrected, (self.G * weights[:, None])[self.used], rough=True), self.G
        )

    def refined(self, sums: BatchSums) -> "JointFit":
        noise = sums.noise(self.dispersions)
        return self._replace(B=sums.multipliers(noise.strength), variances=noise.variances)

    def effects(self, X: Matrix, batches: Batches, *, remove_sizes: bool) -> BatchEffects:
        """On the scale of these rows."""
        B = self.B
        if remove_sizes:
            B = B * _sizes(batches, X, B, self.G.mean(axis=1))[:, None]
        typical = _harmonic_means(B, batches)
        noise = BatchNoise(self.dispersions * typical, self.variances)
        left_out = np.flatnonzero(typical < COMPARABLE * np.median(typical))
        return BatchEffects(batches.names, B / typical, noise, remove_sizes, left_out.tolist())


def fit_jointly(X: Matrix, batches: Batches, k: int, seed: int, check: Check) -> JointFit:
    """B for k factors. A tall X is fitted on a sample, and all its rows then refine B."""
    rows = _sample(batches, seed)
    fit: JointFit = _fit(X[rows], batches.take(rows), k, seed, check)
    return fit if len(rows) == X.shape[0] else fit.refined(fit.sums(X, batches))


@checkpoints.checkpointed(checkpoints.fields(JointFit))
def _fit(X: Matrix, batches: Batches, k: int, seed: int, check: Check) -> JointFit:
    # A column that only some batches have would distort each row's depth, so it is first scaled down.
    scales = _comparable_parts(cells := BatchedCells(_damped(X), batches), _without_factors(cells).B)
    cells = BatchedCells(_damped(weighted(X, scales)), batches)
    fit = first = _without_factors(cells)
    # Real rows vary in more ways than k, which would bias B. Spare factors take that up, but they come
    # second: started from the batches' means, they would take up batch effects too.
    most = min(int(first.used.sum()), X.shape[0] - len(batches.names), 2 * MAX_RANK) // 2
    for rank in sorted({min(each, most) for each in (k, 2 * k + 2)} if k > 1 and most > 1 else ()):
        fit = _with_factors(cells, first._replace(B=fit.B), rank, seed, check)
    return fit._replace(G=fit.G / scales[:, None], dispersions=fit.dispersions / scales)


def _without_factors(cells: BatchedCells) -> JointFit:
    """As if rows differed only in depth. B then holds each batch's whole mean profile."""
    totals = cells.observed.sum(axis=0)
    F, G = cells.values.sum(axis=1)[:, None], totals[:, None] / totals.sum()
    sums = cells.sums(F, G)
    unshrunk = sums.multipliers(1e-3 * cells.dispersions(F, G, np.ones_like(cells.observed)))
    noise = sums.noise(cells.dispersions(F, G, unshrunk))
    return JointFit(sums.multipliers(noise.strength), G, totals > 0, *noise)


def _with_factors(cells: BatchedCells, first: JointFit, k: int, seed: int, check: Check) -> JointFit:
    batches, typical = cells.batches, _comparable_parts(cells, first.B)
    corrected = batches.scaled(cells.X, typical / first.B)
    used = first.used & np.isin(np.arange(len(typical)), poisson.leading_columns(corrected, MAX_COLUMNS))
    options = SolverOptions(method="plain", loss="poisson", seed=seed, restarts=4, max_iter=40)
    start = factorize(
        weighted(corrected, used / first.dispersions), k, options, on_progress=lambda _: check()
    )
    F, G = start.F, np.outer(cells.observed.sum(axis=0), 1 / np.maximum(k * start.F.sum(axis=0), 1e-300))
    G[used] = start.G * (first.dispersions / typical)[used, None]

    part, dispersions = BatchedCells(weighted(cells.X, used), batches), first.dispersions.copy()
    for _ in range(ROUNDS):
        F = _with_even_floors(F, G[used] / dispersions[used, None], batches)
        sums = part.sums(F, G[used])
        noise = sums.noise(dispersions[used])
        left = part.dispersions(F, G[used], sums.multipliers(noise.strength))
        dispersions[used] = np.maximum(left, LEAST_DISPERSION * first.dispersions[used])
        F, G[used] = part.descend(F, G[used], noise._replace(dispersions=dispersions[used]), JOINTLY, check)
    if (others := cells.observed.any(axis=0) & ~used).any():
        noise = cells.sums(F, G).noise(dispersions).on_columns(others)
        rest = BatchedCells(weighted(cells.X, others), batches)
        G[others] = rest.descend(F, G[others], noise, OTHER_COLUMNS, check, hold="F")[1]
    return first._replace(G=G, used=used, dispersions=dispersions).refined(cells.sums(F, G))


def _comparable_parts(cells: BatchedCells, B: Floats) -> Floats:
    """By column, a scale that is near 0 if some batch lacks what most rows of the others have.

    A column that few of those rows have keeps its scale: it may mark a kind of row that only they hold.
    """
    sums, squares = cells.observed, cells.batches.sums(cells.values * cells.values)
    rows_with_it = (sums**2).sum(axis=0) / np.maximum(cells.batches.sizes @ squares, 1e-300)  # as a part
    return np.where(rows_with_it > 0.5, _harmonic_means(B, cells.batches), 1)


def _with_even_floors(F: Floats, G: Floats, batches: Batches) -> Floats:
    """Without the part of each factor that all rows of a batch have, beyond what all rows of another do.

    The data can hardly tell that part from a batch effect, and EM would take long to move it.
    """
    parts = shares(F, G)
    floors = np.array([np.quantile(parts[rows], FLOOR, axis=0) for rows in batches.rows()])
    certain = 1 - (1 - FLOOR) ** batches.sizes  # that the batch has such a row at all
    excess = ((floors - floors.min(axis=0)) * certain[:, None])[batches.codes]
    return np.asarray(F * np.maximum(1 - excess / np.maximum(parts, 1e-300), 0.02))


def _sample(batches: Batches, seed: int) -> Indices:
    """Rows at random, with some of every batch."""
    of_each = (rows[draw(len(rows), ROWS_OF_A_BATCH, seed)] for rows in batches.rows())
    return np.unique(np.concatenate([draw(len(batches.codes), MAX_ROWS, seed), *of_each]))


def _damped(X: Matrix) -> Matrix:
    """Deep rows know more than shallow ones, but not in proportion."""
    depth = split_missing(X)[0].sum(axis=1)
    return with_rows_weighted(X, 2 / (1 + depth / np.median(depth[depth > 0]))) if depth.any() else X


def _harmonic_means(B: Floats, batches: Batches) -> Floats:
    return np.asarray(len(batches.codes) / (batches.sizes @ (1 / B)))


def _sizes(batches: Batches, X: Matrix, B: Floats, levels: Floats) -> Floats:
    """By batch: how large its values are once B is divided out, as a median over the columns."""
    cells = BatchedCells(X, batches)
    observed = np.maximum(batches.sizes[:, None] - batches.sums(cells.gaps.tocsr()), 1)
    sizes = np.median((cells.observed / observed / B)[:, levels > 0] / levels[levels > 0], axis=1)
    return np.asarray(np.where(sizes > 0, sizes, 1))
