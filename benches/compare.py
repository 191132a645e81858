"""Runs each proxy in turn, round after round, and prints the medians as Markdown."""

import argparse
import base64
import json
import os
import random
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from chart import draw
from peers import KEY, PEERS, VARIANTS, Peer, Site

# The proxy has one core to itself; the load and the upstream share another.
PROXY_CORE, RIG_CORE = (["taskset", "--cpu-list", str(core)] for core in sorted(os.sched_getaffinity(0))[:2])
RIG = [*RIG_CORE, os.environ["RIG"]]
CPU, MIB, NEW = "CPU a request, µs", "CPU a MiB, µs", "CPU a new connection, µs"
P50, P99, START = "Added p50, µs", "Added p99, µs", "Start to first request, ms"
# The measure, whose figure, over the best of whose, and the most that this should come to.
TARGETS = [
    (CPU, "credlane", ["HAProxy", "nginx"], 1.0),
    (CPU, "credlane", ["Envoy"], 0.45),
    (CPU, "exchanged token", ["credlane"], 1.15),
    (CPU, "audit log", ["credlane"], 1.15),
    (CPU, "10,000 rules", ["credlane"], 1.15),
    (P50, "credlane", ["HAProxy"], 1.0),
    (P99, "credlane", ["HAProxy"], 1.0),
    (MIB, "credlane", ["HAProxy"], 1.15),
    (NEW, "credlane", ["Envoy"], 0.8),
    (START, "credlane", ["Envoy"], 1.0),
]

Row = dict[str, float]
Samples = dict[str, dict[str, list[float]]]


def jwt(seed: int) -> str:
    """Unsigned, but of a real one's size."""
    noise = random.Random(seed).randbytes
    parts = [b'{"alg":"ES256"}', json.dumps({"sub": "user", "more": noise(160).hex()}).encode(), noise(64)]
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)


class Trial:
    """One process, and the load on it."""

    def __init__(self, site: Site, peer: Peer, pid: int, bearer: str) -> None:
        self.site, self.peer, self.pid, self.bearer = site, peer, pid, bearer

    def load(self, job: str, **options: object) -> dict[str, float]:
        usual = {"port": self.site.port, "pid": self.pid, "ca": self.peer.ca, "connect": self.peer.connect}
        given = (usual | {"bearer": self.bearer} | options).items()
        command = [*RIG, "load", job, *(f"--{name}={value}" for name, value in given if value is not None)]
        report: dict[str, float] = json.loads(
            subprocess.check_output(command, cwd=self.site.folder, timeout=180)
        )
        return report


@contextmanager
def running(command: list[str], folder: Path, env: dict[str, str]) -> Iterator[subprocess.Popen[bytes]]:
    with (folder / "log").open("ab") as log:
        plain = {"PATH": os.environ["PATH"], **env}
        process = subprocess.Popen(command, cwd=folder, env=plain, stdout=subprocess.PIPE, stderr=log)
    try:
        yield process
    except subprocess.SubprocessError:
        sys.stderr.write((folder / "log").read_text()[-2000:])
        raise
    finally:
        process.kill()
        process.wait()


@contextmanager
def started(name: str, folder: Path, upstream: int) -> Iterator[tuple[Trial, float]]:
    """Also gives the milliseconds from the start to the first request served."""
    common, folder = folder, folder / name.replace(" ", "-").replace(",", "")
    folder.mkdir(exist_ok=True)
    for file in ("ca.pem", "server.pem", "server.key"):
        shutil.copy(common / file, folder)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        site = Site(folder, probe.getsockname()[1], upstream)
    peer = (PEERS | VARIANTS)[name](site)
    if name == "tunnel":
        peer = Peer(peer.command, "ca.pem", peer.connect, peer.env)
    bearer = {"exchanged token": jwt(1), "tunnel": KEY}.get(name, "credlane-placeholder")
    began = time.time()
    with running([*PROXY_CORE, *peer.command], folder, peer.env) as process:
        while not (folder / peer.ca).exists() and time.time() < began + 30:
            time.sleep(0.5)
        trial = Trial(site, peer, process.pid, bearer)
        yield trial, (trial.load("first")["at"] - began) * 1000


def resident_mib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def busy(trial: Trial) -> Row:
    report = trial.load("reuse", seconds=1)
    latency = {f"{part} under that load, µs": report[f"{part}_us"] for part in ("p50", "p99")}
    return {CPU: report["cpu_us"], **latency, "MiB under that load": report["mib"]}


def added_latency(trial: Trial) -> Row:
    site = trial.site
    straight = Trial(Site(site.folder, site.upstream, site.upstream), Peer([]), trial.pid, KEY)
    direct, through = (one.load("reuse", connections=1, seconds=0.5) for one in (straight, trial))
    return {P50: through["p50_us"] - direct["p50_us"], P99: through["p99_us"] - direct["p99_us"]}


def cpu(label: str, job: str, **options: object) -> Callable[[Trial], Row]:
    return lambda trial: {label: trial.load(job, connections=4, seconds=0.7, **options)["cpu_us"]}


def held_streams(trial: Trial) -> Row:
    return {"MiB with 1,000 open streams": trial.load("hold", path="/events", connections=1000)["mib"]}


FAST = ["credlane", "HAProxy", "nginx", "Envoy"]
MEASURES: list[tuple[Callable[[Trial], Row], list[str]]] = [
    (busy, [*PEERS, *VARIANTS]),
    (added_latency, [*PEERS]),
    (cpu(MIB, "reuse", path="/mib"), [*PEERS, "tunnel"]),
    (cpu(NEW, "reconnect"), [*PEERS, "tunnel"]),
    # Squid speaks no HTTP/2, and mitmproxy only if the upstream does.
    (cpu("CPU an HTTP/2 request, µs", "reuse", streams=8), FAST),
    (held_streams, FAST),
]


def one_round(names: list[str], folder: Path, upstream: int) -> dict[str, Row]:
    """Each measure is taken of every proxy within seconds, since a shared machine's speed drifts."""
    with ExitStack() as stack:
        rows, trials = {}, {}
        for name in names:
            trials[name], start = stack.enter_context(started(name, folder, upstream))
            rows[name] = {START: start, "MiB idle": resident_mib(trials[name].pid)}
        for measure, among in MEASURES:
            for name in filter(among.__contains__, names):
                rows[name] |= measure(trials[name])
        return rows


def print_targets(samples: Samples) -> None:
    """Each ratio is taken within a round, and then the median of those."""
    print("\n| Measure | Of | Over | Target | Median | Range |\n|---|---|---|--:|--:|--:|")
    for label, ours, others, most in TARGETS:
        if {ours, *others} <= samples.keys():
            rounds = zip(*(samples[name][label] for name in (ours, *others)), strict=True)
            ratios = [value / min(theirs) for value, *theirs in rounds]
            found = f"{statistics.median(ratios):.2f} | {min(ratios):.2f} to {max(ratios):.2f}"
            print(f"| {label.rsplit(', ', 1)[0]} | {ours} | {', '.join(others)} | {most:.2f} | {found} |")


def soak(folder: Path, upstream: int) -> None:
    with started("credlane", folder, upstream) as (trial, _):
        slow = trial.load("slow", path="/5gib")
        print(
            f"\n{slow['read_mib']} MiB read slowly: {slow['first_mib']:.1f} MiB early, {slow['mib']:.1f} most"
        )
        many = trial.load("reuse", requests=1_000_000, seconds=120)
        print(f"{many['requests']} requests: {many['first_mib']:.1f} MiB before, {many['mib']:.1f} after")


def print_table(medians: dict[str, dict[str, float]]) -> None:
    print(f"\n| | {' | '.join(medians)} |\n|---|{'--:|' * len(medians)}")
    for label in dict.fromkeys(label for row in medians.values() for label in row):
        cells = [
            f"{row[label]:,.{int(row[label] < 100)}f}" if label in row else "" for row in medians.values()
        ]
        print(f"| {label} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", type=lambda text: text.split(","), help="such as credlane,HAProxy")
    parser.add_argument("--chart", type=Path, help="write an SVG here")
    options = parser.parse_args()
    names = [name for name in ("credlane", *VARIANTS, *list(PEERS)[1:]) if name in (options.only or [name])]

    with tempfile.TemporaryDirectory(prefix="credlane-bench-") as scratch:
        folder = Path(scratch)
        # Squid gives up root before it reads its files.
        folder.chmod(0o755)
        with running([*RIG, "upstream", scratch, f"--key={KEY}", f"--token={jwt(2)}"], folder, {}) as server:
            upstream = int(server.stdout.readline()) if server.stdout else 0
            for name in names:
                with started(name, folder, upstream):
                    print(f"{name} works", file=sys.stderr)
            samples: Samples = {name: defaultdict(list) for name in names}
            for _ in range(options.rounds):
                for name, row in one_round(names, folder, upstream).items():
                    for label, value in row.items():
                        samples[name][label].append(value)
            medians = {
                name: {label: statistics.median(all_) for label, all_ in row.items()}
                for name, row in samples.items()
            }
            print_table(medians)
            print_targets(samples)
            if not options.only:
                soak(folder, upstream)
    if options.chart:
        options.chart.write_text(
            draw(
                "Proxy CPU a request, µs (less is better)",
                {name: medians[name][CPU] for name in PEERS if name in medians},
            )
        )


if __name__ == "__main__":
    main()
