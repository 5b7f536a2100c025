"""The pages as a browser without scripts uses them."""

import re

import pytest

from rulenmf.options import GUIDES, MatrixOptions, MineOptions, ReadOptions, SolverOptions, Task
from rulenmf_api.pages.options import in_form_words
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
    ids = [tag.get("id") for tag in read(pages.get(f"/new?table={wine}")).tags]
    models = (ReadOptions, MatrixOptions, MineOptions, SolverOptions)
    names = {field.alias or name for model in models for name, field in model.model_fields.items()}
    names |= Task.model_fields.keys() - {"matrix", "solver", *GUIDES}
    names |= {f"rule_table_options.{name}" for name in ReadOptions.model_fields}
    assert {name: ids.count(name) for name in names} == dict.fromkeys(names, 1)


def test_a_sample_sheet_has_reading_options_of_its_own(pages, http):
    files = {"file": ("a.csv", "id,x,y\np,1,7\nq,3,4\n"), "sample_sheet": ("b.csv", "id,age\np,7\nq,40\n")}
    page = read(
        pages.post(
            "/tables", files=files, data={"rule_table_options.missing_lines": "7"}, follow_redirects=True
        )
    )
    assert "p 1 7 q 3 4" in page.text
    (sheet,) = page.find("input", name="rule_datasets", checked=None)
    assert ok(http.get(f"/v1/datasets/{sheet['value']}"))["preview"]["values"] == [[None], [40]]


def test_reading_a_file_again_stores_nothing_unless_it_is_read_in_another_way(pages, http):
    def read_table(**options):
        files = {"file": ("counts.csv", COUNTS), "sample_sheet": ("samples.csv", SHEET)}
        return pages.post("/tables", files=files, data=options).headers["location"]

    first, usage = read_table(), ok(http.get("/v1/usage"))
    assert (read_table(), ok(http.get("/v1/usage"))) == (first, usage)
    text = read(pages.get(read_table(missing_lines="1"))).text
    assert "counts, version 2 (6 × 3" in text
    assert "samples, version" not in text


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Set `transpose` to true.", "Set “Samples are in the columns (transpose)” to yes."),
        ("Name it in `rule_table_options.keep`.", "Name it in “Put back” of the sample sheet."),
        ("In 'solver.seed': too large.", "In “Seed”: too large."),
        ("Raise informative_columns.", "Raise “Informative columns”."),
        ("No column 'max_iter', and `my_gene` > 1.", "No column 'max_iter', and `my_gene` > 1."),
    ],
)
def test_messages_name_the_forms_labels_and_leave_the_users_text(message, shown):
    assert in_form_words(message) == shown


@pytest.mark.parametrize(
    ("fields", "ready"),
    [
        ({"k": " Auto ", "max_iter": "AUTO"}, "Ready to run, on"),
        ({"k": "2-6"}, "a study of 5 jobs"),
        ({"k": "2 to 4, 4; 7–8"}, "a study of 5 jobs"),
        ({"k": "20", "structure": "groups"}, "Ready to run, on"),
    ],
)
def test_k_may_be_written_as_people_write_it(pages, wine, fields, ready):
    assert ready in read(pages.post(f"/tables/{wine}/check", data=fields)).text


def test_a_yes_no_column_of_labels_gives_a_rule_for_each_value(pages, http):
    table = ok(http.post("/v1/datasets", files={"file": "a,b,smoker\n1,2,yes\n3,1,no\n4,1,no\n"}), 201)["id"]
    fields = {"source": "labels", "labels": "smoker", "k": "2"}
    assert "2 rules, covering 100%" in read(pages.post(f"/tables/{table}/check", data=fields)).text


def test_downloads_are_named_after_the_job_on_the_pages_only(pages, http):
    job, _ = run_job(http, {"matrix": [[1, 2], [3, 4]], "k": 1, "solver": "plain", "name": 'Lung "v2"/ok'})
    path = f"/jobs/{job['id']}/download"
    assert 'filename="Lung-v2-ok-result.zip"' in pages.get(path).headers["content-disposition"]
    assert http.get(f"/v1{path}").headers["content-disposition"] == 'attachment; filename="result.zip"'
    http.patch(f"/v1/jobs/{job['id']}", json={"name": "肺"})
    assert pages.get(path).headers["content-disposition"].endswith("''%E8%82%BA-result.zip")


def test_usage_lists_a_table_that_only_jobs_hold_and_can_delete_it_with_them(pages, http):
    for _ in range(2):
        run_job(http, {"matrix": [[1, 2], [3, 4]], "k": 1, "solver": "plain"})
    page = read(pages.get("/usage"))
    assert re.search(r"\d+ Bytes Table that only jobs keep · used by 2 of your jobs", page.text)
    (item,) = (tag["value"] for tag in page.find("input", name="item") if "job_table" in tag["value"])
    pages.post("/delete", data={"item": item})
    assert ok(http.get("/v1/usage"))["items"][0]["stored_bytes"] == 0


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
        ("job", {"k": "many"}, "“Number of factors (k)”: give a whole number"),
        ("check", {"k": "500", "source": "learn"}, "500 factors are more than the table's 11 columns"),
        ("job", {"k": "2-500", "source": "mine"}, "more than the table's 178 rows"),
        ("job", {"unit_column": "nobody"}, "“Person or animal”: There is no column"),
        ("check", {"lambda": "NaN"}, "In “Weight of the rules (λ)”"),
        ("study", {"seeds": "1e9"}, "Repeats must be"),
        ("study", {"ks": "2, x"}, "“Numbers of factors”"),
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
        return {tag["name"]: tag["value"] for tag in shown if tag["value"]}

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
    grid = {"ks": "1 to 2", "methods": ["plain", "dir"], "seeds": "2"}
    study = submitted(pages, http, wine, "study", **FORM | grid)
    page = read(pages.get(f"/studies/{study['id']}"))
    assert len(study["jobs"]) == 8
    for row in study["summary"]["rows"]:
        error = row["representation_error"]
        suggested = " suggested" * (row["k"] == study["summary"]["suggested_k"])
        if suggested:
            assert page.find("a", href=f"/jobs/{row['jobs'][0]}", **{"class": "tag"})
        star = " ★" * row["on_front"]
        assert f"{row['name']}{suggested}{star} {error['mean']:.2f} ± {error['sd']:.2f}" in page.text
    assert len(page.find("figure")) == 2
    table, _, charts = page.text.partition("The trade-off")
    assert ("Error on hidden cells (%)" in table, "Held-out error" in table) == (True, False)
    assert ("Error on hidden cells" in charts, "Held-out error" in charts) == (False, True)


def test_a_study_shows_how_well_labels_are_predicted(pages, http, wine):
    body = {"matrix": {"dataset": wine}, "k": 2, "solver": "plain", "predict": ["cultivar"], "folds": 2}
    study = ended(http, ok(http.post("/v1/studies", json=body), 202), "studies")
    scores = study["summary"]["rows"][0]["prediction"]
    expected = f"plain {scores['auprc']['mean']:.2f} {scores['raw_auprc']['mean']:.2f}"
    assert expected in read(pages.get(f"/studies/{study['id']}")).text


def test_a_failed_job_says_why_and_has_no_report(pages, http):
    nothing_to_mine = {"matrix": [[1, 1]] * 4, "k": 3, "solver": "dir"}
    job = ended(http, ok(http.post("/v1/jobs", json=nothing_to_mine), 202))
    assert in_form_words(job["error"]) in read(pages.get(f"/jobs/{job['id']}")).text
    assert job["error"] in read(pages.get(f"/jobs/{job['id']}/report"), 409).text
    assert http.get(f"/v1/jobs/{job['id']}/report").status_code == 409
