"""Sidecars ride out the loss of a replica and of the database."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

import httpx

from harness.fleet import LOGIN, OAUTH
from harness.process import PATIENCE_SECONDS

pytest_plugins = ["harness.fleet_fixtures"]

PAUSE_SECONDS = 0.02


@contextmanager
def repeating(*jobs):
    """Calls each job over and over in a thread of its own, and yields the lists of their results."""
    done, results = threading.Event(), [[] for _ in jobs]

    def repeat(job, kept):
        for number in range(int(PATIENCE_SECONDS / PAUSE_SECONDS)):
            if done.wait(PAUSE_SECONDS):
                return
            kept.append(job(number))

    with ThreadPoolExecutor(len(jobs)) as pool:
        threads = [pool.submit(repeat, *pair) for pair in zip(jobs, results, strict=True)]
        try:
            yield results
        finally:
            done.set()
            for thread in threads:
                thread.result()


def add_agent(api, number) -> str | None:
    """The new agent's id, if the write was acknowledged."""
    with suppress(httpx.TransportError):
        body = {"id": f"agent-{number}", "workspace_id": "research"}
        if api.post("/v1/agents", json=body, headers={"connection": "close"}).status_code == 201:
            return body["id"]
    return None


def store_grant(fleet):
    refresh = {"refresh_token": "refresh-0", "token_endpoint": f"https://{LOGIN}/token", "client_id": "fleet"}
    fleet.store("oauth", OAUTH, "access-0", kind="oauth_token", expires_in=3600, refresh=refresh)


def call_with_grant(sidecar) -> int:
    return sidecar.http.get(f"https://{OAUTH}/oauth").status_code


def refresh_together(rotating, sidecars) -> list[int]:
    """Ends the access token, so that every sidecar wants a new one at the same moment."""
    rotating.access_token = None
    rotating.may_answer.clear()
    with ThreadPoolExecutor(len(sidecars)) as pool:
        statuses = pool.map(call_with_grant, sidecars)
        # A slow token endpoint gives a second replica the time to spend the token too.
        threading.Timer(0.5, rotating.may_answer.set).start()
        return list(statuses)


def test_load_goes_on_while_a_replica_dies_and_the_database_restarts(fleet, postgres, rotating):
    doomed, survivor = fleet.replicas(2)
    credential, api = fleet.settle("key-before"), fleet.admin()
    store_grant(fleet)
    sidecars = [fleet.sidecar(token) for token in [fleet.enrol(f"scout-{number}") for number in range(4)]]
    wait_until = survivor.process.wait_until
    assert doomed.metric("feeds") > 0

    before = fleet.balancer.connections.copy()
    assert refresh_together(rotating, sidecars) == [200] * 4
    assert set(fleet.balancer.connections - before) == {doomed.port, survivor.port}

    calls = [lambda _, one=one: (one.key_sent(), call_with_grant(one)) for one in sidecars]
    with repeating(partial(add_agent, api), *calls) as (writes, *replies):

        def let_pass(*lists):
            goals = [len(list(filter(None, kept))) + 10 for kept in lists]
            for kept, goal in zip(lists, goals, strict=True):
                wait_until(lambda kept=kept, goal=goal: len(list(filter(None, kept))) >= goal)

        let_pass(writes, *replies)
        doomed.process.child.kill()
        let_pass(writes, *replies)
        postgres.stop()
        try:
            wait_until(lambda: not survivor.is_ready())
            let_pass(*replies)
        finally:
            postgres.start()
        let_pass(writes, *replies)

    assert {reply for kept in replies for reply in kept} == {("key-before", 200)}
    assert [agent for agent in filter(None, writes) if api.get(f"/v1/agents/{agent}").is_error] == []

    api.patch(credential, json={"value": "key-after"}).raise_for_status()
    assert all(sidecar.wait_for_key("key-after") for sidecar in sidecars)
    assert refresh_together(rotating, sidecars) == [200] * 4
    assert rotating.presented == ["refresh-0", "refresh-1"]


def test_a_refresh_token_that_arrives_while_the_database_is_down_is_kept(fleet, postgres, rotating):
    first, second = fleet.replicas(2)
    fleet.settle("key-unused")
    store_grant(fleet)
    token = fleet.enrol("scout")
    sidecar = fleet.sidecar(token, url=first.url)

    rotating.access_token = None
    rotating.may_answer.clear()
    with ThreadPoolExecutor(1) as pool:
        status = pool.submit(call_with_grant, sidecar)
        first.process.wait_until(lambda: rotating.presented)
        postgres.stop()
        rotating.may_answer.set()
        postgres.start()
        assert status.result() == 200

    assert refresh_together(rotating, [fleet.sidecar(token, url=second.url)]) == [200]
    assert rotating.presented == ["refresh-0", "refresh-1"]


def test_a_replica_that_freezes_in_a_write_does_not_block_the_others(fleet, postgres):
    frozen, other = fleet.replicas(2)
    url, wait_until = fleet.env["CREDLANE_DATABASE_URL"], other.process.wait_until

    def backends(condition, column="pid"):
        return postgres.sql(f"SELECT {column} FROM pg_stat_activity WHERE {condition}")

    with ThreadPoolExecutor(2) as pool:
        # The test holds the writers' lock, and hands it to the replica once that is frozen.
        pool.submit(
            postgres.sql, f"UPDATE meta SET key_id = key_id; SELECT pg_sleep({PATIENCE_SECONDS})", url
        )
        wait_until(lambda: backends("wait_event = 'PgSleep'"))
        pool.submit(fleet.admin(frozen).post, "/v1/orgs", json={"id": "stuck"})
        wait_until(lambda: backends("wait_event_type = 'Lock'"))
        frozen.process.child.send_signal(signal.SIGSTOP)
        try:
            backends("wait_event = 'PgSleep'", "pg_terminate_backend(pid)")
            wait_until(lambda: backends("state = 'idle in transaction' AND backend_xid IS NOT NULL"))
            assert fleet.admin(other).post("/v1/orgs", json={"id": "acme"}).status_code == 201
        finally:
            frozen.process.child.kill()


def test_a_sidecar_refuses_after_ttl_and_recovers_by_itself(fleet):
    [replica] = fleet.replicas(1)
    fleet.settle("key-in-memory")
    token = fleet.enrol("scout")
    brief, patient = fleet.sidecar(token, ttl="1s"), fleet.sidecar(token, ttl="1h")

    assert replica.process.stop() == 0
    newcomer = fleet.sidecar(token, ready=False)
    assert brief.wait_for_key("credential_unavailable")
    assert patient.key_sent() == "key-in-memory"
    assert (patient.is_ready(), patient.metric("control_plane_up")) == (True, 0)
    assert (newcomer.is_ready(), newcomer.status("/healthz").status_code) == (False, 200)

    fleet.replicas(1)
    assert brief.wait_for_key("key-in-memory")
    assert newcomer.process.wait_until(newcomer.is_ready)
    files = [path for path in patient.folder.rglob("*") if path.is_file()]
    assert [path for path in files if b"key-in-memory" in path.read_bytes()] == []
