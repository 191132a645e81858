"""Runs each proxy in turn, round after round, and prints the medians as Markdown."""

import argparse
import statistics
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import measures as of
from chart import draw
from measures import MEASURES, Rows
from peers import PEERS, VARIANTS, Site
from trial import own_site, started, upstream

# The measure, whose figure, over the best of whose, and the most that this should come to.
TARGETS = [
    (of.CPU, "credlane", ["HAProxy", "nginx"], 0.9),
    (of.CPU, "credlane", ["Envoy"], 0.45),
    (of.HTTP2, "credlane", ["HAProxy"], 1.0),
    *((label, "credlane to HTTP/2", ["HAProxy to HTTP/2"], 1.0) for label in of.OF_MODEL.values()),
    *((label, "credlane", [of.FLOOR], 1.3) for label in of.CODINGS.values()),
    (of.MCP, "call policy", ["credlane"], 1.25),
    (of.AWS, "AWS key", ["credlane"], 1.25),
    *(
        (of.CPU, name, ["credlane"], 1.15)
        for name in ["exchanged token", "audit log", "10,000 rules", "10,000 globs"]
    ),
    (of.P50, "credlane", ["HAProxy"], 1.0),
    (of.P99, "credlane", ["HAProxy"], 1.0),
    (of.MIB, "credlane", ["HAProxy"], 1.15),
    (of.NEW, "credlane", ["Envoy"], 0.8),
    (of.START, "credlane", ["Envoy"], 1.0),
]

Samples = dict[str, dict[str, list[float]]]


def one_round(names: list[str], wanted: list[str], common: Site) -> Rows:
    rows: Rows = defaultdict(dict)
    with ExitStack() as stack:
        trials = {}
        for name in names:
            site = own_site(name, common)
            trials[name], rows[name][of.START] = stack.enter_context(
                started(site, (PEERS | VARIANTS)[name](site))
            )
        for name, trial in trials.items():
            rows[name] |= {"MiB idle": trial.memory_mib(), "Of that, not shared": trial.memory_mib("RssAnon")}
        for measure, among in map(MEASURES.__getitem__, wanted):
            if len(chosen := {name: trial for name, trial in trials.items() if name in among}) > 1:
                for name, row in measure(chosen).items():
                    rows[name] |= row
    return rows


def print_targets(samples: Samples) -> None:
    """Each ratio is taken within a round, and then the median of those."""
    print("\n| Measure | Of | Over | Target | Median | Range |\n|---|---|---|--:|--:|--:|")
    for label, ours, others, most in TARGETS:
        if all(label in samples.get(name, {}) for name in (ours, *others)):
            rounds = zip(*(samples[name][label] for name in (ours, *others)), strict=True)
            ratios = [value / min(theirs) for value, *theirs in rounds]
            found = f"{statistics.median(ratios):.2f} | {min(ratios):.2f} to {max(ratios):.2f}"
            print(f"| {label.rsplit(', ', 1)[0]} | {ours} | {', '.join(others)} | {most:.2f} | {found} |")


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
    parser.add_argument("--only", type=lambda text: text.split(";"), help="such as 'credlane;HAProxy'")
    parser.add_argument("--measure", action="append", choices=MEASURES, help="by default, all")
    parser.add_argument("--chart", type=Path, help="write an SVG here")
    options = parser.parse_args()
    wanted = options.measure or [*MEASURES]
    needed = {name for measure in wanted for name in MEASURES[measure][1]}
    names = [name for name in PEERS | VARIANTS if name in needed and name in (options.only or [name])]

    samples: Samples = defaultdict(lambda: defaultdict(list))
    with upstream() as common:
        # So that every round starts on an existing state folder.
        one_round(names, [], common)
        for _ in range(options.rounds):
            for name, row in one_round(names, wanted, common).items():
                for label, value in row.items():
                    samples[name][label].append(value)
    medians = {
        name: {label: statistics.median(all_) for label, all_ in row.items()} for name, row in samples.items()
    }
    print_table({name: row for name, row in medians.items() if name in PEERS})
    print_table({name: row for name, row in medians.items() if name not in PEERS})
    print_targets(samples)
    if options.chart:
        bars = {name: medians[name][of.CPU] for name in PEERS if name in medians}
        options.chart.write_text(draw("Proxy CPU a request, µs (less is better)", bars))


if __name__ == "__main__":
    main()
