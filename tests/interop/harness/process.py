"""Child processes. None inherits this machine's proxy, trust or key variables."""

import os
import re
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

# Only there to end a hang, so generous enough for a busy machine.
PATIENCE_SECONDS = 120


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(holds, what: str):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, f"{what} never came"
        time.sleep(0.1)


def _start(command, folder, env, **streams):
    variables = {"PATH": os.environ["PATH"], "HOME": folder, "LANG": "C.UTF-8", **(env or {})}
    return subprocess.Popen(
        [str(word) for word in command],
        cwd=folder,
        env={name: str(value) for name, value in variables.items()},
        text=True,
        start_new_session=True,
        **streams,
    )


def _kill_group(child):
    with suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL)


def execute(command, folder: Path, *, env=None, stdin="", check=True) -> subprocess.CompletedProcess:
    """Runs `command` to its end, with `folder` as its working and home folder."""
    pipe = subprocess.PIPE
    with _start(command, folder, env, stdin=pipe, stdout=pipe, stderr=pipe) as child:
        try:
            stdout, stderr = child.communicate(stdin, timeout=PATIENCE_SECONDS)
        finally:
            _kill_group(child)
    if check and child.returncode != 0:
        raise AssertionError(f"{child.args} exited with {child.returncode}:\n{stdout}\n{stderr}")
    return subprocess.CompletedProcess(child.args, child.returncode, stdout, stderr)


class Background:
    """Runs `command` until its `with` block ends. Its output goes to the files `stdout` and `stderr`."""

    def __init__(self, name: str, command, folder: Path, *, env=None):
        self.stdout, self.stderr = folder / f"{name}.stdout", folder / f"{name}.stderr"
        with self.stdout.open("w") as stdout, self.stderr.open("w") as stderr:
            self.child = _start(command, folder, env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def wait_until(self, probe, patience=PATIENCE_SECONDS):
        """The first true result of `probe()`. Fails as soon as the process ends."""
        deadline = time.monotonic() + patience
        while not (result := probe()):
            if self.child.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"waited in vain for {self.child.args}:\n{self.stderr.read_text()}")
            time.sleep(0.02)
        return result

    def wait_for_line(self, pattern: str, patience=PATIENCE_SECONDS) -> re.Match:
        """The match in the first line of standard error that has one."""

        def search():
            # The last piece may be a line that is half written.
            *lines, _ = self.stderr.read_text().split("\n")
            return next(filter(None, (re.search(pattern, line) for line in lines)), None)

        return self.wait_until(search, patience)

    def stop(self) -> int:
        """Sends SIGTERM, and returns the exit status."""
        self.child.terminate()
        try:
            return self.child.wait(PATIENCE_SECONDS)
        finally:
            _kill_group(self.child)
