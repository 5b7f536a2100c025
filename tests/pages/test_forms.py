"""The pages as a browser without scripts uses them."""

import pytest

from rulenmf.options import MatrixOptions, MineOptions, ReadOptions, SolverOptions
from tests.harness import ended, ok, run_job
from tests.pages.reading import read
from tests.service.test_dry_run import COUNTS, SHEET

RULES = "rich: proline > 755\r\npale: color_intensity <= 3.8\r\n"
FORM = {"source": "text", "rules_text": RULES, "k": "2"}


def submitted(pages, http, table, action="job", **fields):
    response = pages.post(f"/tables/{table}/{action}", data=fields)
    assert response.status_code == 303, response.text
    _, kind, made = response.headers["location"].split("/")
    return ended(http, {"id": made}, kind)


def result_of(http, job):
    return ok(http.get(f"/v1/jobs/{job['id']}/result"))


def test_reading_options_reach_the_reader(pages):
    file = {"file": ("genes.csv", b"gene;s1;s2\na;1,5;-999\nb;n.d.;4\n")}
    options = {"transpose": "true", "missing_lines": "-999\r\nn.d.\r\n", "sheet": "", "decimal": "comma"}
    page = read(pages.post("/tables", files=file, data=options, follow_redirects=True))
    assert "s1 1.5 missing s2 missing 4" in page.text
    assert "delimiter: semicolon" in page.text


def test_the_form_has_one_field_for_every_option(pages, wine):
    ids = [tag.get("id") or tag.get("name") for tag in read(pages.get(f"/new?table={wine}")).tags]
    for model in (ReadOptions, MatrixOptions, MineOptions, SolverOptions):
        for name, field in model.model_fields.items():
            ticks_for_columns = name in ("exclude", "left", "right")
            assert ids.count(field.alias or name) == (14 if ticks_for_columns else 1), name


def test_a_refused_upload_keeps_its_options(pages, http):
    page = read(pages.post("/tables", files={"file": ("a.csv", b"a,b\n1,2\n")}, data={"id_column": "c"}), 422)
    assert "'c'" in page.text
    assert page.find("input", name="id_column", value="c")
    assert not [each for each in ok(http.get("/v1/datasets"))["items"] if each["name"] == "a"]


def test_a_check_shows_supports_even_if_the_job_would_be_refused_and_stores_nothing(pages, http, wine):
    for k, status in (("2", 200), ("5", 422)):
        page = read(pages.post(f"/tables/{wine}/check", data=FORM | {"k": k}), status)
        assert "rich: proline > 755 67 (38%) pale: color_intensity <= 3.8 64 (36%)" in page.text
        assert ("Ready to run, on 178 rows and 13 columns" in page.text) == (status == 200)
    assert not [job for job in ok(http.get("/v1/jobs"))["items"] if not job["shared"]]


@pytest.mark.parametrize(
    ("action", "fields", "cause"),
    [
        ("job", {"rules_text": "prolin > 1"}, "Did you mean 'proline'?"),
        ("job", {"rules_text": " "}, "Write at least one rule"),
        ("job", {"source": "file"}, "Choose a file of rules"),
        ("job", {"source": "mine", "kind": "supervised"}, "Choose the column"),
        ("job", {"k": "many"}, "In 'k'"),
        ("check", {"lambda": "NaN"}, "lambda"),
        ("study", {"seeds": "1e9"}, "Repeats must be"),
        ("study", {"ks": "2, x"}, "grid.k"),
    ],
)
def test_an_error_is_shown_with_all_that_was_typed(pages, wine, action, fields, cause):
    typed = FORM | {"exclude": ["ash", "hue"], "scale": "rms", "name": 'a "name"'} | fields
    page = read(pages.post(f"/tables/{wine}/{action}", data=typed), 422)
    assert cause in page.text
    assert " ".join(typed["rules_text"].split()) in page.text
    assert [box["value"] for box in page.find("input", name="exclude", checked=None)] == ["ash", "hue"]
    assert page.find("option", value="rms", selected=None)
    assert page.find("input", name="name", value='a "name"')


def test_the_form_makes_the_job_that_the_api_would_and_only_once(pages, http, wine):
    fields = FORM | {"exclude": "ash", "scale": "max", "method": "exact", "seed": "4", "nonce": "1"}
    job = submitted(pages, http, wine, **fields)
    matrix, solver = {"dataset": wine, "exclude": ["ash"], "scale": "max"}, {"method": "exact", "seed": 4}
    _, expected = run_job(http, {"matrix": matrix, "rules": RULES.splitlines(), "k": 2, "solver": solver})
    for part in ("factors", "solver", "preparation"):
        assert result_of(http, job)[part] == expected[part]
    assert submitted(pages, http, wine, **fields)["id"] == job["id"]
    assert submitted(pages, http, wine, **fields | {"nonce": "2"})["id"] != job["id"]


def test_fields_that_the_chosen_source_hides_are_ignored(pages, http, wine):
    hidden = FORM | {"k": "3", "kind": "descriptive", "target": "hue", "left": "ash", "labels": "cultivar"}
    mined, labelled, plain = (
        result_of(http, submitted(pages, http, wine, **hidden | {"source": source, "method": "dir"}))
        for source in ("mine", "labels", "none")
    )
    assert "hue" in mined["preparation"]["columns"]
    assert [rule["support"] for rule in labelled["rules"]] == [59, 71, 48]
    assert (plain["rules"], plain["solver"]["method"]) == ([], "plain")


def test_the_form_as_it_opens_asks_for_auto_and_its_job_opens_the_same_form(pages, http, wine):
    def as_shown(page):
        shown = [tag for tag in page.find("input") if "type" not in tag or "checked" in tag]
        return {tag["name"]: tag["value"] for tag in shown}

    opened = as_shown(read(pages.get(f"/new?table={wine}")))
    assert opened["target_correspondence"] == "0.9"
    job = submitted(pages, http, wine, **opened | {"method": "dir", "margin": "0.3", "max_iter": "20"})
    assert (job["status"], job["k"], job["solver"]["method"], job["solver"]["margin"]) == (
        "succeeded",
        "auto",
        "auto",
        0.2,
    )
    assert f"k = auto ({result_of(http, job)['k']} chosen)" in read(pages.get(f"/jobs/{job['id']}")).text
    assert as_shown(read(pages.get(f"/jobs/{job['id']}/again"))) == opened | {"max_iter": "20"}


def test_a_sample_sheet_turns_the_table_and_the_check_says_how_it_matched(pages, http):
    files = {"file": ("counts.csv", COUNTS), "sample_sheet": ("samples.csv", SHEET)}
    page = read(pages.post("/tables", files=files, follow_redirects=True))
    assert "6 rows and 3 columns" in page.text
    (sheet,) = page.find("input", name="rule_datasets", checked=None)
    assert page.find("option", value="donor")
    (form,) = page.find("form", id="job")
    check = read(
        pages.post(form["action"], data={"rule_datasets": sheet["value"], "unit_column": "donor"})
    ).text
    for words in ("on 6 rows and 3 columns, with the method auto", "'sample'", "Rules can use arm"):
        assert words in check


def test_a_bad_table_stores_no_sheet(pages, http):
    read(pages.post("/tables", files={"file": ("a.csv", b"\n"), "sample_sheet": ("b.csv", SHEET)}), 422)
    assert not [each for each in ok(http.get("/v1/datasets"))["items"] if not each["shared"]]


def test_a_wide_table_takes_column_names_typed(pages, http):
    lines = [[f"g{at}" for at in range(400)], *([str(at % row) for at in range(400)] for row in (2, 3, 5))]
    file = {"file": ("wide.csv", "\n".join(map(",".join, lines)))}
    table = ok(http.post("/v1/datasets", files=file), 201)["id"]
    assert read(pages.get(f"/new?table={table}")).find("textarea", name="exclude_lines")
    job = submitted(pages, http, table, source="none", k="1", exclude_lines="g1\r\n g7 \r\n")
    assert result_of(http, job)["preparation"]["left_out"] == {"g1": "excluded", "g7": "excluded"}
    pages.post(f"/tables/{table}/delete")
    assert "Upload it again" in read(pages.get(f"/jobs/{job['id']}/again"), 409).text


def test_the_list_is_paged_and_leaves_out_a_studys_jobs(pages, http):
    small = {"matrix": [[1, 2], [3, 4]], "k": 1, "solver": "plain"}
    made = [ok(http.post("/v1/jobs", json=small), 202)["id"] for _ in range(3)]
    study = ok(http.post("/v1/studies", json=small | {"grid": {"seed": [0, 1]}}), 202)
    first = read(pages.get("/?limit=2"))
    second = read(pages.get(first.find("a", rel="next")[0]["href"]))
    links = [link["href"] for page in (first, second) for link in page.find("a")]
    listed = [link.removeprefix("/jobs/") for link in links if link.startswith("/jobs/")]
    assert [each for each in listed if each in (*made, *study["jobs"])] == made[::-1]
    ended(http, study, "studies")
    assert not read(pages.get(f"/studies/{study['id']}")).find("figure")  # nothing to trade off


def test_a_study_shows_its_summary_and_plots(pages, http, wine):
    grid = {"ks": "1, 2", "methods": ["plain", "dir"], "seeds": "2"}
    study = submitted(pages, http, wine, "study", **FORM | grid)
    page = read(pages.get(f"/studies/{study['id']}"))
    assert len(study["jobs"]) == 8
    for row in study["summary"]["rows"]:
        error = row["representation_error"]
        star = " ★" * row["on_front"]
        assert f"{row['name']}{star} {error['mean']:.2f} ± {error['sd']:.2f}" in page.text
    assert len(page.find("figure")) == 2


def test_a_study_shows_how_well_labels_are_predicted(pages, http, wine):
    body = {"matrix": {"dataset": wine}, "k": 2, "solver": "plain", "predict": ["cultivar"], "folds": 2}
    study = ended(http, ok(http.post("/v1/studies", json=body), 202), "studies")
    scores = study["summary"]["rows"][0]["prediction"]
    expected = f"plain {scores['auprc']['mean']:.2f} {scores['raw_auprc']['mean']:.2f}"
    assert expected in read(pages.get(f"/studies/{study['id']}")).text


def test_a_failed_job_says_why_and_has_no_report(pages, http):
    nothing_to_mine = {"matrix": [[1, 1]] * 4, "k": 3, "solver": "dir"}
    job = ended(http, ok(http.post("/v1/jobs", json=nothing_to_mine), 202))
    assert job["error"] in read(pages.get(f"/jobs/{job['id']}")).text
    assert job["error"] in read(pages.get(f"/jobs/{job['id']}/report"), 409).text
    assert http.get(f"/v1/jobs/{job['id']}/report").status_code == 409
