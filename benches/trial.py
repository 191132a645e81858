"""One proxy's process, and the load on it."""

import json
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from peers import AWS_KEY_ID, KEY, Peer, Site, jwt

# The proxy has one core to itself; the load and the upstream share another.
PROXY_CORE, RIG_CORE = (["taskset", "--cpu-list", str(core)] for core in sorted(os.sched_getaffinity(0))[:2])
RIG = [*RIG_CORE, os.environ["RIG"]]

Report = dict[str, float]


@dataclass(frozen=True)
class Load:
    """A command that works for a turn on each line of input, and then prints a report."""

    command: list[str]
    # The process whose CPU time is measured, if that is not the command's own.
    pid: int | None = None
    # Runs before each of its turns, and gives what runs after it.
    around_turn: Callable[[], Callable[[], object]] = lambda: lambda: None


@dataclass(frozen=True)
class Trial:
    site: Site
    peer: Peer
    pid: int

    def load(self, job: str = "reuse", **options: object) -> Load:
        usual = {"address": f"127.0.0.1:{self.site.port}", "pid": self.pid, "connect": self.peer.connect}
        usual |= {"ca": self.site.folder / self.peer.ca, "authorization": f"Bearer {self.peer.bearer}"}
        flags = [f"--{name}={value}" for name, value in (usual | options).items() if value is not None]
        return Load([*RIG, "load", job, *flags], self.pid)

    def run(self, job: str, **options: object) -> Report:
        output = subprocess.check_output(self.load(job, **options).command, input=b"\n", timeout=180)
        report: Report = json.loads(output.splitlines()[-1])
        return report

    def bypassed(self) -> "Trial":
        """The same load, straight to the upstream."""
        return Trial(replace(self.site, port=self.site.upstream), Peer([], bearer=KEY), self.pid)

    def memory_mib(self, field: str = "VmRSS") -> float:
        [kib] = re.findall(rf"^{field}:\s+(\d+)", Path(f"/proc/{self.pid}/status").read_text(), re.MULTILINE)
        return int(kib) / 1024


def cpu_us(pid: int) -> float:
    """Of all its threads, those that have ended too. The number names a process's clock on Linux."""
    return time.clock_gettime_ns((~pid << 3) | 2) / 1000


def in_turns(loads: dict[str, Load], turns: int = 30) -> dict[str, Report]:
    """Many short turns in a shuffled order, so that a machine whose speed drifts slows all alike."""

    def until_waiting(name: str) -> None:
        output = processes[name].stdout
        if not (output and output.readline()):
            raise subprocess.SubprocessError(f"the load on {name} failed")

    with ExitStack() as stack:
        processes: dict[str, subprocess.Popen[bytes]] = {}
        for name, load in loads.items():
            pipe = subprocess.PIPE
            processes[name] = stack.enter_context(
                subprocess.Popen(load.command, stdin=pipe, stdout=pipe, bufsize=0)
            )
            stack.callback(processes[name].kill)
            until_waiting(name)
        spent = dict.fromkeys(loads, 0.0)
        for _ in range(turns):
            for name, process in random.sample(list(processes.items()), len(processes)):
                pid, after_turn = loads[name].pid or process.pid, loads[name].around_turn()
                before = cpu_us(pid)
                if process.stdin:
                    process.stdin.write(b"\n")
                until_waiting(name)
                spent[name] += cpu_us(pid) - before
                after_turn()
        reports = {
            name: json.loads(process.communicate(timeout=30)[0]) for name, process in processes.items()
        }
        return {
            name: report | {"cpu_us": spent[name] / report["requests"]} for name, report in reports.items()
        }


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
def upstream() -> Iterator[Site]:
    """The upstream, in a new folder that has its certificates."""
    with tempfile.TemporaryDirectory(prefix="credlane-bench-") as scratch:
        folder = Path(scratch)
        # Squid gives up root before it reads its files.
        folder.chmod(0o755)
        accepted = [f"--key={KEY}", f"--key={AWS_KEY_ID}", f"--token={jwt(2)}"]
        with running([*RIG, "upstream", scratch, *accepted], folder, {}) as server:
            http1, http2 = map(int, server.stdout.readline().split() if server.stdout else [])
            yield Site(folder, 0, http1, http2)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def own_site(name: str, common: Site) -> Site:
    folder = common.folder / re.sub(r"\W", "-", name)
    folder.mkdir(exist_ok=True)
    for file in ("ca.pem", "server.pem", "server.key"):
        shutil.copy(common.folder / file, folder)
    return replace(common, folder=folder, port=free_port())


@contextmanager
def started(site: Site, peer: Peer) -> Iterator[tuple[Trial, float]]:
    """Also gives the milliseconds from the start to the first request served."""
    began = time.time()
    with running([*PROXY_CORE, *peer.command], site.folder, peer.env) as process:
        while not (site.folder / peer.ca).exists() and time.time() < began + 30:
            time.sleep(0.5)
        trial = Trial(site, peer, process.pid)
        yield trial, (trial.run("first", **peer.first_request)["at"] - began) * 1000
