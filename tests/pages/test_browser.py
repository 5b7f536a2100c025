import re
import time
import zipfile

import pytest
from playwright.sync_api import expect

from rulenmf.results.plain_words import percent
from tests.harness import EXAMPLES, array, ended, ok, run_job, slow_job
from tests.pages.nginx import proxied
from tests.pages.reports import tumour_counts
from tests.pages.test_rerun import KNOWN
from tests.service.test_dry_run import COUNTS, SHEET

SCRIPT = "<script>alert(1)</script>"
ENDLESS = {"method": "plain", "optimizer": "mu", "tol": 0, "max_iter": 1000, "restarts": 1000}


@pytest.fixture
def page(browser, service, key):
    """Signed in, on a phone. Afterwards: no console error, no dialog, and no outside request."""
    with browser.new_context(base_url=service.url, viewport={"width": 375, "height": 700}) as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(60_000)
        page.expected_refusals = 0  # Chromium logs each answer of 4xx as an error.

        def on_request(request):
            if not request.url.startswith((f"{service.url}/", "data:", "file:")):
                faults.append(request.url)

        page.on("request", on_request)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto("/")
        sign_in(page, key)
        expect(page.get_by_role("heading", name="Jobs", exact=True)).to_be_visible()
        yield page
    assert ["status of 4" in fault for fault in faults] == [True] * page.expected_refusals, faults


def press(page, name):
    page.get_by_role("button", name=name).click()


def upload(page, file):
    page.goto("/new")
    page.get_by_label("Table of measurements").set_input_files(file)
    press(page, "Read the table")
    expect(page.locator("#as-read")).to_be_visible()


def text_file(name, text):
    return {"name": name, "mimeType": "text/plain", "buffer": text.encode()}


def download(page, name, path):
    with page.expect_download() as started:
        page.get_by_role("link", name=name).click()
    started.value.save_as(path)
    return path


def assert_well_shown(page):
    page.wait_for_function("() => [...document.images].every(image => image.complete)")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def test_from_a_table_to_a_saved_report(page, http, tmp_path):
    upload(page, EXAMPLES / "wine.csv")
    expect(page.locator("#as-read")).to_contain_text("178 rows and 14 columns")
    page.get_by_text("More about samples and columns").click()
    page.get_by_label("Scaling").select_option("max")
    page.get_by_label("Search for them first").check()
    page.get_by_label("Kind of rules").select_option("supervised")
    page.get_by_label("Target: the column").select_option("cultivar")
    page.get_by_label("Number of factors (k)").fill("3")
    assert_well_shown(page)
    press(page, "Run the job")

    expect(page.locator(".factor")).to_have_count(3)
    job = f"/v1/jobs/{page.url.rpartition('/')[2]}"
    factors = ok(http.get(f"{job}/result"))["factors"]
    assert {factor["label"] for factor in factors} == {"class_0", "class_1", "class_2"}
    for factor, card in zip(factors, page.locator(".factor").all(), strict=True):
        expect(card.locator(".description").first).to_contain_text(factor["description"].split(" or ")[0])
        expect(card.locator(".figures")).to_contain_text(f"{factor['evidence']:.2f}")
    assert_well_shown(page)

    page.get_by_text("Download", exact=True).click()
    assert_well_shown(page)
    assert "F.csv" in zipfile.ZipFile(download(page, "(zip)", tmp_path / "all.zip")).namelist()
    saved = download(page, "Save the report", tmp_path / "report.html")
    assert saved.read_bytes() == http.get(f"{job}/report").content
    shown = page.locator("#factors").inner_text()
    page.goto(saved.as_uri())
    assert page.locator("#factors").inner_text() == shown
    assert_well_shown(page)


def test_a_new_table_and_its_sheet_replace_the_last_ones_and_run_with_no_other_choice(page):
    page.goto("/new")
    for size, counts, sheet in (
        (6, text_file("counts.csv", COUNTS), text_file("samples.csv", SHEET)),
        (240, EXAMPLES / "airway" / "counts.csv", EXAMPLES / "airway" / "samples.csv"),
    ):
        page.get_by_label("Table of measurements").set_input_files(counts)
        page.get_by_label("Sample sheet (optional)").set_input_files(sheet)
        press(page, "Read the table")
        expect(page.locator("#as-read")).to_contain_text(f"{size} rows")
    expect(page.locator("[name=rule_datasets]:checked")).to_have_count(1)
    press(page, "Check before running")
    expect(page.locator("#outcome-check")).to_contain_text("240 of the 240 rows")
    assert_well_shown(page)
    press(page, "Run the job")
    expect(page.get_by_text("auto, k = auto (4 chosen)")).to_be_visible()


def test_mined_rules_can_be_checked_and_run_again(page, http, wine):
    matrix = {"dataset": wine, "scale": "rms", "exclude": ["ash"]}
    rules = {"mine": {"kind": "supervised", "target": "hue"}}
    job, first = run_job(http, {"matrix": matrix, "rules": rules, "k": 3, "solver": {"c": 0.5, "seed": 2}})
    page.goto(f"/jobs/{job['id']}/again")
    assert "they get no verdict" in page.locator("[name=rules_text]").input_value()
    press(page, "Check before running")
    expect(page.locator("#outcome-check tbody tr")).to_have_count(len(first["rules"]))
    press(page, "Run the job")
    expect(page.locator(".factor")).to_have_count(3)
    second = ok(http.get(f"/v1/jobs/{page.url.rpartition('/')[2]}/result"))
    assert second["preparation"]["columns"] == first["preparation"]["columns"]
    assert {factor["verdict"] for factor in second["factors"]} == {"untested"}  # they came from these rows
    tested = dict.fromkeys(("verdict", "p_value", "untested_reason"))
    assert [one | tested for one in second["factors"]] == [one | tested for one in first["factors"]]


def test_a_script_for_a_name_shows_as_text(page):
    rows = "".join(f"{at},{at % 3 + 1}\n" for at in range(12))
    upload(page, text_file("<img src=x onerror=alert(1)>.csv", f"{SCRIPT},other\n{rows}"))
    expect(page.get_by_role("columnheader", name=SCRIPT)).to_be_visible()
    page.get_by_label("Write or paste").check()
    page.get_by_label("Rules, one a line").fill(f"`{SCRIPT}` > 5\n`{SCRIPT}` <= 5")
    page.get_by_label("Number of factors (k)").fill("2")
    page.get_by_label("Name of the job").fill(SCRIPT)
    press(page, "Check before running")
    expect(page.locator("#outcome-check")).to_contain_text(f"`{SCRIPT}` > 5 6 (50%)")
    press(page, "Run the job")
    expect(page.locator(".description").first).to_contain_text(SCRIPT)
    expect(page.get_by_role("heading", name=SCRIPT)).to_be_visible()
    assert page.locator("main script").count() == 0
    assert_well_shown(page)


def test_nothing_typed_or_chosen_is_lost(page):
    page.expected_refusals = 2
    upload(page, text_file("cells.csv", "a,b\n1,-999\n2,5\n3,6\n"))
    page.get_by_role("radio", name="Upload a file").check()
    page.get_by_label("File of rules").set_input_files(text_file("rules.txt", "a > 1\n"))
    page.get_by_label("Number of factors (k)").fill("1")
    press(page, "Run the job")
    expect(page.get_by_role("alert")).to_contain_text("“Negative values”")
    expect(page.get_by_label("Negative values")).to_be_visible()  # though it was folded away

    page.get_by_text("How to read the table (usually").click()
    page.locator("#reading").get_by_label("Also means missing").fill("-999")
    press(page, "Read the table")
    expect(page.locator(".cells")).to_contain_text("missing")

    cookies = page.context.cookies()
    page.context.clear_cookies()
    press(page, "Run the job")
    expect(page.get_by_role("alert")).to_contain_text("sign in in another tab")
    page.context.add_cookies(cookies)
    press(page, "Run the job")
    expect(page.locator(".description")).to_have_text("a > 1")


def test_progress_is_live_until_the_job_is_cancelled_and_deleted(page, http, wine):
    body = {"matrix": {"dataset": wine}, "k": 8, "solver": ENDLESS}
    job = f"/jobs/{ok(http.post('/v1/jobs', json=body), 202)['id']}"
    page.goto(job)
    expect(page.locator("#progress")).to_contain_text(re.compile(r"Running for \d+ .*Iteration", re.DOTALL))
    expect(page.get_by_role("heading", name="Step 3 of 4: Fitting the factors")).to_be_visible()
    expect(page.locator("#progress")).not_to_have_text(page.locator("#progress").inner_text())
    press(page, "Cancel")
    expect(page.get_by_text("This job was cancelled")).to_be_visible()
    page.get_by_text("Delete", exact=True).click()
    press(page, "Yes, delete")
    expect(page.get_by_role("heading", name="Jobs", exact=True)).to_be_visible()
    assert http.get(f"/v1{job}").status_code == 404


def test_a_page_that_is_watching_turns_into_the_result(page, http, wine):
    body = {"matrix": {"dataset": wine}, "k": 8, "solver": ENDLESS}
    study = f"/studies/{ok(http.post('/v1/studies', json=body), 202)['id']}"
    page.goto(study)
    expect(page.get_by_text("0 of 1 job finished")).to_be_visible()
    ok(http.post(f"/v1{study}/cancel"))
    expect(page.get_by_text("1 without result")).to_be_visible()
    assert_well_shown(page)


def test_the_api_documentation_works_offline(page):
    page.get_by_role("link", name="API").click()
    page.locator(".opblock-summary").first.click()
    expect(page.locator(".opblock-body").first).to_contain_text("Request body")


def read_with_sheet(page, name="counts.csv"):
    page.get_by_label("Table of measurements").set_input_files(text_file(name, COUNTS))
    page.get_by_label("Sample sheet (optional)").set_input_files(text_file(f"sheet of {name}", SHEET))
    press(page, "Read the table")
    expect(page.locator("#sheets")).to_contain_text(f"sheet of {name.removesuffix('.csv')}")


def use_earlier(page, name):
    earlier = page.get_by_label("Or use an earlier one")
    earlier.select_option(earlier.locator("option", has_text=re.compile(f"^{name} ")).get_attribute("value"))
    expect(page.get_by_role("button", name="Run the job")).to_be_hidden()
    press(page, "Use it")


def test_nothing_can_run_while_the_files_or_their_options_differ_from_the_table_shown(page):
    upload(page, text_file("counts.csv", COUNTS))
    run, as_read = page.get_by_role("button", name="Run the job"), page.locator("#as-read")
    page.get_by_label("Number of factors (k)").fill("2")
    page.get_by_text("How to read the table (usually").click()
    transpose = page.locator("#transpose")
    transpose.select_option("true")
    expect(run).to_be_hidden()
    expect(as_read).to_be_hidden()
    expect(page.get_by_text("You have changed the files")).to_be_visible()
    transpose.select_option("")
    expect(run).to_be_visible()
    transpose.select_option("true")
    press(page, "Read the table")
    expect(as_read).to_contain_text("6 rows")

    page.get_by_label("Table of measurements").set_input_files(text_file("next.csv", COUNTS))
    expect(run).to_be_hidden()
    expect(transpose).to_have_value("")
    press(page, "Read the table")
    expect(as_read).to_contain_text("and 6 columns")
    expect(page.get_by_label("Number of factors (k)")).to_have_value("2")

    page.reload()  # which empties the field of the table's file
    page.get_by_label("Sample sheet (optional)").set_input_files(text_file("samples.csv", SHEET))
    expect(run).to_be_hidden()
    press(page, "Read the table")
    expect(as_read).to_contain_text("6 rows")
    expect(page.locator("#sheets")).to_contain_text("samples (5 rows)")


def test_without_scripts_the_files_cannot_be_changed_beside_a_table(browser, page, service, wine):
    signed_in = page.context.storage_state()
    with browser.new_context(java_script_enabled=False, storage_state=signed_in) as context:
        plain = context.new_page()
        plain.goto(f"{service.url}/new?table={wine}")
        expect(plain.get_by_role("button", name="Run the job")).to_be_visible()
        expect(plain.get_by_label("Table of measurements")).to_be_hidden()
        plain.get_by_role("link", name="Choose another table").click()
        expect(plain.get_by_label("Table of measurements")).to_be_visible()


def test_an_earlier_table_comes_with_its_own_sheet_and_no_other(page, http):
    ok(http.post("/v1/datasets", files={"file": ("bare.csv", COUNTS)}), 201)
    page.goto("/new")
    read_with_sheet(page, "first.csv")
    read_with_sheet(page, "second.csv")
    ticked = page.locator("label:has([name=rule_datasets]:checked)")
    use_earlier(page, "first")
    expect(ticked).to_have_text([re.compile("sheet of first")])
    expect(ticked).to_be_visible()
    use_earlier(page, "bare")
    expect(page.locator("#as-read")).to_contain_text("and 6 columns")
    expect(ticked).to_have_count(0)

    page.get_by_text("Use a stored table as a sample sheet").click()
    page.get_by_label("sheet of second").click()
    expect(page.locator("#as-read")).to_contain_text("6 rows")  # as the job will turn it
    assert_well_shown(page)


def test_known_profiles_turn_the_table_as_shown_and_can_be_the_factors(page, http):
    upload(page, text_file("counts.csv", COUNTS))
    page.get_by_text("Add known profiles").click()
    page.get_by_label("Known profiles (file)").set_input_files(text_file(*KNOWN["reference"]))
    press(page, "Read the table")
    as_read, reference = page.locator("#as-read"), page.get_by_label("Known profiles", exact=True)
    expect(as_read).to_contain_text("6 rows")
    stored = reference.input_value()
    page.get_by_label("Use the known profiles as the factors").select_option("yes")
    for value, size in (("", "and 6 columns"), (stored, "6 rows")):
        reference.select_option(value)
        expect(as_read).to_contain_text(size)
    assert_well_shown(page)
    press(page, "Run the job")
    page.wait_for_url("**/jobs/*")
    job = ended(http, {"id": page.url.rpartition("/")[2]})
    factors = ok(http.get(f"/v1/jobs/{job['id']}/result"))["factors"]
    assert [factor["name"] for factor in factors] == ["basal", "luminal"]

    page.goto("/new")
    use_earlier(page, "counts")
    page.get_by_text("Known profiles and gene sets", exact=True).click()
    reference.select_option(job["id"])
    expect(as_read).to_contain_text("6 rows")


def test_a_colleagues_job_keeps_its_settings_and_asks_for_each_file(page, service):
    files = {"matrix": ("counts.csv", COUNTS), "rule_tables": ("samples.csv", SHEET)}
    fields = {"k": 2, "name": "Theirs", "shared": True, "unit_column": "donor", "solver": '{"seed": 7}'}
    with service.new_user() as colleague:
        job = ok(colleague.post("/v1/jobs", files=files, data=fields), 202)
        page.goto(f"/jobs/{job['id']}/again")
        expect(page.locator("#wanted")).to_contain_text("The settings of Theirs are kept")
        page.get_by_label("Table of measurements").set_input_files(text_file("counts.csv", COUNTS))
        press(page, "Read the table")
        expect(page.get_by_role("link", name="go on without")).to_be_visible()
        expect(page.get_by_role("button", name="Run the job")).to_have_count(0)
        read_with_sheet(page)
        colleague.delete(f"/v1/jobs/{job['id']}")
    for label, value in (("Name of the job", "Theirs"), ("Person or animal", "donor"), ("Seed", "7")):
        expect(page.get_by_label(label, exact=True)).to_have_value(value)
        expect(page.get_by_label(label, exact=True)).to_be_visible()
    expect(page.get_by_label("Let everyone in the lab")).not_to_be_checked()


def test_jobs_are_found_shared_and_deleted_without_leaving_the_list(page, http, wine):
    for name in ("keep", "trial 1", "trial 2", "trial 3"):
        ok(
            http.post(
                "/v1/jobs", json={"matrix": {"dataset": wine}, "k": 1, "solver": "plain", "name": name}
            ),
            202,
        )
    page.reload()
    page.get_by_label("Name or table").fill("TRIAL")
    press(page, "Search")
    rows, said = page.locator(".entries li"), page.locator("#done")
    expect(rows).to_have_count(3)
    expect(rows.first).to_contain_text("table wine")
    address = page.url

    rows.first.get_by_text("Share", exact=True).click()
    press(page, "Yes, share")
    expect(said).to_have_text("Shared 1 item with the lab.")
    expect(rows.first).to_contain_text("shared with the lab")
    rows.first.get_by_text("Delete", exact=True).dblclick()
    page.get_by_role("button", name="Yes, delete").dblclick()
    expect(said).to_have_text("Deleted 1 item.")
    expect(rows).to_have_count(2)

    page.get_by_label("Tick all").check()
    page.get_by_text("Delete 2").click()
    assert_well_shown(page)
    press(page, "Yes, delete")
    expect(page.get_by_role("heading", name="No jobs match")).to_be_visible()
    assert page.url == address
    assert [job["name"] for job in ok(http.get("/v1/jobs"))["items"] if not job["shared"]] == ["keep"]


def sign_in(page, key):
    page.get_by_label("Your API key").fill(key)
    press(page, "Sign in")


def test_the_admin_is_asked_before_cancelling_a_members_study(page, service, http):
    study = ok(http.post("/v1/studies", json=slow_job()), 202)
    press(page, "Sign out")
    sign_in(page, service.admin_key)
    page.get_by_role("link", name="Usage").click()
    assert_well_shown(page)
    page.locator(".entries li", has_text=study["owner"]).get_by_text("Cancel its study", exact=True).click()
    expect(page.get_by_text(f"in this study of {study['owner']}?")).to_be_visible()
    assert ok(http.get(f"/v1/studies/{study['id']}"))["status"] != "cancelled"
    press(page, "Yes, cancel its study")
    expect(page.locator("#done")).to_have_text("Cancelled.")
    assert ok(http.get(f"/v1/studies/{study['id']}"))["status"] == "cancelled"


def test_signing_in_behind_tls_and_again_when_the_cookie_expires(browser, service, key, tmp_path):
    def expire_on_the_server():
        mine = "key_sha256 = sha256(convert_to(%s, 'UTF8'))"
        service.sql(f"UPDATE sign_ins SET expires_at = now() WHERE {mine}", key)

    with (
        proxied(tmp_path, service.url, tls=True) as url,
        browser.new_context(ignore_https_errors=True) as context,
    ):
        page, wanted = context.new_page(), f"{url}/?search=a+b%2Fc"
        page.set_default_timeout(60_000)
        page.goto(wanted)
        sign_in(page, key)
        expect(page).to_have_url(wanted)
        (cookie,) = context.cookies()
        assert (cookie["secure"], cookie["httpOnly"]) == (True, True)
        assert cookie["expires"] - time.time() == pytest.approx(7 * 86_400, abs=3600)

        for expire in (expire_on_the_server, lambda: context.add_cookies([cookie | {"expires": 1}])):
            page.goto(f"{url}/new")
            page.get_by_label("Table of measurements").set_input_files(text_file("counts.csv", COUNTS))
            expire()
            press(page, "Read the table")
            expect(page.get_by_role("alert")).to_contain_text(
                "To keep what you typed, sign in in another tab"
            )
            with context.new_page() as other:
                other.goto(wanted)
                sign_in(other, key)
                expect(other).to_have_url(wanted)
            press(page, "Read the table")
            expect(page.locator("#as-read")).to_be_visible()


def test_a_row_is_looked_up_in_a_report_which_can_be_saved_without_ids(page, http, tmp_path):
    files = {"matrix": ("tumours.csv", tumour_counts().to_csv())}
    job = ended(http, ok(http.post("/v1/jobs", files=files, data={"k": 3}), 202))
    page.goto(f"/jobs/{job['id']}")
    page.get_by_label("A row's id").fill("tum017")
    press(page, "Look up")
    shares = array(http, job, "shares")[17]
    expect(page.locator("#found tbody tr")).to_have_count(1)
    expect(page.locator("#found tbody th")).to_have_text("TUM017")
    expect(page.locator("#found td:not(.mix)").nth(int(shares.argmax()))).to_have_text(percent(shares.max()))
    assert_well_shown(page)
    assert "C&gt;A" in download(page, "Save factor 0 profile as SVG", tmp_path / "profile.svg").read_text()
    assert "TUM017" in download(page, "Save the report", tmp_path / "named.html").read_text()
    page.get_by_text("Download", exact=True).click()
    assert "TUM0" not in download(page, "The report without ids", tmp_path / "unnamed.html").read_text()
