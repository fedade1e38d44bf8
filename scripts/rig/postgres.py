"""A private PostgreSQL server."""

import os
import secrets
import shutil
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

from .processes import LOOPBACK, Process, RigError, free_port, wait_for


def _programs() -> Path:
    """Debian keeps the server's programs off PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    initdb = found[-1] if found else shutil.which("initdb")
    if initdb is None:
        raise RigError("PostgreSQL's initdb was not found")
    return Path(initdb).parent


class Postgres:
    _process: Process

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self._stack, self._home, self._port, self._programs = stack, folder / "postgres", free_port(), _programs()
        # The server refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        password = secrets.token_hex(16)
        self.url = f"postgres://relaymeter:{password}@{LOOPBACK}:{self._port}/postgres"
        self._home.mkdir(0o700)
        (self._home / "password").write_text(password)
        if self._user:
            shutil.chown(self._home, self._user)
            shutil.chown(self._home / "password", self._user)
        options = ["--username=relaymeter", "--auth=scram-sha-256", "--pwfile=password", "--no-locale", "-E", "UTF8"]
        subprocess.run(
            [self._programs / "initdb", *options, "--no-sync", "data"],
            cwd=self._home,
            user=self._user,
            stdout=subprocess.DEVNULL,
            check=True,
        )

    def start(self) -> "Postgres":
        address = ["-h", LOOPBACK, "-p", str(self._port)]
        command = [str(self._programs / "postgres"), "-D", "data", "-k", "", *address]
        self._process = Process(command, self._home / "server.log", user=self._user)
        self._stack.callback(self.crash)
        probe = [str(self._programs / "pg_isready"), "--quiet", *address]
        wait_for("PostgreSQL to start", lambda: subprocess.run(probe).returncode == 0)
        return self

    def crash(self) -> None:
        """An immediate shutdown: connections are cut, and the next start replays the log."""
        self._process.stop(signal.SIGQUIT)
