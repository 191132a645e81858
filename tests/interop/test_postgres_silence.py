"""A replica whose connections to PostgreSQL are busy, or go silent with no reset."""

import select
import socket
import socketserver
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import urlsplit

import pytest

pytest_plugins = ["harness.fleet_fixtures"]


class Staller(socketserver.ThreadingTCPServer):
    """Relays to PostgreSQL. A connection that sends one of `marks` stalls until `release` is set."""

    daemon_threads = True
    request_queue_size = 64

    def __init__(self, port: int):
        super().__init__(("127.0.0.1", 0), None)
        self._port, self.release = port, threading.Event()
        self.marks, self.stalled = [], []

    def finish_request(self, client, _):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._port)) as server:
            other = {client: server, server: client}
            while True:
                for end in select.select(list(other), [], [])[0]:
                    if not (data := end.recv(65536)):
                        return
                    if end is client and any(mark in data for mark in self.marks):
                        self.stalled.append(client)
                        self.release.wait()
                    other[end].sendall(data)


@pytest.fixture
def staller(fleet, postgres):
    postgres.take_plain_passwords()
    url = fleet.env["CREDLANE_DATABASE_URL"]
    port = urlsplit(url).port
    with Staller(port) as staller:
        threading.Thread(target=staller.serve_forever, args=[0.05], daemon=True).start()
        fleet.env["CREDLANE_DATABASE_URL"] = url.replace(f":{port}/", f":{staller.server_address[1]}/")
        yield staller
        staller.release.set()
        staller.shutdown()


def test_a_replica_stays_ready_while_tenants_hold_every_connection_that_they_can(fleet, staller):
    [replica] = fleet.replicas(1)
    api = fleet.admin(replica)
    staller.marks = [b"slow-to-find"]
    with ThreadPoolExecutor(24) as pool:
        replies = [pool.submit(api.get, "/v1/orgs/slow-to-find") for _ in range(24)]
        try:
            replica.process.wait_until(lambda: len(staller.stalled) >= 13)
            # Longer than a poll may take.
            end = time.monotonic() + 5
            while time.monotonic() < end:
                assert replica.is_ready()
                time.sleep(0.2)
        finally:
            staller.release.set()
    assert {reply.result().status_code for reply in replies} == {404}


def test_a_revocation_arrives_though_a_background_write_has_gone_silent(fleet, postgres, staller):
    [replica] = fleet.replicas(1)
    credential, api = fleet.settle("key"), fleet.admin(replica)
    sidecar = fleet.sidecar(fleet.enrol("scout"))

    # The sweeper finds a row to delete.
    staller.marks = [b"DELETE FROM records WHERE kept_until"]
    postgres.sql("UPDATE changes SET kept_until = '2000'", fleet.env["CREDLANE_DATABASE_URL"])
    replica.process.wait_until(lambda: staller.stalled)
    staller.marks = []

    assert api.delete(credential, timeout=30).status_code == 204
    assert sidecar.wait_for_key("credential_unavailable")
    replica.process.wait_for_line("has not answered a statement")
    replica.process.wait_until(replica.is_ready)


def test_a_replica_that_can_write_but_gets_no_connection_to_read_on_is_not_ready(fleet, postgres):
    [replica] = fleet.replicas(1)
    credential, api = fleet.settle("key"), fleet.admin(replica)
    name = urlsplit(fleet.env["CREDLANE_DATABASE_URL"]).path.lstrip("/")

    postgres.sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    # All but the connections that write and that watch.
    postgres.sql(
        f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}' AND query !~* "
        "'^(COMMIT|LISTEN|SELECT revision|UPDATE|BEGIN|INSERT|DELETE)|read_only|recovery'"
    )
    replica.process.wait_for_line("no connection for reading")
    assert not replica.is_ready()

    postgres.sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    replica.process.wait_until(replica.is_ready)
    assert api.delete(credential).status_code == 204
