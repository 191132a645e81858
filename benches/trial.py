"""One proxy's process, and the load on it."""

import base64
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from peers import KEY, PEERS, VARIANTS, Peer, Site

# The proxy has one core to itself; the load and the upstream share another.
PROXY_CORE, RIG_CORE = (["taskset", "--cpu-list", str(core)] for core in sorted(os.sched_getaffinity(0))[:2])
RIG = [*RIG_CORE, os.environ["RIG"]]

Report = dict[str, float]


def jwt(seed: int) -> str:
    """Unsigned, but of a real one's size."""
    noise = random.Random(seed).randbytes
    parts = [b'{"alg":"ES256"}', json.dumps({"sub": "user", "more": noise(160).hex()}).encode(), noise(64)]
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)


@dataclass(frozen=True)
class Trial:
    site: Site
    peer: Peer
    pid: int
    bearer: str

    def command(self, job: str, **options: object) -> list[str]:
        usual = {"port": self.site.port, "pid": self.pid, "connect": self.peer.connect}
        given = (usual | {"ca": self.site.folder / self.peer.ca, "bearer": self.bearer} | options).items()
        return [*RIG, "load", job, *(f"--{name}={value}" for name, value in given if value is not None)]

    def load(self, job: str, **options: object) -> Report:
        lines = subprocess.check_output(self.command(job, **options), input=b"\n", timeout=180).splitlines()
        report: Report = json.loads(lines[-1])
        return report

    def bypassed(self) -> "Trial":
        """The same load, straight to the upstream."""
        return Trial(replace(self.site, port=self.site.upstream), Peer([]), self.pid, KEY)

    def memory_mib(self, *fields: str) -> float:
        lines = (line.split() for line in Path(f"/proc/{self.pid}/status").read_text().splitlines())
        return sum(int(words[1]) for words in lines if words[0].rstrip(":") in fields) / 1024


def in_turns(trials: dict[str, Trial], turns: int, job: str, **options: object) -> dict[str, Report]:
    """Many short turns in a shuffled order, so that a machine whose speed drifts slows all alike."""

    def until_waiting(name: str) -> None:
        output = loads[name].stdout
        if not (output and output.readline()):
            raise subprocess.SubprocessError(f"the load on {name} failed")

    with ExitStack() as stack:
        loads: dict[str, subprocess.Popen[bytes]] = {}
        for name, trial in trials.items():
            pipe = subprocess.PIPE
            loads[name] = stack.enter_context(
                subprocess.Popen(trial.command(job, **options), stdin=pipe, stdout=pipe, bufsize=0)
            )
            stack.callback(loads[name].kill)
            until_waiting(name)
        for _ in range(turns):
            for name, load in random.sample(list(loads.items()), len(loads)):
                if load.stdin:
                    load.stdin.write(b"\n")
                until_waiting(name)
        return {name: json.loads(load.communicate(timeout=30)[0]) for name, load in loads.items()}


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
def upstream(folder: Path) -> Iterator[int]:
    """Writes its certificates to `folder`, and gives its port."""
    with running([*RIG, "upstream", str(folder), f"--key={KEY}", f"--token={jwt(2)}"], folder, {}) as server:
        yield int(server.stdout.readline()) if server.stdout else 0


@contextmanager
def started(name: str, folder: Path, upstream_port: int) -> Iterator[tuple[Trial, float]]:
    """Also gives the milliseconds from the start to the first request served."""
    common, folder = folder, folder / name.replace(" ", "-").replace(",", "")
    folder.mkdir(exist_ok=True)
    for file in ("ca.pem", "server.pem", "server.key"):
        shutil.copy(common / file, folder)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        site = Site(folder, probe.getsockname()[1], upstream_port)
    peer = (PEERS | VARIANTS)[name](site)
    bearer = {"exchanged token": jwt(1), "tunnel": KEY}.get(name, "credlane-placeholder")
    began = time.time()
    with running([*PROXY_CORE, *peer.command], folder, peer.env) as process:
        while not (folder / peer.ca).exists() and time.time() < began + 30:
            time.sleep(0.5)
        trial = Trial(site, peer, process.pid, bearer)
        yield trial, (trial.load("first")["at"] - began) * 1000
