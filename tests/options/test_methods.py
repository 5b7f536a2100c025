import ast
import re
from pathlib import Path

import pytest

from rulenmf.options.methods import METHODS

ROOT = Path(__file__).parents[2]
PACKAGES = ("solver", "store", "worker", "api", "client", "cli")


def names_a_method(node):
    return any(isinstance(part, ast.Constant) and part.value in METHODS for part in ast.walk(node))


def comparisons(source):
    """The lines that test something called `method` against a method's name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare | ast.Match):
            subject = ast.unparse(node.subject if isinstance(node, ast.Match) else node)
            if "method" in subject.lower() and names_a_method(node):
                yield node.lineno


@pytest.mark.parametrize(
    "source",
    ["o.method == 'dir'", "r['method'] not in ('ind', 'comb')", "match method:\n case 'exact': pass"],
)
def test_a_comparison_is_noticed(source):
    assert list(comparisons(source)) == [1]


def test_nothing_outside_the_table_compares_a_methods_name():
    in_markup = re.compile(rf"""method\w*\)? *([=!]==?|in) *[(\[]?["']({"|".join(METHODS)})["']""")
    found = []
    for package in PACKAGES:
        for path in (ROOT / package).rglob("*"):
            if path.suffix == ".py":
                found += [f"{path}:{line}" for line in comparisons(path.read_text())]
            elif path.suffix in (".html", ".js"):
                found += [f"{path}: {match[0]}" for match in in_markup.finditer(path.read_text())]
    assert found == []


def test_only_the_table_and_the_entry_point_ask_whether_the_method_is_auto():
    sources = (ROOT / "solver").rglob("*.py")
    asking = {path.relative_to(ROOT).parts[2] for path in sources if ".discovers" in path.read_text()}
    assert asking <= {"options", "pipeline", "selection"}


def test_nothing_compares_a_losss_name():
    compares = re.compile(r"""loss\w* *([=!]=|in) *[(\[]?["'](poisson|squared)["']""")
    sources = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    assert [path for path in sources if compares.search(path.read_text())] == []
