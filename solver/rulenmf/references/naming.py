"""Naming a factor that was fitted freely: its closest known profile, or a blend of a few."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.core.progress import pulse

MAX_BLEND = 3
LEAST_GAIN, LEAST_SHARE = 0.02, 0.1  # that a further profile must add to the cosine, and supply of the blend
DECOYS = 99  # of each kind; a match must beat them all, so each kind is a test at 0.01
DOMINANT = 5  # times the mean feature's level
STRATUM = 20


class Blend(NamedTuple):
    """Profiles by position, the largest first."""

    profiles: list[int]
    shares: Floats  # of the blend's total
    similarity: float  # the cosine of the factor and the blend
    chance: float = 0.0  # the greatest that any decoy reference gave with as many profiles


def closest_blends(G: Floats, profiles: Floats, seed: int) -> list[Blend | None]:
    """For each column of G; None for one that is all 0. Both have the same features as rows."""
    G, profiles = (each / np.maximum(each.sum(axis=0), 1e-300) for each in (G, profiles))
    weights = _damping(G, profiles)[:, None]
    factors = G * weights / np.maximum(np.linalg.norm(G * weights, axis=0), 1e-300)
    chosen = [_simplest(list(steps)) for steps in _pursuits(factors, profiles * weights)]
    chance = np.zeros(len(chosen))
    for decoy in _decoys(profiles, weights, np.random.default_rng(seed)):
        pulse()
        for at, (own, steps) in enumerate(zip(chosen, _pursuits(factors, decoy), strict=True)):
            for step in islice(steps, len(own.profiles) if own else 0):
                chance[at] = max(chance[at], step.similarity)
    return [own and own._replace(chance=float(level)) for own, level in zip(chosen, chance, strict=True)]


def _damping(G: Floats, profiles: Floats) -> Floats:
    """Weights that keep what is abundant everywhere, such as ribosomal genes, from deciding every cosine.

    They are 1 for all other features, so for mutation types and spectra the cosine is the plain one.
    """
    levels = np.median(np.hstack([G, profiles]), axis=1, overwrite_input=True)
    for side in (G, profiles):
        if side.shape[1] > 2:
            levels = np.maximum(levels, np.quantile(side, 0.25, axis=1))
    return np.asarray(1 / np.maximum(1, levels * len(levels) / DOMINANT))


def _decoys(profiles: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Weighted references that can hold no true match.

    One kind has its features shuffled. All profiles of one tissue share a baseline, which would beat that. So
    the other kind keeps the baseline, and shuffles the profiles' ratios to it among features of like level.
    """
    n, baseline = len(profiles), profiles.mean(axis=1, keepdims=True)
    ratios, by_level = profiles / np.maximum(baseline, 1e-300), np.argsort(baseline[:, 0], kind="stable")
    strata = np.arange(n) * max(1, n // STRATUM) // n
    for _ in range(DECOYS):
        yield (profiles * weights)[rng.permutation(n)]
        if profiles.shape[1] > 1:
            source = np.empty(n, np.intp)
            source[by_level] = by_level[np.argsort(strata + rng.random(n))]
            yield baseline * weights * ratios[source]


def _pursuits(factors: Floats, profiles: Floats) -> list[Iterator[Blend]]:
    """For each factor, of length 1: the best blends of 1, 2, … profiles, by orthogonal matching pursuit."""
    gram = profiles.T @ profiles
    return [_pursuit(gram, products) for products in factors.T @ profiles]


def _pursuit(gram: Floats, products: Floats) -> Iterator[Blend]:
    chosen: list[int] = []
    unexplained, remaining = products, np.diag(gram)
    for _ in range(MAX_BLEND):
        gains = unexplained / np.sqrt(np.maximum(remaining, 1e-300)) * (remaining > 1e-9 * np.diag(gram))
        if gains.max() <= 1e-9:
            return
        chosen.append(int(gains.argmax()))
        solved = np.linalg.solve(gram[np.ix_(chosen, chosen)], np.column_stack([products, gram])[chosen])
        weights = solved[:, 0]
        if (weights <= 0).any():
            return
        order = np.argsort(-weights, kind="stable")
        cosine = min(1.0, float(np.sqrt(weights @ products[chosen])))
        yield Blend([chosen[at] for at in order], weights[order] / weights.sum(), cosine)
        unexplained = products - weights @ gram[chosen]
        remaining = np.diag(gram) - (solved[:, 1:] * gram[chosen]).sum(axis=0)


def _simplest(steps: list[Blend]) -> Blend | None:
    """A further profile must also close a third of the gap that is left."""
    best = steps[0] if steps else None
    for step in steps[1:]:
        assert best is not None
        gain = step.similarity - best.similarity
        if gain >= max(LEAST_GAIN, (1 - best.similarity) / 3) and step.shares[-1] >= LEAST_SHARE:
            best = step
    return best
