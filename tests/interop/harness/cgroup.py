"""A real memory limit, as a container has."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def memory_limit(mebibytes: int) -> Iterator[list]:
    """A prefix for a command that the kernel is to kill at that size."""
    groups = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    if "memory" not in groups:
        # In cgroup v2, systemd owns the tree.
        user = ["--user"] * (os.geteuid() != 0)
        bus = f"XDG_RUNTIME_DIR={os.environ.get('XDG_RUNTIME_DIR', '')}"
        limits = ["-p", f"MemoryMax={mebibytes}M", "-p", "MemorySwapMax=0"]
        yield ["env", bus, "systemd-run", *user, "--scope", "--quiet", *limits]
        return
    group = Path(f"/sys/fs/cgroup/memory{groups['memory']}") / f"credlane-test-{secrets.token_hex(4)}"
    group.mkdir()
    try:
        (group / "memory.limit_in_bytes").write_text(f"{mebibytes}M")
        (group / "memory.swappiness").write_text("0")
        yield ["sh", "-c", 'echo $$ >"$0" && exec "$@"', group / "cgroup.procs"]
    finally:
        group.rmdir()
