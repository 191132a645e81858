"""Job control in a real bash: the same keys do the same alone, under `run` and in its sandbox."""

import os
import re
import select
import subprocess
import time

import pytest

from harness.process import PATIENCE_SECONDS, wait_until


class Terminal:
    def __init__(self, descriptor: int, name: str):
        self._descriptor, self._name, self._unread = descriptor, name, ""

    def type(self, keys: str) -> None:
        os.write(self._descriptor, keys.encode())

    def expect(self, pattern: str) -> str:
        """Everything up to and including the next match."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (found := re.search(pattern, self._unread)):
            assert select.select([self._descriptor], [], [], max(0, deadline - time.monotonic()))[0], (
                self._unread
            )
            self._unread += os.read(self._descriptor, 4096).decode()
        seen, self._unread = self._unread[: found.end()], self._unread[found.end() :]
        return seen

    def status(self) -> str:
        """`$?`, once the outer shell has its prompt back."""
        self.expect("outer> ")
        self.type("echo status=$?\n")
        status = self.expect(r"status=\d+\r").rpartition("=")[2].strip()
        self.expect("outer> ")
        return status

    def wait_until_stopped(self, program: str) -> None:
        """The shell waits only for its own child. A reader below that takes keys until it too has stopped."""
        listing = ["ps", "--tty", self._name, "-o", "state=,comm="]
        wait_until(
            lambda: f"T {program}" in subprocess.check_output(listing, text=True).splitlines(),
            f"the stop of {program}",
        )


@pytest.fixture(params=["alone", "run", "run --sandbox"])
def terminal(request, binary, tmp_path):
    ours, theirs = os.openpty()
    prefix = f"{binary} --state-dir {tmp_path}/state {request.param} --" if request.param != "alone" else ""
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "TERM": "dumb", "PS1": "outer> ", "RUN": prefix}
    command = ["env", "--default-signal", "setsid", "--ctty", "bash", "--norc", "-i"]
    with subprocess.Popen(
        command, stdin=theirs, stdout=theirs, stderr=theirs, env=env, cwd=tmp_path
    ) as shell:
        terminal = Terminal(ours, os.ttyname(theirs))
        os.close(theirs)
        terminal.expect("outer> ")
        yield terminal
        os.close(ours)
        shell.kill()


@pytest.mark.parametrize("shell", ["eval", "bash -c"], ids=["typed", "script"])
def test_ctrl_c_ends_a_loop(terminal, shell):
    terminal.type(f"""{shell} 'for i in 1 2 3; do $RUN sh -c "echo turn$i; exec sleep 600"; done'\n""")
    terminal.expect("turn1")
    terminal.type("\x03")
    assert terminal.status() == "130"


@pytest.mark.parametrize("wrapper", ["", "timeout 600"], ids=["same group", "own group"])
def test_ctrl_z_and_fg(terminal, wrapper):
    terminal.type(f"$RUN {wrapper} sed -u s/pi/p''o/\nping\n")
    terminal.expect("pong")
    terminal.type("\x1a")
    terminal.wait_until_stopped("sed")
    assert terminal.status() == "148"
    terminal.type("fg\nping\n")
    terminal.expect("pong")
    terminal.type("\x04")
    assert terminal.status() == "0"


def test_an_inner_shell_suspends_and_gets_the_terminal_back(terminal):
    terminal.type("PS1='inn''er> ' $RUN bash --norc -i\n")
    for _ in range(2):
        terminal.expect("inner> ")
        terminal.type("suspend\n")
        assert terminal.status() == "147"
        terminal.type("fg\n")
    terminal.expect("inner> ")
    terminal.type("exit 5\n")
    assert terminal.status() == "5"


def test_a_background_job_stops_to_read_and_goes_on_in_the_foreground(terminal):
    terminal.type("set -b; $RUN sed -u s/pi/p''o/ &\n")
    terminal.expect("Stopped")
    terminal.type("fg\nping\n")
    terminal.expect("pong")


def test_a_command_in_its_own_group_is_in_the_foreground_and_a_pager_can_read(terminal):
    inner = "sleep 0.5; sed -u s/pi/p''o/; :"
    terminal.type(f'$RUN timeout 600 sh -c "trap : TTIN; {inner}"\nping\n')
    terminal.expect("pong")
    terminal.type("\x04")
    assert terminal.status() == "0"
    terminal.type("$RUN timeout 600 sleep 2 | (sleep 1; head -1 </dev/tty | sed s/pi/p''o/)\nping\n")
    terminal.expect("pong")
    assert terminal.status() == "0"


def test_the_terminal_has_a_name_and_a_plain_shell_gives_it_back(terminal):
    terminal.type("PS1='inn''er> ' $RUN dash -i\n")
    terminal.expect("inner> ")
    terminal.type("tty; exit\n")
    terminal.expect("/dev/")
    assert terminal.status() == "0"


@pytest.mark.parametrize("terminal", ["run", "run --sandbox"], indirect=True)
def test_a_refusal_waits_until_a_full_screen_program_gives_the_terminal_up(terminal, tmp_path):
    (tmp_path / "rules.yaml").write_text("egress: {unmatched: deny}")
    (tmp_path / "draw").write_text(
        "stty raw; curl -s https://denied.example.test; sleep 1; echo drawn; stty -raw; read line; stty raw"
    )
    terminal.type("CREDLANE_CONFIG=rules.yaml $RUN sh draw\n")
    terminal.expect("the command is (not )?confined")
    assert "credlane:" not in terminal.expect("drawn")
    terminal.expect("credlane: refused denied.example.test")
    terminal.type("\n")
    terminal.expect("- denied.example.test\r\n")


def test_run_starts_with_an_unmapped_group(credlane):
    assert credlane.run("echo", "ok", prefix=["unshare", "--user", "--map-user=1000"]).stdout == "ok\n"
