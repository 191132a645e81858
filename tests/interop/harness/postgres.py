"""A real PostgreSQL of a test's own, on a free loopback port."""

import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .pki import Leaf
from .process import execute


def _programs() -> Path:
    """Debian keeps the server's programs off the PATH."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    return max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name))


class Postgres:
    def __init__(self, folder: Path):
        self.folder, self._data, self._as_owner = folder, folder / "data", []
        self._password = secrets.token_hex(16)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._port = probe.getsockname()[1]
        if os.geteuid() == 0:
            # PostgreSQL refuses to run as root.
            shutil.chown(folder, "postgres")
            self._as_owner = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        (folder / "password").write_text(self._password)
        (folder / "password").chmod(0o644)
        self.tool("initdb", "--username=postgres", "--auth=scram-sha-256", "--pwfile=password", "--no-sync")

    def tool(self, name: str, *arguments, **options):
        """One of PostgreSQL's own programs, with the options of `execute`."""
        command = [*self._as_owner, _programs() / name, *arguments]
        return execute(command, self.folder, env={"PGDATA": self._data}, **options)

    def start(self):
        settings = f"-h 127.0.0.1 -p {self._port} -k '' -N 500"
        # The machine does not crash, and the default log would take a GiB of disk.
        settings += " -c fsync=off -c max_wal_size=64MB"
        self.tool("pg_ctl", "start", "--log=log", "--options", settings)

    def stop(self, *, check=True):
        """As a crash does: with no checkpoint, so the next start recovers from the log."""
        self.tool("pg_ctl", "stop", "--mode=immediate", check=check)

    def restart(self):
        self.stop()
        self.start()

    def serve_tls(self, leaf: Leaf, client_ca: Path):
        """From now on, takes only connections with TLS."""
        for source, name in [(leaf.cert, "server.crt"), (leaf.key, "server.key"), (client_ca, "root.crt")]:
            target = Path(shutil.copy(source, self._data / name))
            os.chown(target, self._data.stat().st_uid, -1)
            target.chmod(0o600)
        with (self._data / "postgresql.conf").open("a") as settings:
            settings.write("ssl = on\nssl_ca_file = 'root.crt'\n")
        (self._data / "pg_hba.conf").write_text("hostssl all all all scram-sha-256\n")
        self.restart()

    def require_client_certificate(self, url: str):
        rules = self._data / "pg_hba.conf"
        rule = f"hostssl {url.rpartition('/')[2]} all all scram-sha-256 clientcert=verify-ca\n"
        rules.write_text(rule + rules.read_text())
        self.restart()

    def take_plain_passwords(self):
        """SCRAM is slow in a build that is not optimised."""
        (self._data / "pg_hba.conf").write_text("host all all all password\n")
        self.restart()

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def url(self, database="postgres") -> str:
        return f"postgres://postgres:{self._password}@127.0.0.1:{self._port}/{database}"

    def sql(self, statement: str, url: str | None = None) -> list[str]:
        flags = ["--no-psqlrc", "--no-align", "--tuples-only", "--command", statement]
        return self.tool("psql", *flags, url or self.url()).stdout.splitlines()

    def new_database(self) -> str:
        """The URL of an empty database."""
        name = f"test_{secrets.token_hex(8)}"
        self.sql(f"CREATE DATABASE {name}")
        return self.url(name)


@contextmanager
def run_postgres() -> Iterator[Postgres]:
    # Not under pytest's folder, which only its own user may enter.
    with tempfile.TemporaryDirectory(prefix="credlane-postgres-") as folder:
        server = Postgres(Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.stop(check=False)
