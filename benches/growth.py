"""How a sidecar's memory and latency answer to many rules, connections, credentials and bytes."""

import http.cookiejar
import itertools
import os
import signal
import statistics
import sys
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from control import TOKEN, Api
from peers import VARIANTS, Peer, Site, credlane
from trial import Trial, free_port, in_turns, own_site, started, upstream

CREDENTIALS, WRITES_A_SECOND = 5_000, 20


@contextmanager
def sidecar(name: str, common: Site, make: Callable[[Site], Peer] = credlane) -> Iterator[tuple[Trial, Api]]:
    site, address = own_site(name, common), f"127.0.0.1:{free_port()}"
    peer = make(site)
    command = [f"--control-listen={address}" if "--control-listen" in word else word for word in peer.command]
    with started(site, replace(peer, command=command, env=peer.env | {"CREDLANE_ADMIN_TOKEN": TOKEN})) as (
        trial,
        _,
    ):
        yield trial, Api(address)


def idle(common: Site) -> None:
    with sidecar("embedded", common) as (embedded, api):
        token = api.call("POST", "/v1/agents/default/tokens", {"name": "t"})["token"]
        site = own_site("remote", common)
        peer = credlane(site)
        command = [word for word in peer.command if "--control-listen" not in word]
        env = peer.env | {"CREDLANE_CONTROL_URL": f"http://{api.address}", "CREDLANE_CONTROL_TOKEN": token}
        with started(site, replace(peer, command=command, env=env)) as (remote, _):
            handlers = [
                urllib.request.ProxyHandler({}),
                urllib.request.HTTPCookieProcessor(http.cookiejar.CookieJar()),
            ]
            browser = urllib.request.build_opener(*handlers)
            home = browser.open(api.call("POST", "/v1/sign-in-links")["url"]).url.rstrip("/")
            for page in ["orgs/default", "workspaces/default", "agents/default", "orgs/default/activity"]:
                browser.open(f"{home}/{page}").read()
            time.sleep(15)
            for name, trial in [("A remote sidecar", remote), ("An embedded one, after its pages", embedded)]:
                print(f"{name}: {trial.memory_mib():.1f} MiB, {trial.memory_mib('RssAnon'):.1f} not shared")


def reloads(common: Site) -> None:
    with sidecar("globs", common, VARIANTS["10,000 globs"]) as (trial, _):
        for count in range(1, 6):
            os.kill(trial.pid, signal.SIGHUP)
            while (trial.site.folder / "log").read_text().count("reloaded") < count:
                time.sleep(0.1)
            trial.run("first")
        print(f"10,000 globs, after five reloads: {trial.memory_mib():.1f} MiB")


def burst(common: Site) -> None:
    with sidecar("burst", common) as (trial, _):
        before = trial.memory_mib()
        peak = trial.run("hold", connections=4000)["mib"]
        time.sleep(60)
        after = trial.memory_mib()
        print(f"4,000 connections: {before:.1f} MiB before, {peak:.1f} then, {after:.1f} a minute later")


def writes(common: Site) -> None:
    with sidecar("writes", common) as (trial, api):
        for number in range(CREDENTIALS):
            api.store(f"service-{number}", "org", "default")
        api.call("POST", "/v1/orgs", {"id": "other"})
        path, values = f"/v1/scoped-credentials/{api.store('key', 'org', 'other')}", itertools.count()

        def start_writing() -> Callable[[], object]:
            def write() -> None:
                while not stop.wait(1 / WRITES_A_SECOND):
                    api.call("PATCH", path, {"value": f"value-{next(values)}"})

            stop, writer = threading.Event(), threading.Thread(target=write)
            writer.start()

            def finish() -> None:
                stop.set()
                writer.join()

            return finish

        quiet = trial.load(seconds=0.25)
        rounds = [
            in_turns({"quiet": quiet, "busy": replace(quiet, around_turn=start_writing)}, 8) for _ in range(5)
        ]
        ratio = statistics.median(each["busy"]["p99_us"] / each["quiet"]["p99_us"] for each in rounds)
        p99 = statistics.median(each["busy"]["p99_us"] for each in rounds)
        print(f"p99 while another org is written to: {p99:.0f} µs, {ratio:.2f} times that with no writes")


def soak(common: Site) -> None:
    with sidecar("soak", common) as (trial, _):
        slow = trial.run("slow", path="/5gib")
        print(
            f"{slow['read_mib']} MiB read slowly: {slow['first_mib']:.1f} MiB early, {slow['mib']:.1f} most"
        )
        trial.run("reuse")
        before = trial.memory_mib()
        many = trial.run("reuse", requests=1_000_000, seconds=120)
        print(f"{many['requests']} requests: {before:.1f} MiB before, {trial.memory_mib():.1f} after")


if __name__ == "__main__":
    with upstream() as site:
        for case in [idle, reloads, burst, writes, soak]:
            if case.__name__ in (sys.argv[1:] or [case.__name__]):
                case(site)
