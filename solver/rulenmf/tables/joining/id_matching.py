"""Pairing two lists of ids that tools have spelled differently."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from os.path import commonprefix
from typing import NamedTuple

from rulenmf.tables.parsing.dates import iso_date
from rulenmf.tables.parsing.quantities import without_quantity

CASE, R_NAMES, FILE_NAMES = "letter case", "R's changes to names", "folders and file endings"
ENDINGS = "the endings that the sheet's ids lack"

_EXTENSIONS = (
    "bam|sam|cram|fastq|fq|fasta|fa|fna|gz|bz2|txt|tsv|csv|tab|sf|h5|cel|idat|vcf|maf|bed|bw|bigwig|mzml|"
    "mzxml|raw|wiff|fcs|counts?|results|profile|metaphlan|kreport|report|bracken"
)
_STEPS = (
    "sorted|sort|sortedbycoord|aligned|out|dedup|markdup|rmdup|marked|filtered|trimmed|merged|final|"
    "unique|genes|isoforms|htseq|readspergene|taxonomic|quant|abundance|salmon|kallisto|featurecounts|rsem"
)
_FILE_NAME = re.compile(rf"(?i)[/\\]|[._]({_EXTENSIONS})$")
# STAR writes `Aligned` and `ReadsPerGene` straight after the sample's name.
_ENDING = re.compile(
    rf"([._-](?i:{_EXTENSIONS}|{_STEPS})|_S\d+(_L\d{{3}})?_R[12]_001|[._-]?(Aligned|ReadsPerGene))$"
)
_MAX_CUTS = 8
_END_OF_PART = re.compile(r"\.|$|(?<=\d)[a-z](?![a-z\d])")  # P1 starts P1-a and P1a, but not P10


class IdMatch(NamedTuple):
    """`pairs` maps our ids to theirs. Each clash lists ids, ours then theirs, that cannot be told apart."""

    pairs: dict[str, str]
    differences: tuple[str, ...] = ()
    clashes: tuple[tuple[list[str], list[str]], ...] = ()

    @property
    def size(self) -> int:
        """How many of our ids have a partner, or several."""
        return len(self.pairs) + sum(len(ours) for ours, _ in self.clashes)


class IdSet:
    """Distinct ids, in their first order."""

    def __init__(self, cells: Iterable[str | None]) -> None:
        self.ids = dict.fromkeys(cell for cell in cells if cell is not None)

    @cached_property
    def stems(self) -> list[dict[str, str]]:
        """Where the ids are file names, each way to cut them down to a sample's name."""
        names = {one: without_quantity(one) if " " in one else one for one in self.ids if len(one) < 1000}
        files = {one: name for one, name in names.items() if _FILE_NAME.search(name)}
        return [dict(zip(files, cut, strict=True)) for cut in _cuts(list(files.values()))] if files else []


def exact_match(ours: IdSet, theirs: IdSet) -> IdMatch:
    """The ids that both have."""
    return IdMatch({one: one for one in ours.ids if one in theirs.ids})


def loose_match(ours: IdSet, theirs: IdSet) -> IdMatch:
    """Equal ids, and then the rest by the plainest respelling that pairs the most."""
    exact = exact_match(ours, theirs)
    left, right = ([one for one in side.ids if one not in exact.pairs] for side in (ours, theirs))
    best = IdMatch({})
    for our_stems, their_stems in _stem_pairs(ours, theirs):
        for differences, respell in _RESPELLINGS.items():
            if len(best.pairs) == min(len(left), len(right)):
                break
            found = _paired(_grouped(left, our_stems, respell), _grouped(right, their_stems, respell))
            if (found.size, len(found.pairs)) > (best.size, len(best.pairs)):
                best = found._replace(
                    differences=differences + (FILE_NAMES,) * bool(our_stems or their_stems)
                )
    return best._replace(pairs=exact.pairs | best.pairs)


def prefix_match(ours: IdSet, theirs: IdSet) -> IdMatch:
    """Each of our ids with the longest of theirs that starts it, as a patient's barcode starts a sample's."""
    spelled = _grouped(theirs.ids, {}, _plain_spelling)
    owners = {start: group[0] for start, group in spelled.items() if len(group) == 1}

    def owner(one: str) -> str | None:
        whole = _plain_spelling(one)
        starts = (whole[: end.start()] for end in reversed(list(_END_OF_PART.finditer(whole))))
        return next((owners[start] for start in starts if start in owners), None)

    if not any(map(owner, list(ours.ids)[:: 1 + len(ours.ids) // 1000])):
        return IdMatch({})
    return IdMatch({one: found for one in ours.ids if (found := owner(one))}, (ENDINGS,))


def _plain_spelling(name: str) -> str:
    """The same whatever the letter case, and whatever R has made of it."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]", ".", name[:200].casefold()))


def r_name(name: str) -> str:
    """What R's `make.names`, and so `read.csv`, makes of a column's name: `10-a` becomes `X10.a`."""
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return prefix + re.sub(r"[^\w.]", ".", name)


_RESPELLINGS: dict[tuple[str, ...], Callable[[str], str]] = {
    (): str,
    (CASE,): str.casefold,
    (R_NAMES,): r_name,
    (R_NAMES, CASE): lambda name: r_name(name).casefold(),
    ("the name of a quantity",): without_quantity,
    ("the way to write dates",): lambda name: iso_date(name, "dmy") or name,
    ("the order of day and month",): lambda name: iso_date(name, "mdy") or name,
    ("leading zeros",): lambda name: re.sub(r"^X?0*(?=\d+$)", "", name),  # which a spreadsheet drops
}


def _stem_pairs(ours: IdSet, theirs: IdSet) -> Iterator[tuple[dict[str, str], dict[str, str]]]:
    yield {}, {}
    yield from ((stems, {}) for stems in ours.stems)
    yield from (({}, stems) for stems in theirs.stems)
    yield from zip(ours.stems[:1], theirs.stems[:1], strict=False)


def _grouped(
    ids: Collection[str], stems: dict[str, str], respell: Callable[[str], str]
) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for one in ids:
        groups.setdefault(respell(stems.get(one, one)), []).append(one)
    return groups


def _paired(ours: dict[str, list[str]], theirs: dict[str, list[str]]) -> IdMatch:
    shared = [(group, theirs[key]) for key, group in ours.items() if key in theirs]
    pairs = {left[0]: right[0] for left, right in shared if len(left) == len(right) == 1}
    return IdMatch(pairs, (), tuple(both for both in shared if both[0][0] not in pairs))


def _cuts(files: list[str]) -> Iterator[list[str]]:
    """Without the usual endings; then without what all share, as in `S1/quant.sf` or R's `bams.S1.bam`."""
    bare = [without_endings(one) for one in files]
    yield [_last_part(one) for one in bare]
    tail = commonprefix([one[::-1] for one in files])  # noqa: RUF071
    ends = [found.end() for found in re.finditer(r"[._/\\-]", tail)][:_MAX_CUTS]
    for cut in (bare, *([one[:-end] for one in files] for end in ends)):
        yield [_last_part(one) for one in cut]
        starts = [found.end() for found in re.finditer(r"\.", commonprefix(cut))]  # noqa: RUF071
        yield from ([one[start:] for one in cut] for start in starts[-2:])


def without_endings(name: str) -> str:
    """A file's name less its extensions and the steps of a pipeline: `S1` for `S1.sorted.bam`."""
    while (found := _ENDING.search(name)) and found.start():
        name = name[: found.start()]
    return name


def _last_part(path: str) -> str:
    return re.split(r"[/\\]", path.rstrip("/\\"))[-1]
