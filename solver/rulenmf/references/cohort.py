"""Attributing rows to known profiles: learning from a cohort, then placing any row on its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.progress import pulse
from rulenmf.fitting.kernels.threads import in_parts
from rulenmf.references import sampler
from rulenmf.references.noise import DenseRows, Noise, Weights
from rulenmf.references.prior import CohortPrior
from rulenmf.references.sharing import Attributed, share_out, summary

ROUNDS, SWEEPS_PER_ROUND = 40, 4  # of learning; the second half is averaged
BURN_IN = 30
_MOVE_WORK = 10_000  # a move takes as long as about so many multiply-adds


@dataclass(frozen=True, eq=False)
class Cohort:
    """What some rows have taught about some profiles."""

    profiles: Floats  # k × n, each summing to 1
    noise: Noise
    prior: CohortPrior

    def attribute(self, rows: DenseRows, seed: int, n_draws: int) -> Attributed:
        """Every row's chain has the same seed, so its answer depends on no other row."""
        profiles, seeds = self.profiles, np.full(len(rows.values), seed)
        amounts = typical = least_squares(rows, profiles, self.noise)
        slabs = self.prior.slabs(_totals(rows, amounts, profiles))
        for sweeps in (BURN_IN, n_draws):
            weights = self.noise.weights(rows, typical, profiles)
            draws = _sample(rows, profiles, weights, slabs, amounts, sweeps, seeds)
            typical, seeds = draws[:, sweeps // 3 :].mean(axis=1), (seeds + 1) % 2**32
        return summary(draws, *share_out(rows, draws, profiles, self.noise), seed)


class Learned(NamedTuple):
    """A cohort, with the posterior mean amounts of the rows that it was learned from."""

    cohort: Cohort
    amounts: Floats


def least_squares(rows: DenseRows, profiles: Floats, noise: Noise) -> Floats:
    """Rows × k non-negative amounts, with no prior: least squares, reweighted by the noise."""
    amounts = np.zeros((len(rows.values), len(profiles)))
    weights = rows.observed / (rows.values + rows.means)
    for step in range(3):
        pulse()
        if step:
            weights = rows.observed / noise.variances(rows, amounts, profiles)
        sampler.least_squares(profiles, rows.values, weights, amounts)
    return amounts


def learn(
    rows: DenseRows,
    profiles: Floats,
    counts: bool,
    seed: int,
    improve: Callable[[Floats, Floats, Floats], Floats] | None = None,
    least_share: float = 0.0,
) -> Learned:
    """The prior and the noise, by Monte Carlo EM. No row may be empty.

    After each round, `improve(profiles, draws, weights)` may give better profiles. An amount below
    `least_share` of its row teaches the prior nothing.
    """
    rng, noise = np.random.default_rng(seed), Noise.first_guess(counts)
    for _ in range(3):
        amounts = least_squares(rows, profiles, noise)
        noise = noise.refitted(rows, amounts, profiles).refitted(rows, amounts, profiles)
    totals, typical, history = _totals(rows, amounts, profiles), amounts.copy(), []
    prior = CohortPrior.empty(len(profiles), totals)
    slabs = prior.slabs(totals)
    for done in range(ROUNDS):
        weights, seeds = noise.weights(rows, typical, profiles), rng.integers(2**32, size=len(totals))
        draws = _sample(rows, profiles, weights, slabs, amounts, SWEEPS_PER_ROUND, seeds)
        typical = 0.7 * typical + 0.3 * draws.mean(axis=1)
        visible = _visible(amounts, weights, profiles) * (amounts >= least_share * totals[:, None])
        if done:  # The chains start with a little of everything, which is nothing to learn from.
            slabs = prior.slabs_from_the_others(visible, totals)
        if improve is not None:
            profiles = improve(profiles, draws, weights.cells)
        noise = noise.refitted(rows, amounts, profiles)
        history.append((prior.terms(visible, totals).sum(axis=0), noise.coefficients))
    sums, coefficients = (np.mean(each, axis=0) for each in zip(*history[ROUNDS // 2 :], strict=True))
    cohort = Cohort(profiles, replace(noise, coefficients=coefficients), prior.having_seen(len(totals), sums))
    return Learned(cohort, typical)


def _visible(amounts: Floats, weights: Weights, profiles: Floats) -> Floats:
    """The amounts that exceed their standard error, were all the others known.

    No data can refute a smaller one. If those counted, the prior would drift to traces in every row.
    """
    return np.asarray(amounts * (amounts**2 * (weights.cells @ profiles.T**2) > 1))


def _totals(rows: DenseRows, amounts: Floats, profiles: Floats) -> Floats:
    """With fitted values in the missing cells."""
    return np.asarray(rows.values.sum(axis=1) + np.vecdot(amounts, ~rows.observed @ profiles.T))


def _sample(
    rows: DenseRows,
    profiles: Floats,
    weights: Weights,
    slabs: Floats,
    amounts: Floats,
    sweeps: int,
    seeds: Indices,
) -> Floats:
    """`sampler.sample`, shared among the threads."""

    def part(start: int, stop: int) -> Floats:
        own = (each[start:stop] for each in (rows.values, *weights, slabs, amounts))
        return sampler.sample(profiles, sweeps, seeds[start:stop], *own)

    k, n = profiles.shape
    return np.concatenate(in_parts(part, len(seeds), len(seeds) * k * (sweeps * _MOVE_WORK + k * n), unit=1))
