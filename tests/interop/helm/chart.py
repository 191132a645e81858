"""The chart, as real Helm renders it."""

import json
from pathlib import Path

import yaml

from harness.process import execute

ROOT = Path(__file__).parents[3]
CHART = ROOT / "deploy/helm/credlane"
HELM = ROOT / "target/interop/bin/helm"
HERE = Path(__file__).parent


class Release(list):
    """The objects of one release."""

    def one(self, kind: str, name: str) -> dict:
        [found] = [each for each in self.every(kind) if each["metadata"]["name"] == name]
        return found

    def every(self, kind: str) -> list[dict]:
        return [each for each in self if each["kind"] == kind]

    def pod(self, name: str) -> dict:
        return self.one("Deployment", name)["spec"]["template"]


class Helm:
    def __init__(self, folder: Path):
        self.folder = folder

    def run(self, *arguments, values: dict, check=True):
        # JSON, since PyYAML leaves 1e3 unquoted and Helm reads that as a number.
        (self.folder / "values.json").write_text(json.dumps(values))
        command = [HELM, *arguments, "--namespace=credlane", "--values=values.json"]
        return execute(command, self.folder, check=check)

    def render(self, values: dict, *, name="credlane", chart=CHART) -> Release:
        return Release(
            filter(None, yaml.safe_load_all(self.run("template", name, chart, values=values).stdout))
        )


def everything() -> dict:
    return yaml.safe_load((HERE / "everything.yaml").read_text())
