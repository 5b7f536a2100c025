"""Matching features by name, across the usual spellings of genes and mutation types."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np

from rulenmf.core.arrays import Indices

NO_SYMBOLS: Mapping[str, str] = MappingProxyType({})

_ACCESSION = re.compile(
    r"(?<![a-z0-9])(ens[a-z]{0,6}[gtp]\d{6,18}|[nx][mr]_\d{4,12})(?:\.\d{1,4})?(?![a-z0-9])"
)
_SYMBOL_AND_ENTREZ = re.compile(r"([a-z][\w.-]{0,40})(?:\|(\d{1,10})| \((\d{1,10})\))")  # TCGA, DepMap
_NUMBER = re.compile(r"x?(\d{1,15}\.\d{1,17})")
_SUBSTITUTIONS = [
    re.compile(pattern.replace("N", "[acgt]").replace("~", r"[\W_]{1,3}"))
    for pattern in (
        r"(?P<left>N{1,3})~(?P<old>N)~(?P<new>N)~(?P<right>N{1,3})",  # A[C>T]G, and as R mangles it
        r"(?P<old>N)[\W_]{0,2}(?P<new>N)~(?P<left>N)(?:(?P=old)|[._nx-])(?P<right>N)",  # C>T ACG, CT A.G
        r"(?P<left>N)(?P<old>N)(?P<right>N)~(?P=old)~(?P<new>N)",  # ACG_C>T
        r"(?P<left>N)(?P<old>N)(?P<right>N)~(?P=left)(?P<new>N)(?P=right)",  # ACG>ATG
        r"(?P<left>N)(?P<old>N)(?P<right>N)~(?P<new>N)",  # ACG>T
    )
]
_INDELS = [
    re.compile(r"x?(?P<size>\d)\+?[\W_](?P<kind>del|ins)[\W_](?P<of>[ctrm])[\W_](?P<count>\d)\+?"),
    re.compile(
        r"(?P<kind>del|ins)[\W_](?P<of>[ctrm])(?:epeats|h)?[\W_](?P<size>\d)[\W_]{1,2}(?P<count>\d)[+.]?"
    ),
]
_COMPLEMENT = str.maketrans("acgt", "tgca")


def match_features(
    ours: Sequence[str],
    theirs: Sequence[str],
    our_symbols: Mapping[str, str] = NO_SYMBOLS,
    their_symbols: Mapping[str, str] = NO_SYMBOLS,
) -> Indices:
    """For each of our names, its position among theirs, or -1. No feature is matched twice.

    Equal names are paired first, then other spellings, then ids, then symbols. A spelling that two of the
    remaining features share pairs neither.
    """
    exact = {name: at for at, name in enumerate(theirs)}
    found = np.array([exact.pop(name, -1) for name in ours], dtype=np.intp)
    if not exact or (found >= 0).all():
        return found
    for own, other in zip(keys_of(ours, our_symbols), keys_of(theirs, their_symbols), strict=True):
        free = _unique(other, np.setdiff1d(np.arange(len(theirs)), found))
        for key, at in _unique(own, np.flatnonzero(found < 0)).items():
            found[at] = free.get(key, -1)
    return found


def keys_of(names: Sequence[str], symbols: Mapping[str, str] = NO_SYMBOLS) -> list[list[str]]:
    """Three keys for each name, as three lists: its plain spelling, its id, and its symbol."""
    by_id = {_id_and_symbol(_folded(name))[0]: symbol for name, symbol in symbols.items()}
    folded = _with_tetramers_spelled_out([_folded(name) for name in names])
    keys: list[list[str]] = [[], [], []]
    for name, text in zip(names, folded, strict=True):
        plain = _mutation_type(text) or _plain(text)
        accession, symbol = _id_and_symbol(text)
        symbol = _folded(symbols.get(name) or by_id.get(accession) or symbol)
        own = plain, plain if accession == text else accession, plain if symbol == text else _plain(symbol)
        for column, key in zip(keys, own, strict=True):
            column.append(key)
    return keys


def _unique(keys: Sequence[str], among: Indices) -> dict[str, int]:
    counts = Counter(keys[at] for at in among)
    return {keys[at]: at for at in among if counts[keys[at]] == 1}


def _folded(name: str) -> str:
    return name.strip().casefold()


def _plain(text: str) -> str:
    """The same before and after R's `make.names`, which turns HLA-A into HLA.A and 1007_at into X1007_at."""
    if number := _NUMBER.fullmatch(text):
        return number[1].rstrip("0").removesuffix(".")
    if doublet := re.fullmatch(r"([acgt]{2})\W([acgt]{2})", text):
        return doublet[1] + doublet[2]
    return re.sub(r"[^\w+]|_", ".", re.sub(r"^x(?=\d)", "", text))


def _id_and_symbol(text: str) -> tuple[str, str]:
    """An accession loses its version. A name that holds only one of the two stands for both."""
    if found := _ACCESSION.search(text):
        rest = (text[: found.start()] + text[found.end() :]).strip(" _|:-().")
        return found[1], rest if rest not in ("", "par_y") else found[1]
    if found := _SYMBOL_AND_ENTREZ.fullmatch(text):
        return found[2] or found[3], found[1]
    return text, text


def _mutation_type(text: str) -> str | None:
    """A substitution as seen from the strand with the pyrimidine, or one of the 83 types of indel."""
    for parts in _matches(_SUBSTITUTIONS, text):
        left, old, new, right = (parts[name] for name in ("left", "old", "new", "right"))
        if old in "ag":
            left, old, new, right = (part[::-1].translate(_COMPLEMENT) for part in (right, old, new, left))
        return f"{left}[{old}>{new}]{right}"
    return next(("{size}:{kind}:{of}:{count}".format(**parts) for parts in _matches(_INDELS, text)), None)


def _matches(patterns: Sequence[re.Pattern[str]], text: str) -> Iterator[dict[str, str]]:
    return (found.groupdict() for pattern in patterns if (found := pattern.fullmatch(text)))


def _with_tetramers_spelled_out(names: list[str]) -> list[str]:
    """ACGT may be ACG>T or A[C>G]T. The whole list tells which, since a base never mutates to itself."""
    tetramers = {name for name in names if re.fullmatch("[acgt]{4}", name)}
    if 2 * len(tetramers) <= len(names) or not all(name[1] in "ct" for name in tetramers):
        return names
    new_is_last, new_is_third = (all(name[1] != name[at] for name in tetramers) for at in (3, 2))
    if new_is_last == new_is_third:
        return names
    form = "{0}[{1}>{3}]{2}" if new_is_last else "{0}[{1}>{2}]{3}"
    return [form.format(*name) if name in tetramers else name for name in names]
