import hashlib
import re
from io import BytesIO
from zipfile import ZipFile

import pandas as pd
import pytest

from rulenmf_client import AccessError, Client, ConflictError, InputError, NotFoundError
from tests.follow_ups.cohorts import cohort
from tests.harness import ok


@pytest.fixture(scope="module")
def owner(service):
    with Client(service.url, service.new_key()["key"]) as client:
        yield client


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Genes are in rows, as labs save them."""
    folder = tmp_path_factory.mktemp("cohorts")
    for name, seed in (("first", 0), ("second", 1)):
        X, sheet = cohort(seed, 120)
        X.T.rename_axis("gene")[2 * seed :].to_csv(folder / f"{name}.csv")
        sheet.to_csv(folder / f"{name}-sheet.csv")
    return folder


@pytest.fixture(scope="module")
def job(owner, files):
    return owner.submit(
        files / "first.csv", rule_tables=files / "first-sheet.csv", k=3, adjust=["age"]
    ).wait()


def supported(found):
    return [each["description"] for each in found["factors"] if each["verdict"] == "supported"]


def test_a_validation_is_a_job_that_outlasts_the_one_it_tests(owner, job, files):
    copy = job.rerun()
    given = {"others": files / "second-sheet.csv", "idempotency_key": "once"}
    validation = copy.submit_validation(files / "second.csv", **given)
    assert copy.submit_validation(files / "second.csv", **given).id == validation.id
    assert copy.record()["numbers_sha256"] == job.record()["numbers_sha256"]
    assert copy.result().F.equals(job.result().F)
    copy.delete()
    found = owner.validation(validation.id).result()
    assert any("smoker" in rule for rule in supported(found))
    assert (found["absent_columns"], len(found["row_fit"]), found["design"]["adjust"]) == (
        ["g0", "g1"],
        120,
        ["age"],
    )
    assert all(name in validation.report() for name in ("second-sheet.csv", "first.csv", "Supported"))
    assert list(pd.read_csv(BytesIO(validation.rows_csv()), index_col=0).row_fit) == pytest.approx(
        found["row_fit"]
    )
    assert validation.id not in {each.id for each in owner.jobs()}
    with pytest.raises(ConflictError, match="is a validation"):
        owner.job(validation.id).result()


def test_a_bad_validation_is_refused_at_once(job, files):
    X = cohort(1, 20)[0]
    for data, options, fault in [
        (X.iloc[:, :5], {}, "lack 55"),
        (X, {"unit_column": "who"}, "no column 'who'"),
    ]:
        with pytest.raises(InputError, match=fault):
            job.submit_validation(data, **options)


def test_transform_gives_shares_and_fits(owner, job):
    X = cohort(1, 20)[0].iloc[:, 1:]
    X.iloc[4] = X.iloc[4].to_numpy()[::-1]
    for placed in (job.transform(X), job.transform(owner.upload(X))):
        assert list(placed.shares.sum(axis=1)) == pytest.approx([1] * 20)
        assert list(placed.unusual[placed.unusual].index) == [placed.row_fit.idxmin()] == ["s4"]
        assert 0 < placed.weight_lost.max() < 0.2


def test_the_job_and_its_exports_hold_the_record(job, files):
    digest = hashlib.sha256((files / "first-sheet.csv").read_bytes()).hexdigest()
    assert job.info["record"]["inputs"][1]["files"] == [{"name": "first-sheet.csv", "sha256": digest}]
    assert job.info["record"]["options"] == job.record()["options"]
    assert digest in job.report()
    assert (
        digest in ZipFile(BytesIO(job.download("xlsx"))).read("xl/worksheets/" + _notes_sheet(job)).decode()
    )
    assert ZipFile(BytesIO(job.download())).read("methods.txt").decode() == job.methods()
    assert "adjusted for age" in job.methods()


def _notes_sheet(job):
    names = re.findall(
        '<sheet name="([^"]*)"', ZipFile(BytesIO(job.download("xlsx"))).read("xl/workbook.xml").decode()
    )
    return f"sheet{names.index('Notes') + 1}.xml"


def test_names_are_carried_and_only_shared_jobs_are_reached(service, job):
    assert job.name_factors({0: "tissue", 2: "<b>smoke</b>"}) == ["tissue", None, "<b>smoke</b>"]
    assert "&lt;b&gt;smoke" in job.report()
    key = service.new_key()["key"]
    with Client(service.url, key) as other, service.http(key) as http:
        X, sheet = cohort(2, 100)
        later = other.submit(X, k=3).wait()
        hidden = type(job)(later._connection, job.info)
        for attempt in (
            lambda: later.compare(hidden),
            lambda: later.name_factors(carry_from=hidden),
            lambda: hidden.validate(X),
        ):
            with pytest.raises(NotFoundError):
                attempt()
        job.share()
        try:
            assert [each["status"] for each in later.compare(hidden)["changes"]] == ["match"] * 3
            assert set(later.name_factors(carry_from=hidden)) == {"tissue", None, "<b>smoke</b>"}
            assert set(later.result().factors["name"].dropna()) == {"tissue", "<b>smoke</b>"}
            assert supported(hidden.validate(X, others=sheet))
            assert len(ok(http.get("/v1/jobs", params={"kind": "validation"}))["items"]) == 1
            assert "tissue" in http.get(f"/v1/jobs/{later.id}/comparison/report?earlier={job.id}").text
            for attempt in (lambda: hidden.name_factors({0: "mine"}), hidden.rerun):
                with pytest.raises(AccessError):
                    attempt()
        finally:
            job.share(False)
