import json
import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pandas as pd
import pytest

import rulenmf_client
from rulenmf_client import Client, _connection
from tests.client.helpers import own
from tests.client.proxy import Answer, LoseReply, Proxy
from tests.harness import Parts, eventually


@pytest.fixture
def pauses(monkeypatch):
    """The client's sleeps, on a clock that only they move."""
    slept = []
    monkeypatch.setattr(
        _connection, "time", SimpleNamespace(sleep=slept.append, monotonic=lambda: sum(slept))
    )
    return slept


def test_a_job_is_carried_through_api_restarts(tmp_path, frame, rules, caplog):
    parts = Parts(tmp_path, concurrency=1)
    (api,), worker, committed = parts.apis, parts.workers.pop(), []

    def kill_api(reply=None):
        api.process.kill()
        api.process.wait()
        committed.append(reply and reply.json()["id"])

    with (
        parts,
        Proxy(parts.url, None, LoseReply(then=kill_api)) as proxy,
        Client(proxy.url, parts.admin_key, patience=100) as behind_proxy,
        Client(parts.url, parts.admin_key, patience=100) as direct,
        ThreadPoolExecutor() as threads,
    ):
        # The submit is committed, and the API dies before its reply gets out.
        submitting = threads.submit(behind_proxy.submit, frame, rules=rules, k=2)
        eventually(lambda: len(proxy.seen) > 3, what="the submit to be repeated")
        api.start()
        job = submitting.result(100)
        assert job.id == committed[0]

        # It dies again under a long poll. No worker has run so far, so the job cannot have ended.
        waiting = threads.submit(direct.job(job.id).result, 150)
        caplog.clear()
        kill_api()
        eventually(lambda: "Trying again" in caplog.text, what="the client to miss the API")
        parts.workers.append(worker)
        worker.start()
        api.start()
        assert list(waiting.result().F.index) == list(frame.index)
        assert parts.sql("SELECT id::text, status FROM jobs") == [(job.id, "succeeded")]
        assert parts.sql("SELECT count(*) FROM datasets") == [(1,)]


def test_a_submit_is_repeated_with_the_same_key_and_bytes(service, key, frame, rules, tmp_path, pauses):
    frame.to_csv(path := tmp_path / "data.csv")
    faults = [
        None,
        Answer(502),
        LoseReply(),
        Answer(503, [("Retry-After", 2)]),
        Answer(429, [("Retry-After", 10)]),
    ]
    with Proxy(service.url, *faults, Answer(504)) as proxy, Client(proxy.url, key) as client:
        job = client.submit(path, rules=rules, k=2)
        assert [each.id for each in own(client.jobs())] == [job.id]

    def without_boundary(request):
        return request.content.replace(request.headers["content-type"].partition("=")[2].encode(), b"")

    sent = {(each.headers["idempotency-key"], without_boundary(each)) for each in proxy.seen[1:7]}
    assert len(sent) == 1
    assert path.read_bytes() in sent.pop()[1]
    assert pauses[2:4] == [2, 10]


def test_uploads_and_deletes_are_repeated_and_act_once(service, key, frame, rules, pauses):
    with Proxy(service.url) as proxy, Client(proxy.url, key) as client:
        proxy.faults += [None, LoseReply(), Answer(503)]
        dataset = client.upload(frame)
        proxy.faults.append(LoseReply())
        ruleset = client.upload_rules(rules, dataset)
        assert [each.id for each in own(client.datasets() + client.rulesets())] == [dataset.id, ruleset.id]
        proxy.faults.append(LoseReply())
        dataset.delete()
        assert not proxy.faults
        with pytest.raises(rulenmf_client.NotFoundError):
            dataset.delete()


def test_a_file_that_the_service_holds_is_not_sent_again(service, key, frame, tmp_path):
    table, sheet = tmp_path / "table.csv", tmp_path / "sheet.csv"
    frame.to_csv(table)

    def sent(action, *data, **options):
        proxy.seen.clear()
        made = action(*data, **options)
        return made, {
            file for file in (table, sheet) for each in proxy.seen if file.read_bytes() in each.content
        }

    with Proxy(service.url) as proxy, Client(proxy.url, key) as client:
        request = {"rules": ["age < 10"], "k": 1, "rule_tables": sheet}
        for first_age, expected in ((0, {table, sheet}), (0, set()), (5, {sheet})):
            pd.DataFrame({"age": range(first_age, first_age + 30)}, frame.index).to_csv(sheet)
            job, files = sent(client.submit, table, **request)
            assert (files, job.result().rules.support.item()) == (expected, 10 - first_age)
        dataset, files = sent(client.upload, table)
        assert (files, client.upload(table).id) == (set(), dataset.id)
        assert sent(client.upload, table, transpose=True)[0].info["n_rows"] == 4
        with Client(proxy.url, service.new_key()["key"]) as other:
            assert sent(other.upload, table)[1] == {table}


def test_a_service_that_knows_no_digests_gets_the_file(service, key, frame):
    refusal = Answer(422, [("content-type", "application/problem+json")], b'{"detail": "No rows."}')
    with Proxy(service.url, refusal) as proxy, Client(proxy.url, key) as client:
        assert client.upload(frame).info["n_rows"] == 30


@pytest.mark.parametrize(("status", "code"), [(413, "quota_exceeded"), (507, "disk_full")])
def test_full_storage_is_not_tried_again(service, key, frame, status, code):
    problem = json.dumps({"detail": "No room.", "code": code}).encode()
    refusal = Answer(status, [("content-type", "application/problem+json")], problem)
    with Proxy(service.url, refusal) as proxy, Client(proxy.url, key) as client:
        with pytest.raises(rulenmf_client.StorageFullError, match="No room") as full:
            client.upload(frame)
        assert (full.value.code, len(proxy.seen)) == (code, 1)


@pytest.mark.parametrize("path", ["/lab/nmf", "/lab/nmf/"])
def test_requests_stay_under_the_urls_path(service, path):
    answer = Answer(200, content=b'{"items": [], "next": null}')
    with Proxy(service.url, answer) as proxy, Client(proxy.url + path, "key") as client:
        client.jobs()
    assert proxy.seen[0].url.path == "/lab/nmf/v1/jobs"


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (Answer(503), rulenmf_client.UnavailableError),
        (Answer(429, [("Retry-After", 2)]), rulenmf_client.QueueFullError),
    ],
)
def test_patience_ends(service, key, fault, error, pauses):
    proxy = Proxy(service.url, *[fault] * 100)
    with proxy, Client(proxy.url, key, patience=6) as client, pytest.raises(error):
        client.jobs()
    assert sum(pauses) == pytest.approx(6)


def test_no_patience_where_nothing_ever_answered(frame, pauses):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and does not listen
        url = f"http://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(rulenmf_client.UnavailableError, match=f"No service answers at {url} .*refused"):
            Client(url, "key").submit(frame, k=2)
    assert pauses == []


@pytest.mark.parametrize(
    "answer",
    [
        Answer(200),
        Answer(404),
        Answer(301, [("Location", "/elsewhere")]),
        Answer(404, content=b'{"detail": "x"}'),
    ],
)
def test_another_program_at_the_url_is_recognised(service, answer):
    proxy = Proxy(service.url, answer)
    with (
        proxy,
        Client(proxy.url, "key") as client,
        pytest.raises(rulenmf_client.UnavailableError, match="not a rulenmf"),
    ):
        client.jobs()


@pytest.mark.parametrize("url", ["lab:8000", "ftp://lab", "http://", "http://lab:port", "http://lab:99999"])
def test_a_malformed_url_is_refused_before_any_request(url):
    with pytest.raises(rulenmf_client.InputError, match="must be like"):
        Client(url)
