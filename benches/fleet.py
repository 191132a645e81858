"""An org with 10,000 agents and 10,000 credentials, on SQLite and on PostgreSQL: what a write and
/effective cost, how fast a revocation spreads, and what another org notices of it."""

import asyncio
import base64
import http.client
import json
import os
import random
import secrets
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from control import TOKEN, Api
from harness.postgres import run_postgres

AGENTS, CREDENTIALS, FEEDS, ROUNDS = 10_000, 10_000, 1_000, 5
OTHER_RECORDS = 2_000
HOSTS, REPORT_EVERY = 10, 5


class Fleet(Api):
    def add_agents(self, numbers: range) -> None:
        """A hundred to a workspace, and one in ten with a connection of its own."""
        for number in numbers:
            agent, workspace = f"agent-{number}", f"workspace-{number // 100}"
            if number % 100 == 0:
                self.call("POST", "/v1/workspaces", {"id": workspace, "org_id": "org"})
                self.store("shared", "workspace", workspace)
            self.call("POST", "/v1/agents", {"id": agent, "workspace_id": workspace})
            if number % 10 == 0:
                self.store("own", "workspace", workspace, sharing_mode="isolated", agent_id=agent)

    def effective_ms(self) -> float:
        times = []
        for number in range(1000):
            began = time.perf_counter()
            self.call("GET", f"/v1/scoped-credentials/effective?agent_id=agent-{number % 100}")
            times.append(time.perf_counter() - began)
        return statistics.median(times) * 1000

    def writers(self) -> dict[str, Callable[[int], object]]:
        """For each other kind of record, a function that stores the nth in an org of its own."""
        issuer, at_org = "https://issuer.example.com", {"scope": "org", "scope_id": "kinds"}
        self.add_tenant("kinds")
        trusted = {"org_id": "kinds", "issuer": issuer, "audiences": ["a"]}
        self.call("POST", "/v1/trusted-issuers", trusted)

        def poster(path: str, body: Callable[[str], object]) -> Callable[[int], object]:
            return lambda number: self.call("POST", path, body(f"n{number}"))

        tool = {"org_id": "kinds", "name": "T", "service": "s"}
        return {
            "agent": poster("/v1/agents", lambda name: {"id": name, "workspace_id": "kinds"}),
            "tool": poster("/v1/catalog", lambda name: {**tool, "id": name, "url": f"{issuer}/{name}"}),
            "tool policy": poster(
                "/v1/scoped-tools", lambda name: {**at_org, "tool": name, "enforcement": "required"}
            ),
            "grant": poster(
                "/v1/agents/kinds/delegations",
                lambda name: {"issuer": issuer, "subject": name, "service": "s"},
            ),
            "token": poster("/v1/tokens", lambda name: {**at_org, "name": name, "role": "read_only"}),
        }

    def add_tenant(self, name: str) -> str:
        """An org, a workspace and an agent of one name. Returns the token for the agent's sidecar."""
        self.call("POST", "/v1/orgs", {"id": name})
        self.call("POST", "/v1/workspaces", {"id": name, "org_id": name})
        self.call("POST", "/v1/agents", {"id": name, "workspace_id": name})
        return str(self.call("POST", f"/v1/agents/{name}/tokens", {"name": "t"})["token"])


def print_growth(kind: str, count: int, write: Callable[[int], object]) -> None:
    """Compares the medians of the hundred writes around the 100th, and of the last hundred."""
    times = []
    for number in range(count):
        began = time.perf_counter()
        write(number)
        times.append((time.perf_counter() - began) * 1000)
    early, late = statistics.median(times[50:150]), statistics.median(times[-100:])
    ratio = f"{late / early:.2f} times"
    print(f"  Storing the 100th {kind}: {early:.2f} ms; the {count:,}th: {late:.2f} ms ({ratio})")


class Bystander:
    """Follows another org's feed, and asks each replica whether it is ready, in threads of its own."""

    def __init__(self, address: str, token: str, status_addresses: list[str]) -> None:
        self.longest_silence, self.probes = 0.0, 0
        self.faults: list[str] = []
        self.is_over = False
        threading.Thread(target=self.follow, args=(address, token), daemon=True).start()
        threading.Thread(target=self.probe, args=(status_addresses,), daemon=True).start()

    def follow(self, address: str, token: str) -> None:
        connection = http.client.HTTPConnection(address)
        connection.request("POST", "/v1/sidecar/feed", "{}", {"Authorization": f"Bearer {token}"})
        feed = connection.getresponse()
        feed.readline()
        while not self.is_over:
            began = time.perf_counter()
            try:
                line = feed.readline()
            except (OSError, http.client.HTTPException):
                line = b""
            self.longest_silence = max(self.longest_silence, time.perf_counter() - began)
            if line != b"null\n":
                self.faults.append("the other org's feed was sent again" if line else "its feed ended")
                return

    def probe(self, addresses: list[str]) -> None:
        while not self.is_over:
            for address in addresses:
                # A kubelet waits one second.
                connection = http.client.HTTPConnection(address, timeout=1)
                try:
                    connection.request("GET", "/readyz")
                    if (status := connection.getresponse().status) != 200:
                        self.faults.append(f"/readyz gave {status}")
                except OSError as error:
                    self.faults.append(f"/readyz: {error}")
                connection.close()
                self.probes += 1
            time.sleep(0.1)

    def finish(self) -> None:
        self.is_over = True
        if self.faults:
            raise RuntimeError(", ".join(self.faults))
        print(f"  /readyz passed all {self.probes} probes")
        print(
            f"  Another org's feed stayed open; its 2 s heartbeat took {self.longest_silence:.2f} s at worst"
        )


async def follow(address: str, token: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """HTTP/1.0, so that the feed comes as bare lines."""
    host, port = address.split(":")
    reader, writer = await asyncio.open_connection(host, int(port))
    body = json.dumps({"references": [{"name": "doomed"}]})
    head = f"POST /v1/sidecar/feed HTTP/1.0\r\nAuthorization: Bearer {token}\r\nContent-Length: {len(body)}"
    writer.write(f"{head}\r\n\r\n{body}".encode())
    await reader.readuntil(b"\r\n\r\n")
    await reader.readline()
    return reader, writer


async def until(feed: asyncio.StreamReader, has_value: bool) -> None:
    while line := await feed.readline():
        if line != b"null\n" and (b"value-of-doomed" in line) == has_value:
            return
    raise RuntimeError("a feed ended")


async def report(address: str, token: str, credential: str) -> None:
    """A busy sidecar's batch of activity, at its pace of one every five seconds."""
    host, port = address.split(":")
    used = {"credential_id": credential, "credential": "service-0", "decision": "injected", "count": 7}
    refusal = {"code": "destination_denied", "method": "GET", "host": "denied.example.com", "count": 1}
    counts = [{**used, "host": f"{number}.example.com"} for number in range(HOSTS)]
    body = json.dumps({"counts": counts, "refusals": [refusal]})
    head = f"POST /v1/sidecar/activity HTTP/1.1\r\nHost: {address}\r\nAuthorization: Bearer {token}"
    await asyncio.sleep(random.uniform(0, REPORT_EVERY))
    while True:
        reader, writer = await asyncio.open_connection(host, int(port))
        writer.write(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        reply = await reader.readuntil(b"\r\n\r\n")
        writer.close()
        if b" 204 " not in reply:
            raise RuntimeError(f"a report got {reply!r}")
        await asyncio.sleep(REPORT_EVERY)


async def revocation_ms(api: Api, other_replica: str, used: str) -> list[float]:
    """From sending the DELETE to one replica, until the last feed on `other_replica` has it."""
    agents = range(0, AGENTS, AGENTS // FEEDS)
    tokens = [
        api.call("POST", f"/v1/agents/agent-{number}/tokens", {"name": "t"})["token"] for number in agents
    ]
    feeds, times = [await follow(other_replica, token) for token in tokens], []
    reporters = [asyncio.create_task(report(other_replica, token, used)) for token in tokens]
    for _ in range(ROUNDS):
        await asyncio.sleep(REPORT_EVERY + 1)
        credential = api.store("doomed", "org", "org")
        await asyncio.wait_for(asyncio.gather(*(until(feed, True) for feed, _ in feeds)), 30)
        began = time.perf_counter()
        api.call("DELETE", f"/v1/scoped-credentials/{credential}")
        await asyncio.wait_for(asyncio.gather(*(until(feed, False) for feed, _ in feeds)), 30)
        times.append((time.perf_counter() - began) * 1000)
    for ended in filter(asyncio.Task.done, reporters):
        ended.result()
    if not api.call("GET", f"/v1/scoped-credentials/{used}")["last_used_at"]:
        raise RuntimeError("no report was stored")
    return times


@contextmanager
def replicas(count: int, settings: dict[str, str]) -> Iterator[list[dict[str, str]]]:
    """Yields the addresses that each listens on."""
    with tempfile.TemporaryDirectory() as state:
        env = {**settings, "ADMIN_TOKEN": TOKEN, "STATE_DIR": state, "LOG_FORMAT": "json"}
        env |= {"MASTER_KEY": base64.b64encode(secrets.token_bytes(32)).decode()}
        env |= {"CONTROL_LISTEN": "127.0.0.1:0", "STATUS_LISTEN": "127.0.0.1:0"}
        prefixed = {f"CREDLANE_{name}": value for name, value in env.items()}
        command = [os.environ["CREDLANE_BIN"], "control"]
        started = [
            subprocess.Popen(command, env=prefixed, cwd=state, stderr=subprocess.PIPE) for _ in range(count)
        ]
        try:
            yield [json.loads(replica.stderr.readline()) for replica in started if replica.stderr]
        finally:
            for replica in started:
                replica.kill()
                replica.wait()


def measure(addresses: list[dict[str, str]]) -> None:
    """Writes go to the first replica, and feeds follow the last."""
    api, followed = Fleet(addresses[0]["control"]), addresses[-1]["control"]
    api.call("POST", "/v1/orgs", {"id": "org"})
    stored = [api.store(f"service-{number}", "org", "org") for number in range(5)]
    api.add_agents(range(100))
    few = api.effective_ms()
    api.add_agents(range(100, AGENTS))
    print(f"  /effective: {few:.2f} ms with 100 agents, {api.effective_ms():.2f} ms with {AGENTS:,}")

    print_growth("credential", CREDENTIALS, lambda number: api.store(f"key-{number}", "org", "org"))
    for kind, write in api.writers().items():
        print_growth(kind, OTHER_RECORDS, write)

    token = api.add_tenant("other")
    # Long enough for the followed replica to have seen that org's own changes.
    time.sleep(1)
    bystander = Bystander(followed, token, [replica["status"] for replica in addresses])
    times = asyncio.run(revocation_ms(api, followed, stored[0]))
    print(f"  Revocation: median {statistics.median(times):.0f} ms, worst {max(times):.0f} ms")
    bystander.finish()


def main() -> None:
    print("SQLite, one replica")
    with replicas(1, {}) as addresses:
        measure(addresses)
    print("PostgreSQL, two replicas")
    with run_postgres() as postgres, replicas(2, {"DATABASE_URL": postgres.new_database()}) as addresses:
        measure(addresses)


if __name__ == "__main__":
    main()
