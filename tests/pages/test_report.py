import re
import subprocess
import sys
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.results.model import RowSample
from rulenmf.tables import as_table, read_path
from rulenmf_api.report import figures, render_report, wording
from rulenmf_api.report.overlap import overlap_of
from tests.harness import EXAMPLES
from tests.pages.reading import Html

RULES = ["proline > 755", "color_intensity <= 3.8", "flavanoids < 1.4 and color_intensity > 3.8"]


def analysed(table, **task):
    return analyse(build_problem(Task(**task), table))


@pytest.fixture(scope="module")
def wine():
    return analysed(read_path(EXAMPLES / "wine.csv"), k=3, rules=RULES)


def words_in_figures(page):
    drawings = [ElementTree.fromstring(b64decode(img["src"].partition(",")[2])) for img in page.find("img")]
    return [text.text for drawing in drawings for text in drawing.iterfind(".//{*}text")]


def test_each_factor_comes_in_words_before_any_figure(wine):
    source = render_report(wine, "Wine")
    cards = re.findall("<article.*?</article>", source[: source.index("<img")], re.DOTALL)
    members, target = wine.arrays["membership"], wine.arrays["target"]
    assert len(cards) == 3
    for at, (card, factor) in enumerate(zip(cards, wine.result.factors, strict=True)):
        text, inside, described = Html(card).text, members[:, at], target[:, at]
        assert factor.description in text
        assert f"Size {inside.sum()} " in text
        assert f"Correspondence {(inside & described).sum() / (inside | described).sum():.2f} " in text
        assert f"Evidence {factor.evidence:.2f} " in text
        assert wine.columns[wine.arrays["G"][:, at].argmax()] in text
        assert ", ".join(map(str, np.flatnonzero(inside & ~described)[:20])) in text
    assert wine.result.warnings
    assert all(warning in Html(source).text for warning in wine.result.warnings)


def test_the_file_needs_no_other_and_threads_draw_the_same_one(wine):
    with ThreadPoolExecutor(3) as threads:
        (source,) = set(threads.map(render_report, [wine] * 3, ["Wine"] * 3))
    page = Html(source)
    addresses = [tag[name] for tag in page.tags for name in ("src", "href") if name in tag]
    assert len(page.find("img")) == 3
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert not page.find("script")


@pytest.mark.filterwarnings("error")
def test_odd_names_stay_text():
    names = ["<b>x</b>", "$x$", r"$\frac{$", "遺伝子", "ген", "a\x01b", "n" * 5000]
    frame = pd.DataFrame(np.random.default_rng(0).random((30, len(names))), columns=names)
    frame.index = [f"<b>{at}" for at in range(30)]
    rule = {"name": "<b>rule", "expression": "`<b>x</b>` > 0.5", "label": "<b>label"}
    page = Html(render_report(analysed(as_table(frame), k=1, rules=[rule]), "<b>title"))
    assert all(text in page.text for text in (*names[:5], "<b>title", "<b>rule", "<b>label"))
    assert {*names[:5], "a b"} <= set(words_in_figures(page))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "task"),
    [
        ([[1, 2], [3, 4], [0, 0]], {"k": 1, "solver": "plain"}),
        ([[1]], {"k": 3, "solver": "plain"}),
        ([[1, 2], [3, None]], {"k": 1, "rules": [{"rows": [0, 1]}]}),
        ([[1, 0], [0, 1], [1, 1]], {"k": 3, "target": [0, 1, -1], "solver": "exact"}),
    ],
)
def test_undefined_measures_are_not_shown_as_numbers(values, task):
    page = Html(render_report(analysed(as_table(values), **task), "Small"))
    assert not re.search(r"\b(None|nan|inf)\b", page.text)
    assert len(page.find("article")) == task["k"]
    assert ("Correspondence" in page.text) == (task.get("solver") != "plain")


def test_the_verdict_on_evidence_agrees_with_the_results_warning():
    X = np.random.default_rng(0).random((80, 4))
    rules = ["x0 > 0.5", {"rows": list(range(0, 80, 2))}]
    result = analysed(as_table(X), k=2, rules=rules).result
    (weak,) = [factor.index for factor in result.factors if wording.verdict(factor).name == "bad"]
    assert any(f"chance for factor {weak}:" in warning for warning in result.warnings)


def test_a_large_result_makes_a_small_file(wine):
    rng, columns = np.random.default_rng(0), [f"g{at}" for at in range(20_000)]
    G = rng.random((len(columns), 3))
    large = replace(wine, arrays={"F": rng.random((100_000, 3)), "G": G}, columns=columns)
    source = render_report(large, "Large")
    assert len(source) < 200_000
    assert {columns[at] for at in G.argmax(axis=0)} <= set(words_in_figures(Html(source)))


def test_rows_are_grouped_by_their_strongest_factor():
    bands, sizes = figures.row_bands(np.array([[1.0, 4], [0, 0], [6, 3], [0, 5]]))
    assert bands.tolist() == [[1, 0.5], [0, 1], [0.25, 1], [0, 0]]
    assert sizes.tolist() == [1, 2, 1]


def test_the_map_of_G_does_not_depend_on_how_scale_is_shared(wine):
    F, G, scales = wine.arrays["F"], wine.arrays["G"], np.array([1e-3, 1, 50])
    first, second = figures.attributes_to_show(F, G), figures.attributes_to_show(F * scales, G / scales)
    np.testing.assert_allclose(first.levels, second.levels)


@pytest.mark.parametrize(
    ("size", "described", "both"),
    [(80, 50, 30), (50, 50, 50), (50, 50, 49), (20, 90, 20), (9, 7, 0), (0, 5, 0)],
)
def test_the_circles_areas_are_the_counts(wine, size, described, both):
    rest = RowSample(count=size - both, rows=[], ids=None)
    counts = {"size": size, "described": described, "undescribed_members": rest}
    overlap = overlap_of(wine.result.factors[0].model_copy(update=counts))
    x, y = np.mgrid[-2:2:0.005, -1:1:0.005]
    a, b = (np.hypot(x - circle.x, y) < circle.radius for circle in (overlap.members, overlap.described))
    rows_per_point = max(size, described) * 0.005**2 / np.pi
    areas = [shape.sum() * rows_per_point for shape in (a, b, a & b)]
    assert areas == pytest.approx([size, described, both], abs=0.1)


def test_a_description_breaks_only_at_its_outermost_ors():
    parts = ["(a > 1 or b < 2) and c", "`this or (that` > 0", r'd == "x\" or y"']
    assert wording.alternatives(" or ".join(parts)) == parts


def test_shares_are_never_rounded_to_none_or_all():
    shares = [0, 1e-7, 0.004, 0.5, 0.999, 1, None]
    assert list(map(wording.percent, shares)) == ["0%", "<0.01%", "0.4%", "50%", ">99%", "100%", "–"]


def test_importing_it_loads_no_server_and_no_plotting():
    heavy = {"fastapi", "sqlalchemy", "matplotlib", "numba"}
    check = f"import sys, rulenmf_api.report; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", check], check=True)
