from tests.follow_ups.cohorts import cohort
from tests.harness import ended, ok
from tests.pages.reading import Html


def files_of(seed, columns=slice(None)):
    X, sheet = cohort(seed, 100)
    return {
        "matrix": ("counts.csv", X.iloc[:, columns].to_csv()),
        "rule_tables": ("sheet.csv", sheet.to_csv()),
    }


def test_validating_naming_comparing_and_rerunning(http, pages):
    job = ended(http, ok(http.post("/v1/jobs", files=files_of(0), data={"k": 3}), 202))
    address = f"/jobs/{job['id']}"
    assert Html(pages.get(address).text).find("a", href=f"{address}/validate")
    (form,) = Html(pages.get(f"{address}/validate").text).find("form", enctype="multipart/form-data")

    refused = pages.post(form["action"], files=files_of(1, slice(5)), data={"name": "kept", "adjust": ""})
    assert (refused.status_code, "lack 55" in Html(refused.text).text) == (422, True)
    assert Html(refused.text).find("input", name="name", value="kept")
    made = pages.post(form["action"], files=files_of(1), data={"name": "second", "adjust": ""}).headers[
        "location"
    ]
    ended(http, {"id": made.rpartition("/")[2]})
    assert "Rules that hold on these 100 new rows" in Html(pages.get(made).text).text
    assert pages.get(f"{made}/validation/rows").text.startswith("id,factor_0")
    assert pages.get(f"{made}/again").status_code == 409
    for listing in ("/", f"{address}/validate"):
        assert Html(pages.get(listing).text).find("a", href=made)

    assert pages.post(f"{address}/names", data={"0": "tissue", "1": " "}).status_code == 303
    again = pages.post(f"{address}/rerun").headers["location"]
    ended(http, {"id": again.rpartition("/")[2]})
    text = Html(pages.get(f"{again}/compare", params={"earlier": job["id"]}).text).text
    assert all(part in text for part in ("Factors: 3 match.", "0 (tissue)", "Carry 1 name over"))
    pages.post(f"{again}/names", data={"carry_from": job["id"]})
    assert "tissue" in Html(pages.get(again).text).text
