"""Child processes that never outlive the run, and bounded waiting."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[2]
LOOPBACK = "127.0.0.1"

T = TypeVar("T")


class RigError(Exception):
    """The run cannot go on."""


class Process:
    """A child in a process group of its own. Its output is appended to `log`."""

    def __init__(
        self, command: Sequence[str | Path], log: Path, env: Mapping[str, str] | None = None, user: str | None = None
    ) -> None:
        with log.open("ab") as output:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=log.parent,
                env=env,
                user=user,
                start_new_session=True,
                # Leaves SIGXFSZ ignored, so that a file size limit fails a write as a full disk does.
                restore_signals=False,
            )
        self.pid = self._child.pid

    def is_alive(self) -> bool:
        return self._child.poll() is None

    def send(self, number: signal.Signals) -> None:
        self._child.send_signal(number)

    def send_to_group(self, number: signal.Signals) -> None:
        os.killpg(self.pid, number)

    def family(self) -> list[int]:
        """The living processes of its group."""
        found = []
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                state, _, group = stat.read_text().rpartition(")")[2].split()[:3]
                if int(group) == self.pid and state != "Z":
                    found.append(int(stat.parent.name))
        return found

    def stop(self, number: signal.Signals = signal.SIGTERM) -> int:
        """Sends the signal and returns the exit code. A child that takes over 30 s is killed."""
        self.send(number)
        with suppress(subprocess.TimeoutExpired):
            return self._child.wait(30)
        self.kill()
        return self._child.returncode

    def kill(self) -> None:
        if self.is_alive():
            self.send_to_group(signal.SIGKILL)
            wait_for("the killed processes to end", lambda: not self.family())
        self._child.wait()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def within(seconds: float, condition: Callable[[], object]) -> bool:
    """Whether the condition comes true in that time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def wait_for(what: str, condition: Callable[[], T | None], seconds: float = 60) -> T:
    """What the condition gave once that was true."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise RigError(f"gave up after {seconds:g} s of waiting for {what}")
        time.sleep(0.05)
    return found


@contextmanager
def work_folder(name: str) -> Iterator[Path]:
    """A temporary folder that is kept, for its logs, if the run fails."""
    # SIGTERM must unwind like Ctrl-C, or the children would stay.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix=f"relaymeter-{name}."))
    # PostgreSQL does not run as root, and must reach its own folder inside.
    folder.chmod(0o711)
    try:
        yield folder
    except RigError as error:
        sys.exit(f"{error}\nLogs and stores are kept in {folder}")
    except KeyboardInterrupt:
        shutil.rmtree(folder)
        sys.exit(130)
    shutil.rmtree(folder)


def install_packages() -> None:
    lists = '"${BUILD_PACKAGES[@]}" "${RUNTIME_PACKAGES[@]}" "${TEST_PACKAGES[@]}"'
    script = f"source scripts/packages.sh && scripts/install-packages {lists}"
    subprocess.run(["bash", "-c", script], cwd=ROOT, check=True)


def build() -> Path:
    """Builds the service and returns its path."""
    command = ["cargo", "build", "--locked", "--bin=relaymeter", "--message-format=json-render-diagnostics"]
    messages = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    return next(Path(message["executable"]) for message in map(json.loads, messages) if message.get("executable"))
