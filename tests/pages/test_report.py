import re
import subprocess
import sys
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.results import plain_words
from rulenmf.results.model import Choice, KScore, RowSample, VariableSample
from rulenmf.tables import as_table, read_path
from rulenmf_api.report import figures, render_report, share_plots, study_figures, wording
from rulenmf_api.report.overlap import overlap_of
from tests.harness import EXAMPLES
from tests.pages.reading import Html

RULES = ["proline > 755", "color_intensity <= 3.8", "flavanoids < 1.4 and color_intensity > 3.8"]


def analysed(table, **task):
    return analyse(build_problem(Task(**task), table))


@pytest.fixture(scope="module")
def wine():
    return analysed(read_path(EXAMPLES / "wine.csv"), k=3, rules=RULES)


def changed(analysis, factors=(), **fields):
    """With other values in its result, and in each of its factors."""
    if factors:
        pairs = zip(analysis.result.factors, factors, strict=True)
        fields["factors"] = [factor.model_copy(update=values) for factor, values in pairs]
    return replace(analysis, result=analysis.result.model_copy(update=fields))


def words_in_figures(page):
    drawings = [ElementTree.fromstring(b64decode(img["src"].partition(",")[2])) for img in page.find("img")]
    return [text.text for drawing in drawings for text in drawing.iterfind(".//{*}text")]


def test_each_factor_comes_in_words(wine):
    source = render_report(wine, "Wine")
    cards = re.findall("<article.*?</article>", source, re.DOTALL)
    members, target = wine.arrays["membership"], wine.arrays["target"]
    assert len(cards) == 3
    for at, (card, factor) in enumerate(zip(cards, wine.result.factors, strict=True)):
        text, inside, described = Html(card).text, members[:, at], target[:, at]
        assert factor.description in text
        assert f"Size {inside.sum()} " in text
        assert f"Correspondence {(inside & described).sum() / (inside | described).sum():.2f} " in text
        assert f"Evidence {factor.evidence:.2f} " in text
        assert text.index(factor.markers[0].name) < text.index("Heaviest columns")
        assert ", ".join(map(str, np.flatnonzero(inside & ~described)[:20])) in text
    assert wine.result.warnings
    assert all(warning.replace("`", "") in Html(source).text for warning in wine.result.warnings)


def test_what_was_done_to_the_values_is_told(wine):
    table = as_table(pd.DataFrame({"<b>": [-1, 2, 3], "c": [1, 5, 2]}))
    shifted = analysed(table, k=1, solver="plain", matrix={"negatives": "shift", "scale": "max"})
    told = "shifted to start at 0: '<b>'. The columns were brought to one scale."
    assert told in Html(render_report(shifted, "Shifted")).text
    assert "Rules read the original values" not in render_report(wine, "Wine")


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
    page = Html(render_report(analysed(as_table(frame), k=2, rules=[rule, {"rows": [0, 1]}]), "<b>title"))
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


def test_the_words_on_evidence_agree_with_the_results_warning():
    X = np.random.default_rng(0).random((80, 4))
    rules = ["x0 > 0.5", {"rows": list(range(0, 80, 2))}]
    result = analysed(as_table(X), k=2, rules=rules).result
    untested = [factor.model_copy(update={"verdict": "untested"}) for factor in result.factors]
    (weak,) = [factor.index for factor in untested if wording.evidence_in_words(factor).name == "bad"]
    assert any(f"chance for factor {weak}:" in warning for warning in result.warnings)


def test_it_opens_with_what_was_found_and_how_far_to_trust_it(wine):
    factors = [
        {"verdict": "supported", "described_by": "covariates", "p_value": 1e-30, "stability": 0.99},
        {"verdict": "unsupported", "described_by": "matrix", "p_value": 0.4, "stability": 0.5},
        {"verdict": "untested", "described_by": "none", "p_value": None, "stability": 0.9},
    ]
    curve = [KScore(k=k, score=score) for k, score in enumerate([9, 5, 2, 2.1], start=1)]
    choices = [Choice(option="loss", value="poisson", reason="The values are counts.")]
    source = render_report(changed(wine, factors, k_curve=curve, choices=choices), "Wine")
    opening, page = Html(source[: source.index("<img")]).text, Html(source)
    for words in (
        "Found 3 factors in 178 rows and 13 columns.",
        "The rule of factor 0 passed",
        "The rule of factor 1 failed",
        "There is no rule for factor 2.",
        "factor 1 can come out differently",
        "A single column makes up most of",  # proline, since the columns were not scaled
        *(factor.markers[0].name for factor in wine.result.factors),
    ):
        assert words in opening
    assert wine.result.factors[2].description not in opening
    assert "loss: poisson The values are counts." in page.text
    assert "k = 3" in words_in_figures(page)


def test_one_factor_is_no_structure_only_if_more_were_tried():
    given = analysed(as_table(np.random.default_rng(0).random((30, 4))), k=1, solver="plain")
    chosen = changed(given, k_curve=[KScore(k=1, score=1), KScore(k=2, score=2)])
    assert "Fitted 1 factor to 30 rows" in Html(render_report(given, "Noise")).text
    assert "No structure found in 30 rows" in Html(render_report(chosen, "Noise")).text


def test_a_mixture_is_shown_by_its_shares_and_not_by_members():
    counts, sheet = (read_path(EXAMPLES / "airway" / f"{name}.csv") for name in ("counts", "samples"))
    analysis = analyse(build_problem(Task(), counts, [sheet]))
    source = render_report(analysis, "Airway")
    assert "Found 4 factors in 240 rows" in source
    assert "Correspondence" not in source
    assert "The rule of factor 0 only marks the rows where other factors are low." in source
    (at,) = [each.index for each in analysis.result.factors if each.description == 'smoker == "yes"']
    card = Html(re.findall("<article.*?</article>", source, re.DOTALL)[at])
    smokers = sheet.column("smoker")[[sheet.row_ids.index(each) for each in analysis.row_ids]] == "yes"
    assert f"makes up {analysis.arrays['shares'][smokers, at].mean():.0%} of a row that meets" in card.text
    assert "CYP1A1" in card.text[: card.text.index("smoker")]
    assert card.find("svg", **{"aria-label": f"The share of factor {at} against smoker"})


def test_rules_are_shown_with_symbols():
    symbols = {"ENSG1": "CD3E", "a b": "CD4"}
    rule = 'share(ENSG1) > 2% and `a b` < 1 and ENSG10 == "ENSG1"'
    assert plain_words.with_symbols(rule, symbols) == 'share(CD3E) > 2% and CD4 < 1 and ENSG10 == "ENSG1"'


def dots(path):
    return np.array(re.findall(r"M(\S+) (\S+?)h0", path), dtype=float)


def test_a_share_is_plotted_against_its_rules_variables(wine):
    table, rows = pd.read_csv(EXAMPLES / "wine.csv"), list(range(0, 178, 2))
    sample = VariableSample(rows=rows, values={"proline": table.proline[rows].astype(float).tolist()})
    factors = [
        {"variables": ["proline", "not sampled"] * (each.description == RULES[0])}
        for each in wine.result.factors
    ]
    page = Html(render_report(changed(wine, factors, variable_sample=sample), "Wine"))
    (inside,), (outside,) = (page.find("path", **{"class": f"dots {side}"}) for side in ("inside", "outside"))
    inside, outside = dots(inside["d"]), dots(outside["d"])
    assert inside[:, 0].min() >= outside[:, 0].max()
    assert np.median(inside[:, 1]) < np.median(outside[:, 1])  # y runs downwards


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "ticks"),
    [
        ([0.0, 10.0, None], ["missing", "0", "10"]),
        ([5.0, 5.0, 5.0], ["5"]),
        (["b", "a", None], ["a", "b", "(missing)"]),
        ([None] * 3, ["(missing)"]),
        ([f"c{at:02}" for at in range(20)], [*(f"c{at:02}" for at in (*range(6), 19)), "(13 others)"]),
    ],
)
def test_each_dot_stands_at_its_value_and_share(values, ticks):
    shares, last = np.linspace(0, 1, len(values)), np.arange(len(values)) == len(values) - 1
    plot = share_plots.share_plot("v", values, shares, last)
    assert [tick.text for tick in plot.x_ticks] == ticks
    ((x, y),) = dots(plot.inside)
    nearest = min(plot.x_ticks, key=lambda tick: abs(tick.at - x))
    assert nearest.text.strip("()") == str(values[-1] or "missing").removesuffix(".0")
    assert (y, "100%") == plot.y_ticks[-1]


def test_a_large_result_makes_a_small_file(wine):
    rng, columns = np.random.default_rng(0), [f"g{at}" for at in range(20_000)]
    G = rng.random((len(columns), 3))
    G[7], G[[11, 12, 13]] = 1000, 50 * np.eye(3)
    old = changed(wine, [{"markers": []}] * 3)  # as release 0.1.0 stored it, with no shares either
    arrays = {"F": rng.random((100_000, 3)), "G": G, "target": np.zeros((100_000, 3), bool)}
    source = render_report(replace(old, arrays=arrays, columns=columns), "Large")
    assert len(source) < 200_000
    assert {"g7", "g11", "g12", "g13"} & set(words_in_figures(Html(source))) == {"g11", "g12", "g13"}


def test_rows_are_grouped_by_their_largest_share():
    bands, sizes = figures.row_bands(np.array([[0.2, 0.8], [0, 0], [0.6, 0.4], [0, 1]]))
    assert bands.tolist() == [[0.6, 0.4], [0, 1], [0.2, 0.8], [0, 0]]
    assert sizes.tolist() == [1, 2, 1]


def test_the_map_of_G_shows_differences_and_not_sizes(wine):
    G, F = np.ones((30, 3)), np.ones((10, 3))
    G[[0, 1, 2], [0, 1, 2]] = 8
    for F_scale, G_scale in (
        ([1, 1, 1], [1, 1, 1]),
        ([1, 1, 1], [1, 1.5, 1]),
        ([1e-3, 1, 50], [1e3, 1, 0.02]),
    ):
        shown = figures.columns_to_show(F * F_scale, G * G_scale, wine.result.factors, [])
        contrasts = shown.contrasts[np.argsort(shown.positions)]
        np.testing.assert_allclose(contrasts[:3], 3 * np.eye(3) - 1, atol=0.1)
        np.testing.assert_allclose(contrasts[3:], 0, atol=0.1)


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
    assert list(map(plain_words.percent, shares)) == ["0%", "<0.01%", "0.4%", "50%", ">99%", "100%", "–"]


def test_a_studys_figure_has_a_look_for_any_number_of_methods(monkeypatch):
    methods = [f"method {at}" for at in range(12)]
    monkeypatch.setattr(study_figures, "METHODS", methods)
    error = SimpleNamespace(mean=1.0, sd=None)
    rows = [
        SimpleNamespace(method=name, representation_error=error, description_error=error) for name in methods
    ]
    image = study_figures.trade_off(SimpleNamespace(rows=rows, front=[]))
    assert set(methods) <= set(words_in_figures(Html(f'<img src="{image.source}">')))


def test_importing_it_loads_no_server_and_no_plotting():
    heavy = {"fastapi", "sqlalchemy", "matplotlib", "numba"}
    check = f"import sys, rulenmf_api.report; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", check], check=True)
