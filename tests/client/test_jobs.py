import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import rulenmf_client
from rulenmf import RuleNMF
from rulenmf_client import Client
from tests.client.helpers import own
from tests.harness import slow_job


@pytest.fixture
def endless(client):
    body = slow_job()
    job = client.submit(body.pop("matrix"), **body)
    yield job
    job.cancel()


def test_the_result_is_the_estimators_with_labels(client, frame, rules):
    result = client.submit(frame, rules=rules, k=2).result()
    model = RuleNMF(2, random_state=0).fit(frame, rules=rules)
    factors = ["factor_0", "factor_1"]
    pd.testing.assert_frame_equal(result.F, pd.DataFrame(model.F_, frame.index, factors))
    pd.testing.assert_frame_equal(result.G, pd.DataFrame(model.G_, frame.columns, factors), check_names=False)
    error = 100 * np.linalg.norm(frame - result.F @ result.G.T) / np.linalg.norm(frame)
    assert result.metrics["representation_error"] == pytest.approx(error, rel=1e-12)
    assert result.membership.equals(result.F.ge(result.F.max(axis=1) / 2, axis=0))
    for name, description in result.factors.description.items():
        assert result.target[name].equals(frame.eval(description))
        assert description in repr(result)
    assert list(result.rules.support) == [frame.eval(rule).sum() for rule in rules]
    assert pickle.loads(pickle.dumps(result)).F.equals(result.F)
    assert own(client.datasets()) == []


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(30),
        pd.Index(range(60, 0, -2)),
        pd.date_range("2020-01-01", periods=30, tz="UTC"),
        pd.MultiIndex.from_product([range(15), ["x", "y"]], names=["patient", "visit"]),
        pd.Index([*range(15), *range(15)]),
        pd.Index([*range(29), "last"]),
    ],
    ids=["default", "filtered", "dates", "levels", "repeats", "mixed"],
)
def test_a_frames_own_index_comes_back(client, frame, index):
    result = client.submit(frame.set_axis(index), k=2, solver="plain").result()
    pd.testing.assert_index_equal(result.F.index, index)
    assert list(result.G.index) == list("abcd")
    assert result.target is None
    assert result.rules.empty


def test_ids_stay_as_typed_for_a_later_client_and_from_a_column(client, frame, rules):
    job = client.submit(frame.reset_index(), rules=rules, k=2)
    for handle in (job, client.job(job.id)):
        assert list(handle.result().F.index[6:8]) == ["006", "007"]


def test_mining_downloads_and_transform(client, frame, tmp_path):
    job = client.submit(frame, k=2, solver={"method": "exact"}, name="mined")
    result = job.result()
    archive = zipfile.ZipFile(io.BytesIO(job.download()))
    assert json.loads(archive.read("result.json")) == result.info
    assert "mined" in job.report()

    (edited := tmp_path / "mined.rules").write_text(job.rules_text())
    ruleset = client.upload_rules(edited, client.upload(frame))
    assert [rule["support"] for rule in ruleset.info["rules"]] == list(result.rules.support)

    new = job.transform(frame.iloc[[7, 3], ::-1])
    assert new.membership.equals(result.membership.iloc[[7, 3]])
    np.testing.assert_allclose(new.F, result.F.iloc[[7, 3]], atol=0.02 * result.F.max(axis=None))


def test_a_study(client, frame, rules):
    grid = {"method": ["dir", "plain"], "seed": range(2)}
    study = client.submit_study(frame, rules=rules, k=2, grid=grid)
    table, jobs = study.summary().table, study.jobs()
    assert [job.id for job in jobs] == study.info["jobs"]
    errors = [job.result().metrics["representation_error"] for job in jobs[:2]]
    assert list(table.method) == ["dir", "plain"]
    assert table.representation_error.iloc[0] == pytest.approx(np.mean(errors))
    assert table.representation_error_sd.iloc[0] == pytest.approx(np.std(errors, ddof=1))
    assert client.studies()[0].summary().table.equals(table)
    study.delete()
    assert own(client.jobs()) == []


def test_listing_sharing_and_deleting(service, client, frame, rules):
    dataset = client.upload(frame, name="mine")
    ruleset = client.upload_rules(rules, dataset)
    jobs = [client.submit(dataset, rules=ruleset, k=k, exclude=["d"]) for k in (1, 2)]
    assert list(jobs[0].result().G.index) == list("abc")
    assert [each.id for each in client.jobs(limit=1)] == [jobs[1].id]
    assert own(client.jobs(status="failed")) == []
    assert "a > 0.5" in client.rulesets()[0].rules_text()

    with Client(service.url, service.new_key()["key"]) as other:
        for handle, find in ((jobs[0], other.job), (dataset, other.dataset), (ruleset, other.ruleset)):
            with pytest.raises(rulenmf_client.NotFoundError):
                find(handle.id)
            handle.share().rename("ours")
            assert find(handle.id).info["name"] == "ours"
            with pytest.raises(rulenmf_client.AccessError) as refusal:
                find(handle.id).delete()
            assert refusal.value.status == 403
            assert refusal.value.request_id
            handle.delete()
            with pytest.raises(rulenmf_client.NotFoundError):
                handle.refresh()


def test_waiting_times_out_shows_progress_and_cancels(endless):
    with pytest.raises(rulenmf_client.WaitTimeoutError, match=endless.id):
        endless.result(timeout=0.05)
    endless.wait(100, on_progress=lambda job: job.info["progress"] and job.cancel())
    with pytest.raises(rulenmf_client.JobCancelledError):
        endless.result()


def test_a_failed_job_says_why(client):
    job = client.submit(np.ones((20, 3)), k=2, solver="dir")  # no rule can be mined from constant columns
    with pytest.raises(rulenmf_client.JobFailedError) as failure:
        job.result()
    assert job.info["error"] in str(failure.value)


def test_your_own_idempotency_key_finds_the_same_job(client, frame):
    for name, data in (("frame", frame), ("sparse", frame.astype(pd.SparseDtype(float, 0)))):
        first, again = (client.submit(data, k=1, solver="plain", idempotency_key=name) for _ in range(2))
        assert first.id == again.id
    with pytest.raises(rulenmf_client.InputError) as refusal:
        client.submit(frame + 1, k=1, solver="plain", idempotency_key="frame")
    assert refusal.value.code == "idempotency_key_reused"


def test_settings_come_from_the_environment(service, key, monkeypatch):
    monkeypatch.setenv("RULENMF_URL", f"{service.url}/")
    with Client() as client, pytest.raises(rulenmf_client.AccessError, match="Set RULENMF_API_KEY"):
        client.jobs()
    monkeypatch.setenv("RULENMF_API_KEY", f"{key}\n")
    with Client() as client:
        assert own(client.studies()) == []
        assert key not in repr(client)


def test_a_wrong_key_is_told_even_during_a_large_upload(service):
    with Client(service.url, "wrong") as client, pytest.raises(rulenmf_client.AccessError):
        client.submit(np.ones((20_000, 100)), k=2)


def test_an_error_carries_the_field_and_the_code(client, frame):
    with pytest.raises(rulenmf_client.InputError) as refusal:
        client.submit(frame, k=2, solver={"method": "exact", "margin": 3})
    copy = pickle.loads(pickle.dumps(refusal.value))
    assert (copy.field, copy.code, copy.status) == ("solver.margin", "invalid_value", 422)


def test_shares_and_markers_come_with_the_result(client, frame, rules):
    result = client.submit(frame, rules=rules, k=2).result()
    supplied = result.F * result.G.sum()
    pd.testing.assert_frame_equal(result.shares, supplied.div(supplied.sum(axis=1), axis=0))
    (high,) = result.factors.index[result.factors.description == "a > 0.5"]
    assert result.markers.loc[[high]].name.iloc[0] == "a"


def test_a_frame_that_the_service_transposes_does_not_keep_its_index(client, frame):
    square = frame.head(4)
    sheet = pd.DataFrame({"age": range(4)}, pd.Index(square.columns, name="id"))
    result = client.submit(square, rule_tables=sheet, rules=["age < 2"], k=1).result()
    assert (list(result.F.index), list(result.G.index)) == (list(square.columns), list(square.index))


def test_a_dry_run_stores_nothing(client, frame, rules):
    found = client.dry_run(frame.assign(note="x"), rules=rules, k=2, exclude=["d"])
    assert (found["n_rows"], found["n_columns"]) == (30, 3)
    assert [rule["support"] for rule in found["rules"]] == [frame.eval(rule).sum() for rule in rules]
    assert client.dry_run(frame, rules=rules, grid={"k": [1, 2]})["n_jobs"] == 2
    with pytest.raises(rulenmf_client.InputError, match="no column 'aa'"):
        client.dry_run(frame, rules=["aa > 1"], k=1)
    assert own(client.jobs() + client.studies() + client.datasets()) == []
    assert client.usage()[0]["stored_bytes"] == 0


def test_the_admin_sees_use_and_cancels_without_reading(service, client, endless):
    owner = endless.info["owner"]
    (mine,) = client.usage()
    assert (mine["user"], mine["queued_jobs"] + mine["running_jobs"]) == (owner, 1)
    with pytest.raises(rulenmf_client.AccessError):
        client.queue()
    with Client(service.url, service.admin_key) as admin:
        assert {each["user"]: each["stored_bytes"] for each in admin.usage()}[owner] > 0
        assert endless.id in [each["id"] for each in admin.queue()]
        with pytest.raises(rulenmf_client.NotFoundError):
            admin.job(endless.id)
        assert admin.cancel(endless.id).status == endless.refresh().status == "cancelled"
