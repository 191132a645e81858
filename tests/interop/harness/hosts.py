"""Names that resolve for one command alone, with no DNS."""

from pathlib import Path


def with_hosts(folder: Path, hosts: str) -> list:
    """A prefix for a command that is to see `hosts` as /etc/hosts."""
    (folder / "hosts").write_text(hosts)
    (folder / "nsswitch.conf").write_text("hosts: files\n")
    (folder / "host.conf").write_text("multi on\n")
    mounts = " && ".join(
        f"mount --bind {name} /etc/{name}" for name in ["hosts", "nsswitch.conf", "host.conf"]
    )
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh"]
