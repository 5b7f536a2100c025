"""Comparing the factors of two fits by their profiles.

Two factors match if each is the other's nearest, and they are clearly nearer than the factors of one fit are
to each other. So no fixed cosine is needed: all profiles of one tissue are much alike.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.measures import cosines, root_profiles
from rulenmf.errors import InputError
from rulenmf.options.naming import MAX_NAME
from rulenmf.preprocessing import Preparation
from rulenmf.references.matching import match_features
from rulenmf.results import plain_words
from rulenmf.results.comparison import ComparedFactor, Comparison, FactorChange, RuleChange, Status
from rulenmf.results.model import Factor, Result

NEARER = 0.75  # of the distance between neighbours within a fit
BETTER_BLEND = 0.8  # of the distance to the nearest part alone
BLEND_NEARER = 0.7  # than a match must be, since any blend lies nearer to the middle, and so to everything
MIN_PART = 0.15  # of a blend
_LONE_SPACING = 0.4  # stands in for the distance between neighbours where both fits have one factor
_NUMBER = re.compile(r"(?<=[<>=] )-?[\d.]+(?:e[-+]?\d+)?|(?<![\w.])-?[\d.]+(?:e[-+]?\d+)?(?= <)")

Group = tuple[list[int], list[int]]  # earlier and later factors that are the same thing


class ComparedFit(NamedTuple):
    """One fit's side of a comparison."""

    factors: Sequence[Factor]
    G: Floats
    preparation: Preparation
    count_like: bool

    @classmethod
    def of(cls, result: Result, G: Floats) -> Self:
        return cls(result.factors, G, result.preparation, result.solver.loss_traits.count_like)

    def on(self, columns: Indices) -> Floats:
        """In the table's own units, however each fit scaled it."""
        names, scales = self.preparation.columns, self.preparation.scales
        return np.asarray(self.G[columns] * np.array([scales.get(names[at], 1.0) for at in columns])[:, None])


def compare(earlier: ComparedFit, later: ComparedFit) -> Comparison:
    """Raises an InputError if the two share too few columns."""
    before, after = earlier.preparation, later.preparation
    found = match_features(before.columns, after.columns, before.symbols, after.symbols)
    shared, n_fewer = np.flatnonzero(found >= 0), min(len(before.columns), len(after.columns))
    if len(shared) < 2:
        message = "The two jobs share fewer than two columns, so their factors cannot be compared."
        raise InputError(message, code="columns_differ")
    A, B = earlier.on(shared), later.on(found[shared])
    groups = _groups(*root_profiles(A, B, earlier.count_like or later.count_like))
    groups += [([at], []) for at in range(A.shape[1]) if not any(at in group[0] for group in groups)]
    groups += [([], [at]) for at in range(B.shape[1]) if not any(at in group[1] for group in groups)]
    groups.sort(key=lambda group: (not group[0], not group[1], group))
    changes = [
        _change([earlier.factors[at] for at in old], [later.factors[at] for at in new], A[:, old], B[:, new])
        for old, new in groups
    ]
    warning = f"The two jobs share only {len(shared):,} columns, so the comparison is rough."
    return Comparison(
        changes=changes,
        names=dict(sorted(pair for change in changes for pair in _carried(change))),
        n_shared_columns=len(shared),
        warnings=[warning] * (2 * len(shared) < n_fewer),
    )


def _groups(A: Floats, B: Floats) -> list[Group]:
    """Splits, merges and matches, from profiles as `root_profiles` gives them."""
    distances = cdist(A.T, B.T)
    spacings = np.stack(np.broadcast_arrays(_spacing(A)[:, None], _spacing(B)[None]))
    known = np.isfinite(spacings)
    spacing = np.where(known, spacings, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    limits = NEARER * np.where(known.any(axis=0), spacing, _LONE_SPACING) + 1e-9
    splits = [([whole], parts) for whole, parts in _blends(A, B, distances, limits)]
    merges = [(parts, [whole]) for whole, parts in _blends(B, A, distances.T, limits.T)]
    matches = [
        ([old], [new])
        for old, new in enumerate(distances.argmin(axis=1).tolist())
        if distances[:, new].argmin() == old and distances[old, new] <= limits[old, new]
    ]
    groups: list[Group] = []
    for old, new in (*splits, *merges, *matches):
        if not any({*old} & {*taken[0]} or {*new} & {*taken[1]} for taken in groups):
            groups.append((old, new))
    return groups


def _spacing(profiles: Floats) -> Floats:
    """Each factor's distance to the nearest other one of its fit; infinite if there is none."""
    distances = cdist(profiles.T, profiles.T)
    np.fill_diagonal(distances, np.inf)
    return np.asarray(distances.min(axis=1))


def _blends(
    wholes: Floats, parts: Floats, distances: Floats, limits: Floats
) -> Iterator[tuple[int, list[int]]]:
    """Each whole that is much better explained by a blend of the parts nearest to it than by any one."""
    nearest = distances.argmin(axis=0)
    for whole, profile in enumerate(wholes.T):
        own = np.flatnonzero(nearest == whole)
        if len(own) > 1:
            own = own[_weights(parts[:, own] ** 2, profile**2) >= MIN_PART]
        if len(own) > 1:
            blend = np.sqrt(parts[:, own] ** 2 @ _weights(parts[:, own] ** 2, profile**2))
            enough = min(BETTER_BLEND * distances[whole].min(), BLEND_NEARER * limits[whole, own].min())
            if np.linalg.norm(blend - profile) < enough:
                yield whole, own.tolist()


def _weights(parts: Floats, whole: Floats) -> Floats:
    """The blend of the parts that is nearest to the whole, by χ² distance. They sum to 1."""
    noise = np.sqrt(whole + parts.mean(axis=1)) + 1e-150
    weights = nnls(parts / noise[:, None], whole / noise)[0]
    return np.asarray(weights / (weights.sum() or 1))


def _change(old: list[Factor], new: list[Factor], A: Floats, B: Floats) -> FactorChange:
    earlier, later = [_compared(each) for each in old], [_compared(each) for each in new]
    status: Status = "lost" if not new else "new" if not old else "match"
    status = "split" if len(new) > 1 else "merged" if len(old) > 1 else status
    similarity = None
    if old and new:
        whole, parts = (
            side / np.maximum(side.sum(axis=0), 1e-300) for side in ((B, A) if len(old) > 1 else (A, B))
        )
        similarity = min(1.0, float(cosines(whole, parts @ _weights(parts, whole[:, 0])[:, None])[0, 0]))
    rule_change = _rule_change(earlier[0].description, later[0].description) if status == "match" else None
    return FactorChange(
        status=status, earlier=earlier, later=later, similarity=similarity, rule_change=rule_change
    )


def _compared(factor: Factor) -> ComparedFactor:
    return ComparedFactor(
        **factor.model_dump(include={"index", "name", "verdict", "mean_share"}),
        description=factor.description if plain_words.has_rule(factor) else None,
        markers=factor.leading_columns(),
    )


def _rule_change(before: str | None, after: str | None) -> RuleChange:
    if before is None or after is None:
        return "gained" if after else "dropped" if before else "none"
    if _conditions(before) == _conditions(after):
        return "same"
    return (
        "thresholds"
        if _conditions(_NUMBER.sub("#", before)) == _conditions(_NUMBER.sub("#", after))
        else "changed"
    )


def _conditions(rule: str) -> list[list[str]]:
    """In a form that does not depend on their order."""
    return sorted(sorted(part.split(" and ")) for part in rule.split(" or "))


def _carried(change: FactorChange) -> Iterator[tuple[int, str]]:
    """A split factor's parts are numbered, and a merged factor gets the names of all its parts."""
    if not any(each.name for each in change.earlier):
        return
    name = " + ".join(each.name or "unnamed" for each in change.earlier)[: MAX_NAME - 12]
    for number, later in enumerate(change.later, 1):
        yield later.index, name if len(change.later) == 1 else f"{name}, part {number}"
