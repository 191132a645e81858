"""An account with a home, a working folder and credlane, for tests of the sandbox."""

import json
import os
import shutil
from pathlib import Path

import yaml

from .process import Background, execute

ORDINARY_ID = 4242
KEY = "sk-sandbox-93d1c07be5a24f68"


class Account:
    """Everything is below `base`. Started by an ordinary user, its root is a user namespace's."""

    def __init__(self, base: Path, binary: Path, *, is_root: bool):
        self.base, self.is_root = base, is_root
        self.home, self.work = base / "home", base / "home/project"
        self.state = self.home / ".local/state/credlane"
        self.binary = self.home / "bin/credlane"
        self.work.mkdir(parents=True)
        self.binary.parent.mkdir()
        self._copy_binary(binary)
        self.env = {"HOME": self.home, "PATH": f"{self.binary.parent}:/usr/bin:/bin:/usr/sbin", "KEY": KEY}
        self._is_switching = os.geteuid() == 0 and not is_root
        if self._is_switching:
            self.prefix = ["setpriv", f"--reuid={ORDINARY_ID}", f"--regid={ORDINARY_ID}", "--clear-groups"]
        else:
            self.prefix = ["unshare", "--map-root-user"] if is_root and os.geteuid() != 0 else []
        self.configure()

    def _copy_binary(self, binary: Path) -> None:
        try:
            os.link(binary, self.binary)
        except OSError:
            shutil.copy(binary, self.binary)

    def write(self, path: str | Path, text: str) -> Path:
        """`path` is relative to the working folder."""
        path = self.work / path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def configure(self, egress: dict | None = None, **config) -> None:
        self.write("rules.yaml", yaml.safe_dump({"egress": {"unmatched": "deny"} | (egress or {})} | config))

    def own_everything(self) -> None:
        if self._is_switching:
            for path in [self.base, *self.base.rglob("*")]:
                if path.name != "credlane" or path.is_dir():
                    os.lchown(path, ORDINARY_ID, ORDINARY_ID)

    def execute(self, *command, env=None, **options):
        self.own_everything()
        return execute([*self.prefix, *command], self.work, env=self.env | (env or {}), **options)

    def start(self, name: str, *command, env=None) -> Background:
        self.own_everything()
        return Background(name, [*self.prefix, *command], self.work, env=self.env | (env or {}))

    def confining(self, *flags) -> list:
        """The words before a command that is to be confined."""
        audit = ["--audit-log", self.base / "audit"]
        return [self.binary, "run", "--sandbox", "-c", "rules.yaml", *audit, *flags, "--"]

    def sh(self, script: str, *flags, **options):
        return self.execute(*self.confining(*flags), "sh", "-c", script, **options)

    def python(self, program: str, *flags, **options):
        return self.execute(*self.confining(*flags), "python3", "-c", program, **options)

    def audit(self) -> list[dict]:
        """The lines since the last call."""
        log = self.base / "audit"
        lines = [json.loads(line) for line in log.read_text().splitlines()]
        log.unlink()
        return lines
