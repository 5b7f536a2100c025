"""What a report draws, read from the SVG and CSV files that its links save."""

import re
from base64 import b64decode
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

from rulenmf.results.model import RowSample
from rulenmf.tables import as_table, read_path
from rulenmf.tables.embeddings import embedding_axes
from rulenmf_api.report import covariates, profiles, render_report, report_context, share_plots, study_figures
from rulenmf_api.report.columns import columns_to_show
from rulenmf_api.report.mixtures import row_bands
from rulenmf_api.report.overlap import overlap_of
from rulenmf_api.report.view import Series
from tests.harness import EXAMPLES
from tests.pages.reading import Html
from tests.pages.reports import (
    CLASSES,
    MUTATION_TYPES,
    RULES,
    airway,
    analysed,
    changed,
    dots,
    drawing,
    files,
    numbers,
    tumour_counts,
    tumours,
    wine,
    words,
)


def test_every_figure_can_be_saved_with_its_numbers():
    source = render_report(airway(), "Airway")
    saved = files(source)
    names = {name.removesuffix(".svg") for name in saved if name.endswith(".svg")}
    assert len(names) == len(Html(source).find("figure")) == len(saved) / 2
    assert all(words(drawing(source, name)) and len(numbers(source, name)) for name in names)


def test_saved_numbers_hold_no_formula():
    source = render_report(replace(tumours(), row_ids=[f"=A{at}" for at in range(30)]), "Formulas")
    assert numbers(source, "mixtures")["row"].str.startswith("'=").all()


def test_each_bar_of_the_mixtures_bears_its_rows_name_and_shares():
    source = render_report(tumours(), "Tumours")
    shares, figure = pd.DataFrame(tumours().arrays["shares"], tumours().row_ids), drawing(source, "mixtures")
    names = [word for word in words(figure) if word.startswith("TUM")]
    assert sorted(names) == tumours().row_ids
    heights = np.zeros((30, 3))
    for factor, path in enumerate(figure.iterfind(".//{*}path[@transform]")):
        for bar, bottom, top in re.findall(r"M(\d+)\.5 ([\d.]+)V([\d.]+)", path.get("d")):
            heights[int(bar), factor] = float(bottom) - float(top)
    np.testing.assert_allclose(heights / heights.sum(axis=1, keepdims=True), shares.loc[names], atol=0.002)
    np.testing.assert_allclose(numbers(source, "mixtures").set_index("row"), shares.loc[names], atol=1e-5)


def test_rows_are_grouped_by_their_largest_share():
    bands, sizes, order = row_bands(np.array([[0.2, 0.8], [0, 0], [0.6, 0.4], [0, 1]]))
    assert bands.tolist() == [[0.6, 0.4], [0, 1], [0.2, 0.8], [0, 0]]
    assert (sizes.tolist(), order.tolist()) == ([1, 2, 1], [2, 3, 0, 1])


def test_mutation_types_are_drawn_in_the_catalogues_order_and_six_colours():
    source = render_report(tumours(), "Tumours")
    weights = pd.Series(tumours().arrays["G"][:, 1], tumours().columns)[MUTATION_TYPES]
    saved, figure = numbers(source, "factor-1-profile"), drawing(source, "factor-1-profile")
    assert list(saved["column"]) == MUTATION_TYPES != tumours().columns
    np.testing.assert_allclose(saved["weight"], weights / weights.sum(), rtol=1e-4, atol=1e-9)
    assert [word for word in words(figure) if ">" in word] == CLASSES
    rects = list(figure.iterfind(".//{*}rect"))
    colours = dict(zip(CLASSES, (rect.get("fill") for rect in rects[:6]), strict=True))
    bars = {rect[0].text.partition(":")[0]: rect for rect in rects[6:]}
    assert len(set(colours.values())) == 6
    assert all(bar.get("fill") == colours[name[2:5]] for name, bar in bars.items())
    heights = pd.Series({name: float(bar.get("height")) for name, bar in bars.items()})
    np.testing.assert_allclose(heights / heights.max(), weights[list(bars)] / weights.max(), atol=0.001)


@pytest.mark.parametrize(
    ("form", "count", "smooth", "kind"),
    [
        ("band{}", 150, True, "spectrum"),
        ("{} nm", 150, False, "spectrum"),
        ("{}.25", 150, False, "spectrum"),
        ("gene{}", 150, False, None),
        ("{}", 150, False, None),  # Entrez ids
        ("gene{}", 40, False, "bars"),
    ],
)
def test_a_profile_is_drawn_where_the_columns_order_means_something(form, count, smooth, kind):
    weights = np.random.default_rng(0).random((count, 2))
    layout = profiles.layout_of(
        [form.format(at) for at in range(count)], weights.cumsum(axis=0) if smooth else weights
    )
    assert (layout and layout.kind) == kind


def test_a_long_spectrum_keeps_its_peaks_in_the_tables_own_units():
    X = np.outer(np.arange(1, 7), np.ones(5000))
    X[:, 1234] *= 50
    table = as_table(pd.DataFrame(X, columns=[f"mz{100 + at / 4}" for at in range(5000)]))
    source = render_report(analysed(table, k=1, solver="plain", matrix={"scale": "max"}), "Peak")
    saved = numbers(source, "factor-0-profile").set_index("column")["weight"]
    assert len(saved) < 2000
    assert (saved.idxmax(), saved.max()) == ("mz408.5", pytest.approx(50 / 5049, rel=1e-3))


def test_a_share_is_plotted_against_its_rules_variables():
    (at,) = [each.index for each in wine().result.factors if each.description == RULES[0]]
    figure = drawing(render_report(wine(), "Wine"), f"factor-{at}-by-proline")
    inside, outside = dots(figure), dots(figure, "dots outside")
    assert inside[:, 0].min() >= outside[:, 0].max()
    assert np.median(inside[:, 1]) < np.median(outside[:, 1])  # y runs downwards


def test_a_rule_in_percent_has_an_axis_in_percent():
    analysis = analysed(as_table(tumour_counts()), k=1, rules=["share(`A[C>T]G`) > 1%"])
    figure = drawing(render_report(analysis, "Percent"), "factor-0-by-share-A-C-T-G")
    ticks = {
        text.text: float(text.get("x"))
        for text in figure.iterfind(".//{*}text[@text-anchor='middle'][@x]")
        if "share" not in text.text
    }
    assert all(text.endswith("%") for text in ticks)
    boundary = np.interp(1, [float(text[:-1]) for text in ticks], list(ticks.values()))
    assert dots(figure, "dots outside")[:, 0].max() - 1 <= boundary <= dots(figure)[:, 0].min() + 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "ticks"),
    [
        ([0.0, 10.0, None], ["missing", "0", "10"]),
        ([5.0, 5.0, 5.0], ["5"]),
        (["b", "a", None], ["a", "b", "(missing)"]),
        (["10", "1", "2"], ["1", "2", "10"]),
        ([None] * 3, ["(missing)"]),
        ([f"c{at:02}" for at in range(20)], [*(f"c{at:02}" for at in (*range(6), 19)), "(13 others)"]),
    ],
)
def test_each_dot_stands_at_its_value_and_share(values, ticks):
    shares, rows = np.linspace(0, 1, len(values)), np.arange(len(values))
    layout = share_plots.layout_of("v", values, first=rows == rows[-1])
    panel = share_plots.share_panel(
        layout, Series(0, "Factor 0", "red"), shares, rows, meets=rows == rows[-1]
    )
    assert [tick.text for tick in layout.ticks] == ticks
    ((x, y),) = dots(ElementTree.fromstring(panel.markup()))
    nearest = min(layout.ticks, key=lambda tick: abs(tick.at - x))
    assert nearest.text.strip("()") == str(values[-1] or "missing").removesuffix(".0")
    assert y == 0


def test_dates_lie_along_an_axis_of_time():
    dates = ["2021-01-01", None, *(f"2020-01-{day:02}" for day in range(1, 11))]
    layout = share_plots.layout_of("visit", dates)
    first, second, last = layout.x[[2, 3, 0]]
    assert (last - first) / (second - first) == pytest.approx(366)
    assert layout.names[0].startswith("2020-01-01 to")


@pytest.mark.parametrize(
    ("columns", "classes"),
    [
        ([name.translate(str.maketrans("[>]", "...")) for name in MUTATION_TYPES[::-1]], CLASSES),
        (
            [f"1:{kind}:{base}:{at}" for kind in ("Ins", "Del") for base in "CT" for at in range(6)],
            ["Del C", "Del T", "Ins C", "Ins T"],
        ),
    ],
)
def test_mutation_types_are_known_in_other_spellings(columns, classes):
    layout = profiles.layout_of(columns, np.ones((len(columns), 1)))
    assert list(dict.fromkeys(layout.classes)) == classes


def test_shares_are_shown_by_covariates_that_no_rule_reads():
    source = render_report(airway(), "Airway")
    sheet = pd.read_csv(EXAMPLES / "airway" / "samples.csv", index_col=0).loc[airway().row_ids]
    shares = pd.DataFrame(airway().arrays["shares"], sheet.index)
    means = numbers(source, "mean-shares-by-clinic").set_index("clinic")
    np.testing.assert_allclose(means.drop(columns="rows"), shares.groupby(sheet.clinic).mean(), rtol=1e-4)
    by_age = numbers(source, "shares-by-age").set_index("row")
    np.testing.assert_allclose(by_age, pd.concat([sheet.age, shares], axis=1), rtol=1e-4)


def test_the_grid_colours_the_clear_associations_by_their_sign():
    source, every = render_report(airway(), "Airway"), airway().result.associations
    cells = list(drawing(source, "associations").iterfind(".//{*}rect"))
    assert len(numbers(source, "associations")) == len(every)
    assert len(cells) == sum(each.q_value <= 0.05 for each in every) > 0
    for cell in cells:
        red, _, blue = bytes.fromhex(cell.get("fill")[1:])
        assert (red > blue) == ("points higher" in cell[0].text)


def test_a_line_joins_the_rows_of_each_pair():
    counts = tumour_counts(12)
    sheet = pd.DataFrame({"donor": np.repeat(list("abcdef"), 2), "drug": ["no", "yes"] * 6}, counts.index)
    source = render_report(analysed(as_table(counts), as_table(sheet), k=2, unit_column="donor"), "Pairs")
    assert len(drawing(source, "shares-by-drug").findall(".//{*}path[@class='pair']")) == 6 * 2


def test_a_wide_sheet_is_stored_and_drawn_within_bounds(monkeypatch):
    monkeypatch.setattr(covariates, "MAX_PANELS", 6)
    counts = tumour_counts(900).iloc[:, ::8]
    sheet = pd.DataFrame(np.random.default_rng(0).choice(["a", "b"], (900, 210)), counts.index).add_prefix(
        "c"
    )
    analysis = analysed(as_table(counts), as_table(sheet), k=2, solver="plain", ignore=["c0"])
    sample = analysis.result.variable_sample
    assert (len(sample.rows), len(sample.values)) == (500, 200)
    assert "c0" not in sample.values
    last = list(sample.values)[-1]
    shown = report_context(analysis, row="", covariate=last)["by_covariate"]
    assert [each.name for each in shown if each.each_factor] == [*list(sample.values)[:3], last]
    assert all(each.means for each in shown[3:-1])


@pytest.mark.parametrize(
    ("columns", "axes"),
    [
        (["age", "tSNE_1", "tSNE_2", "UMAP_1", "UMAP_2", "UMAP_3"], ["UMAP_1", "UMAP_2"]),
        (["umap0", "umap1", "umap2"], ["umap0", "umap1"]),
        (["spatial.x", "spatial.y"], ["spatial.x", "spatial.y"]),
        (["UMAP_1", "PC1", "PC2", "dose1", "dose2"], []),
    ],
)
def test_an_embedding_is_known_by_its_names(columns, axes):
    assert embedding_axes(columns) == axes


def test_shares_are_drawn_on_the_embedding_of_an_h5ad(tmp_path):
    counts = tumour_counts(60)
    place = np.column_stack([counts.filter(like="C>A").sum(axis=1) / counts.sum(axis=1), np.arange(60) / -60])
    anndata.AnnData(counts.astype(float), obsm={"X_pca": -place, "X_umap": place}).write_h5ad(
        tmp_path / "cells.h5ad"
    )
    analysis = analysed(read_path(tmp_path / "cells.h5ad"), k=3)
    assert analysis.columns == list(counts.columns)
    assert not analysis.result.associations  # it was made from X, so it is no covariate
    source = render_report(analysis, "Cells")
    np.testing.assert_allclose(
        numbers(source, "embedding"), np.hstack([place, analysis.arrays["shares"]]), rtol=1e-4
    )
    rising = np.corrcoef(place[:, 0], analysis.arrays["shares"].T)[0, 1:].argmax()
    palest, *_, darkest = (
        np.array(re.findall(r"M(\S+)", path.get("d")), dtype=float)
        for path in drawing(source, "embedding")[rising].iterfind("{*}path")
    )
    assert palest.max() < darkest.min()


def test_a_sheets_umap_is_drawn_on_and_explains_nothing():
    counts = tumour_counts()
    sheet = pd.DataFrame(tumours().arrays["shares"][:, :2], counts.index, ["UMAP_1", "UMAP_2"])
    analysis = analysed(as_table(counts), as_table(sheet), k=3)
    assert not analysis.result.associations
    assert list(numbers(render_report(analysis, "Sheet"), "embedding"))[:2] == ["UMAP_1", "UMAP_2"]


def test_a_large_result_makes_a_small_file():
    rng, columns = np.random.default_rng(0), [f"g{at}" for at in range(20_000)]
    F, G = rng.random((100_000, 3)), rng.random((len(columns), 3))
    F[54_321], G[7], G[[11, 12, 13]] = (0, 1, 0), 1000, 50 * np.eye(3)
    old = changed(wine(), [{"markers": []}] * 3, variable_sample=None)  # as 0.1.0 stored it, with no shares
    old = changed(old, preparation=old.result.preparation.model_copy(update={"columns": columns}))
    arrays, ids = {"F": F, "G": G, "target": np.zeros(F.shape, bool)}, [f"cell{at}" for at in range(len(F))]
    source = render_report(replace(old, arrays=arrays, columns=columns, row_ids=ids), "Large")
    assert len(source) < 200_000
    assert "cell54321" in source
    assert {"g7", "g11", "g12", "g13"} & set(words(drawing(source, "columns"))) == {"g11", "g12", "g13"}


def test_the_map_of_G_shows_differences_and_not_sizes():
    G, F = np.ones((30, 3)), np.ones((10, 3))
    G[[0, 1, 2], [0, 1, 2]] = 8
    for F_scale, G_scale in (
        ([1, 1, 1], [1, 1, 1]),
        ([1, 1, 1], [1, 1.5, 1]),
        ([1e-3, 1, 50], [1e3, 1, 0.02]),
    ):
        shown = columns_to_show(F * F_scale, G * G_scale, wine().result.factors, [])
        contrasts = shown.contrasts[np.argsort(shown.positions)]
        np.testing.assert_allclose(contrasts[:3], 3 * np.eye(3) - 1, atol=0.1)
        np.testing.assert_allclose(contrasts[3:], 0, atol=0.1)


@pytest.mark.parametrize(
    ("size", "described", "both"),
    [(80, 50, 30), (50, 50, 50), (50, 50, 49), (20, 90, 20), (9, 7, 0), (0, 5, 0)],
)
def test_the_circles_areas_are_the_counts(size, described, both):
    rest = RowSample(count=size - both, rows=[], ids=None)
    counts = {"size": size, "described": described, "undescribed_members": rest}
    overlap = overlap_of(wine().result.factors[0].model_copy(update=counts))
    x, y = np.mgrid[-2:2:0.005, -1:1:0.005]
    a, b = (np.hypot(x - circle.x, y) < circle.radius for circle in (overlap.members, overlap.described))
    rows_per_point = max(size, described) * 0.005**2 / np.pi
    areas = [shape.sum() * rows_per_point for shape in (a, b, a & b)]
    assert areas == pytest.approx([size, described, both], abs=0.1)


def test_a_studys_figure_has_a_look_for_any_number_of_methods():
    methods = [f"method {at}" for at in range(12)]
    error = SimpleNamespace(mean=1.0, sd=None)
    rows = [
        SimpleNamespace(name=name, method=name, representation_error=error, description_error=error)
        for name in methods
    ]
    image = study_figures.trade_off(SimpleNamespace(rows=rows, front=[]))
    assert set(methods) <= set(words(ElementTree.fromstring(b64decode(image.source.partition(",")[2]))))


def test_the_embedding_of_an_old_h5ad_is_read_too(reference):
    table = read_path(reference / "data/pbmc.h5ad")
    with h5py.File(reference / "data/pbmc.h5ad") as file:
        np.testing.assert_allclose(table.column("X_umap_2"), file["obsm"]["X_umap"][:, 1])
