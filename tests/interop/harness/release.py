"""The earlier release that `run --all` builds, and a fleet in which it meets the binary under test."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from .fleet import Fleet, Replica
from .process import execute

ROOT = Path(__file__).parents[3]
RELEASE = ROOT / "target/interop/bin/credlane-release"


def _git(*arguments) -> str:
    # `execute` hides the user's own git settings, this one among them.
    return execute(["git", "-c", f"safe.directory={ROOT}", *arguments], ROOT).stdout


def released_configurations() -> Iterator[tuple[str, str]]:
    """The path and text of each: whole files, those in a ConfigMap, and the manual's examples."""
    commit = RELEASE.with_suffix(".installed").read_text().strip()
    for path in _git("ls-tree", "-r", "--name-only", commit).splitlines():
        if not re.fullmatch(r"(config|deploy|examples)/.*\.yaml|.*\.md", path):
            continue
        text = _git("show", f"{commit}:{path}")
        if path.endswith(".md"):
            examples = re.findall(r"(?:```yaml|\.yaml <<'EOF')\n(.*?)^(?:```|EOF)", text, re.S | re.M)
            yield from ((path, example) for example in examples)
        elif path.startswith("deploy/kubernetes/"):
            maps = [each["data"] for each in yaml.safe_load_all(text) if each["kind"] == "ConfigMap"]
            yield from ((path, files["credlane.yaml"]) for files in maps)
        elif path != "deploy/compose.yaml":
            yield path, text


class MixedFleet(Fleet):
    """With no database URL, its replicas take turns on one SQLite database."""

    def __init__(self, binary, folder, ca, database_url: str | None, upstream_port):
        super().__init__(binary, folder, ca, database_url, upstream_port)
        self.env = {name: value for name, value in self.env.items() if value}
        self._home = self.machine()

    def using(self, binary: Path):
        """What starts from now on is that binary."""
        self._binary = binary
        return self

    def replica(self) -> Replica:
        """Starts one, as the balancer's only backend."""
        tls = ["--tls-cert", self.leaf.cert, "--tls-key", self.leaf.key]
        replica = Replica(self._start(self._home, ["control", "--public-url", self.url, *tls], self.env))
        self.balancer.backends = [replica.port]
        return replica
