"""What a report says. test_report_figures.py has what it draws, and test_report_layout.py how it looks."""

import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.references.knowledge import Knowledge
from rulenmf.results import plain_words
from rulenmf.results.methods import methods
from rulenmf.results.model import Alternative, Batch, Choice, GeneSetHit, KScore, Replication
from rulenmf.tables import as_table, read_path
from rulenmf_api.report import render_report, rows, wording
from rulenmf_api.report.view import View
from tests.harness import EXAMPLES
from tests.pages.reading import Html
from tests.pages.reports import (
    airway,
    analysed,
    cards,
    changed,
    drawing,
    files,
    numbers,
    tumour_counts,
    tumours,
    unfolded,
    wine,
    words,
)


def test_each_factor_comes_in_words():
    source = render_report(wine(), "Wine")
    members, target = wine().arrays["membership"], wine().arrays["target"]
    assert len(cards(source)) == 3
    for at, (card, factor) in enumerate(zip(cards(source), wine().result.factors, strict=True)):
        text, inside, described = Html(card).text, members[:, at], target[:, at]
        assert factor.description in text
        assert f"Size {inside.sum()} " in text
        assert f"Correspondence {(inside & described).sum() / (inside | described).sum():.2f} " in text
        assert f"Evidence {factor.evidence:.2f} " in text
        assert text.index(factor.markers[0].name) < text.index("Heaviest columns")
        assert ", ".join(map(str, np.flatnonzero(inside & ~described)[:20])) in text
    assert wine().result.warnings
    assert all(warning.replace("`", "") in Html(source).text for warning in wine().result.warnings)


def test_what_was_done_to_the_values_is_told():
    table = as_table(pd.DataFrame({"<b>": [-1, 2, 3], "c": [1, 5, 2]}))
    shifted = analysed(table, k=1, solver="plain", matrix={"negatives": "shift", "scale": "max"})
    told = "shifted to start at 0: '<b>'. The columns were brought to one scale."
    assert told in Html(render_report(shifted, "Shifted")).text
    assert "Rules read the original values" not in render_report(wine(), "Wine")


def test_the_file_needs_no_other_and_threads_draw_the_same_one():
    with ThreadPoolExecutor(3) as threads:
        (source,) = set(threads.map(render_report, [wine()] * 3, ["Wine"] * 3))
    page = Html(source)
    addresses = [tag[name] for tag in page.tags for name in ("src", "href") if name in tag]
    assert len(page.find("figure")) > 3
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert not page.find("script")


@pytest.mark.filterwarnings("error")
def test_odd_names_stay_text():
    names = ["<b>x</b>", "$x$", r"$\frac{$", "遺伝子", "ген", "a\x01b", "n" * 5000]
    frame = pd.DataFrame(np.random.default_rng(0).random((30, len(names))), columns=names)
    frame.index = [f"<b>{at}" for at in range(30)]
    rule = {"name": "<b>rule", "expression": "`<b>x</b>` > 0.5", "label": "<b>label"}
    source = render_report(analysed(as_table(frame), k=2, rules=[rule, {"rows": [0, 1]}]), "<b>title")
    page = Html(source)
    assert all(text in page.text for text in (*names[:5], "<b>title", "<b>rule", "<b>label"))
    assert {*names[:5], "a b"} <= set(words(drawing(source, "columns")))
    assert "<b>7" in words(drawing(source, "mixtures"))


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


def test_it_opens_with_what_was_found_and_how_far_to_trust_it():
    factors = [
        {
            "verdict": "supported",
            "described_by": "covariates",
            "variables": ["age", "sex"],
            "stability": 0.99,
        },
        {"verdict": "unsupported", "described_by": "matrix", "p_value": 0.4, "stability": 0.5},
        {"verdict": "untested", "described_by": "none", "p_value": None, "stability": 0.9},
    ]
    curve = [KScore(k=k, score=score) for k, score in enumerate([9, 5, 2, 2.1], start=1)]
    choices = [Choice(option="loss", value="poisson", reason="The values are counts.")]
    source = render_report(changed(wine(), factors, k_curve=curve, choices=choices), "Wine")
    opening, page = Html(source[: source.index("<nav")]).text, Html(source)
    for said in (
        "Found 3 factors in 178 rows and 13 columns.",
        "The rule of factor 0, which reads age and sex, passed",
        "The rule of factor 1, which reads the table's own columns, failed",
        "There is no rule for factor 2.",
        "factor 1 can come out differently",
        "A single column makes up most of",  # proline, since the columns were not scaled
        *(factor.markers[0].name for factor in wine().result.factors),
    ):
        assert said in opening
    assert wine().result.factors[2].description not in opening
    assert "loss: poisson The values are counts." in page.text
    assert "k = 3" in words(drawing(source, "number-of-factors"))


def test_one_factor_is_no_structure_only_if_more_were_tried():
    given = analysed(as_table(np.random.default_rng(0).random((30, 4))), k=1, solver="plain")
    chosen = changed(given, k_curve=[KScore(k=1, score=1), KScore(k=2, score=2)])
    assert "Fitted 1 factor to 30 rows" in Html(render_report(given, "Noise")).text
    assert "No structure found in 30 rows" in Html(render_report(chosen, "Noise")).text


def test_a_mixture_is_shown_by_its_shares_and_not_by_members():
    analysis, sheet = airway(), read_path(EXAMPLES / "airway" / "samples.csv")
    source = render_report(analysis, "Airway")
    assert "Correspondence" not in source
    assert "The rule of factor 0 only marks the rows where other factors are low." in source
    (at,) = [each.index for each in analysis.result.factors if each.description == 'smoker == "yes"']
    card = Html(cards(source)[at])
    smokers = sheet.column("smoker")[[sheet.row_ids.index(each) for each in analysis.row_ids]] == "yes"
    assert f"makes up {analysis.arrays['shares'][smokers, at].mean():.0%} of a row that meets" in card.text
    assert "CYP1A1" in card.text
    assert card.find("svg", **{"aria-label": f"The share of factor {at} against smoker"})


def test_rules_are_shown_with_symbols():
    symbols = {"ENSG1": "CD3E", "a b": "CD4"}
    rule = 'share(ENSG1) > 2% and `a b` < 1 and ENSG10 == "ENSG1"'
    assert plain_words.with_symbols(rule, symbols) == 'share(CD3E) > 2% and CD4 < 1 and ENSG10 == "ENSG1"'


def test_a_description_breaks_only_at_its_outermost_ors():
    parts = ["(a > 1 or b < 2) and c", "`this or (that` > 0", r'd == "x\" or y"']
    assert wording.alternatives(" or ".join(parts)) == parts


def test_shares_are_never_rounded_to_none_or_all():
    shares = [0, 1e-7, 0.004, 0.5, 0.999, 1, None]
    assert list(map(plain_words.percent, shares)) == ["0%", "<0.01%", "0.4%", "50%", ">99%", "100%", "–"]


def test_it_leads_with_the_clear_associations_and_says_what_they_rest_on():
    source, result = render_report(airway(), "Airway"), airway().result
    opening = Html(source[: source.index("<table")]).text
    best = max(
        (each for each in result.associations if each.covariate == "smoker"), key=lambda each: each.effect
    )
    assert f"factor {best.factor} is {100 * best.effect:.0f} points higher where smoker is" in opening
    assert opening.index("Clear associations") < opening.index("linear model") < opening.index("The rules of")
    assert "clinic" not in opening
    assert "Shares sum to 1" in unfolded(source)


def test_a_sheet_that_explains_nothing_is_said_first():
    counts = tumour_counts()
    sheet = pd.DataFrame({"ward": ["a", "b"] * 15}, counts.index)
    text = Html(render_report(analysed(as_table(counts), as_table(sheet), k=3), "Wards")).text
    assert text.index("does not clearly explain any factor") < text.index("the table's own columns")


def test_a_card_leads_with_verdict_and_stability_and_folds_the_other_scores():
    failed = {
        "verdict": "unsupported",
        "explained": 0.9,
        "evidence": 0.98,
        "correspondence": 0.94,
        "stability": 0.797,
    }
    (card, *_) = cards(render_report(changed(wine(), [failed] * 3), "Wine"))
    shown = unfolded(card)
    assert "not supported" in shown
    assert "Stability 0.79 unstable" in shown
    assert not re.search("explains|makes up|Evidence|Correspondence", shown)
    assert "Evidence 0.98" in Html(card).text


def test_what_a_rule_explains_is_not_said_after_a_fit_that_it_guided():
    assert all(factor.explained for factor in wine().result.factors)
    assert "The rule explains" not in render_report(wine(), "Wine")
    assert "The rule explains" in render_report(airway(), "Airway")


def test_a_rule_that_too_few_units_can_test_says_how_widely_it_holds_and_what_else_fits():
    few = {
        "verdict": "untested",
        "replication": Replication(holds_in=2, n_units=2, smallest_p_value=0.5),
        "alternatives": [
            Alternative(covariate="dose", instead_of="crp", description="dose > 7", agreement=1)
        ],
    }
    design = airway().result.design.model_copy(update={"unit_column": "donor"})
    source = render_report(changed(airway(), [few] * 4, design=design), "Airway")
    assert "holds in 2 of 2 donors" in Html(source[: source.index("<nav")]).text
    assert "no p value below 0.5" in unfolded(cards(source)[0])
    assert "cannot tell it from: dose > 7 (agrees on 100% of rows)" in unfolded(cards(source)[0])


def test_rows_can_be_looked_up_and_each_factor_names_those_with_most_of_it():
    source = render_report(tumours(), "Tumours")
    shares = pd.DataFrame(tumours().arrays["shares"], tumours().row_ids)
    listed = Html(source[source.index('id="every-row"') :]).text
    for name, own in shares.iterrows():
        assert (
            " ".join([name, *(plain_words.percent(each) if each >= 0.005 else "–" for each in own)]) in listed
        )
    for at, card in enumerate(cards(source)):
        assert re.findall(r"TUM\d+", unfolded(card)) == list(shares[at].nlargest(rows.TOP_ROWS).index)


def test_a_row_is_found_by_its_id_or_a_part_of_it():
    view = View(replace(tumours(), row_ids=[f"T{at}" for at in range(30)]))
    assert [row.name for row in rows.find_rows(view, " T2 ")] == ["T2"]
    assert [row.name for row in rows.find_rows(view, "t1")] == ["T1", *(f"T1{at}" for at in range(10))]
    assert rows.find_rows(view, "X") == []


@pytest.mark.parametrize("rules", [None, ['patient == "PAT03"', {"rows": ["TUM001", "TUM002"]}, "age > 50"]])
def test_a_report_without_ids_names_no_row_and_no_unit(rules):
    counts = tumour_counts()
    ids = [*counts.index[1:], "TUM999"]  # so that warnings quote an id of each table
    sheet = pd.DataFrame(
        {"patient": [f"PAT{at // 2:02}" for at in range(30)], "age": np.arange(30) * 3.5}, ids
    )
    analysis = analysed(as_table(counts), as_table(sheet), k=3, unit_column="patient", rules=rules)

    def named(ids):
        source = render_report(analysis, "Tumours", ids=ids)
        assert "shares-by-age.svg" in files(source)
        return set(re.findall(r"TUM\d+|PAT\d+", source + "".join(files(source).values())))

    assert named(True) >= {*counts.index, "PAT03"}
    assert named(False) == set()


def test_a_report_needs_no_server_and_no_plotting_library(tmp_path):
    (tmp_path / "analysis").write_bytes(pickle.dumps(airway()))
    check = (
        "import pickle, sys; from rulenmf_api.report import render_report;"
        "render_report(pickle.load(open('analysis', 'rb')), 'Airway');"
        "sys.exit(sorted({'fastapi', 'sqlalchemy', 'matplotlib', 'numba'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", check], check=True, cwd=tmp_path)


def test_the_command_saves_a_report_without_ids(tmp_path):
    tumour_counts().to_csv(tmp_path / "tumours.csv")
    command = ["run", "tumours.csv", "-k", "2", "--local", "--out", "out", "--no-report-ids"]
    subprocess.run([sys.executable, "-m", "rulenmf_cli", *command], check=True, cwd=tmp_path)
    assert "TUM0" in (tmp_path / "out" / "shares.csv").read_text()
    assert "TUM0" not in (tmp_path / "out" / "report.html").read_text()


def attributed(counts):
    """To the three profiles that made the counts, and one that did not."""
    profiles = pd.DataFrame(tumours().arrays["G"], tumours().columns, ["SBS-A", "SBS-B", "SBS-C"])
    profiles["SBS-D"] = profiles.index.str.contains("T>G") * 1.0
    problem = build_problem(
        Task(fixed=True), as_table(counts), knowledge=Knowledge(reference=as_table(profiles))
    )
    return analyse(problem)


@pytest.mark.slow
def test_an_attribution_gives_amounts_with_intervals_and_names_the_rows_that_fit_poorly():
    counts = tumour_counts(20)
    counts.loc["TUM007", counts.columns.str.contains("T>A")] += 400
    analysis = attributed(counts)
    source = render_report(analysis, "Cohort")
    amounts = [analysis.arrays[f"amounts{end}"][3] for end in ("", "_low", "_high")]
    at = amounts[0].argmax()
    assert (
        "{} {:,.0f} ({:,.0f}–{:,.0f})".format(
            analysis.result.factors[at].name, *(each[at] for each in amounts)
        )
        in Html(source).text
    )
    assert re.findall(r"TUM\d+", source[source.index("explain poorly") : source.index('id="every-row"')]) == [
        "TUM007"
    ]


@pytest.mark.slow
def test_one_rows_attribution_opens_with_its_amounts_and_folds_away_absent_profiles():
    analysis = attributed(tumour_counts(20).iloc[:1])
    source, present = render_report(analysis, "Patient"), analysis.arrays["amounts"][0] > 0
    opening = Html(source[: source.index("<nav")]).text
    assert f"Attributed 1 row to {present.sum()} of 4 known profiles." in opening
    assert f"{analysis.arrays['amounts'].max():,.0f} (" in opening
    assert len(cards(source)) == len(numbers(source, "amounts")) == present.sum()
    assert "SBS-D" not in opening
    assert re.search("Found in no row: .*SBS-D", Html(source).text)


def test_names_and_gene_sets_stand_beside_a_factors_number():
    hit = GeneSetHit(name="SMOKE", q_value=0.001, p_value=1e-5, size=20, overlap=9, leading_genes=["AHRR"])
    named = {"name": "Smoking", "stability": 0.5, "gene_sets": [hit]}
    source = render_report(changed(airway(), [{}, named, {}, {}]), "Airway")
    opening = Html(source[: source.index("<nav")]).text
    for said in (
        "The share of factor 1 (Smoking) is",
        "factor 1 (Smoking) can come out",
        "Factor 1 Smoking",
        "SMOKE",
    ):
        assert said in opening
    assert "SMOKE q = 0.001; 9 of 20 genes: AHRR" in unfolded(cards(source)[1])
    assert all("Factor 1 (Smoking)" in words(drawing(source, name)) for name in ("mixtures", "associations"))


def test_each_batchs_effect_is_shown_and_where_a_factor_is_missing():
    shared = {"n_rows": 120, "mean_shares": [0.25] * 4, "lowered": []}
    batches = [
        Batch(name="May", typical_fold_change=1.1, raised=[], factors=[0, 1, 2, 3], **shared),
        Batch(name="June", typical_fold_change=1.5, raised=["MX1"], factors=[0, 1, 3], **shared),
    ]
    source = render_report(changed(airway(), batches=batches), "Airway")
    assert "June 120 1.50× MX1 – factor 2 May 120 1.10× – – no factor" in unfolded(source)
    assert ["1 of the 2 batches: May" in unfolded(card) for card in cards(source)] == [
        False,
        False,
        True,
        False,
    ]


def test_it_tells_what_was_run_and_which_other_k_would_do():
    choices = [Choice(option="k", value=4, reason="It predicts best.", alternatives=[5, 3])]
    source, record = render_report(changed(airway(), choices=choices), "Airway"), airway().result.record
    assert "would also support 3 or 5 factors" in unfolded(source)
    assert all(each.name in Html(source).text for each in record.inputs)
    assert methods(airway().result).paragraph in Html(source).text
