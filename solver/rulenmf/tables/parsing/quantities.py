"""Tables with several columns for each sample, such as `Intensity S1` beside `LFQ intensity S1`.

The columns of one quantity make a block. A quantity is known by its words, since the shape of the names
proves nothing: `WT_1, WT_2, KO_1, KO_2` are four samples.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.parsing.features import is_annotation, plain_name

UNLABELLED = "unlabelled"  # the block whose columns are named by their samples alone

# What can be factorized, from the most suitable. Counts come before what is computed from them.
_PREFERRED = (
    "lfq",
    "reporterintensitycorrected",
    "reporterintensity",
    "intensit|area|quantity|signal|^values?$|^concentration$|^conc$",
    f"newestreads|^unstranded$|{UNLABELLED}",
    "count|reads|num$|^n$",
    "abundance|ibaq|height|expression|^expr$",
    "tpm",
    "[fr]pkm|cpm|frac|percent",
)
_NEVER = re.compile("peptide|coverage|pval|length|(abundances?|intensity)count|ratio")
_MAX_BLOCKS = 20
_GAP = r"[\s._:|()\[\]+-]+"
_QUALIFIER = (
    "raw|normali[sz]ed|norm|scaled|total|unique|razor|reporter|peak|spectral|ms.?ms|bracken|read|expected|"
    "est|relative|rel|avg|pg|maxlfq|lfq|sequence|detection|log2"
)
_NOUN = (
    "intensit(?:y|ies)|(?:max)?lfq|ibaq|areas?|heights?|quantity|signal|abundances?|(?:read|raw)?counts?|"
    "(?:num)?reads|num|frac|fraction|percent|tpm|[fr]pkm|cpm|peptides|coverage|pval|length|rt|m/?z"
)
_QUANTITY = (
    rf"(?:(?:{_QUALIFIER}|{_NOUN}){_GAP}){{0,4}}(?:{_NOUN})"
    rf"(?:{_GAP}corrected| \((?:normali[sz]ed|scaled|grouped)\))?"
)
_BEFORE = re.compile(rf"(?i)(?P<quantity>{_QUANTITY})[\s._:|(\[-]+(?P<sample>.+?)[)\]]?")
_AFTER = re.compile(rf"(?i)(?:datafile:)?(?P<sample>.+?)[\s._:|(\[-]+(?P<quantity>{_QUANTITY})[)\]]?")
_ANY_NOUN = re.compile(f"(?i){_NOUN}")


class QuantityBlock(NamedTuple):
    """The columns to use, each with its sample's name; the other blocks' columns; and a warning."""

    quantity: str
    samples: dict[str, str]
    unused: set[str]
    warnings: list[str]
    is_chosen: bool = True  # False for a table's only block


def preferred(quantities: Sequence[str]) -> str | None:
    """The most suitable of these names of quantities, or None if none is known to be a measurement."""
    plain = {name: plain_name(name) for name in quantities if not _NEVER.search(plain_name(name))}
    for pattern in _PREFERRED:
        if found := [name for name in plain if re.search(pattern, plain[name])]:
            return min(found, key=lambda name: len(plain[name]))  # `Intensity` before `Unique Intensity`
    return None


def without_quantity(name: str) -> str:
    """`S1` for `LFQ intensity S1` or `S1.bracken_num`. Any other name stays as it is."""
    found = len(name) < 300 and _ANY_NOUN.search(name) and (_BEFORE.fullmatch(name) or _AFTER.fullmatch(name))
    return found["sample"] if found else name


def find_block(columns: Sequence[str], options: ReadOptions) -> QuantityBlock | None:
    """Of a table with features in rows, the block that `value_column` names, or else the most suitable."""
    if options.layout == "plain":
        return None
    blocks = _blocks(columns)
    quantity = _named(options.value_column, blocks, columns) if options.value_column else preferred([*blocks])
    if quantity is None:
        return None
    samples = blocks.pop(quantity)
    ids = set(samples.values())
    blocks |= _unknown_blocks(samples, blocks, columns)
    twins = [name for name, block in blocks.items() if 2 * len(ids.intersection(block.values())) > len(ids)]
    for name in blocks.keys() - twins:  # `Liver_Total Intensity` is a sample, if `Liver` is none
        if ids.isdisjoint(blocks[name].values()):
            samples |= _with_affix(quantity, list(blocks[name]))
    if not (twins or options.value_column):
        return _only_block(quantity, samples, columns, options)
    samples = {name: samples.get(name, name) for name in columns if name in samples or name in options.keep}
    unused = {column for name in twins for column in blocks[name]} - samples.keys()
    warning = (
        f"The table has several columns for each sample. Those of {quoted(quantity)} were used, for "
        f"{len(samples):,} samples. To use another quantity, set `value_column` to one of {listed(twins)}."
    )
    return QuantityBlock(quantity, samples, unused, [] if options.value_column else [warning])


def _blocks(columns: Sequence[str]) -> dict[str, dict[str, str]]:
    """By quantity, each column's sample."""
    names = [name for name in columns if len(name) < 300 and _ANY_NOUN.search(name)]
    readings = []
    for pattern in (_BEFORE, _AFTER):
        blocks: dict[str, dict[str, str]] = defaultdict(dict)
        for found in filter(None, map(pattern.fullmatch, names)):
            if not (is_annotation(found[0]) or re.fullmatch(f"(?i){_QUALIFIER}|{_NOUN}", found["sample"])):
                blocks[found["quantity"]][found[0]] = found["sample"]
        readings.append({name: block for name, block in blocks.items() if len(block) > 1})
    blocks = max(readings, key=lambda reading: sum(map(len, reading.values())))
    present = set(columns)
    for block in list(blocks.values()):
        if present.issuperset(block.values()):
            blocks[UNLABELLED] = {sample: sample for sample in block.values()}
    return blocks


def _unknown_blocks(
    samples: dict[str, str], known: dict[str, dict[str, str]], columns: Sequence[str]
) -> dict[str, dict[str, str]]:
    """The blocks that name the same samples as these, with words that are not known as a quantity's."""
    taken = {*samples, *(column for block in known.values() for column in block)}
    rest = [name for name in columns if name not in taken]
    quantities = _with_affix(max(samples.values(), key=len), rest).values()
    return {quantity: _with_affix(quantity, rest) for quantity in list(quantities)[:_MAX_BLOCKS]}


def repeated_parts(names: Sequence[str]) -> dict[str, list[int]]:
    """If the names are every pairing of some samples with a few starts or endings: the positions of each."""
    for pattern in (
        r"(?P<sample>.*\d.*?)[\s._:|-](?P<part>\D+)",
        r"(?P<part>\D+)[\s._:|-](?P<sample>.*\d.*)",
    ):
        found = list(takewhile(bool, (re.fullmatch(pattern, name[:300]) for name in names)))
        parts = defaultdict(list)
        for at, match in enumerate(filter(None, found)):
            parts[match["part"]].append(at)
        n_samples = len({match["sample"] for match in found if match})
        if (
            1 < len(parts) <= _MAX_BLOCKS
            and n_samples > 2
            and n_samples * len(parts) == len(found) == len(names)
        ):
            return parts
    return {}


def _named(wanted: str, blocks: dict[str, dict[str, str]], columns: Sequence[str]) -> str:
    """The block of that name. Any text that starts or ends some columns' names can make one."""
    for name in blocks:
        if plain_name(name) == plain_name(wanted):
            return name
    if not (block := _with_affix(wanted, columns)):
        known = f" The table's quantities are {listed(list(blocks))}." if blocks else ""
        message = f"`value_column`: no column's name starts or ends with {quoted(wanted)}.{known}"
        raise InputError(message, field="value_column", code="unknown_column")
    blocks[wanted] = block
    return wanted


def _with_affix(quantity: str, columns: Sequence[str]) -> dict[str, str]:
    word = re.escape(quantity.strip(" ._:|-"))
    pattern = re.compile(rf"(?i){word}[\s._:|-]+(.+)|(.+?)[\s._:|-]+{word}")
    return {found[0]: found[1] or found[2] for found in map(pattern.fullmatch, columns) if found}


def _only_block(
    quantity: str, samples: dict[str, str], columns: Sequence[str], options: ReadOptions
) -> QuantityBlock | None:
    """One block sets the samples apart from the annotations. Its columns keep their names."""
    others = [name for name in columns if name not in samples and not is_annotation(name)]
    if all(map(str.isdigit, samples.values())) or any(re.search(r"\d", name) for name in others[1:]):
        return None  # `Area_1` beside `Control_1`
    kept = {name: name for name in columns if name in samples or name in options.keep}
    return QuantityBlock(quantity, kept, set(), [], is_chosen=False)
