"""“Edit and rerun”: the form that it opens must make the same job, or say what it lacks."""

import pytest

from tests.harness import ended, ok
from tests.pages.reading import read
from tests.service.test_dry_run import COUNTS, SHEET

FILES = {"matrix": ("counts.csv", COUNTS), "rule_tables": ("samples.csv", SHEET)}
KNOWN = {
    "reference": ("types.csv", "gene,basal,luminal\nTP53,9,0.1\nEGFR,0.1,9\nMYC,1,1\n"),
    "gene_sets": ("sets.gmt", "growth\tna\tTP53\tEGFR\tMYC\n"),
}
RULES = "# From the pilot\nhigh: proline > 755  # as in the paper\nproline <= 755\n"


@pytest.fixture(autouse=True)
def _no_jobs_left(http):
    """Most of these tests compare requests, so their jobs need not run."""
    yield
    for job in ok(http.get("/v1/jobs"))["items"]:
        http.post(f"/v1/jobs/{job['id']}/cancel")


def again(pages, job):
    return read(pages.get(f"/jobs/{job['id']}/again"))


def run_as_shown(pages, page):
    """The job that pressing Run makes, with no field touched."""
    (form,) = page.find("form", id="job")
    response = pages.post(form["action"].replace("/check", "/job"), data=page.fields("job"))
    assert response.status_code == 303, read(response, response.status_code).text
    return {"id": response.headers["location"].removeprefix("/jobs/")}


def request_of(service, job):
    query = """SELECT name, task, array_agg(dataset_id ORDER BY input_tables.position) FROM jobs
        JOIN inputs ON inputs.id = input_id JOIN input_tables USING (input_id)
        WHERE jobs.id = %s GROUP BY jobs.id, inputs.id"""
    return service.sql(query, job["id"])[0]


@pytest.mark.parametrize(
    "fields",
    [
        {"k": 2, "unit_column": "donor", "name": "By donor", "solver": '{"seed": 3, "weighting": "none"}'},
        {"k": 2, "rules": '{"labels": ["arm"]}', "solver": "exact", "scale": "rms"},
        {"k": 2, "adjust": "donor", "ignore": ["arm", "sample"], "detect_units": "false"},
        {"k": 1, "solver": "plain", "negatives": "clip"},
    ],
    ids=["auto", "labels", "covariates", "plain"],
)
def test_a_job_sent_through_the_api_runs_again_unchanged(service, pages, http, fields):
    job = ok(http.post("/v1/jobs", files=FILES, data=fields), 202)
    page = again(pages, job)
    assert "6 rows and 3 columns" in page.text  # as the job turned it
    assert request_of(service, run_as_shown(pages, page)) == request_of(service, job)


def test_a_deleted_table_and_sheet_are_still_used_and_the_form_says_so(service, pages, http):
    table, sheet = (ok(http.post("/v1/datasets", files={"file": file}), 201)["id"] for file in FILES.values())
    body = {"matrix": {"dataset": table}, "rule_datasets": [sheet], "k": 2}
    job = ok(http.post("/v1/jobs", json=body), 202)
    assert read(pages.get(f"/new?table={table}")).find("input", value=sheet, checked=None)
    for each in (table, sheet):
        http.delete(f"/v1/datasets/{each}")
    page = again(pages, job)
    assert "The copy that your earlier job keeps" in page.text
    assert "samples (5 rows, kept by an earlier job)" in page.text
    assert request_of(service, run_as_shown(pages, page)) == request_of(service, job)
    assert http.post("/v1/jobs", json=body).status_code == 404


def test_a_colleagues_sheet_is_never_dropped_silently_nor_read_unless_shared(service, pages, http):
    with service.new_user() as colleague:
        table, sheet = (
            ok(colleague.post("/v1/datasets", files={"file": file}, data={"shared": shared}), 201)["id"]
            for file, shared in zip(FILES.values(), (True, False), strict=True)
        )
        body = {"matrix": {"dataset": table}, "rule_datasets": [sheet], "k": 2, "shared": True}
        job = ok(colleague.post("/v1/jobs", json=body), 202)
        page = again(pages, job)
        assert "is deleted or not shared with you" in page.text
        assert not page.find("form", id="job")
        read(pages.post(f"/tables/{table}/job", data={"rule_datasets": sheet}), 404)
        (without,) = (link["href"] for link in page.find("a") if "sheet=" in link["href"])
        assert read(pages.get(without)).fields("job")["k"] == ["2"]

        colleague.patch(f"/v1/datasets/{sheet}", json={"shared": True})
        assert request_of(service, run_as_shown(pages, again(pages, job))) == request_of(service, job)
        for path in (f"jobs/{job['id']}", f"datasets/{table}", f"datasets/{sheet}"):
            colleague.delete(f"/v1/{path}")


def test_known_profiles_gene_sets_and_batches_are_kept_and_are_no_sample_sheets(service, pages, http):
    fields = {"fixed": "true", "new_factors": "auto", "batch_column": "arm"}
    reading = {"missing": "n.d.", "rule_table_options": '{"delimiter": "comma"}'}
    files = FILES | {"rule_tables": ("samples.csv", SHEET + "drug,c,s6\n"), **KNOWN}
    job = ok(http.post("/v1/jobs", files=files, data=fields | reading | {"shared": True}), 202)
    page = again(pages, job)
    assert len(page.find("input", name="rule_datasets")) == 1
    assert request_of(service, run_as_shown(pages, page)) == request_of(service, job)

    with service.new_user() as colleague:
        colleague.headers["Origin"] = service.url
        colleague.post("/sign-in", data={"key": colleague.headers["Authorization"].split()[1]})
        asked = again(colleague, job)
        assert "Table of measurements (counts) Sample sheet Known profiles Gene sets" in asked.text
        assert asked.find("textarea", name="missing_lines", value="n.d.")
        assert len(asked.find("option", value="comma", selected=None)) == 1
        own = {"file": files["matrix"], "sample_sheet": files["rule_tables"], **KNOWN}
        kept = {"kept": asked.find("input", name="kept")[0]["value"]}
        page = read(colleague.post("/tables", files=own, data=kept, follow_redirects=True))
        (_, task, tables), original = (
            request_of(service, run_as_shown(colleague, page)),
            request_of(service, job),
        )
    http.delete(f"/v1/jobs/{job['id']}")
    assert (task, len(tables), set(tables) & set(original[2])) == (original[1], 4, set())


def test_rules_come_back_as_they_were_written(service, pages, http, wine):
    made = pages.post(f"/tables/{wine}/job", data={"source": "text", "rules_text": RULES, "k": "2"})
    job = {"id": made.headers["location"].removeprefix("/jobs/")}
    assert again(pages, job).fields("job")["rules_text"] == [RULES]

    rules = [
        "hue > 1",
        {"expression": "hue <= 1", "label": "pale", "origin": "0123abcd-"},
        {"rows": [0, 1], "name": "first"},
    ]
    job = ok(http.post("/v1/jobs", json={"matrix": {"dataset": wine}, "rules": rules, "k": 3}), 202)
    jobs = (ended(http, each) for each in (job, run_as_shown(pages, again(pages, job))))
    first, second = (ok(http.get(f"/v1/jobs/{each['id']}/result"))["rules"] for each in jobs)
    assert first == second


def test_what_the_form_cannot_hold_is_named(pages, http):
    body = {"matrix": [[1, 2], [3, 4]], "k": 1, "solver": "plain", "F_init": [[1], [2]]}
    assert "also given F_init" in again(pages, ok(http.post("/v1/jobs", json=body), 202)).text
