"""The binary under test, in a folder of its own."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import yaml

from .process import Background, execute

FREE_PORTS = dict.fromkeys(
    ["CREDLANE_LISTEN", "CREDLANE_CONTROL_LISTEN", "CREDLANE_STATUS_LISTEN"], "127.0.0.1:0"
)


@dataclass(frozen=True)
class Serving:
    """A running `credlane serve`, and the `host:port` of each listener that it has."""

    process: Background
    proxy: str
    control: str | None
    status: str | None

    def is_ready(self) -> bool:
        return httpx.get(f"http://{self.status}/readyz", trust_env=False).is_success


class Credlane:
    def __init__(self, binary: Path, folder: Path):
        self.folder = folder
        self.state = folder / "state"
        self.trust = self.state / "trust"
        self._command = [binary, "--state-dir", self.state]

    def configure(self, config: dict):
        """Replaces credlane.yaml in one step, since a running `serve` watches it."""
        draft = self.folder / "credlane.yaml.new"
        draft.write_text(yaml.safe_dump(config, sort_keys=False))
        draft.replace(self.folder / "credlane.yaml")

    def cli(self, *arguments, prefix=(), **options):
        """Any subcommand, started by `prefix`, with the options of `execute`."""
        return execute([*prefix, *self._command, *arguments], self.folder, **options)

    def start(self, subcommand: str, *arguments, env=None) -> Background:
        return Background(subcommand, [*self._command, subcommand, *arguments], self.folder, env=env)

    def run(self, *command, flags=(), **options):
        """`credlane run FLAGS -- COMMAND`."""
        return self.cli("run", *flags, "--", *command, **options)

    def exports(self) -> dict[str, str]:
        """The variables that point a client at the running `serve`."""
        return json.loads(self.cli("env", "--json").stdout)

    @contextmanager
    def serve(self, *flags, env=None, prefix=()) -> Iterator[Serving]:
        command = [*prefix, *self._command, "serve", "--log-format", "json", *flags]
        with Background("serve", command, self.folder, env=FREE_PORTS | (env or {})) as process:
            ready = json.loads(process.wait_for_line(r'"message":\s*"ready"').string)
            yield Serving(process, ready["proxy"], ready.get("control"), ready.get("status"))


def loopback_egress(ca: Path, ports: dict[str, int]) -> dict:
    """An `egress` section that dials each host at its port on loopback, and denies the unmatched."""
    return {
        "unmatched": "deny",
        "caFiles": [str(ca)],
        "connectTo": {f"{host}:443": f"127.0.0.1:{port}" for host, port in ports.items()},
    }
