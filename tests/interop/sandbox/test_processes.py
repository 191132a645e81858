"""The command's privileges, the processes around it, and machines that forbid namespaces."""

import errno
import json
import signal
import subprocess
import time
from pathlib import Path

import pytest

from harness.account import KEY
from harness.process import PATIENCE_SECONDS, execute

ROOT = Path(__file__).parents[3]


def is_running(word) -> bool:
    return subprocess.run(["pgrep", "-f", str(word)], capture_output=True, check=False).returncode == 0


def test_it_has_no_capability_and_can_gain_none(account):
    status = dict(line.split(":\t") for line in account.sh("cat /proc/self/status").stdout.splitlines())
    assert {int(value, 16) for name, value in status.items() if name.startswith("Cap")} == {0}
    assert (status["NoNewPrivs"], status["Seccomp"]) == ("1", "2")
    undoing = (
        f"umount {account.state} || umount -l /proc || mount -o remount,rw rules.yaml || nft flush ruleset"
    )
    assert account.sh(undoing, check=False).returncode != 0


def test_processes_outside_cannot_be_seen_read_or_signalled(account):
    account.configure(credentials=[{"name": "key", "valueFrom": {"env": "KEY"}}])
    with account.start("outside", "sleep", "600") as outside:
        script = (
            f"kill {outside.child.pid}; kill -9 1; cat /proc/[0-9]*/comm /proc/1/environ; ls /proc/1/root/"
        )
        ran = account.sh(script, check=False)
        assert ran.stdout.split() == ["credlane-init", "sh"]
        assert KEY not in account.sh("cat /proc/*/environ", check=False).stdout
        assert outside.child.poll() is None


def test_a_signal_to_its_own_group_stays_inside(account):
    doctor = json.loads(account.execute(account.binary, "doctor", "--json", check=False).stdout)
    script = '"$@" sh -c "kill -USR1 0"; echo "$?"'
    ran = account.execute("sh", "-c", script, "-", *account.confining(), check=False)
    is_confined = ran.stdout == f"{128 + signal.SIGUSR1}\n"
    assert doctor["checks"][0]["status"] == ("ok" if is_confined else "warning")


def test_calls_that_reach_past_the_namespaces_are_refused(account):
    program = """
import ctypes, fcntl, os, platform, socket, termios
libc = ctypes.CDLL(None, use_errno=True)
def errno_of(call):
    try:
        return ctypes.get_errno() if call() == -1 else 0
    except OSError as error:
        return error.errno
keyctl = {"x86_64": 250, "aarch64": 219}[platform.machine()]
print([errno_of(call) for call in [
    lambda: fcntl.ioctl(os.open("/dev/null", os.O_RDONLY), termios.TIOCSTI, b"x"),
    lambda: socket.socket(socket.AF_VSOCK),
    lambda: libc.syscall(keyctl, 0, -3, 0),
    lambda: libc.syscall(425, 1, None),
]])
"""
    assert json.loads(account.python(program).stdout) == [errno.EPERM] * 4


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_what_the_command_started_ends_with_run(account, ending):
    marker = f"{account.base}-left"
    script = 'setsid sh -c "sleep 600; : $0-left" & echo started >&2; exec sleep 600'
    with account.start("run", *account.confining(), "sh", "-c", script, account.base) as run:
        run.wait_until(lambda: is_running(marker))
        run.child.send_signal(ending)
        assert run.child.wait() == -ending
        deadline = time.monotonic() + PATIENCE_SECONDS
        while is_running(marker):
            assert time.monotonic() < deadline


def test_an_orphan_is_reaped_and_leaves_no_doubt_about_the_file(account):
    account.sh(
        # The orphan's pid is gone only once it has been reaped.
        "pid=$(true & echo $!); while [ -e /proc/$pid ]; do :; done"
    )
    account.sh("sleep 600 &")
    account.write("credlane.yaml", "{}")
    account.execute(account.binary, "run", "--", "true")


def test_a_command_that_cannot_be_found_gives_a_shells_status(account):
    ran = account.execute(*account.confining(), "no-such-program", check=False)
    assert ran.returncode == 127
    assert "no-such-program" in ran.stderr


def test_an_ordinary_user_can_nest_bubblewrap_and_it_shows_nothing_more(account):
    script = f"bwrap --unshare-all --bind / / --dev /dev sh -c 'echo nested; ls -A {account.state}'"
    assert account.sh(script, check=False).stdout == ("" if account.is_root else "nested\n")


# As Docker's default profile does, this refuses `unshare` with EPERM.
UNDER_SECCOMP = """
import ctypes, os, platform, struct, sys
unshare = {"x86_64": 272, "aarch64": 97}[platform.machine()]
rules = [(0x20, 0, 0, 0), (0x15, 0, 1, unshare), (0x06, 0, 0, 0x50001), (0x06, 0, 0, 0x7FFF0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
libc = ctypes.CDLL(None)
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.prctl(22, 2, struct.pack("HP", len(rules), ctypes.addressof(code)), 0, 0) == 0
os.execv(sys.argv[1], sys.argv[1:])
"""
WITH_NO_NAMESPACES = 'echo 0 >/proc/sys/user/max_user_namespaces && exec "$@"'


@pytest.mark.parametrize(
    ("prefix", "fix"),
    [
        (["python3", "-c", UNDER_SECCOMP], "--security-opt seccomp=unconfined"),
        (["unshare", "--map-root-user", "sh", "-c", WITH_NO_NAMESPACES, "-"], "user.max_user_namespaces"),
    ],
    ids=["seccomp", "sysctl"],
)
def test_where_namespaces_are_forbidden_it_says_so_and_runs_nothing(account, prefix, fix):
    ran = account.execute(*prefix, *account.confining(), "echo", "ran", check=False)
    assert (ran.returncode, ran.stdout) == (1, "")
    assert fix in ran.stderr
    doctor = account.execute(*prefix, account.binary, "doctor", check=False)
    assert doctor.returncode == 1
    assert fix in doctor.stdout


def test_the_apparmor_profile_parses_but_for_the_rule_that_needs_apparmor_4(tmp_path):
    profile = (ROOT / "deploy/apparmor/credlane").read_text()
    assert "  userns,\n" in profile
    older = profile.replace("abi <abi/4.0>,", "abi <abi/3.0>,").replace("  userns,\n", "")
    (tmp_path / "profile").write_text(older)
    parser = ["apparmor_parser", "--skip-kernel-load", "--skip-cache", "--names", "profile"]
    assert execute(parser, tmp_path).stdout == "credlane\n"


@pytest.mark.parametrize("inner", ["run", "run --sandbox"])
def test_run_works_where_its_process_group_has_no_number(account, inner):
    own_pids = ["unshare", "--map-current-user", "--pid", "--fork"]
    ran = account.execute(*own_pids, "credlane", "run", "--", "sh", "-c", "exit 3", check=False)
    assert (ran.returncode, ran.stderr) == (3, "")
    nested = account.sh(f"credlane {inner} --state-dir inner -- echo nested", check=False)
    assert nested.stdout == ("" if account.is_root and "sandbox" in inner else "nested\n")


def test_a_signal_during_the_start_leaves_no_placeholder(account):
    account.sh("true")
    before = sorted(account.home.iterdir())
    with account.start("run", *account.confining(), "sleep", "600") as run:
        while not (account.home / ".zshenv").is_symlink():
            assert run.child.poll() is None
        assert run.stop() == -signal.SIGTERM
    assert sorted(account.home.iterdir()) == before
