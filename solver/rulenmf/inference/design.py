"""A study's design: which rows share a unit or a batch, and what every test must allow for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, in_order_of_appearance
from rulenmf.errors import InputError, listed, quoted
from rulenmf.inference.linear import Nuisance, Partition, indicators, squares
from rulenmf.rules.scope import Scope

WITHIN_UNITS = 0.25  # A covariate with this much of its variance inside units is compared inside them.
MAX_ADJUST_LEVELS = 500  # of a category that is not absorbed


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """Each array has an entry for each row.

    Rows with one code in `units` are not independent. Rows are compared only within `blocks`: the batches,
    or else the largest category to adjust for. `adjust` (rows × columns) holds the rest of what to adjust
    for, with NaN for missing. `depth` is the rows' totals, where those say only how deeply each was measured.
    """

    units: Indices
    blocks: Indices
    adjust: Floats
    depth: Floats | None = None

    @classmethod
    def of(
        cls,
        scope: Scope,
        units: Indices | None = None,
        batches: Indices | None = None,
        adjust: Sequence[str] = (),
        depth: Floats | None = None,
    ) -> Self:
        """Raises InputError for an `adjust` column that leaves nothing to compare."""
        categories = {name: scope.categories(name).codes for name in adjust if scope.is_text(name)}
        columns = [scope.column(name)[:, None] for name in adjust if name not in categories]
        known = np.ones(scope.n_rows, bool)
        for name, codes in sorted(categories.items(), key=lambda item: -item[1].max()):
            _check_levels(name, codes, absorbed=batches is None)
            known &= codes >= 0
            if batches is None:
                batches = codes
            else:
                columns.append(indicators(codes, np.arange(1, codes.max() + 1)))
        if not known.all():
            columns.append(np.where(known, 0.0, np.nan)[:, None])
        design = cls(
            np.arange(scope.n_rows) if units is None else units,
            np.zeros(scope.n_rows, np.intp) if batches is None else batches,
            np.hstack([np.zeros((scope.n_rows, 0)), *columns]),
            depth,
        )
        if not design.complete.any():
            raise InputError.at("adjust", f"no row has a value in all of {listed(adjust)}. Leave some out.")
        return design

    @property
    def complete(self) -> Mask:
        """The rows that have all that is to be adjusted for. The tests leave out the others."""
        return np.asarray(np.isfinite(self.adjust).all(axis=1))

    def take(self, rows: Indices | Mask) -> Self:
        """The design of some rows. Units are renumbered as they appear, so that their names play no part."""
        depth = None if self.depth is None else self.depth[rows]
        return type(self)(
            in_order_of_appearance(self.units[rows]), self.blocks[rows], self.adjust[rows], depth
        )

    @cached_property
    def by_unit(self) -> Partition:
        """The rows of each unit."""
        return Partition(self.units)

    def varies_within_units(self, values: Floats) -> bool:
        """Whether a covariate (rows × columns) is to be compared within units, and not between them."""
        if len(self.by_unit) == len(values):
            return False
        total = len(values) * values.var(axis=0).sum()
        return bool(squares(self.by_unit.centred(values)).sum() > WITHIN_UNITS * total + 1e-12)

    @cached_property
    def row_nuisance(self) -> Nuisance:
        """The batch and `adjust`, row by row."""
        return Nuisance(Partition(self.blocks), self.adjust)

    @cached_property
    def columns(self) -> Floats:
        """`adjust`, and an indicator of each block that is crossed with the units, as those cost a column."""
        blocks = Partition(self.blocks)
        linked = self.unit_blocks[self.by_unit.codes[blocks.first_rows]]
        is_crossed = (np.bincount(linked)[linked] > 1) & (np.bincount(self.unit_blocks)[linked] > 1)
        return np.hstack([self.adjust, indicators(blocks.codes, np.flatnonzero(is_crossed))])

    @cached_property
    def compared_within(self) -> Partition:
        """The units, each cut into its blocks if no other unit shares those."""
        units = self.by_unit
        is_alone = (np.bincount(self.unit_blocks)[self.unit_blocks] == 1)[units.codes]
        return Partition(np.where(is_alone, len(units) + Partition(self.blocks).codes, units.codes))

    @cached_property
    def unit_blocks(self) -> Indices:
        """Each unit's block, from 0. Blocks that are linked by a unit with rows in both count as one."""
        blocks, units = Partition(self.blocks), self.by_unit
        own = blocks.codes[units.first_rows]
        if (own[units.codes] == blocks.codes).all():
            return own
        from scipy.sparse.csgraph import connected_components

        links = sparse.coo_array(
            (np.ones(len(self.units)), (own[units.codes], blocks.codes)), (len(blocks), len(blocks))
        )
        return np.asarray(connected_components(links, directed=False)[1][own], np.intp)


def depth_strata(blocks: Indices, depth: Floats | None, size: int = 20) -> Indices:
    """Each block, cut into strata of about `size` entries of similar depth."""
    if depth is None:
        return blocks
    groups = Partition(blocks)
    starts = (np.cumsum(groups.sizes) - groups.sizes)[groups.codes]
    sizes = groups.sizes[groups.codes]
    # Equal depths, as in proportions, are in a scrambled order: a file is often sorted by a covariate.
    scrambled = np.random.default_rng(0).permutation(len(blocks))
    rank = np.argsort(np.lexsort((scrambled, depth, groups.codes))) - starts
    return np.asarray(starts + rank * np.maximum(sizes // size, 1) // sizes)


def _check_levels(name: str, codes: Indices, absorbed: bool) -> None:
    n_levels = int(codes.max()) + 1
    if n_levels > 1 and n_levels == np.count_nonzero(codes >= 0):
        fault = f"every row has its own value of {quoted(name)}, so no two rows would be left to compare."
        raise InputError.at("adjust", f"{fault} Leave it out, or give it as numbers.")
    if n_levels > MAX_ADJUST_LEVELS and not absorbed:
        fault = f"{quoted(name)} has {n_levels:,} values, and at most {MAX_ADJUST_LEVELS} can be allowed for"
        raise InputError.at("adjust", f"{fault}. If it names people or batches, give it as that instead.")
