"""Python 3.11.2, which Debian 12 ships, gets possessive repeats of a group wrong, and does so silently.

There `re.match(r"(?:(?!#).)++", "ab#c")` gives `ab#`. Possessive repeats of one character are sound. Atomic
groups came in with the same code, and are kept out too.
"""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ["solver", "store", "migrations", "worker", "api", "client", "cli", "benchmarks", "examples"]
UNSOUND = re.compile(r"\)(?:[*+?]|\{[\d,]*\})\+|\(\?>")


def unsound_lines(source):
    """Where a string holds such a pattern. What an f-string puts in may be a group, so it counts as one."""
    lines = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.JoinedStr):
            text = "".join(part.value if isinstance(part, ast.Constant) else ")" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str | bytes):
            text = node.value if isinstance(node.value, str) else node.value.decode("latin-1")
        else:
            continue
        if UNSOUND.search(re.sub(r"\\.", "x", text)):
            lines.add(node.lineno)
    return sorted(lines)


def test_no_source_file_has_a_possessive_group_or_an_atomic_one():
    paths = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    assert len(paths) > 100
    found = [
        f"{path.relative_to(ROOT)}:{line}" for path in paths for line in unsound_lines(path.read_bytes())
    ]
    assert found == []


@pytest.mark.parametrize(
    "literal", ['r"(?:ab)++"', 'rb"(a|b)*+"', 'r"(?:a.)?+"', 'r"(ab){1,3}+"', 'r"(?>ab)"', 'rf"{WORD}++"']
)
def test_each_unsound_form_is_seen(literal):
    assert unsound_lines(f"x = 1\ny = {literal}") == [2]


@pytest.mark.parametrize("literal", [r'r"\s*+"', 'r"[()]++"', r'r"\)++"', r'r"(?:\d++,)*"', r'r"\d{1,3}+"'])
def test_sound_forms_pass(literal):
    assert unsound_lines(f"y = {literal}") == []
