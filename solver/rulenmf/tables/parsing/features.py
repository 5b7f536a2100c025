"""Tables with a feature (a gene, a taxon) in each row: which columns name them, and which annotate them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import dropwhile
from typing import NamedTuple

from rulenmf.errors import InputError, listed
from rulenmf.options import ReadOptions
from rulenmf.tables.parsing.names import first_and_last, is_counter, is_id_name, made_unique, names_samples

Texts = Sequence[str | None]

# Column names are compared in lower case, without spaces or punctuation.
_FEATURE = (
    "genes?|entrez(gene)?|transcript|probe(set)?|(pg)?protein(groups?)?|peptides?|locus|feature|otu|asv|"
    "tax(a|on|onomy)?|clade|peak|compound|metabolite|genefamily|mutationtypes?"
)
_SOURCE = "ncbi|entrez|ensembl|hgnc|hugo|mgi|omim|uniprot|refseq|pubchem|external"
_FEATURE_NAME = re.compile(
    rf"({_SOURCE})?(({_FEATURE})(ids?|no|number|names?|symbols?)?|symbol)|idref|({_SOURCE})(c?id)?"
)
_ANNOTATION = re.compile(
    r"(gene|transcript|exon(ic)?|effective|eff|feature|sequence)?(length|width)(bp|kb)?|gc(content|percent)|"
    r"(gene)?(chr|chrom|chromosome(name)?|strand)|seqnames?|(gene|chrom|tx)(start|end)(bp)?|"
    r"(row|average)?(mz|retentiontime)|averagertmin|sequencecoverage|protein(length|probability|qvalue)|"
    r"(n|num|numberof)?(combined)?(total|proteotypic|(razor)?unique)?(sequences|peptides|proteins|psms|precursors)|"
    r"molweight(kda)?|basemean|aveexpr|log2?(foldchange|fc)|logcpm|lfcse|(adj)?[pq]val(ue)?|padj|fdr|confidence"
)
# Alone, these could be samples: a first time point, or room temperature.
_ANNOTATION_AMONG_OTHERS = re.compile(
    r"(start|end|stop)(pos|position)?|pos|position|tss|gc|rt|mass|score|stat"
)
_MUTATION_COLUMNS = (
    r"(chrom(osome)?)?(pos|position|start)(position|pos)?|posstart",
    r"ref|alt|(reference|ref|alt|variant|mutatedto|tumorseq)allele\d?|variantclassification",
    r"info|variantclassification",
)
MUTATION_LIST = (
    "a list of mutations (MAF or VCF), whose numbers are positions and no measurements. Count each sample's "
    "mutations by type, as SigProfilerMatrixGenerator, maftools' trinucleotideMatrix or MutationalPatterns' "
    "mut_matrix do, and send that table of samples by mutation types."
)
_SYMBOL = re.compile(rf"({_SOURCE})?(gene|feature)?(symbols?|(short)?names?)|gene|description")
_LINEAGE = re.compile(r"taxonomy|taxon|(consensus)?lineage")

_ACCESSION = re.compile(
    r"ENS[A-Z]*[GTP]\d{6}|[NX][MR]_\d{4}|FBgn\d|WBGene\d|AT[1-5CM]G\d{5}|\d+(_[a-z])?_at$|ILMN_\d|cg\d{8}|"
    r"(?i:z?otu|asv)[_ ]?\d|[dkpcofgs]__\w|[ACGT]\[[ACGT]>[ACGT]\][ACGT]"
)
_SPECIES = re.compile(
    r"[A-Z][a-z]{2,}(us|um|a|es|er|is|as|o)[ _]([a-z]{2,}(us|um|a|i|is|ae|ns|es|e)|sp\.?)\b"
)
_GENE_FAMILIES = re.compile(
    r"(?i)(ACTB|GAPDH|TP53|MYC|EGFR|KRAS|PTEN|B2M|MALAT1|A1BG|A2M|XIST|BRCA[12])|(MT-|HLA-)[A-Z]\w*|"
    r"(RP[LS]|ZNF|ZFP|SLC|CD|IL|KRT|COL|CXCL|CCL|TMEM|FAM|CYP|LINC|ABC[A-G]|HOX[A-D])\d\w*"
)


class NamedFeatures(NamedTuple):
    """Each feature's name (None if nothing names them), and its value in each annotation, by that name."""

    names: list[str] | None
    annotations: dict[str, dict[str, str]]
    left_out: dict[str, str]
    warnings: list[str]


def plain_name(name: str) -> str:
    """A name in lower case, without spaces or punctuation: `#OTU ID` becomes `otuid`."""
    return re.sub(r"[\W_]", "", name).lower()


def names_features(column: str) -> bool:
    """Whether a column's name, such as `gene`, `Hugo_Symbol` or `#OTU ID`, says that it names features."""
    return bool(_FEATURE_NAME.fullmatch(plain_name(column)))


def is_annotation(column: str) -> bool:
    """Whether a column's name, such as `Length` or `N.Sequences`, says that it describes features."""
    return bool(_ANNOTATION.fullmatch(plain_name(column)))


def are_features(column: str | None, values: Texts) -> bool:
    """Whether the column's name or its accession numbers show that these are features, not samples."""
    return names_features(column or "") or _mostly(_ACCESSION, values)


def resemble_features(values: Texts) -> bool:
    """Whether they look like species or gene symbols. This is a guess, good for a warning only."""
    found = (_GENE_FAMILIES.fullmatch(value) for value in values[:30_000] if value)
    families = {match[match.lastindex or 0].upper() for match in found if match}
    return len(families) >= 3 or _mostly(_SPECIES, values)


def _mostly(pattern: re.Pattern[str], values: Texts) -> bool:
    sample = values[:: max(1, len(values) // 100)]
    return 2 * sum(bool(value and pattern.match(value)) for value in sample) > len(sample)


def refuse_mutations(columns: Sequence[str], options: ReadOptions) -> None:
    """Refuse a list of mutations, as in a MAF or a VCF: its numbers are positions, and no measurements."""
    names = [plain_name(name) for name in columns[:200]]
    has = [any(re.fullmatch(pattern, name) for name in names) for pattern in _MUTATION_COLUMNS]
    is_list = (
        any(names_samples(name) and name.lower() != "id" for name in columns[:200]) and has[0] and has[1]
    )
    if options.layout == "auto" and not options.value_column and (is_list or (has[0] and has[1] and has[2])):
        raise InputError(f"The file is {MUTATION_LIST}", code="mutation_list")


def annotation_columns(columns: Sequence[str], text: Collection[str], keep: Collection[str]) -> list[str]:
    """Of a table with features in rows, the columns that are no samples, in order. `text` hold words."""
    outer = {name: plain_name(name) for name in first_and_last(columns)}
    found = {name for name, plain in outer.items() if _ANNOTATION.fullmatch(plain)}
    if found:
        found |= {name for name, plain in outer.items() if _ANNOTATION_AMONG_OTHERS.fullmatch(plain)}
    unnumbered = [name for name in outer if not re.search(r"\d", name)]
    found |= {name for name in unnumbered if names_features(name) or is_id_name(name)}
    if 2 * len(set(unnumbered) - found - set(text)) < len(outer.keys() - found - set(text)):
        # The samples have numbers in their names. What stands before the last text, and them, has none.
        first_sample = next(
            at for at, name in enumerate(columns) if name not in text and name not in unnumbered
        )
        last_text = max((at for at in range(first_sample) if columns[at] in text), default=0)
        found |= set(columns[:last_text])
        # Likewise after the samples, from the first text on.
        last_sample = max(
            at for at, name in enumerate(columns) if name not in text and name not in unnumbered
        )
        found |= set(dropwhile(lambda name: name not in text, columns[last_sample:]))
        if all(re.search(r"[/\\]", name) for name in outer.keys() - {*unnumbered, *text, *found}):
            found |= {name for name in unnumbered if not re.search(r"[/\\]", name)}  # the samples are paths
    found = (found - set(keep)) | set(text)
    return [name for name in columns if name in (text if found.issuperset(columns) else found)]


def describe_features(
    about: Mapping[str, Texts], naming: str | None, is_chosen: bool, known: Collection[str] = ()
) -> NamedFeatures:
    """Name the features from the columns `about` them, of which `naming` holds their ids.

    Another column may replace or complete that one, unless it `is_chosen` by the user. There is a warning
    of the remaining columns, apart from those that the user has been told of, which are `known`.
    """
    used = [naming] if naming is not None and is_chosen else _naming_columns(about, naming)
    notes = [name for name in about if name not in (*used, naming)]
    warnings = []
    if news := [name for name in notes if name not in known]:
        warnings.append(
            f"These columns annotate the features, so they were left out of the matrix: {listed(news)}. "
            "If one is a sample, name it in `keep`."
        )
    left_out = dict.fromkeys(notes, "feature_annotation")
    if not used:
        return NamedFeatures(None, {}, left_out, warnings)
    parts = zip(*(about[name] for name in used), strict=True)
    names, repeats = made_unique(_joined(cells) or f"x{at}" for at, cells in enumerate(parts))
    annotations = {note: by_name(names, about[note]) for note in notes}
    return NamedFeatures(names, annotations, left_out, warnings + repeats)


def by_name(names: Sequence[str], values: Texts) -> dict[str, str]:
    """The values that are not missing, each under its name."""
    return {name: value for name, value in zip(names, values, strict=True) if value}


def _naming_columns(about: Mapping[str, Texts], naming: str | None) -> list[str]:
    others = [name for name in about if name != naming]
    if naming is None or is_counter(naming, about[naming]):
        better = (name for name in others if names_features(name) or 2 * _repeated(about[name]) < 1)
        naming = next((name for name in better if not is_annotation(name)), naming)
    if naming is None:
        return []
    if (repeated := _repeated(about[naming])) <= 0.1:
        return [naming]
    complete = [name for name in others if name != naming and all(about[name])][:5]
    for more in (*([name] for name in complete), complete[:2]):
        together = list(zip(about[naming], *(about[name] for name in more), strict=True))
        # A few repeated symbols beside unique ids are numbered instead, as other tools do.
        if more and not _repeated(together) and (repeated > 0.5 or _repeated(about[more[0]]) > 0.5):
            return [naming, *more]
    return [naming]


def _repeated(values: Sequence[object]) -> float:
    """The share of the values that occur more than once."""
    counts = Counter(values)
    return sum(count for value, count in counts.items() if count > 1 and value) / max(1, len(values))


def _joined(cells: Texts) -> str:
    """A substitution and its context take the form that catalogues of signatures use: `A[C>T]G`."""
    parts = [cell for cell in cells if cell]
    change_first = " ".join(sorted(parts, key=lambda part: ">" not in part))
    if len(parts) == 2 and (found := re.fullmatch(r"([ACGT])>([ACGT]) ([ACGT]+)", change_first)):
        old, new, context = found.groups()
        middle = len(context) // 2
        if len(context) % 2 and context[middle] == old:
            return f"{context[:middle]}[{old}>{new}]{context[middle + 1 :]}"
    return "_".join(parts)


def symbols_of(names: Sequence[str], annotations: Mapping[str, Mapping[str, str]]) -> dict[str, str]:
    """For features that are named by ids, what people call them: a gene's symbol, or a taxon's last name."""
    for column in sorted(annotations, key=lambda column: "symbol" not in column.lower()):
        values = annotations[column]
        if _LINEAGE.fullmatch(plain_name(column)):
            symbols = {name: last_clade(value) for name, value in values.items()}
        elif _SYMBOL.fullmatch(plain_name(column)) and _are_symbols(list(values.values()), names):
            symbols = dict(values)
        else:
            continue
        return {name: symbol for name, symbol in symbols.items() if symbol not in ("", name)}
    if not any("__" in name for name in first_and_last(names)):
        return {}
    return {name: last_clade(name) for name in names if re.match(r"[a-z]__.*[|;]", name)}


def _are_symbols(values: Sequence[str], names: Sequence[str]) -> bool:
    """Short, varied words, beside names that have digits as ids do."""
    words = {value for value in values if len(value) <= 30 and " " not in value and not value.isdigit()}
    are_ids = all(re.search(r"\d", name) for name in first_and_last(names)[:10]) or _mostly(_ACCESSION, names)
    return are_ids and 2 * len(words) > len(values) and not _mostly(_ACCESSION, values)


def last_clade(lineage: str) -> str:
    """The lowest rank that has a name: `g__Blautia` of `f__Lachnospiraceae; g__Blautia; s__`."""
    clades = [clade.strip() for clade in re.split(r"[|;]", lineage)]
    return next((clade for clade in reversed(clades) if not re.fullmatch(r"([a-z]?__)?", clade)), "")
