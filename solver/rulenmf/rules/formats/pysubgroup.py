"""pysubgroup's results: its data frame saved or printed, its lists printed, or one subgroup a line."""

import re
from collections.abc import Iterator

from rulenmf.errors import InputError, quoted
from rulenmf.rules.formats.infix import NUMBER, Infix
from rulenmf.rules.formats.own import parsed_json
from rulenmf.rules.formats.records import Header, count, find_header, key, records, share
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language import conditions
from rulenmf.rules.language.tree import TRUE, Missing, Node, Not, NotTrue, all_of, columns_of, known, negation
from rulenmf.rules.quality import chi_squared
from rulenmf.rules.rule import ParsedRule

_FLOAT = rf"(?:np\.float\d\d\()?({NUMBER})\)?"
_PRINTED = re.compile(r"^ *+quality ++(?:subgroup|description|\.\.\.)(?: |$)[^\n]*+", re.M)
JSON = re.compile(r"""\A\s*+\[\s*+\{[^{}]{0,2000}"subgroup"\s*+:""")
_LISTED = re.compile(rf"\A\s*+\[\s*+(?:\[\s*+'quality'|[(\[]{_FLOAT},)")
_ITEM = re.compile(rf"(?<!\w)[(\[]{_FLOAT},\s*+")
_SCORED = re.compile(rf"{_FLOAT}(?:[:,]\s++|\s++)(?![\s<>=])")
_SCORED_LINES = re.compile(r"\A\s*+-?\d++\.\d++(?:e-?\d++)?:?\t[^\t\n]*?(?:==|>=|<|: \[)")
HINT = re.compile(
    r"\S: \[[-\d]|^Dataset$|\S=='[^'\n]*+'\w|\S==\S{0,200}+ (?:AND|OR) |^-?\d++\.\d++[:,]?\s++[^\s<>=]", re.M
)

_SIZES = ("positivessg", "sizesg", "positivesdataset", "sizedataset")

Fields = dict[str, str]
Found = Iterator[tuple[int | None, Node, Fields]]  # each subgroup's line, conditions and statistics


class _Subgroup(Infix):
    SIGNS = re.compile(r"(?P<_AND>(?:AND|and)\b)|(?P<_OR>(?:OR|or)\b)|(?P<_OPEN>\()|(?P<_CLOSE>\))")
    NAME_END = re.compile(r"==|>=|<|:\s\[|\.isnull\(\)|\sis None|\s= anything")
    VALUE_END = re.compile(r"[\s),\]]")
    _QUOTE_END = re.compile(r"'(?=[\s),\]]|$)")

    def condition(self) -> Node:
        if self.take(r"(?:Dataset|True)(?=\s\s|\s\d|\s*+(?:$|[),\]]))"):
            return TRUE
        if not self.at_column() and self.take(r"(?:NOT|not)\s++"):
            inner = self._selector()
            # pysubgroup's NOT also takes in the rows on which the selector cannot be tested.
            complete = all(known(name, self.scope).all() for name in columns_of(inner))
            return negation(inner) if complete or isinstance(inner, Missing) else NotTrue(inner)
        return self._selector()

    def _selector(self) -> Node:
        column = self.column()
        if self.take(r"\.isnull\(\)|\sis None|==nan\b"):
            return Missing(column)
        if self.take(r"\s= anything"):
            return Not(Missing(column))
        if ends := self.take(rf":\s\[({NUMBER}):({NUMBER})\["):
            return all_of(
                conditions.compare(self.scope, column, *bound) for bound in ((">=", ends[1]), ("<", ends[2]))
            )
        if sign := self.take(r"(>=|<)\s*+"):
            return conditions.compare(self.scope, column, sign[1], self.expect(NUMBER, "a number")[0])
        quotes = self.expect(r"==\s*+('b'|')?", "a comparison")[1] or ""
        value = self.value(column, self._QUOTE_END if quotes else None)
        if quotes == "'b'":  # bytes, as SciPy reads them from ARFF
            value = value.removesuffix("'")
        self.expect("'" * bool(quotes), "a closing quote")
        return conditions.compare(self.scope, column, "==", value, bare=not quotes)


def is_marked(text: str) -> bool:
    """Whether the text has a header or a layout that only pysubgroup's output has."""
    return bool(_header(text) or any(form.search(text) for form in (_PRINTED, JSON, _LISTED, _SCORED_LINES)))


def _header(text: str) -> Header | None:
    return find_header(text, "subgroup|description", "quality|sizesg")


def read(file: RuleFile) -> None:
    """Add a rule for each subgroup, in whichever of its layouts the file is."""
    file.rounds = True
    text = file.text
    if JSON.match(text):
        found = _from_json(file)
    elif _LISTED.match(text):
        found = _from_list(file)
    elif header := _header(text):
        found = _from_cells(records(text, header), file)
    elif heading := _PRINTED.search(text):
        found = _from_frame(heading, file)
    else:
        found = _from_lines(file)
    for number, node, named in found:
        cells = {key(name): cell for name, cell in named.items()}
        label = cells.get("target", "").partition("==")[2].strip().removeprefix("'").removesuffix("'")
        rule = ParsedRule(
            (node,), label=label or None, quality=_quality(cells), count=count(cells.get("sizesg"))
        )
        file.add(rule, number)
        file.n_rows = count(cells.get("sizedataset"))


def _quality(cells: Fields) -> float | None:
    """χ², as for mined subgroups, where the file has the counts for it."""
    sizes = [size for name in _SIZES if (size := count(cells.get(name))) is not None]
    return float(chi_squared(*sizes)) if len(sizes) == len(_SIZES) else share(cells.get("quality"))


def _from_cells(rows: Iterator[tuple[int | None, Fields]], file: RuleFile) -> Found:
    for number, cells in rows:
        with file.at_line(number):
            if not (text := cells.get("subgroup", cells.get("description"))):
                raise InputError("Its subgroup is empty.")
            node = _Subgroup(text, file).read()
        yield number, node, cells


def _from_json(file: RuleFile) -> Found:
    items = parsed_json(file.text)
    if not all(isinstance(item, dict) and isinstance(item.get("subgroup"), str) for item in items):
        raise InputError("Each subgroup in the JSON must be text: save frame.astype({'subgroup': str}).")
    return _from_cells(((None, {name: str(cell) for name, cell in item.items()}) for item in items), file)


def _from_frame(heading: re.Match[str], file: RuleFile) -> Found:
    """A printed data frame, whose later columns may be left out or wrapped into further blocks."""
    names = heading[0].split()
    first_line = file.text.count("\n", 0, heading.start()) + 2
    for number, line in enumerate(file.text[heading.end() :].split("\n")[1:], first_line):
        if not line.strip():
            break
        with file.at_line(number):
            start = re.match(rf"\s*+(?:\d++\s++(?=[-\d]))?({NUMBER})\s++", line)
            if names[1] == "..." or start is None or re.search(r"\S\.\.\.(?:\s|$)", line):
                raise InputError(
                    f"pandas has left out part of {quoted(line.strip())}. "
                    "Save the frame with to_csv() or to_string()."
                )
            reader = _Subgroup(line, file, start.end())
            node, rest = reader.read(whole=False), line[reader.at :].split()
            after = [name for name in names[2:] if name != "\\"]
            numbers = [name for name in after if name != "target"]
            split = len(rest) - len(numbers)
            if split < 0 or (split > 0) != ("target" in after):
                raise InputError(f"{quoted(' '.join(rest))} does not match the columns of the header.")
        cells = dict(zip(numbers, rest[split:], strict=True), quality=start[1], target=" ".join(rest[:split]))
        yield number, node, cells


def _from_list(file: RuleFile) -> Found:
    """What `to_descriptions()` and `to_table()` print: `[(0.13, (a>=1 and b<2)), …]`."""
    text = file.text
    header = re.match(r"\s*+\[\s*+\[([^\]]*+)\]", text)
    names = re.findall(r"'(\w++)'", header[1])[2:] if header else []
    item = _ITEM.search(text)
    while item:
        with file.at_line(None):
            reader = _Subgroup(text, file, item.end())
            node = reader.read(whole=False)
            reader.expect(r"(?=[,)\]])", "the end of the subgroup")
        quality, item = item[1], _ITEM.search(text, reader.at)
        rest = text[reader.at : item.start() if item else None]
        yield None, node, _statistics(rest, names) | {"quality": quality}


def _statistics(text: str, names: list[str]) -> Fields:
    plain = re.sub(r"np\.\w++\(|[()\[\]]", "", text)
    cells = dict(zip(names, (cell.strip() for cell in plain.split(",")[1:]), strict=False))
    return cells | dict(re.findall(r"(size_sg)=(\d++)", plain))


def _from_lines(file: RuleFile) -> Found:
    """One subgroup a line, perhaps after its quality."""
    for number, line in file.lines():
        scored = _SCORED.match(line)
        if scored and _Subgroup(line, file).at_column():
            scored = None
        with file.at_line(number):
            node = _Subgroup(line, file, scored.end() if scored else 0).read()
        yield number, node, {"quality": scored[1]} if scored else {}
