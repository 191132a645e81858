"""10,000 agents on PostgreSQL: what /effective costs, and how fast a revocation spreads."""

import asyncio
import base64
import json
import os
import random
import secrets
import statistics
import subprocess
import tempfile
import time

from control import TOKEN, Api
from harness.postgres import run_postgres

AGENTS, FEEDS, ROUNDS = 10_000, 1_000, 5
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
    """From sending the DELETE to one replica, until the last feed on another has it."""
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


def main() -> None:
    with run_postgres() as postgres, tempfile.TemporaryDirectory() as state:
        env = {
            "DATABASE_URL": postgres.new_database(),
            "ADMIN_TOKEN": TOKEN,
            "STATE_DIR": state,
            "LOG_FORMAT": "json",
        }
        env |= {"MASTER_KEY": base64.b64encode(secrets.token_bytes(32)).decode()}
        env |= {"CONTROL_LISTEN": "127.0.0.1:0", "STATUS_LISTEN": "127.0.0.1:0"}
        command, prefixed = (
            [os.environ["CREDLANE_BIN"], "control"],
            {f"CREDLANE_{name}": value for name, value in env.items()},
        )
        replicas = [
            subprocess.Popen(command, env=prefixed, cwd=state, stderr=subprocess.PIPE) for _ in range(2)
        ]
        try:
            first, second = (
                json.loads(replica.stderr.readline())["control"] for replica in replicas if replica.stderr
            )
            api = Fleet(first)
            api.call("POST", "/v1/orgs", {"id": "org"})
            stored = [api.store(f"service-{number}", "org", "org") for number in range(5)]
            api.add_agents(range(100))
            few = api.effective_ms()
            api.add_agents(range(100, AGENTS))
            print(f"/effective: {few:.2f} ms with 100 agents, {api.effective_ms():.2f} ms with {AGENTS:,}")
            times = asyncio.run(revocation_ms(api, second, stored[0]))
            print(f"Revocation: median {statistics.median(times):.0f} ms, worst {max(times):.0f} ms")
        finally:
            for replica in replicas:
                replica.kill()
                replica.wait()


if __name__ == "__main__":
    main()
