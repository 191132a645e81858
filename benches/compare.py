"""Runs each proxy in turn, round after round, and prints the medians as Markdown."""

import argparse
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from chart import draw
from peers import PEERS, VARIANTS
from trial import Trial, in_turns, started, upstream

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

TURNS = 30

Rows = dict[str, dict[str, float]]
Samples = dict[str, dict[str, list[float]]]
Measure = Callable[[dict[str, Trial]], Rows]


def busy(trials: dict[str, Trial]) -> Rows:
    return {
        name: {
            CPU: report["cpu_us"],
            "p50 under that load, µs": report["p50_us"],
            "p99 under that load, µs": report["p99_us"],
            "MiB under that load": report["mib"],
        }
        for name, report in in_turns(trials, TURNS, "reuse").items()
    }


def added_latency(trials: dict[str, Trial]) -> Rows:
    straight = next(iter(trials.values())).bypassed()
    reports = in_turns(trials | {"direct": straight}, TURNS, "reuse", connections=1)
    direct = reports.pop("direct")
    return {
        name: {P50: through["p50_us"] - direct["p50_us"], P99: through["p99_us"] - direct["p99_us"]}
        for name, through in reports.items()
    }


def cpu(label: str, job: str, **options: object) -> Measure:
    return lambda trials: {
        name: {label: report["cpu_us"]}
        for name, report in in_turns(trials, TURNS, job, connections=4, **options).items()
    }


def held_streams(trials: dict[str, Trial]) -> Rows:
    return {
        name: {"MiB with 1,000 open streams": trial.load("hold", path="/events", connections=1000)["mib"]}
        for name, trial in trials.items()
    }


FAST = ["credlane", "HAProxy", "nginx", "Envoy"]
MEASURES: list[tuple[Measure, list[str]]] = [
    (busy, [*PEERS, *VARIANTS]),
    (added_latency, [*PEERS]),
    (cpu(MIB, "reuse", path="/mib"), [*PEERS, "tunnel"]),
    (cpu(NEW, "reconnect"), [*PEERS, "tunnel"]),
    # Squid speaks no HTTP/2, and mitmproxy only if the upstream does.
    (cpu("CPU an HTTP/2 request, µs", "reuse", streams=8), FAST),
    (held_streams, FAST),
]


def one_round(names: list[str], folder: Path, port: int) -> Rows:
    with ExitStack() as stack:
        rows, trials = {}, {}
        for name in names:
            trials[name], start = stack.enter_context(started(name, folder, port))
            rows[name] = {START: start}
        for name, trial in trials.items():
            rows[name]["MiB idle"] = trial.memory_mib("VmRSS")
            rows[name]["Of that, not shared"] = trial.memory_mib("RssAnon")
        for measure, among in MEASURES:
            if chosen := {name: trial for name, trial in trials.items() if name in among}:
                for name, row in measure(chosen).items():
                    rows[name] |= row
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


def soak(folder: Path, port: int) -> None:
    with started("credlane", folder, port) as (trial, _):
        slow = trial.load("slow", path="/5gib")
        print(
            f"\n{slow['read_mib']} MiB read slowly: {slow['first_mib']:.1f} MiB early, {slow['mib']:.1f} most"
        )
        many = trial.load("reuse", requests=1_000_000, seconds=120)
        print(f"{many['requests']} requests: {many['first_mib']:.1f} MiB before, {many['mib']:.1f} after")


def print_table(medians: Rows) -> None:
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
        with upstream(folder) as port:
            for name in names:
                with started(name, folder, port):
                    print(f"{name} works", file=sys.stderr)
            samples: Samples = {name: defaultdict(list) for name in names}
            for _ in range(options.rounds):
                for name, row in one_round(names, folder, port).items():
                    for label, value in row.items():
                        samples[name][label].append(value)
            medians = {
                name: {label: statistics.median(all_) for label, all_ in row.items()}
                for name, row in samples.items()
            }
            print_table(medians)
            print_targets(samples)
            if not options.only:
                soak(folder, port)
    if options.chart:
        options.chart.write_text(
            draw(
                "Proxy CPU a request, µs (less is better)",
                {name: medians[name][CPU] for name in PEERS if name in medians},
            )
        )


if __name__ == "__main__":
    main()
