"""A network with nothing but loopback, for programs that call home."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .account import Account
from .process import Background

SUITE = Path(__file__).parent.parent


def require_only_loopback() -> None:
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    assert not routes, "these tests need a network with only loopback; start them with tests/interop/run"


@contextmanager
def offline(account: Account) -> Iterator[list]:
    """Moves `account` there, and yields the prefix for a server that is to be there too.

    The account finds this suite at `suite` below its base, since the checkout may be closed to it.
    """
    suite = account.base / "suite"
    suite.mkdir()
    is_root = os.geteuid() == 0
    script = 'ip link set lo up && mount --bind "$0" "$1" && echo ready >&2 && exec sleep infinity'
    making = ["unshare", *([] if is_root else ["--map-root-user"]), "--net", "--mount"]
    with Background("network", [*making, "sh", "-c", script, SUITE, suite], account.base) as holder:
        holder.wait_for_line("^ready")
        entering = [shutil.which("nsenter"), "--target", holder.child.pid, "--net", "--mount"]
        entering += [] if is_root else ["--user", "--preserve-credentials"]
        entering += ["env", "--chdir", account.work]
        as_self = [] if is_root else ["unshare", f"--map-user={os.geteuid()}", f"--map-group={os.getegid()}"]
        account.prefix = entering + as_self + account.prefix
        account.env["PATH"] = f"{suite}/node_modules/.bin:{account.env['PATH']}"
        yield entering
