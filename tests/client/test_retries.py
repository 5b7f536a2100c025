import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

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
        Proxy(parts.url, LoseReply(then=kill_api)) as proxy,
        Client(proxy.url, parts.admin_key, patience=100) as behind_proxy,
        Client(parts.url, parts.admin_key, patience=100) as direct,
        ThreadPoolExecutor() as threads,
    ):
        # The submit is committed, and the API dies before its reply gets out.
        submitting = threads.submit(behind_proxy.submit, frame, rules=rules, k=2)
        eventually(lambda: len(proxy.seen) > 2, what="the submit to be repeated")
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
    faults = [Answer(502), LoseReply(), Answer(503, [("Retry-After", 2)]), Answer(429, [("Retry-After", 10)])]
    with Proxy(service.url, *faults, Answer(504)) as proxy, Client(proxy.url, key) as client:
        job = client.submit(path, rules=rules, k=2)
        assert [each.id for each in own(client.jobs())] == [job.id]

    def without_boundary(request):
        return request.content.replace(request.headers["content-type"].partition("=")[2].encode(), b"")

    sent = {(each.headers["idempotency-key"], without_boundary(each)) for each in proxy.seen[:6]}
    assert len(sent) == 1
    assert path.read_bytes() in sent.pop()[1]
    assert pauses[2:4] == [2, 10]


@pytest.mark.parametrize("fault", [LoseReply(), Answer(502), Answer(503), Answer(504)])
def test_an_upload_that_may_have_landed_is_not_repeated(service, key, frame, fault, pauses):
    with Proxy(service.url, None, fault) as proxy, Client(proxy.url, key) as client:
        client.datasets()
        with pytest.raises(rulenmf_client.UnavailableError, match="may have been stored"):
            client.upload(frame)
        assert len(proxy.seen) == 2


def test_an_upload_that_was_turned_away_is_repeated_and_so_is_a_delete(service, key, frame, pauses):
    with Proxy(service.url, Answer(429), None, LoseReply()) as proxy, Client(proxy.url, key) as client:
        dataset = client.upload(frame)
        dataset.delete()
        assert [each.method for each in proxy.seen] == ["POST", "POST", "DELETE", "DELETE"]
        with pytest.raises(rulenmf_client.NotFoundError):
            dataset.delete()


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
