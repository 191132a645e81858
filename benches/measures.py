"""What is measured in each round, and of whom."""

import json
from collections.abc import Callable

from peers import DUMMY_SIGNATURE, PEERS
from trial import PROXY_CORE, RIG, Load, Trial, in_turns

CPU, MIB, NEW = "CPU a request, µs", "CPU a MiB, µs", "CPU a new connection, µs"
P50, P99, START = "Added p50, µs", "Added p99, µs", "Start to first request, ms"
HTTP2, MODEL = "CPU an HTTP/2 request, µs", "CPU a model call, µs"
EVENT_P50, EVENT_P99 = "An event's delay, p50, µs", "An event's delay, p99, µs"
MCP, AWS = "CPU an MCP call, µs", "CPU an AWS request, µs"
CODINGS = {coding: f"CPU a MiB of {coding}, µs" for coding in ["gzip", "br", "zstd"]}
FLOOR = "decoding and relaying"

Rows = dict[str, dict[str, float]]
Measure = Callable[[dict[str, Trial]], Rows]


def figures(
    labels: dict[str, str], turns: int = 30, job: str = "reuse", body: object = None, **options: object
) -> Measure:
    """`labels` names the figures of the load's report that are wanted."""

    def measure(trials: dict[str, Trial]) -> Rows:
        loads = {
            name: trial.load(job, body=body and trial.site.write("body.json", json.dumps(body)), **options)
            for name, trial in trials.items()
        }
        reports = in_turns(loads, turns).items()
        return {name: {label: report[key] for key, label in labels.items()} for name, report in reports}

    return measure


def memory(label: str) -> Measure:
    return lambda trials: {name: {label: trial.memory_mib()} for name, trial in trials.items()}


def added_latency(trials: dict[str, Trial]) -> Rows:
    straight = next(iter(trials.values())).bypassed()
    reports = in_turns({name: trial.load(connections=1) for name, trial in (trials | {"": straight}).items()})
    direct = reports.pop("")
    return {
        name: {P50: through["p50_us"] - direct["p50_us"], P99: through["p99_us"] - direct["p99_us"]}
        for name, through in reports.items()
    }


def compressed(trials: dict[str, Trial]) -> Rows:
    rows: Rows = {name: {} for name in [*trials, FLOOR]}
    for coding, label in CODINGS.items():
        loads = {name: trial.load(path=f"/mib.{coding}", connections=1) for name, trial in trials.items()}
        reports = in_turns(loads | {FLOOR: Load([*PROXY_CORE, RIG[-1], "decode", coding])}, turns=20)
        for name, report in reports.items():
            rows[name][label] = report["cpu_us"]
        rows[FLOOR][label] += reports["not scrubbed"]["cpu_us"]
    return rows


def held_streams(trials: dict[str, Trial]) -> Rows:
    return {
        name: {"MiB with 1,000 open streams": trial.run("hold", path="/events", connections=1000)["mib"]}
        for name, trial in trials.items()
    }


def prompt(length: int) -> object:
    return {"model": "large", "messages": [{"role": "user", "content": "Sum this up. " * (length // 13)}]}


ARGUMENTS = {"space": "drafts-1", "title": "Notes", "text": "The task asks for a short summary. " * 8}
CALL = {
    "jsonrpc": "2.0",
    "id": 1,
    "method": "tools/call",
    "params": {"name": "create_page", "arguments": ARGUMENTS},
}

FAST = ["credlane", "HAProxy", "nginx", "Envoy"]
BUSY = [*PEERS, "exchanged token", "audit log", "10,000 rules", "10,000 globs", "tunnel"]
UNDER_LOAD = {"cpu_us": CPU, "p50_us": "p50 under that load, µs", "p99_us": "p99 under that load, µs"}
OF_MODEL = {"cpu_us": MODEL, "event_p50_us": EVENT_P50, "event_p99_us": EVENT_P99}

MEASURES: dict[str, tuple[Measure, list[str]]] = {
    "requests": (figures(UNDER_LOAD), BUSY),
    "busy-memory": (memory("MiB after that load"), BUSY),
    "latency": (added_latency, [*PEERS]),
    "downloads": (figures({"cpu_us": MIB}, path="/mib", connections=4), [*PEERS, "tunnel"]),
    "connections": (figures({"cpu_us": NEW}, job="reconnect", connections=4), [*PEERS, "tunnel"]),
    # Squid speaks no HTTP/2, and mitmproxy only if the upstream does.
    "http2": (figures({"cpu_us": HTTP2}, connections=4, streams=8), FAST),
    "model": (
        figures(OF_MODEL, turns=5, body=prompt(32 * 1024), path="/model", connections=4, streams=2),
        ["credlane to HTTP/2", "HAProxy to HTTP/2"],
    ),
    "compressed": (compressed, ["credlane", "not scrubbed"]),
    "mcp": (figures({"cpu_us": MCP}, body=CALL, path="/mcp"), ["credlane", "call policy"]),
    "aws": (
        figures({"cpu_us": AWS}, body=prompt(1024), authorization=DUMMY_SIGNATURE),
        ["credlane", "AWS key"],
    ),
    "streams": (held_streams, FAST),
}
