"""Gene sets: reading a GMT file, finding the sets' genes among X's columns, and testing factors for them."""

import gzip
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.core.progress import pulse
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.references.matching import keys_of
from rulenmf.tables import Table, decode_text
from rulenmf.tables.layout.reshaping import labels

MIN_GENES = 3
LIST_LENGTHS = (25, 50, 100, 200)  # of a factor's top markers; each is tried, at Bonferroni's price
_GENES = "genes"  # the one column of a table of sets; tabs part the genes
_SET_COLUMN = re.compile(r"(?i)gs_name|term|source|pathway|(gene[ _]?)?set([ _]?name)?")
_GENE_COLUMN = re.compile(r"(?i)gene([ _]?symbol)?|target|symbol")


def read_gmt(content: bytes, name: str, limits: Limits) -> Table:
    """A table with a row for each set, so that it is stored as any dataset is. It may be gzipped."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=BytesIO(content)).read(limits.max_unpacked_bytes + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError.at("gene_sets", f"{quoted(name)} is a damaged gzip file.") from None
        limits.check("max_unpacked_bytes", len(content), f"the unpacked size of {quoted(name)}")
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(re.split(r"\r\n?|\n", decode_text(content)), 1):
        cells = [cell.strip().strip('"') for cell in line.split("\t")]
        if not any(cells) or cells[0].startswith("#"):
            continue
        if len(cells) < 2 or not cells[0]:
            fault = f"line {number:,} of {quoted(name)} is {quoted(line)}. A GMT file has a line for each set"
            raise InputError.at(
                "gene_sets", f"{fault}: its name, a description and its genes, with tabs between."
            )
        genes = [cell.partition(",")[0] for cell in cells[2:] if cell]  # Enrichr adds weights: TP53,1.0
        if sets.setdefault(cells[0], genes) != genes:
            fault = f"line {number:,} of {quoted(name)} names another set {quoted(cells[0])}. Rename one."
            raise InputError.at("gene_sets", fault)
    return sets_table(sets, name)


def sets_table(sets: Mapping[str, Iterable[str]], name: str = "gene sets") -> Table:
    """As `read_gmt` gives it."""
    if any(isinstance(genes, str) or not isinstance(genes, Iterable) for genes in sets.values()):
        raise InputError.at("gene_sets", "give a list of genes for each set.")
    cells = np.array(["\t".join(map(str, genes)) for genes in sets.values()], dtype=object)
    if not any(cells):
        raise InputError.at("gene_sets", f"{quoted(name)} has no set with a gene in it.")
    return Table([_GENES], np.empty((len(sets), 0)), {_GENES: cells}, list(map(str, sets)), name=name)


def _sets_in(table: Table) -> Mapping[str, list[str]]:
    """From `sets_table`, or from a table with a row for each gene of each set."""
    if table.columns == [_GENES] and table.row_ids is not None:
        cells = labels(table, _GENES)
        return {name: (genes or "").split("\t") for name, genes in zip(table.row_ids, cells, strict=True)}
    named = [next(filter(kind.fullmatch, table.columns), None) for kind in (_SET_COLUMN, _GENE_COLUMN)]
    pair = [name for name in named if name] if all(named) else table.columns
    if len(pair) != 2:
        raise InputError.at(
            "gene_sets", "give a GMT file, or a table of two columns: the set, then the gene."
        )
    sets = defaultdict(list)
    for name, gene in zip(*(labels(table, column) for column in pair), strict=True):
        if name and gene:
            sets[name].append(gene)
    return sets


@dataclass(frozen=True, eq=False)
class GeneSets:
    """The sets that have enough genes among X's columns."""

    names: list[str]
    members: sparse.csr_array  # sets × columns, of 0 and 1


def sets_on(table: Table, columns: Sequence[str], symbols: Mapping[str, str]) -> GeneSets:
    """Raises an InputError if no set has enough of the columns."""
    sets = _sets_in(table)
    genes = list(dict.fromkeys(gene for each in sets.values() for gene in each if gene))
    found: dict[str, list[int]] = {}
    for ours, theirs in zip(keys_of(columns, symbols), keys_of(genes, symbols), strict=True):
        first = {key: at for at, key in reversed(list(enumerate(ours)))}
        found = {gene: [first[key]] for gene, key in zip(genes, theirs, strict=True) if key in first} | found
    members = {
        name: sorted({at for gene in each for at in found.get(gene, ())}) for name, each in sets.items()
    }
    members = {name: each for name, each in members.items() if len(each) >= MIN_GENES}
    if not members:
        raise InputError.at(
            "gene_sets",
            f"no set has {MIN_GENES} genes among the table's columns. The table has {listed(columns, 4)}; "
            f"the sets have {listed(genes, 4)}. If one has ids and the other symbols, give `symbols`, a "
            "table that pairs them.",
            "too_few_features_match",
        )
    indices, ends = np.concatenate(list(members.values())), np.cumsum([0, *map(len, members.values())])
    matrix = sparse.csr_array((np.ones(len(indices)), indices, ends), (len(members), len(columns)))
    return GeneSets(list(members), matrix)


class Enrichment(NamedTuple):
    """One set in one factor."""

    name: str
    p_value: float
    q_value: float
    size: int  # its genes among the measured columns
    leading: Indices  # the columns that are among the factor's top markers, best first


def enrichment(sets: GeneSets, scores: Floats, measured: Mask, most: int) -> list[list[Enrichment]]:
    """For each factor, its best sets by a hypergeometric test of its top markers.

    `scores` is columns × k; a marker has a positive one. The background is the `measured` columns. The q
    values are Benjamini and Hochberg's, over all sets in all factors that have markers.
    """
    from scipy.stats import false_discovery_control

    sizes = sets.members @ measured.astype(np.float64)
    ranked = [np.argsort(-own, kind="stable")[: np.count_nonzero(own > 0)] for own in scores.T * measured]
    tested = [at for at, markers in enumerate(ranked) if len(markers)]
    found: list[list[Enrichment]] = [[] for _ in ranked]
    if not tested:
        return found
    p_values, lengths = np.stack(
        [_test(sets, sizes, ranked[at], int(measured.sum())) for at in tested], axis=1
    )
    q_values = false_discovery_control(p_values.ravel()).reshape(p_values.shape)
    for factor, p, q, length in zip(tested, p_values, q_values, lengths, strict=True):
        for at in np.argsort(p, kind="stable")[: min(most, np.count_nonzero(p < 1))]:
            top = ranked[factor][: int(length[at])]
            leading = top[np.isin(top, sets.members[[at]].indices)]
            found[factor].append(Enrichment(sets.names[at], p[at], q[at], int(sizes[at]), leading))
    return found


def _test(sets: GeneSets, sizes: Floats, markers: Indices, background: int) -> Floats:
    """2 × sets: each set's p value, and the length of the list of markers that gave it."""
    from scipy.stats import hypergeom

    pulse()
    lengths = np.unique(np.minimum(LIST_LENGTHS, len(markers)))
    overlaps = np.array([sets.members[:, markers[:length]].sum(axis=1) for length in lengths])
    p_values = hypergeom.sf(overlaps - 1, background, sizes, lengths[:, None])
    return np.array([np.minimum(p_values.min(axis=0) * len(lengths), 1), lengths[p_values.argmin(axis=0)]])
