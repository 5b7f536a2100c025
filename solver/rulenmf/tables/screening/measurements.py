"""Finding the numbers in a file that are not measurements, so that they stay out of the matrix.

Each check looks at the features, whether they are the table's columns or its rows.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.core.stored import StoredMatrix, in_pieces, is_dense
from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.parsing.features import names_features, plain_name
from rulenmf.tables.parsing.names import first_and_last, is_id_name, may_hold_ids, names_labels
from rulenmf.tables.screening import taxonomy
from rulenmf.tables.table import Table

LEFT_OUT_REASONS = {
    "text": "holds text",
    "excluded": "named in `exclude`",
    "label": "a label to explain or predict",
    "annotation": "describes the samples",
    "embedding": "an embedding of the samples",
    "empty": "has no values",
    "negative": "has negative values",
    "feature_annotation": "describes the features",
    "unassigned": "counts the reads that were assigned to no feature",
    "feature_type": "another type of feature",
    "rank": "another rank of the taxonomy",
    "decoy": "a decoy or a contaminant",
    "date": "a date written as a number",
    "id": "an id written as a number",
    "not_in_reference": "the reference lacks it",
    "total": "the sum of the others",
}

# As HTSeq, STAR, featureCounts, HUMAnN, MetaPhlAn and QIIME write them. R puts an X before `__`.
UNASSIGNED = re.compile(
    r"(X?__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|X?__ambiguous|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_[A-Z]\w+|[Uu]n(assigned|mapped)(; ?__)*|"
    r"UN(MAPPED|INTEGRATED|GROUPED|CLASSIFIED|KNOWN|ASSIGNED)(\|.*)?"
)
TOTAL = re.compile(r"(?i)(grand |row |column )?(totals?|sum)([ ._]?(counts?|reads))?:?|library[ ._]?size")
# As MaxQuant, FragPipe and the usual lists of contaminants mark them.
_DECOY = re.compile(r"(REV|CON)__|DECOY_|(rev|contam)_(sp|tr)\||(contam|Cont)_[A-Z]\d\w{4}|cRAP-")
_DECOY_FLAG = re.compile(r"reverse|(is)?decoy|(is|potential)?contaminant|onlyidentifiedbysite")
_TRAIT_NAME = re.compile(r"(?i)age|sex|gender|bmi|day|time|dose|visit")
_GENE_TYPES = ("gene expression", "gex", "rna")
_OTHER_TYPES = ("antibody capture", "crispr guide capture", "multiplexing capture", "peaks", "adt", "atac")
_RANK_COLUMNS = ("rank", "taxrank", "taxonrank", "taxonomylvl", "taxlevel", "level")
_DATE_NAME = re.compile(
    r"(?i:(?<![a-z])(date|datum|dob|datetime|timestamp|birthdate|fecha)(?![a-z]))|[a-z]Date"
)
_TIME_NAME = re.compile(r"(?i)(?<![a-z])(day|time|visit|collected|sampled|collection|dt)(?![a-z])|_(on|at)$")
_YEAR_NAME = re.compile(r"(?i)(?<![a-z])(year|yr|yob)(?![a-z])")


class Axis(NamedTuple):
    """Features by name, their annotations, and their values as samples × features."""

    names: Sequence[str]
    annotations: Mapping[str, Mapping[str, str]]
    values: Matrix | StoredMatrix

    def column(self, at: int) -> Floats:
        """One feature of a dense table."""
        return self.values.column(at) if isinstance(self.values, StoredMatrix) else self.values[:, at]


class Exclusion(NamedTuple):
    """Names that stay out for one of LEFT_OUT_REASONS. `warning` has `{}` where they are to be listed."""

    reason: str
    names: Sequence[str]
    warning: str


Check = Callable[[Axis, ReadOptions], Iterator[Exclusion]]


def unassigned_reads(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """Counters of reads that belong to no gene, such as HTSeq's `__no_feature`."""
    names = list(filter(UNASSIGNED.fullmatch, axis.names))
    if "no_feature" in names and "ambiguous" in axis.names:  # early HTSeq wrote no underscores
        names.append("ambiguous")
    yield Exclusion("unassigned", names, _left_out("count reads that were assigned to no feature"))


def decoys(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """Proteins that a search engine flags, or names, as reversed sequences or as contaminants."""
    flags = (cells for name, cells in axis.annotations.items() if is_decoy_column(name))
    flagged = {
        name for cells in flags for name, cell in cells.items() if cell.lower() in ("+", "1", "true", "yes")
    }
    names = [name for name in axis.names if name in flagged or _DECOY.match(name)]
    yield Exclusion("decoy", names, _left_out("are marked as decoys or contaminants"))


def is_decoy_column(name: str) -> bool:
    """Whether an annotation of this name flags the features that are no real findings."""
    return bool(_DECOY_FLAG.fullmatch(plain_name(name)))


def other_feature_types(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """Antibodies, guides and peaks beside genes. Yields nothing if the features have no types."""
    types = next((cells for name, cells in axis.annotations.items() if is_type_column(name)), None)
    if not types:
        return
    present = {kind.casefold(): kind for kind, _ in Counter(types.values()).most_common()}
    if options.feature_type is not None:
        wanted = [kind.strip().casefold() for kind in options.feature_type.split(",")]
    else:  # other values, such as `protein_coding`, are all genes
        wanted = [kind for kind in (*_GENE_TYPES, *_OTHER_TYPES) if kind in present][:1]
    if wanted in ([], ["all"]):
        wanted = list(present)
    for kind in set(wanted) - set(present):
        known = listed([*present.values(), "all"])
        message = f"`feature_type`: the file has no features of type {quoted(kind)}. Choose one of {known}."
        raise InputError(message, field="feature_type", code="unknown_feature_type")
    others = [kind for folded, kind in present.items() if folded not in wanted]
    warning = (
        f"Features of type {listed(others)} were left out of the matrix: {{}}. To use them, set "
        "`feature_type` to their type, or to all."
    )
    yield Exclusion("feature_type", [name for name in axis.names if types.get(name) in others], warning)


def is_type_column(name: str) -> bool:
    """Whether an annotation of this name gives each feature's type."""
    return plain_name(name) in ("featuretype", "featuretypes")


def other_ranks(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """All but one rank of a taxonomy. Yields nothing if the features are not listed at several ranks."""
    tree = taxonomy.find_tree(axis.names)
    if tree is None or not (options.rank or taxonomy.is_cumulative(tree, axis.names, axis.values[:50])):
        tree = _tree_from_ranks(axis)
    if tree is None:
        return
    if (options.rank or "").lower() == "all":
        yield Exclusion("rank", [], "")
        return
    level = taxonomy.chosen_level(tree, options.rank)
    outside = taxonomy.outside_level(tree, level)
    if not tree.parents:
        outside = [at for at, own in tree.levels.items() if own != level]
    warning = (
        f"The table lists the same reads at several ranks. Rank {quoted(tree.rank_name(level))} was used, "
        "and these were left out of the matrix: {}. To use another rank, set `rank` to it, or to all."
    )
    yield Exclusion("rank", [axis.names[at] for at in outside], warning)


def _tree_from_ranks(axis: Axis) -> taxonomy.Tree | None:
    """Kraken's reports give each taxon's rank in a column: `species` or `S`, and `S1` just below that."""
    codes = {name: at for at, rank in enumerate(taxonomy.RANKS[:-1]) for name in (rank, rank[0])}
    for column, cells in axis.annotations.items():
        if plain_name(column) in _RANK_COLUMNS:
            other = len(taxonomy.RANKS)
            levels = {at: codes.get(cells.get(name, "").lower(), other) for at, name in enumerate(axis.names)}
            if len(set(levels.values()) - {other}) > 1 and codes["genus"] in levels.values():
                return taxonomy.Tree(levels, {}, has_ranks=True, is_stratified=False)
    return None


def dates(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """20230131 under any name; and years, Excel's days and Unix seconds under a name that says so."""
    if is_dense(axis.values):
        head = axis.values[:100]
        with np.errstate(invalid="ignore"):
            large = np.flatnonzero(np.fmax.reduce(head, axis=0) >= 1900).tolist()
        names = [axis.names[at] for at in large if _is_date(axis, at, head[0, at])]
        # Where most columns pass, they are large measurements that lie close together.
        names = names if len(names) <= max(3, len(axis.names) // 2) else []
        yield Exclusion("date", names, _left_out("look like dates written as numbers"))


def _is_date(axis: Axis, at: int, first: float) -> bool:
    name = axis.names[at]
    is_probe_set = re.search(r"\d_(._)?at$", name)
    named = (
        _DATE_NAME.search(name) or _YEAR_NAME.search(name) or (not is_probe_set and _TIME_NAME.search(name))
    )
    if not named and (first < 19_000_000 or first > 21_000_000):
        return False
    values = axis.column(at)
    values = values[~np.isnan(values)]
    low, high = values.min(), values.max()
    if _YEAR_NAME.search(name) and low >= 1900 and high <= 2100:
        return True
    if _DATE_NAME.search(name) and low >= 10_000:
        return True
    if named and any(start <= low and high <= end for start, end in ((36_526, 51_136), (9e8, 2.2e9))):
        return bool(high > 1e8 or (values == np.floor(values)).all())  # the years 2000 to 2039
    month, day = values // 100 % 100, values % 100
    valid = (values == np.floor(values)) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(low >= 19_000_000 and high <= 21_000_000 and valid.all() and (named or len(values) > 2))


def numeric_ids(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """Whole numbers under a name like `subject_id`; or like `patient`, if no two are the same."""
    if not is_dense(axis.values):
        return  # counts of words or genes
    position = dict(zip(first_and_last(axis.names), first_and_last(range(len(axis.names))), strict=True))
    names = []
    for name in position:
        is_feature_id = names_features(name) and plain_name(name).endswith("id")
        if (may_hold_ids(name) or is_feature_id) and not re.search(r"\d", name.removesuffix(": 0")):
            values = axis.column(position[name])
            values = values[~np.isnan(values)]
            is_plain_word = name.isalpha() and (len(name) < 3 or not is_id_name(name))
            is_distinct = len(np.unique(values)) == len(values) > 2 and name.upper() != "NO"
            are_codes = (values == np.floor(values)).all() and (values > 1).any()
            if are_codes and (is_distinct or not is_plain_word):
                names.append(name)
    yield Exclusion("id", names, _left_out("look like ids, not measurements"))


def id_like_samples(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """A transposed file's column of ids under a name that says nothing. Here `axis` holds the samples.

    Its values are whole and never repeat, and unlike the samples' they do not follow the others' abundances.
    """
    values, names = axis.values, []
    if isinstance(values, np.ndarray) and len(axis.names) > 3 and len(values) >= 8:
        outer = [0, 1, 2, len(axis.names) - 1]
        for at in (at for at in outer if not re.search(r"\d", axis.names[at])):
            column = values[:, at]
            is_whole = (column == np.floor(column)).all() and column.min() > 0
            if is_whole and len(np.unique(column)) == len(column) and _stands_apart(values, at):
                names.append(axis.names[at])
    yield Exclusion("id", names, _left_out("columns of the file look like ids, not samples"))


def _stands_apart(values: Floats, at: int) -> bool:
    others = np.delete(np.arange(values.shape[1]), at)[:30]
    ranks = pd.DataFrame(values[:5000, [at, *others]]).corr(method="spearman").to_numpy()
    among_others = np.median(ranks[1:, 1:][np.triu_indices(len(others), 1)])
    return bool(among_others > 0.5 and np.median(ranks[0, 1:]) < among_others / 2)


def bookkeeping(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """mothur starts each row with the clustering's distance, the sample, and the number of OTUs."""
    first = axis.names[:3]
    is_mothur = "numOtus" in first or "numASVs" in first
    names = [name for name in first if is_mothur and name in ("label", "numOtus", "numASVs")]
    yield Exclusion("annotation", names, _left_out("describe the table"))


def numeric_labels(table: Table) -> list[str]:
    """Whole numbers under names like `batch` and `class`, which stand before or after all measurements.

    Beside those, `age` and `sex` are no measurements either.
    """
    if not is_dense(table.numbers):
        return []  # counts of words or genes

    def is_outer(name: str) -> bool:
        return (
            names_labels(name) or bool(_TRAIT_NAME.fullmatch(name)) or may_hold_ids(name) or name in outside
        )

    found, names, outside = [], table.numeric_columns, {*table.left_out, *table.annotations}
    for run in (list(takewhile(is_outer, side)) for side in (names, reversed(names))):
        own = [name for name in run if name not in outside and len(run) < len(names)]
        labels = [name for name in own if names_labels(name) and not (table.column(name) % 1 > 0).any()]
        found += [name for name in own if labels and (name in labels or _TRAIT_NAME.fullmatch(name))]
    return sorted(found, key=names.__getitem__)


def totals(axis: Axis, options: ReadOptions) -> Iterator[Exclusion]:
    """Features that are named like a total and equal the sum of the others."""
    names = []
    if is_dense(axis.values) and len(axis.names) > 2:
        for name, at in zip(first_and_last(axis.names), first_and_last(range(len(axis.names))), strict=True):
            if TOTAL.fullmatch(name) and (given := ~np.isnan(own := axis.column(at))).any():
                with np.errstate(all="ignore"):
                    rest = (
                        np.concatenate([np.nansum(piece, axis=1) for piece in in_pieces(axis.values)]) - own
                    )
                    names += [name] * np.allclose(rest[given], own[given], 1e-3, 0)
    yield Exclusion("total", names, _left_out("are the sums of the others"))


def _left_out(cause: str) -> str:
    return f"These {cause}, so they were left out of the matrix: {{}}. To use one, name it in `keep`."


ROW_CHECKS: tuple[Check, ...] = (unassigned_reads, decoys, other_feature_types, other_ranks)
COLUMN_CHECKS: tuple[Check, ...] = (*ROW_CHECKS, dates, numeric_ids, bookkeeping)
