"""No user's exports hold up another user, or anyone's submit. Work is held by locks, never by time."""

import asyncio
import threading
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import psycopg

from rulenmf_api.turns import FairQueue, current_user
from tests.harness import eventually, ok, run_job, small_job


def test_a_newcomer_goes_before_the_backlog_of_others():
    started, released = [], threading.Event()

    async def ask(queue, user):
        current_user.set(user)
        await queue.run(lambda: (started.append(user), released.wait()))

    async def three_users():
        queue = FairQueue(slots=1, per_user=1)
        asked = [asyncio.create_task(ask(queue, user)) for user in "aaaabbbbc"]
        await asyncio.sleep(0)
        released.set()
        await asyncio.gather(*asked)

    asyncio.run(three_users())
    assert "".join(started) == "abcababab"


def test_exports_that_never_end_stop_no_submit_and_no_other_user(service, http):
    job, _ = run_job(http, small_job())
    blocked = "SELECT count(*) FROM pg_locks WHERE relation = 'results'::regclass AND NOT granted"
    with ExitStack() as stack, service.new_user() as other:
        blocker = stack.enter_context(psycopg.connect(service.servers.database_url))
        blocker.execute("LOCK TABLE results")
        exports = [
            stack.enter_context(closing(HTTPConnection(http.base_url.netloc.decode()))) for _ in range(8)
        ]
        for export in exports:
            export.request("GET", f"/v1/jobs/{job['id']}/download?format=xlsx", headers=dict(http.headers))
        eventually(lambda: service.sql(blocked)[0][0] >= 2)

        ok(other.post("/v1/jobs/dry-run", json=small_job()))
        for user in (other, http):
            ok(user.post("/v1/jobs", json=small_job()), 202)
        blocker.rollback()
        assert [export.getresponse().status for export in exports] == [200] * 8
